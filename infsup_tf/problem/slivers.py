"""The strip that np.isclose takes from the next side, when it is asked for one side.

Its default tolerance, 1e-8 + 1e-5·|x|, is a visible part of a very small or far-away domain. A
predicate that changes at just that distance from an edge is taken to mean the edge.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.geometry.curves import Segment
from infsup_tf.geometry.patches import Face, Patch

_MOST_DIMENSIONS = 12


class Sliver(NamedTuple):
    """The points within `width` of the coordinate `edge`, along one axis."""

    axis: int
    edge: float
    width: float
    claims: Array  # of the conditions, just beyond the strip

    def holds(self, x: Array) -> Array:
        return abs(x[:, self.axis] - self.edge) <= self.width


def find_slivers(patch: Patch, dim: int, claims_at: Callable[[Array], Array]) -> list[Sliver]:
    if not isinstance(patch, Segment | Face) or dim > _MOST_DIMENSIONS:
        return []
    slivers, middle = [], patch.place(np.full((1, dim), 0.5))[0][0]
    for along in patch.bounded_axes:
        for end in patch.place(np.where(np.arange(dim) == along, [[0], [1]], 0.5))[0]:
            tolerance, inward = 1e-8 + 1e-5 * abs(end), middle - end
            for axis in np.flatnonzero(abs(inward) > 1.1 * tolerance).tolist():
                step = inward * tolerance[axis] / abs(inward[axis])
                within, beyond = claims_at(end + np.outer([0.999, 1.001], step)).T
                if (within != beyond).any():
                    slivers.append(Sliver(axis, end[axis], 1.001 * tolerance[axis], beyond))
    return slivers
