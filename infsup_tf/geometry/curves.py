"""Boundary patches in 2-D: segments and arcs, with the shape on their left."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import shapely

from infsup_tf.common.arguments import Array
from infsup_tf.geometry.patches import Patch, away_from

TURN = 2 * math.pi


def cross(a: Array, b: Array) -> Array:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


class Curve(Patch):
    """A curve traced at constant speed by t from 0 to 1."""

    @property
    @abstractmethod
    def length(self) -> float: ...

    @abstractmethod
    def at(self, t: Array) -> tuple[Array, Array]:
        """Points and outward normals."""

    @abstractmethod
    def parameter(self, point: Array) -> float:
        """The t of the nearest point on the full line or circle."""

    @abstractmethod
    def part(self, start: float, stop: float) -> Curve: ...

    @abstractmethod
    def heights(self, x: Array) -> Array:
        """The y, (n, 2), at which the vertical lines through x meet the line or circle, or NaN."""

    @property
    def log_area(self) -> float:
        return math.log(self.length)

    @property
    def bounded_axes(self) -> list[int]:
        return [0]

    def place(self, cube: Array) -> tuple[Array, Array]:
        return self.at(cube[:, 0])

    @property
    def turns(self) -> Array:
        """The x at which it turns back."""
        return np.zeros(0)

    @property
    def polyline(self) -> Array:
        """Points (n, 2) that follow it closely."""
        return self.at(np.linspace(0, 1, 2049))[0]

    def holds(self, point: Array, margin: float) -> bool:
        nearest = self.at(np.clip([self.parameter(point), 0], 0, 1))[0]
        return bool(np.linalg.norm(nearest - point, axis=1).min() <= margin)

    def crossings(self, other: Curve, margin: float) -> list[float]:
        """The t at which `other` crosses, touches or ends on this curve."""
        candidates = _meeting_points(self, other, margin)
        if other.bounded_axes:
            candidates += list(other.at(np.array([0.0, 1.0]))[0])
        return [
            self.parameter(point)
            for point in candidates
            if self.holds(point, margin) and other.holds(point, margin)
        ]

    def split(self, cuts: Iterable[float], margin: float) -> list[Curve]:
        ends, least = [0.0], 4 * margin / self.length
        for t in sorted(cuts):
            if ends[-1] + least < t < 1 - least:
                ends.append(t)
        return [self.part(a, b) for a, b in pairwise([*ends, 1.0])] if ends[1:] else [self]


@dataclass(frozen=True, eq=False)
class Segment(Curve):
    """A straight line from `start` to `stop`, each (2,)."""

    start: Array
    stop: Array

    @property
    def length(self) -> float:
        return math.dist(self.start, self.stop)

    @property
    def tangent(self) -> Array:
        return (self.stop - self.start) / self.length

    @property
    def normal(self) -> Array:
        return self.tangent[::-1] * [1, -1] + 0.0

    def at(self, t: Array) -> tuple[Array, Array]:
        points = self.start + t[:, None] * (self.stop - self.start)
        # Rounding must not leave the segment: users' tables end at the boundary.
        points = np.clip(points, np.fmin(self.start, self.stop), np.fmax(self.start, self.stop))
        return points, np.tile(self.normal, (len(t), 1))

    @property
    def polyline(self) -> Array:
        return np.array([self.start, self.stop])

    def parameter(self, point: Array) -> float:
        return float((point - self.start) @ self.tangent) / self.length

    def crossings(self, other: Curve, margin: float) -> list[float]:
        if not isinstance(other, Segment):
            return super().crossings(other, margin)
        # In Python's own complex numbers, which are twenty times as fast for so little.
        a, b, c, d = (complex(*end) for end in (self.start, self.stop, other.start, other.stop))
        points, turn = [c, d], ((b - a).conjugate() * (d - c)).imag
        if abs(turn) >= 1e-12 * abs(b - a) * abs(d - c):
            points.insert(0, a + (b - a) * ((c - a).conjugate() * (d - c)).imag / turn)
        met = (z for z in points if max(_distance(z, a, b), _distance(z, c, d)) <= margin)
        return [((z - a) / (b - a)).real for z in met]

    def nearest(self, x: Array) -> tuple[Array, Array]:
        return self.at(np.clip((x - self.start) @ self.tangent / self.length, 0, 1))

    def part(self, start: float, stop: float) -> Segment:
        return Segment(*self.at(np.array([start, stop]))[0])

    def reach(self, origin: Array) -> float:
        return float((self.start - origin) @ self.normal)

    def heights(self, x: Array) -> Array:
        heights = np.full((len(x), 2), np.nan)
        (x0, y0), (x1, y1) = self.start, self.stop
        over = (x - x0) * (x - x1) < 0
        heights[over, 0] = y0 + (x[over] - x0) * (y1 - y0) / (x1 - x0)
        return heights


@dataclass(frozen=True, eq=False)
class Arc(Curve):
    """Part of a circle, counterclockwise from `angle` through `sweep`."""

    center: Array
    radius: float
    angle: float = 0.0
    sweep: float = TURN

    @property
    def length(self) -> float:
        return self.radius * self.sweep

    @property
    def bounded_axes(self) -> list[int]:
        return [] if self.sweep == TURN else [0]

    def at(self, t: Array) -> tuple[Array, Array]:
        angle = self.angle + t * self.sweep
        normals = np.stack([np.cos(angle), np.sin(angle)], axis=1)
        return self.center + self.radius * normals, normals

    @property
    def turns(self) -> Array:
        return self.center[0] + self.radius * np.array([-1, 1])

    def parameter(self, point: Array) -> float:
        x, y = point - self.center
        return (math.atan2(y, x) - self.angle) % TURN / self.sweep

    def nearest(self, x: Array) -> tuple[Array, Array]:
        across, up = away_from(self.center, x).T
        from_middle = (np.arctan2(up, across) - self.angle - self.sweep / 2 + math.pi) % TURN
        return self.at(np.clip(0.5 + (from_middle - math.pi) / self.sweep, 0, 1))

    def part(self, start: float, stop: float) -> Arc:
        angle = self.angle + start * self.sweep
        return replace(self, angle=angle, sweep=(stop - start) * self.sweep)

    def reach(self, origin: Array) -> float:
        first, last = self.at(np.array([0.0, 1.0]))[1]
        return self.radius + float(cross(self.center - origin, last - first)) / self.sweep

    def heights(self, x: Array) -> Array:
        square = self.radius**2 - (x - self.center[0]) ** 2
        return self.center[1] + np.sqrt(np.where(square > 0, square, np.nan))[:, None] * [-1, 1]


def _distance(point: complex, start: complex, stop: complex) -> float:
    along = min(max(((point - start) / (stop - start)).real, 0), 1)
    return abs(start + along * (stop - start) - point)


def _meeting_points(a: Curve, b: Curve, margin: float) -> list[Array]:
    """Where the full circle of one curve meets the full line or circle of the other."""
    if not (isinstance(a, Segment | Arc) and isinstance(b, Segment | Arc)):
        return _searched_meeting_points(a, b)
    if isinstance(a, Segment):
        return _meeting_points(b, a, margin)
    assert isinstance(a, Arc)
    if isinstance(b, Segment):
        normal, distance = b.normal, b.reach(a.center)
    else:
        assert isinstance(b, Arc)
        gap = math.dist(a.center, b.center)
        if gap <= margin:
            return []
        normal = (b.center - a.center) / gap
        distance = (gap**2 + a.radius**2 - b.radius**2) / (2 * gap)
    foot = a.center + distance * normal
    if abs(distance) > a.radius - margin / 4:
        return [foot]
    half_chord = math.sqrt(a.radius**2 - distance**2) * normal[::-1] * [1, -1]
    return [foot - half_chord, foot + half_chord]


def _searched_meeting_points(a: Curve, b: Curve) -> list[Array]:
    """Where their polylines cross, made exact by Newton's method on the two tangents."""
    parts = shapely.get_parts(
        shapely.intersection(*(shapely.linestrings(c.polyline) for c in (a, b)))
    )
    x = shapely.get_coordinates(parts[shapely.get_type_id(parts) == shapely.GeometryType.POINT])
    for _ in range(6 if len(x) else 0):
        (p, m), (q, n) = a.nearest(x), b.nearest(x)
        turn = np.where(abs(cross(m, n)) > 1e-9, cross(m, n), np.inf)
        x = p + (((q - p) * n).sum(axis=1) / turn)[:, None] * m[:, ::-1] * [-1, 1]
    return list(x)
