"""A term of U for high dimensions: a layer of sines on a few fixed directions."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import tensorflow as tf

from infsup_tf.common.arguments import Array
from infsup_tf.networks.jets import JetRequest
from infsup_tf.networks.perceptron import Perceptron
from infsup_tf.networks.propagation import Layer
from infsup_tf.networks.term import Pullback, Term


@dataclass(frozen=True, eq=False)
class SubspaceNetwork(Term):
    """profile(z) with z = (y·scales)·directions, for one region and any channels but "hessian".

    The profile carries derivatives by the r coordinates of z, and never by the d of y.
    """

    scales: Array
    directions: Array  # (d, r)
    profile: Perceptron

    @property
    def parameters(self) -> Array:
        return self.profile.parameters

    def with_parameters(self, parameters: Array) -> SubspaceNetwork:
        return replace(self, profile=self.profile.with_parameters(parameters))

    def floats_per_point(self, request: JetRequest) -> int:
        return max(request.dim, self.directions.shape[1] * self.profile.width)

    def enlarged(self, rng: np.random.Generator, y: Any = None) -> SubspaceNetwork:
        """With more sines, in random directions of the subspace."""
        rank, width = self.directions.shape[1], self.profile.width
        count, sharpest = max(10 * rank - width, 6, width // 2), 2 + width / 10 / rank
        kernel = rng.normal(size=(rank, count))
        kernel *= rng.uniform(0.3, sharpest, count) / np.linalg.norm(
            self.directions @ kernel, axis=0
        )
        sines = Layer(kernel, rng.uniform(-np.pi, np.pi, count), "sin")
        return replace(self, profile=self.profile.widened(sines))

    def jet(self, y: Array, request: JetRequest, memo: dict[Any, Any]) -> tuple[Array, Pullback]:
        basis = self.scales[:, None] * self.directions
        z, rank = y @ basis, basis.shape[1]
        lowered = request.metric @ basis if request.kind == "metric" else basis[None]
        inner = JetRequest("metric" if request.seconds else request.kind, rank, basis.T @ lowered)
        curve, through_profile = self.profile.jet(z, inner, {})
        value, slopes, second = inner.split(curve)
        first = (basis @ slopes[:, :, 0])[:, :, None] if request.firsts else slopes

        def pullback(cotangent: Array, out: Array) -> None:
            by_value, by_first, by_second = request.split(cotangent)
            by_slopes = (basis.T @ by_first[:, :, 0])[:, :, None] if request.firsts else by_first
            through_profile(np.concatenate([by_value[None], by_slopes, by_second]), out)

        return np.concatenate([value[None], first, second]), pullback

    def tensor(self, y: Any) -> Any:
        return self.profile.tensor(tf.matmul(y * self.scales, self.directions))
