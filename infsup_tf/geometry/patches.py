"""Smooth parts of a shape's boundary. This file has the interface and those beyond 2-D."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.geometry.cube_points import directions


class Patch(ABC):
    """A smooth part of a boundary that can be measured, sampled and projected onto."""

    is_quick = True  # whether `nearest` is a formula, and not a search

    @property
    @abstractmethod
    def log_area(self) -> float:
        """Measures are kept as logarithms: they leave float64's range in high dimensions."""

    @abstractmethod
    def place(self, cube: Array) -> tuple[Array, Array]:
        """Maps points of the cube (n, d) to uniform points on the patch and their outward
        normals."""

    @abstractmethod
    def reach(self, origin: Array) -> float:
        """The mean of (x - origin)·n, from which the divergence theorem gives volumes."""

    @abstractmethod
    def nearest(self, x: Array) -> tuple[Array, Array]:
        """The patch's closest point to each of x (n, d), and the outward normal there."""

    @property
    def bounded_axes(self) -> list[int]:
        """The coordinates of the cube whose ends are edges of the patch."""
        return []


def log_ball_volume(dim: int, radius: float) -> float:
    return dim * math.log(math.sqrt(math.pi) * radius) - math.lgamma(dim / 2 + 1)


def away_from(center: Array, x: Array) -> Array:
    """Unit vectors toward x; any one, at the centre itself."""
    offsets = x - center
    offsets[~offsets.any(axis=1), 0] = 1
    return offsets / np.sqrt(np.einsum("nd,nd->n", offsets, offsets))[:, None]


@dataclass(frozen=True, eq=False)
class Sphere(Patch):
    """The whole boundary of a ball."""

    center: Array
    radius: float

    @property
    def log_area(self) -> float:
        dim = len(self.center)
        return log_ball_volume(dim, self.radius) + math.log(dim / self.radius)

    def place(self, cube: Array) -> tuple[Array, Array]:
        normals = directions(cube)
        return self.center + self.radius * normals, normals

    def reach(self, origin: Array) -> float:
        return self.radius

    def nearest(self, x: Array) -> tuple[Array, Array]:
        normals = away_from(self.center, x)
        return self.center + self.radius * normals, normals


@dataclass(frozen=True, eq=False)
class Plane(Patch):
    """The whole plane where x·normal = offset, for a unit normal. It has no uniform points."""

    normal: Array
    offset: float
    log_area = 0.0

    def place(self, cube: Array) -> tuple[Array, Array]:
        return self.nearest(cube)

    def reach(self, origin: Array) -> float:
        return float(self.offset - origin @ self.normal)

    def nearest(self, x: Array) -> tuple[Array, Array]:
        heights = x @ self.normal - self.offset
        return x - heights[:, None] * self.normal, np.tile(self.normal, (len(x), 1))


@dataclass(frozen=True, eq=False)
class Face(Patch):
    """The side of the box [lower, upper] whose normal is `sign` along `axis`."""

    lower: Array
    upper: Array
    axis: int
    sign: int

    @property
    def position(self) -> float:
        return float((self.upper if self.sign > 0 else self.lower)[self.axis])

    @property
    def log_area(self) -> float:
        return float(np.log(np.delete(self.upper - self.lower, self.axis)).sum())

    @property
    def bounded_axes(self) -> list[int]:
        return [axis for axis in range(len(self.lower)) if axis != self.axis]

    def place(self, cube: Array) -> tuple[Array, Array]:
        return self.nearest(self.lower + cube * (self.upper - self.lower))

    def nearest(self, x: Array) -> tuple[Array, Array]:
        points = np.clip(x, self.lower, self.upper)
        points[:, self.axis] = self.position
        normals = np.zeros_like(points)
        normals[:, self.axis] = self.sign
        return points, normals

    def reach(self, origin: Array) -> float:
        return self.sign * (self.position - origin[self.axis])

    def split(self, lower: Array, upper: Array, margin: float) -> list[Face]:
        """Rectangles that each lie wholly inside or outside the box [lower, upper]."""
        overlap = np.minimum(upper, self.upper) - np.maximum(lower, self.lower)
        touches = lower[self.axis] - margin <= self.position <= upper[self.axis] + margin
        if not touches or (overlap[self.bounded_axes] <= margin).any():
            return [self]
        parts, rest = [], self
        for axis in self.bounded_axes:
            along = np.arange(len(lower)) == axis
            if lower[axis] > rest.lower[axis] + margin:
                parts.append(replace(rest, upper=np.where(along, lower, rest.upper)))
                rest = replace(rest, lower=np.where(along, lower, rest.lower))
            if upper[axis] < rest.upper[axis] - margin:
                parts.append(replace(rest, lower=np.where(along, upper, rest.lower)))
                rest = replace(rest, upper=np.where(along, upper, rest.upper))
        return [*parts, rest]
