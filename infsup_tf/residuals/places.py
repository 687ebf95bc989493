"""Where a residual block holds, and the points at which it is evaluated."""

from __future__ import annotations

from enum import Enum
from typing import Any, NamedTuple

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.geometry.surface import Surface, SurfaceSample

NO_PIECE = -1


class Region(Enum):
    """A part of space. A block holds on it at all times and for all values of the parameters."""

    INSIDE = "inside"
    BOUNDARY = "boundary"
    POINTS = "points"

    def codimension(self, dim: int) -> int:
        return {Region.INSIDE: 0, Region.BOUNDARY: 1, Region.POINTS: dim}[self]


class Places(NamedTuple):
    """n points of a region.

    Attributes:
        z: (n, columns), the coordinates, and then the time and the parameters if there are any.
        owners: (n,), the material that each point lies in.
        normals: (n, d), outward on the boundary, and zero elsewhere.
        pieces: (n,), the index of the boundary's piece, and `NO_PIECE` elsewhere.
    """

    z: Array
    owners: Array
    normals: Array
    pieces: Array

    @classmethod
    def inside(cls, z: Array, dim: int, owners: Array | None = None) -> Places:
        owners = np.zeros(len(z), int) if owners is None else owners
        return cls(z, owners, np.broadcast_to(0.0, (len(z), dim)), np.full(len(z), NO_PIECE))

    @classmethod
    def on(cls, surface: Surface, sample: SurfaceSample) -> Places:
        return cls(sample.points, surface.sides[sample.pieces, 0], sample.normals, sample.pieces)

    @property
    def x(self) -> Array:
        """(n, d): the coordinates alone."""
        return self.z[:, : self.normals.shape[1]]

    @property
    def as_surface_sample(self) -> SurfaceSample:
        return SurfaceSample(self.z, self.normals, np.ones(len(self.z)), self.pieces)

    def take(self, index: Any) -> Places:
        return Places(*(column[index] for column in self))

    def at_times(self, times: Array) -> Places:
        """Returns the first point at each of the times, then the second, and so on."""
        repeated = Places(*(column.repeat(len(times), axis=0) for column in self))
        return repeated._replace(z=np.column_stack([repeated.z, np.tile(times, len(self.z))]))
