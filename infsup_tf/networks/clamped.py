"""The terms that continue a solution in a box to all of space."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from infsup_tf.common.arguments import Array
from infsup_tf.geometry.domain import Domain
from infsup_tf.geometry.partition import locate
from infsup_tf.networks.jets import JetRequest
from infsup_tf.networks.term import FixedTerm, Pullback, Term


@dataclass(frozen=True, eq=False)
class Clamped(FixedTerm):
    """A term that is continued beyond a box by its values on the box's sides. `corners` (2, d) are
    the box's, in scaled coordinates."""

    corners: Array

    @property
    def size(self) -> int:
        return self.term.size

    def _bounds(self, columns: int) -> Array:
        free = np.full((2, columns - self.corners.shape[1]), np.inf) * [[-1], [1]]
        return np.c_[self.corners, free]

    def jet(self, y: Array, request: JetRequest, memo: dict[Any, Any]) -> tuple[Array, Pullback]:
        inside = y.clip(*self._bounds(y.shape[1]))
        jet, pullback = super().jet(inside, request, memo)
        jet[1 : 1 + request.firsts] *= (inside == y).T[: request.firsts, :, None]
        return jet, pullback

    def tensor(self, y: Any) -> Any:
        lower, upper = self._bounds(y.shape[1])
        return self.term.tensor(tf.minimum(tf.maximum(y, lower), upper))

    def snapshot(self, columns: Array) -> Term:
        return replace(self, term=self.term.snapshot(columns))

    def only(self, index: int) -> Term:
        return replace(self, term=self.term.only(index))


@dataclass(frozen=True, eq=False)
class InMaterials(FixedTerm):
    """Joins a term's outputs into one, by taking each in its own of the `regions`. Those are in the
    user's coordinates, which are middle + length·y."""

    regions: tuple[Domain, ...]
    middle: Array
    length: float

    @property
    def size(self) -> int:
        return self.term.size

    def _owners(self, y: Any, xp: Any) -> Any:
        return locate(self.regions, self.middle + self.length * y[:, : len(self.middle)], xp)

    def jet(self, y: Array, request: JetRequest, memo: dict[Any, Any]) -> tuple[Array, Pullback]:
        jet, pullback = super().jet(y, replace(request, needed=None), memo)
        return jet[:, np.arange(len(y)), self._owners(y, np), None], pullback

    def tensor(self, y: Any) -> Any:
        side = tf.one_hot(self._owners(y, keras.ops), len(self.regions), dtype=tf.float64)
        return tf.reduce_sum(self.term.tensor(y) * side, axis=1, keepdims=True)

    def snapshot(self, columns: Array) -> Term:
        return replace(self, term=self.term.snapshot(columns))
