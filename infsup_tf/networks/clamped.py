"""A term that is known in a box, and is continued beyond by its values on the box's sides."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import tensorflow as tf

from infsup_tf.common.arguments import Array
from infsup_tf.networks.jets import JetRequest
from infsup_tf.networks.term import FixedTerm, Pullback, Term


@dataclass(frozen=True, eq=False)
class Clamped(FixedTerm):
    """`corners` (2, d) are the box's, in scaled coordinates."""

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
