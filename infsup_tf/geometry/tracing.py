"""Finds what is left of the solids' boundaries once they are combined, and measures it."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from infsup_tf.common.arguments import Array
from infsup_tf.geometry.cube_points import CubePoints
from infsup_tf.geometry.curve_set import CurveSet
from infsup_tf.geometry.curves import Curve
from infsup_tf.geometry.extrusions import Extrusion, as_extrusion, cuts
from infsup_tf.geometry.patches import Face, Patch, Sphere
from infsup_tf.geometry.surface import OUTSIDE, Piece, Solid, Stratum, Surface

# From points and normals to the regions (n, 2) behind and before them.
Sides = Callable[[Array, Array], Array]
Pair = tuple[int, int]
_FIRST_PROBES, _MOST_PROBES = 2**12, 2**18
_PROBED_COORDINATES = 2**21  # for each patch, which bounds the time in high dimensions
_LEAST_PLAIN_SHARE = 0.05  # a piece with more of its patch is drawn from all of it


def trace_surface(
    solids: Sequence[Solid], region_at: Callable[[Array], Array], origin: Array, margin: float
) -> Surface:
    """Finds the parts of the solids' boundaries that have different regions on their two sides.

    A face that two solids share is kept once, for the first of them.
    """
    measurer = _PatchMeasurer(origin)
    (lower, upper) = np.stack([solid.bounds for solid in solids], 1)
    crossings = _crossings(solids, margin) if len(origin) == 2 else {}
    found: list[tuple[Piece, Sequence[Piece] | None]] = []  # None where one probe will decide
    probes, hidden = [np.zeros((0, 2, len(origin)))], [np.zeros(0, bool)]
    for index, solid in enumerate(solids):
        is_near = (np.maximum(lower, lower[index]) <= np.minimum(upper, upper[index]) + margin).all(
            1
        )
        others = [solids[k] for k in np.flatnonzero(is_near).tolist() if k != index]
        earlier, plain = others[: is_near[:index].sum()], []
        for whole in solid.pieces:
            for patch in _split(whole.patch, others, crossings, margin):
                piece = whole if patch is whole.patch else replace(whole, patch=patch)
                if whole.keeps or _is_crossed(patch, others):
                    sides = partial(_sides, region_at, earlier, margin, whole)
                    found.append((piece, measurer.divide(piece, others, sides)))
                else:
                    found.append((piece, None))
                    plain.append(patch)
        if plain:
            probes.append(_probes(plain, len(origin)))
            hidden.append(_is_shared(earlier, probes[-1][:, 0], margin))
    points, normals = np.concatenate(probes).swapaxes(0, 1)
    pairs = _regions_beside(region_at, points, normals, margin)
    pairs[np.concatenate(hidden)] = OUTSIDE
    pieces: list[Piece] = []
    verdicts = iter(pairs.tolist())
    for piece, parts in found:
        if parts is None:
            behind, before = next(verdicts)
            parts = [_between(piece, behind, before)] * (behind != before)
        pieces += parts
    return Surface(pieces, origin)


def _probes(patches: Sequence[Any], dim: int) -> Array:
    """(n, 2, d): a point of each patch, and its normal."""
    if isinstance(patches[0], Curve):
        return np.stack(
            CurveSet(patches).at(np.arange(len(patches)), np.full(len(patches), 0.47)), 1
        )
    return np.array([np.vstack(patch.place(np.full((1, dim), 0.47))) for patch in patches])


def _regions_beside(
    region_at: Callable[[Array], Array], points: Array, normals: Array, margin: float
) -> Array:
    return np.stack([region_at(points + s * margin * normals) for s in (-1, 1)], axis=1)


def _is_shared(earlier: Sequence[Solid], points: Array, margin: float) -> Array:
    shared = np.zeros(len(points), bool)
    for other in earlier:
        shared |= abs(other.level(points)) < margin / 2
    return shared


def _crossings(solids: Sequence[Solid], margin: float) -> dict[Patch, list[float]]:
    """For each curve in 2-D, where those of the other solids meet it."""
    curves: list[Any] = [piece.patch for solid in solids for piece in solid.pieces]
    owners = np.repeat(np.arange(len(solids)), [len(solid.pieces) for solid in solids])
    pairs = CurveSet(curves).neighbours(margin)
    found: dict[Patch, list[float]] = defaultdict(list)
    for i, j in pairs[:, owners[pairs[0]] != owners[pairs[1]]].T.tolist():
        found[curves[i]] += curves[i].crossings(curves[j], margin)
    return found


def _sides(
    region_at: Callable[[Array], Array],
    earlier: Sequence[Solid],
    margin: float,
    whole: Piece,
    points: Array,
    normals: Array,
) -> Array:
    pairs = _regions_beside(region_at, points, normals, margin)
    pairs[_is_shared(earlier, points, margin)] = OUTSIDE
    if whole.keeps:
        pairs[~whole.keeps(points, normals)] = OUTSIDE
    return pairs


def _between(piece: Piece, behind: int, before: int) -> Piece:
    if before == OUTSIDE or OUTSIDE < behind < before:
        return replace(piece, inner=behind, outer=before)
    return replace(piece, inner=before, outer=behind, sign=-1)


def _is_box(solid: Solid) -> bool:
    return all(isinstance(piece.patch, Face) for piece in solid.pieces)


def _split(
    patch: Patch, others: Sequence[Solid], crossings: dict[Patch, list[float]], margin: float
) -> Sequence[Patch]:
    if isinstance(patch, Curve):
        return patch.split(crossings[patch], margin) if patch in crossings else [patch]
    if not isinstance(patch, Face):
        return [patch]
    faces = [patch]
    for other in filter(_is_box, others):
        faces = [part for face in faces for part in face.split(*other.bounds, margin)]
    return faces


def _is_crossed(patch: Patch, others: Sequence[Solid]) -> bool:
    """Whether another boundary may cut the patch along a curve, which `_split` cannot follow."""
    if isinstance(patch, Sphere):
        return any(abs(other.level(patch.center[None])[0]) < patch.radius for other in others)
    if not isinstance(patch, Face):
        return not isinstance(patch, Curve) and bool(others)

    def may_cut(other: Solid) -> bool:
        if not isinstance(sphere := other.pieces[0].patch, Sphere):
            return not _is_box(other)
        return math.dist(patch.nearest(sphere.center[None])[0][0], sphere.center) < sphere.radius

    return any(map(may_cut, others))


class _Tally(NamedTuple):
    """What probes found of one pair of regions on one part of a patch."""

    stratum: Stratum
    reach: float


class _PatchMeasurer:
    """Measures a cut patch by probes. The parts that lie around its cutters are probed by
    themselves, however small they are, and then the rest."""

    def __init__(self, origin: Array) -> None:
        self._origin, self._source = origin, CubePoints(len(origin), seed=0)
        # Sobol points measure a cut far better in few dimensions.
        self._most = min(_PROBED_COORDINATES // len(origin), 2 ** (12 + len(origin)))
        self._cube = np.zeros((0, len(origin)))

    def _probes(self, count: int) -> Array:
        if (missing := min(count, self._most) - len(self._cube)) > 0:
            self._cube = np.vstack([self._cube, self._source.take(missing)])
        return self._cube[:count]

    def divide(self, piece: Piece, others: Sequence[Solid], sides: Sides) -> list[Piece]:
        whole = as_extrusion(piece.patch, len(self._origin))
        parts = [part for other in others for part in cuts(whole, other.hull)]
        parts.sort(key=lambda part: part.log_area)
        shares = np.exp([part.log_area - whole.log_area for part in parts])
        parts = parts[: np.searchsorted(np.cumsum(shares), 0.999)]
        found: dict[Pair, list[_Tally]] = defaultdict(list)
        are_disjoint = True
        for index, part in enumerate([*parts, whole]):
            # Where the parts are known exactly, so is what they leave.
            left = 1 - shares[:index].sum() if part is whole and are_disjoint else None
            tallies, is_whole = self._survey(part, whole, parts[:index], sides, left)
            are_disjoint &= is_whole
            for pair, tally in tallies.items():
                found[pair].append(tally)
        if len(found) == 1 and not piece.keeps:
            return [_between(piece, *pair) for pair in found if pair[0] != pair[1]]
        pairs = sorted(pair for pair in found if pair[0] != pair[1])
        return [_partial(_between(piece, *pair), found[pair], sides, pair) for pair in pairs]

    def _survey(
        self,
        part: Extrusion,
        whole: Extrusion,
        earlier: Sequence[Extrusion],
        sides: Sides,
        share: float | None,
    ) -> tuple[dict[Pair, _Tally], bool]:
        """The part's pairs, and whether all of it lies on the whole and in no earlier part."""

        def belongs(points: Array) -> Array:
            own = whole.holds(points)
            for other in earlier:
                own &= ~other.holds(points)
            return own

        def keeps(pair: Pair, points: Array, normals: Array) -> Array:
            return belongs(points) & (sides(points, normals) == pair).all(axis=1)

        for count in (_FIRST_PROBES, _MOST_PROBES):
            points, normals = part.place(self._probes(count))
            own = belongs(points)
            points, normals, pairs = points[own], normals[own], sides(points[own], normals[own])
            is_exact = (own.all() or share) and (pairs == pairs[:1]).all()
            if is_exact or (len(pairs) and (pairs[:, 0] == pairs[:, 1]).all()):
                break
        tallies = {}
        for first in np.unique(pairs @ [2**20, 1], return_index=True)[1]:
            kept, pair = (pairs == pairs[first]).all(axis=1), tuple(pairs[first].tolist())
            log_area = part.log_area + math.log(kept.mean() * (share or own.mean()))
            reach = ((points - self._origin) * normals).sum(axis=1)[kept].mean()
            stratum = Stratum(part, partial(keeps, pair), log_area)
            tallies[pair] = _Tally(stratum, reach)
        return tallies, bool(own.all())


def _partial(piece: Piece, tallies: Sequence[_Tally], sides: Sides, pair: Pair) -> Piece:
    def keeps(points: Array, normals: Array) -> Array:
        return (sides(points, normals) == pair).all(axis=1)

    log_areas = [tally.stratum.log_area for tally in tallies]
    log_fraction = float(logsumexp(log_areas)) - piece.patch.log_area
    is_small = log_fraction < math.log(_LEAST_PLAIN_SHARE)
    return replace(
        piece,
        log_fraction=log_fraction,
        keeps=keeps,
        partial_reach=float(softmax(log_areas) @ [tally.reach for tally in tallies]),
        strata=[tally.stratum for tally in tallies] if is_small else (),
    )
