"""Patches of Cartesian products, and the small parts of a patch that another shape cuts out."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import betainc, betaincinv, gammainc, ndtr, ndtri

from infsup_tf.common.arguments import Array
from infsup_tf.geometry.facets import Facet
from infsup_tf.geometry.patches import Face, Patch, Sphere, away_from, log_ball_volume


class Round(NamedTuple):
    """A ball in some of the coordinates."""

    axes: Array
    center: Array
    radius: float

    def distance(self, x: Array) -> Array:
        """From the centre, in these coordinates."""
        return np.linalg.norm(x[:, self.axes] - self.center, axis=1)

    def fill(self, cube: Array) -> Array:
        """Uniform points from as many uniform coordinates as there are axes."""
        normal, dim = ndtri(cube), len(self.axes)
        square = (normal**2).sum(axis=1, keepdims=True)
        radii = self.radius * gammainc(dim / 2, square / 2) ** (1 / dim)
        return self.center + radii * normal / np.sqrt(square)


class Hull(NamedTuple):
    """The product of the `rounds` and, along every other axis, the interval of the box."""

    lower: Array
    upper: Array
    rounds: Sequence[Round] = ()

    def flat_axes(self, without: Sequence[int] | Array = ()) -> Array:
        taken = np.concatenate([without, *(ball.axes for ball in self.rounds)])
        return np.setdiff1d(np.arange(len(self.lower)), taken)

    def log_volume(self, without: Sequence[int] | Array = ()) -> float:
        flat = np.log((self.upper - self.lower)[self.flat_axes(without)]).sum()
        return float(flat) + sum(log_ball_volume(len(b.axes), b.radius) for b in self.rounds)

    def place(self, cube: Array) -> Array:
        points = self.lower + cube * (self.upper - self.lower)
        for ball in self.rounds:
            points[:, ball.axes] = ball.fill(cube[:, ball.axes])
        return points

    def nearest(self, x: Array) -> Array:
        points = np.clip(x, self.lower, self.upper)
        for ball in self.rounds:
            within = np.minimum(ball.distance(x), ball.radius)[:, None]
            points[:, ball.axes] = ball.center + within * away_from(ball.center, x[:, ball.axes])
        return points


@dataclass(frozen=True, eq=False)
class Zone(Sphere):
    """The part of a sphere where the normal's component along `pole` is from `low` to `high`."""

    pole: Array
    low: float
    high: float

    @cached_property
    def _shares(self) -> Array:
        """Of the sphere, below each end. They keep their digits only for a zone that is low."""
        shape = (len(self.center) - 1) / 2
        return betainc(shape, shape, (1 + np.array([self.low, self.high])) / 2)

    @property
    def log_area(self) -> float:
        share = self._shares[1] - self._shares[0]
        return super().log_area + math.log(share) if share > 0 else -math.inf

    def place(self, cube: Array) -> tuple[Array, Array]:
        normal, shape = ndtri(cube), (len(self.center) - 1) / 2
        along = normal @ self.pole
        shares = self._shares[0] + ndtr(along) * np.diff(self._shares)
        heights = 2 * betaincinv(shape, shape, shares)[:, None] - 1
        around = away_from(0 * self.center, normal - np.outer(along, self.pole))
        normals = heights * self.pole + np.sqrt(1 - heights**2) * around
        return self.center + self.radius * normals, normals

    def holds(self, x: Array) -> Array:
        """For points on the sphere."""
        heights = (x - self.center) @ self.pole / self.radius
        return (self.low <= heights) & (heights <= self.high)


@dataclass(frozen=True, eq=False)
class Disc(Patch):
    """The points within `radius` of `center`, in the plane through it with that unit `normal`."""

    center: Array
    radius: float
    normal: Array

    @property
    def log_area(self) -> float:
        return log_ball_volume(len(self.center) - 1, self.radius)

    def _flattened(self, vectors: Array) -> Array:
        return vectors - np.outer(vectors @ self.normal, self.normal)

    def place(self, cube: Array) -> tuple[Array, Array]:
        gaussian, dim = self._flattened(ndtri(cube)), len(self.center) - 1
        square = (gaussian**2).sum(axis=1, keepdims=True)
        radii = self.radius * gammainc(dim / 2, square / 2) ** (1 / dim)
        points = self.center + radii * gaussian / np.sqrt(square)
        return points, np.tile(self.normal, (len(cube), 1))

    def reach(self, origin: Array) -> float:
        return float((self.center - origin) @ self.normal)

    def nearest(self, x: Array) -> tuple[Array, Array]:
        offsets = self._flattened(x - self.center)
        lengths = np.linalg.norm(offsets, axis=1, keepdims=True)
        points = self.center + offsets * self.radius / np.maximum(lengths, self.radius)
        return points, np.tile(self.normal, (len(x), 1))

    def holds(self, x: Array) -> Array:
        """For points in its plane."""
        return np.linalg.norm(x - self.center, axis=1) <= self.radius


@dataclass(frozen=True, eq=False)
class Extrusion(Patch):
    """The patch `base` in the coordinates `axes`, times the block in all the others."""

    base: Patch
    axes: Array
    hull: Hull

    @cached_property
    def log_area(self) -> float:
        return self.base.log_area + self.hull.log_volume(without=self.axes)

    @property
    def is_quick(self) -> bool:  # type: ignore[override]
        return self.base.is_quick

    @property
    def bounded_axes(self) -> list[int]:
        return [*self.axes[self.base.bounded_axes], *self.hull.flat_axes(without=self.axes)]

    def place(self, cube: Array) -> tuple[Array, Array]:
        return self._joined(self.hull.place(cube), *self.base.place(cube[:, self.axes]))

    def nearest(self, x: Array) -> tuple[Array, Array]:
        return self._joined(self.hull.nearest(x), *self.base.nearest(x[:, self.axes]))

    def _joined(self, points: Array, own: Array, own_normals: Array) -> tuple[Array, Array]:
        normals = np.zeros_like(points)
        points[:, self.axes], normals[:, self.axes] = own, own_normals
        return points, normals

    def reach(self, origin: Array) -> float:
        return self.base.reach(origin[self.axes])

    def holds(self, x: Array) -> Array:
        """For points on the plane, sphere or cylinder that this is part of."""
        hull, flat = self.hull, self._flat_axes
        is_on: Array = np.logical_and.reduce(
            (hull.lower[flat] <= x[:, flat]) & (x[:, flat] <= hull.upper[flat]), axis=1
        )
        for ball in hull.rounds:
            is_on &= ball.distance(x) <= ball.radius
        if isinstance(self.base, Zone | Disc | Facet):
            is_on &= self.base.holds(x[:, self.axes])
        return is_on

    @cached_property
    def _flat_axes(self) -> Array:
        return self.hull.flat_axes(without=self.axes)


def as_extrusion(patch: Patch, dim: int) -> Extrusion:
    """Any patch in that one form. A face's base is a point, on one axis."""
    if isinstance(patch, Extrusion):
        return patch
    if isinstance(patch, Face):
        own = np.array([patch.axis])
        point = Face(patch.lower[own], patch.upper[own], 0, patch.sign)
        return Extrusion(point, own, Hull(patch.lower, patch.upper))
    return Extrusion(patch, np.arange(dim), Hull(np.zeros(dim), np.ones(dim)))


def cuts(patch: Extrusion, cutter: Hull) -> list[Extrusion]:
    """Parts of the patch's surface that lie around the cutter, or beyond one of its sides."""
    lower = np.maximum(patch.hull.lower, cutter.lower)
    upper = np.minimum(patch.hull.upper, cutter.upper)
    if (np.delete(upper - lower, patch.axes) <= 0).any():
        return []
    sections = [s for ball in cutter.rounds if (s := _section(patch, ball))]
    hulls = Hull(lower, upper, patch.hull.rounds), Hull(lower, upper, sections)
    parts = [min((replace(patch, hull=hull) for hull in hulls), key=lambda p: p.log_area)]
    if isinstance(patch.base, Sphere):
        parts += [replace(patch, base=zone) for zone in _zones(patch.base, patch.axes, cutter)]
    if isinstance(patch.base, Facet):
        parts += [replace(patch, base=disc) for disc in _discs(patch.base, patch.axes, cutter)]
    return [part for part in parts if -math.inf < part.log_area < patch.log_area - 1e-3]


def _section(patch: Extrusion, ball: Round) -> Round | None:
    """What is left of the ball, in the coordinates along which the patch is extruded."""
    shared = np.isin(ball.axes, patch.axes)
    if not shared.any():
        return ball
    if not isinstance(patch.base, Face):
        return None
    square = ball.radius**2 - (ball.center[shared][0] - patch.base.position) ** 2
    return Round(ball.axes[~shared], ball.center[~shared], square**0.5) if square > 0 else None


def _discs(facet: Facet, axes: Array, cutter: Hull) -> list[Disc]:
    """Where the facet's plane meets the cutter's ball, or else the ball around the cutter."""
    lower, upper = cutter.lower[axes], cutter.upper[axes]
    balls = [(b.center, b.radius) for b in cutter.rounds if np.array_equal(b.axes, axes)]
    center, radius = balls[0] if balls else ((lower + upper) / 2, math.dist(lower, upper) / 2)
    gap = facet.reach(center)
    if abs(gap) >= radius:
        return []
    return [Disc(center + gap * facet.normal, math.sqrt(radius**2 - gap**2), facet.normal)]


def _zones(sphere: Sphere, axes: Array, cutter: Hull) -> list[Zone]:
    """The sphere divided by each of the cutter's sides, and by a ball around the cutter."""
    center, radius = sphere.center, sphere.radius
    lower, upper = cutter.lower[axes], cutter.upper[axes]
    balls = [(b.center, b.radius) for b in cutter.rounds if np.array_equal(b.axes, axes)]
    divisions = []
    for other, size in balls or [((lower + upper) / 2, math.dist(lower, upper) / 2)]:
        if gap := math.dist(other, center):
            height = (gap**2 + radius**2 - size**2) / (2 * gap * radius)
            divisions.append(((other - center) / gap, [height]))
    for k in np.flatnonzero(np.isin(axes, cutter.flat_axes())):
        heights = (np.array([lower[k], upper[k]]) - center[k]) / radius
        divisions.append((np.eye(1, len(axes), int(k))[0], list(heights)))
    zones = []
    for pole, heights in divisions:
        ends = np.unique(np.clip([-1, *heights, 1], -1, 1)).tolist()
        for low, high in zip(ends, ends[1:], strict=False):
            form = (pole, low, high) if low + high <= 0 else (-pole, -high, -low)
            zones.append(Zone(center, radius, *form))
    return zones
