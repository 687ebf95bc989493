"""Terms that are no longer trained, and that older files hold. Each keeps only its values, in
TensorFlow, and tapes give its derivatives."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorflow as tf

from infsup_tf.common.arguments import Array
from infsup_tf.networks.jets import JetRequest
from infsup_tf.networks.splines import MeasuredTerm, SplineTerm
from infsup_tf.networks.tapes import taped_jet
from infsup_tf.networks.term import Pullback, Term


class RetiredTerm(Term):
    """It has no parameters."""

    parameters = np.zeros(0)

    def with_parameters(self, parameters: Array) -> Term:
        return self

    def floats_per_point(self, request: JetRequest) -> int:
        return 1  # TensorFlow's calls are slow, so the chunks should be large

    def jet(self, y: Array, request: JetRequest, memo: dict[Any, Any]) -> tuple[Array, Pullback]:
        jet = taped_jet(self.tensor, tf.constant(y, tf.float64), request)
        return jet.numpy(), lambda cotangent, out: None


@dataclass(frozen=True, eq=False)
class FourierSeries(RetiredTerm):
    """Σ a·cos(k·y) + b·sin(k·y) in one output, with `frequencies` (D, m) and `weights` (2, m)."""

    frequencies: Array
    weights: Array
    output: int
    outputs: int

    @property
    def size(self) -> int:
        return self.weights.size

    def tensor(self, y: Any) -> Any:
        phases, (a, b) = tf.matmul(y, self.frequencies), self.weights
        values = tf.reduce_sum(a * tf.cos(phases) + b * tf.sin(phases), axis=1, keepdims=True)
        return values * np.eye(self.outputs)[self.output]


@dataclass(frozen=True, eq=False)
class SpaceTimeSpline(RetiredTerm, MeasuredTerm):
    """Splines whose last axis is time."""

    splines: SplineTerm

    @property
    def size(self) -> int:
        return self.splines.size

    @property
    def error(self) -> float:  # type: ignore[override]
        return self.splines.error

    def tensor(self, y: Any) -> Any:
        return self.splines.tensor(y)
