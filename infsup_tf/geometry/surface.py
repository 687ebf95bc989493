"""The boundary of a domain, or of several materials, as pieces that can be sampled."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.special import logsumexp, softmax

from infsup_tf.arguments import Array
from infsup_tf.geometry.curves import Curve
from infsup_tf.geometry.patches import Face, Patch, Sphere
from infsup_tf.geometry.unit_points import UnitPoints, allocate

OUTSIDE = -1
_GRADED_SHARE, _CLOSEST = 0.3, 1e-4


class Solid(Protocol):
    """What the boundary needs to know of a box, a ball or a polygon."""

    name: str | None

    @property
    def bounds(self) -> tuple[Array, Array]: ...

    @property
    def patches(self) -> Sequence[tuple[str | None, Patch]]: ...

    def level(self, x: Any, xp: Any = np) -> Any: ...


@dataclass(frozen=True, eq=False)
class Piece:
    """The part of a patch that has region `inner` behind its normal and `outer` before it."""

    patch: Patch
    shape_name: str | None
    face_name: str | None
    inner: int = 0
    outer: int = OUTSIDE
    sign: int = 1  # -1 where the normal is the reverse of the patch's, as on a hole
    fraction: float = 1.0
    keeps: Callable[[Array, Array], Array] | None = None  # for a patch that is kept in part
    partial_reach: float = 0.0

    @cached_property
    def log_area(self) -> float:
        return self.patch.log_area + math.log(self.fraction)

    def reach(self, origin: Array) -> float:
        return self.sign * (self.partial_reach if self.keeps else self.patch.reach(origin))

    def draw(self, count: int, source: UnitPoints, graded: bool) -> tuple[Array, Array, Array]:
        """Points, normals and relative weights."""

        def propose(unit: Array) -> Array:
            density = np.ones(len(unit))
            for axis in self.patch.bounded_axes if graded else ():
                unit[:, axis], axis_density = _crowd_ends(unit[:, axis])
                density *= axis_density
            points, normals = self.patch.place(unit)
            rows = np.column_stack([points, self.sign * normals + 0.0, 1 / density])
            return rows[self.keeps(points, normals)] if self.keeps else rows

        rows = source.take_accepted(count, propose)
        return rows[:, : source.dim], rows[:, source.dim : -1], rows[:, -1]


def _crowd_ends(unit: Array) -> tuple[Array, Array]:
    """Moves a share of uniform numbers to log-uniform distances from 0 and 1; gives the density."""
    tail = _GRADED_SHARE / 2
    from_end = np.minimum(unit, 1 - unit)
    distance = 0.5 * _CLOSEST ** np.minimum(from_end / tail, 1)
    crowded = np.where(unit < 0.5, distance, 1 - distance)
    t = np.where(from_end < tail, crowded, (unit - tail) / (1 - _GRADED_SHARE))
    distance = np.maximum(np.minimum(t, 1 - t), 0.5 * _CLOSEST)
    return t, 1 - _GRADED_SHARE + tail / (distance * -math.log(_CLOSEST))


class SurfaceSample(NamedTuple):
    points: Array
    normals: Array
    shares: Array  # of the area; they sum to one in each batch
    pieces: Array  # indices


class Surface:
    def __init__(self, pieces: Sequence[Piece], origin: Array) -> None:
        self.pieces, self.origin = list(pieces), origin
        log_areas = [piece.log_area for piece in pieces]
        self.log_area = float(logsumexp(log_areas)) if pieces else -math.inf
        self.shares = softmax(log_areas) if pieces else np.zeros(0)

    def log_volume(self, region: int) -> float:
        sides = np.array([(p.inner == region) - (p.outer == region) for p in self.pieces])
        reach = sides * self.shares @ [piece.reach(self.origin) for piece in self.pieces]
        return self.log_area + math.log(reach / len(self.origin)) if reach > 0 else -math.inf

    def draw(
        self,
        count: int,
        source: UnitPoints,
        batches: int = 1,
        graded: bool = False,
        shares: Array | None = None,
    ) -> SurfaceSample:
        """`batches` samples of `count` points, one after another. `shares` replace the areas."""
        counts, shares = allocate(count, self.shares if shares is None else shares, source.rng)
        parts = []
        for index in np.flatnonzero(counts):
            drawn = self.pieces[index].draw(batches * counts[index], source, graded)
            points, normals, weights = (a.reshape(batches, -1, *a.shape[1:]) for a in drawn)
            weights = weights * shares[index] / weights.sum(axis=1, keepdims=True)
            parts.append((points, normals, weights, np.full(weights.shape, index)))
        columns = (np.concatenate(column, axis=1) for column in zip(*parts, strict=True))
        return SurfaceSample(*(a.reshape(-1, *a.shape[2:]) for a in columns))


def trace_surface(
    solids: Sequence[Solid], region_at: Callable[[Array], Array], origin: Array, margin: float
) -> Surface:
    """Finds the parts of the solids' boundaries that have different regions on their two sides.

    A face that two solids share is kept once, for the first of them.
    """
    pieces = []
    probes = UnitPoints(len(origin), seed=0).take(min(2**16, 2**21 // len(origin)))
    for index, solid in enumerate(solids):
        others = [other for other in solids if other is not solid and _near(solid, other, margin)]
        earlier = [other for other in solids[:index] if other in others]

        def sides(points: Array, normals: Array, earlier: list[Solid] = earlier) -> Array:
            pairs = np.stack([region_at(points + s * margin * normals) for s in (-1, 1)], axis=1)
            for other in earlier:
                pairs[abs(other.level(points)) < margin / 2] = OUTSIDE
            return pairs

        for face_name, whole in solid.patches:
            for patch in _split(whole, others, margin):
                unit = probes if _is_crossed(patch, others) else np.full((1, len(origin)), 0.47)
                pieces += _classify(Piece(patch, solid.name, face_name), unit, sides, origin)
    return Surface(pieces, origin)


def _near(a: Solid, b: Solid, margin: float) -> bool:
    lower, upper = np.maximum(a.bounds[0], b.bounds[0]), np.minimum(a.bounds[1], b.bounds[1])
    return bool((lower <= upper + margin).all())


def _split(patch: Patch, others: Sequence[Solid], margin: float) -> Sequence[Patch]:
    if isinstance(patch, Curve):
        curves = [c for other in others for _, c in other.patches if isinstance(c, Curve)]
        return patch.split([t for c in curves for t in patch.crossings(c, margin)], margin)
    if not isinstance(patch, Face):
        return [patch]
    faces = [patch]
    for other in others:
        if isinstance(other.patches[0][1], Face):
            faces = [part for face in faces for part in face.split(*other.bounds, margin)]
    return faces


def _is_crossed(patch: Patch, others: Sequence[Solid]) -> bool:
    """Whether another boundary cuts the patch along a curve, which `_split` cannot follow."""
    if isinstance(patch, Sphere):
        return any(abs(other.level(patch.center[None])[0]) < patch.radius for other in others)
    spheres = [p for other in others if isinstance(p := other.patches[0][1], Sphere)]
    return isinstance(patch, Face) and any(patch.distance(s.center) < s.radius for s in spheres)


def _classify(
    whole: Piece, unit: Array, sides: Callable[[Array, Array], Array], origin: Array
) -> list[Piece]:
    points, normals = whole.patch.place(unit)
    pairs = sides(points, normals)
    pieces = []
    for behind, before in np.unique(pairs[pairs[:, 0] != pairs[:, 1]], axis=0).tolist():
        if before == OUTSIDE or OUTSIDE < behind < before:
            piece = replace(whole, inner=behind, outer=before)
        else:
            piece = replace(whole, inner=before, outer=behind, sign=-1)
        kept = (pairs == (behind, before)).all(axis=1)
        if not kept.all():

            def keeps(points: Array, normals: Array, pair: Any = (behind, before)) -> Array:
                return (sides(points, normals) == pair).all(axis=1)

            reach = ((points - origin) * normals).sum(axis=1)[kept].mean()
            piece = replace(piece, fraction=kept.mean(), keeps=keeps, partial_reach=reach)
        pieces.append(piece)
    return pieces
