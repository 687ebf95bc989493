"""What a network's inputs and outputs stand for, in the user's units."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf

from infsup_tf.arguments import Array
from infsup_tf.geometry.domain import Domain
from infsup_tf.geometry.partition import locate
from infsup_tf.networks.poles import Poles


class Inputs(NamedTuple):
    """The columns that a network reads; the domain's coordinates come first.

    Terms see y = (x - middle) / length. A Keras network sees y·stretch, which fills [-1, 1] in
    every column. `middle` and `stretch` are (columns,).
    """

    middle: Array
    length: float
    stretch: Array

    @classmethod
    def identity(cls, columns: int) -> Inputs:
        return cls(np.zeros(columns), 1.0, np.ones(columns))

    def scaled(self, x: Any) -> Any:
        return (x - self.middle) / self.length


class Unknowns(NamedTuple):
    """The functions that a network's outputs stand for: u = offset + poles + scale·output, with
    one output for each of the `regions`. Terms know only how many outputs they have."""

    regions: Sequence[Domain]
    offset: float = 0.0
    scale: float = 1.0
    poles: Poles | None = None

    @property
    def outputs(self) -> int:
        return len(self.regions)

    def output_at(self, x: Any, xp: Any = np) -> Any:
        """(n,): the output that counts at each point."""
        return locate(self.regions, x[:, : self.regions[0].dim], xp)

    def tensor(self, outputs: Any, x: Any) -> Any:
        """u (n,), from a tensor (n, outputs) at the points x."""
        own = outputs[:, 0]
        if self.outputs > 1:
            side = tf.one_hot(self.output_at(x, keras.ops), self.outputs, dtype=tf.float64)
            own = tf.reduce_sum(outputs * side, axis=1)
        return self.offset + self.scale * own + (self.poles.tensor(x) if self.poles else 0)
