"""A face of a polytope as a boundary patch, from 3-D on."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.geometry.convex_bodies import Body, body_of
from infsup_tf.geometry.halfspaces import projected
from infsup_tf.geometry.patches import Patch

_POOL_SIZE = 2**12
_PARALLEL = 1e-12  # the sine of an angle between planes that do not meet


@dataclass(frozen=True, eq=False)
class Facet(Patch):
    """Where row `index` of normals @ x <= offsets is an equality, to within `margin`.

    All the faces of a polytope share its unit `normals` (m, d) and its `offsets` (m,). A face is
    measured and sampled through its shadow along the axis that is closest to its normal, which is
    a polytope in the other d - 1 coordinates.
    """

    normals: Array
    offsets: Array
    index: int
    margin: float

    @property
    def normal(self) -> Array:
        return self.normals[self.index]

    @property
    def offset(self) -> float:
        return float(self.offsets[self.index])

    @cached_property
    def _axis(self) -> int:
        return int(abs(self.normal).argmax())

    def _without(self, multiples: Array) -> tuple[Array, Array]:
        """The rows less those multiples (m,) of this one, which say the same within its plane.
        They have unit length again, and those of parallel planes are left out."""
        normals = self.normals - np.outer(multiples, self.normal)
        offsets = self.offsets - multiples * self.offset
        lengths = np.linalg.norm(normals, axis=1)
        meets = lengths > _PARALLEL
        return normals[meets] / lengths[meets, None], offsets[meets] / lengths[meets]

    @cached_property
    def _shadow(self) -> Body:
        normals, offsets = self._without(self.normals[:, self._axis] / self.normal[self._axis])
        # With rays of their own, the errors of faces that are alike cancel in the sum.
        return body_of(np.delete(normals, self._axis, axis=1), offsets, _POOL_SIZE, self.index)

    @property
    def log_area(self) -> float:
        return self._shadow.log_volume - math.log(abs(self.normal[self._axis]))

    @property
    def bounded_axes(self) -> list[int]:
        return list(range(len(self.normal) - 1)) if self._shadow.is_one_cell else []

    def place(self, cube: Array) -> tuple[Array, Array]:
        points = np.insert(self._shadow.place(cube[:, :-1]), self._axis, 0, axis=1)
        points[:, self._axis] = (self.offset - points @ self.normal) / self.normal[self._axis]
        return points, np.tile(self.normal, (len(points), 1))

    def reach(self, origin: Array) -> float:
        return self.offset - float(self.normal @ origin)

    def holds(self, x: Array) -> Array:
        """For points in its plane."""
        return (x @ self.normals.T - self.offsets).max(axis=1) <= self.margin

    def nearest(self, x: Array) -> tuple[Array, Array]:
        feet = x - np.outer(x @ self.normal - self.offset, self.normal)
        if (is_beside := ~self.holds(feet)).any():
            # These rows are tangent to the plane, so that the points stay in it.
            normals, offsets = self._without(self.normals @ self.normal)
            feet[is_beside] = projected(normals, offsets, feet[is_beside], self.margin)
        return feet, np.tile(self.normal, (len(x), 1))
