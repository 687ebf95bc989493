"""The boundary as a walk meets it: walls that hold u and end it, and mirrors that turn it back."""

from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.geometry.cube_points import CubePoints
from infsup_tf.geometry.curves import Arc, Segment
from infsup_tf.geometry.domain import Combination
from infsup_tf.geometry.extrusions import Extrusion, Round, as_extrusion
from infsup_tf.geometry.facets import Facet
from infsup_tf.geometry.patches import Face, Patch, Plane, Sphere
from infsup_tf.geometry.space import Space
from infsup_tf.problem.data import Given
from infsup_tf.problem.problem import Problem

_SHUNNING, _STEPS_TO_A_CREASE = 100, 3  # a foot inside the domain counts this much farther
_REFLECTIONS = 2  # a step that is still outside after these is taken back


def plane_of(patch: Patch, dim: int) -> tuple[int, float] | None:
    """The axis and the position of a patch that is flat and square to an axis."""
    whole = as_extrusion(patch, dim)
    if isinstance(whole.base, Face):
        return int(whole.axes[0]), whole.base.position
    if isinstance(whole.base, Segment):
        for k in np.flatnonzero(whole.base.start == whole.base.stop):
            return int(whole.axes[k]), float(whole.base.start[k])
    if isinstance(whole.base, Facet) and np.count_nonzero(normal := whole.base.normal) == 1:
        return int(whole.axes[abs(normal).argmax()]), whole.base.offset * float(normal.sum())
    return None


def flat_of(patch: Patch, dim: int) -> tuple[Array, float] | None:
    """The unit normal (d,) of a flat patch in any direction, and its product with the patch's
    points."""
    whole = as_extrusion(patch, dim)
    if not isinstance(whole.base, Face | Segment | Facet | Plane):
        return None
    normal = patch.nearest(np.zeros((1, dim)))[1][0]
    return normal, patch.reach(np.zeros(dim))


def round_of(patch: Patch, dim: int) -> Round | None:
    whole = as_extrusion(patch, dim)
    is_round = isinstance(whole.base, Sphere | Arc)
    return Round(whole.axes, whole.base.center, whole.base.radius) if is_round else None  # type: ignore[attr-defined]


class _Facets(NamedTuple):
    """The `pieces` (k,) that lie on faces of one polytope, whose `rows` (k,) those are. `first` is
    one of them, with the polytope's inequalities and what a product extrudes them along."""

    first: Extrusion
    pieces: Array
    rows: Array

    def gaps(self, x: Array, among: Array) -> Array:
        """(marked, n): at most the distances from x (n, d) to the pieces that `among` marks, and
        zero only on their faces. They are exact for the nearest face of a point inside."""
        facet, axes, hull = self.first.base, self.first.axes, self.first.hull
        assert isinstance(facet, Facet)
        heights = facet.normals @ x.T[axes] - facet.offsets[:, None]
        beyond = heights.max(axis=0)
        if len(axes) < x.shape[1]:
            past_the_ends = np.delete(x - hull.nearest(x), axes, axis=1)
            beyond = np.maximum(beyond, np.linalg.norm(past_the_ends, axis=1))
        return np.maximum(abs(heights[self.rows[among[self.pieces]]]), beyond)


def _by_polytope(patches: dict[int, Patch], dim: int) -> list[_Facets]:
    """Groups those of the pieces' patches that are facets."""
    found: dict[tuple[int, bytes], list[tuple[Extrusion, int, int]]] = {}
    for index, patch in patches.items():
        whole = as_extrusion(patch, dim)
        if isinstance(whole.base, Facet):
            place = np.r_[whole.axes, whole.hull.lower, whole.hull.upper, len(whole.hull.rounds)]
            key = id(whole.base.normals), place.tobytes()
            found.setdefault(key, []).append((whole, index, whole.base.index))
    columns = (zip(*members, strict=True) for members in found.values())
    return [_Facets(wholes[0], np.array(own), np.array(rows)) for wholes, own, rows in columns]


class Walls:
    """For each piece of `problem.surface`: whether it is `is_dirichlet` (u is given on all of it)
    or `insulated`, and the `constant` that holds there, or NaN. Any other outer piece is a mirror.

    `ends` (2, d) has the piece that fills each side of the bounding box, or -1.
    """

    def __init__(self, problem: Problem) -> None:
        self.domain, self._map = problem.domain, problem.boundary_map
        self.pieces, dim = problem.surface.pieces, problem.dim
        self._survey()
        self.ends = np.full((2, dim), -1)
        on_sides: dict[tuple[int, int], list[int]] = {}
        for index in np.flatnonzero(self._map.is_outer).tolist():
            if plane := plane_of(self.pieces[index].patch, dim):
                for end in (0, 1):
                    if abs(self.domain.bounds[end][plane[0]] - plane[1]) <= self.domain.margin:
                        on_sides.setdefault((end, plane[0]), []).append(index)
        merged: list[int] = []
        for side, indices in on_sides.items():
            traits = self._map.usual, self.is_dirichlet, np.nan_to_num(self.constant, nan=np.inf)
            if all((trait[indices] == trait[indices[0]]).all() for trait in traits):
                merged += indices
                self.ends[side] = indices[0]
        self.others = np.setdiff1d(np.flatnonzero(self._map.is_outer), merged).tolist()
        self._polytopes = _by_polytope({k: self.pieces[k].patch for k in self.others}, dim)
        self._polytope_of = {k: own for own in self._polytopes for k in own.pieces.tolist()}
        self._singles = [index for index in self.others if index not in self._polytope_of]
        beyond, bounds = np.array([[-np.inf], [np.inf]]), np.array(self.domain.bounds)
        self._dirichlet_sides = np.where(
            (self.ends >= 0) & self.is_dirichlet[self.ends], bounds, beyond
        )
        self._mirror_sides = np.where(
            (self.ends >= 0) & ~self.is_dirichlet[self.ends], bounds, beyond
        )
        self.other_mirrors = [index for index in self.others if not self.is_dirichlet[index]]
        self.has_mirrors = not self.is_dirichlet[self._map.is_outer].all()

    @property
    def size(self) -> float:
        """The length over which the domain may change its shape."""
        return float(self.domain.spread.min())

    @property
    def limits(self) -> Any:
        """The lower and upper corners of a box that no walk leaves."""
        return self.domain.bounds

    def _survey(self) -> None:
        count, dim = len(self.pieces), self.domain.dim
        each = int(np.clip(2**19 // (dim * count), 2, 256))
        shares = np.full(count, 1 / count)
        drawn = self._map.surface.draw(each * count, CubePoints(dim, 0, "random"), shares=shares)
        outer = self._map.is_outer[drawn.pieces]
        pieces = drawn.pieces[outer]
        alpha, beta, kappa, g = self._map.data(drawn.points[outer], pieces)

        def everywhere(is_true: Array) -> Array:
            return self._map.is_outer & (np.bincount(pieces, ~is_true, count) == 0)

        self.is_dirichlet = everywhere((alpha != 0) & (beta == 0) & (kappa == 0))
        self.insulated = everywhere((alpha == 0) & (g == 0) & ((beta != 0) | (kappa != 0)))
        values, self.constant = g / np.where(alpha, alpha, np.nan), np.full(count, np.nan)
        self.constant[pieces] = values
        self.constant[~(self.is_dirichlet & everywhere(values == self.constant[pieces]))] = np.nan

    def given(self, x: Array, pieces: Array, values: Given | None = None) -> Array:
        """u at points of Dirichlet pieces, for those values of the time and the parameters."""
        data = self._map.data(x, pieces, given=values)
        if not data.alpha.all():
            data = self._map.data(x, pieces, is_usual=True, given=values)
        return data.g / data.alpha

    def distance(self, x: Array, index: int) -> Array:
        """To one piece's patch. For a face of a polytope it may be less."""
        if index in self._polytope_of:
            return self._polytope_of[index].gaps(x, np.arange(len(self.pieces)) == index)[0]
        return np.linalg.norm(x - self.pieces[index].patch.nearest(x)[0], axis=1)

    def detail(self, index: int) -> float:
        """The length over which a piece of the boundary looks flat to a walk."""
        ball = round_of(self.pieces[index].patch, self.domain.dim)
        size = self.size / 3
        return min(ball.radius / len(ball.axes) ** 0.5, size) if ball else size

    def depth(self, x: Array) -> Array:
        """At most the distance to the Dirichlet walls; negative outside the domain."""
        if not (self.has_mirrors or isinstance(self.domain, Combination)):
            return -self.domain.level(x)
        depth = np.minimum(x - self._dirichlet_sides[0], self._dirichlet_sides[1] - x).min(axis=1)
        if not self.others:
            return depth
        for polytope in self._polytopes:
            gaps = polytope.gaps(x, self.is_dirichlet)
            depth = np.minimum(depth, gaps.min(axis=0, initial=np.inf))
        for index in self._singles:
            if self.is_dirichlet[index]:
                depth = np.minimum(depth, self.distance(x, index))
        # Each of the two can be zero inside a union, where the other is not.
        level = self.domain.level(x)
        return np.where(level > self.domain.margin, -level, np.maximum(depth, -level))

    def nearest(self, x: Array, among: Array) -> tuple[Array, Array]:
        """The closest point on the pieces that `among` marks, and its piece."""
        feet, pieces = self._nearest_on_patches(x, among)
        # Beside the crease of a union every foot may be hidden, and further steps bring it out.
        for _ in range(_STEPS_TO_A_CREASE * (len(self.domain.cover) > 1)):
            if (hidden := self.domain.level(feet) < -self.domain.margin).any():
                feet[hidden], pieces[hidden] = self._nearest_on_patches(feet[hidden], among)
        return feet, pieces

    def _nearest_on_patches(self, x: Array, among: Array) -> tuple[Array, Array]:
        sides = np.where((self.ends >= 0) & among[self.ends], self.domain.bounds, np.inf)
        rows, best, side = np.arange(len(x)), np.full(len(x), np.inf), np.zeros(len(x), int)
        for end in np.flatnonzero(np.isfinite(sides).any(axis=1)):
            gaps = np.subtract(x, sides[end])
            axes = np.abs(gaps, out=gaps).argmin(axis=1)
            is_closer = gaps[rows, axes] < best
            best[is_closer] = gaps[rows, axes][is_closer]
            side[is_closer] = end * self.domain.dim + axes[is_closer]
        pieces, feet = self.ends.ravel()[side], np.clip(x, *self.domain.bounds)
        feet[rows, side % self.domain.dim] = np.ravel(self.domain.bounds)[side]

        def try_piece(index: int, tried: Array) -> None:
            own = self.pieces[index].patch.nearest(x[tried])[0]
            distance = np.linalg.norm(x[tried] - own, axis=1)
            if self.pieces[index].keeps and len(self.domain.cover) > 1:
                distance += _SHUNNING * np.maximum(-self.domain.level(own), 0)
            is_closer = distance < best[tried]
            closer = tried[is_closer]
            best[closer], pieces[closer], feet[closer] = distance[is_closer], index, own[is_closer]

        for index in self._singles:
            if among[index]:
                try_piece(index, rows)
        for polytope in self._polytopes:
            # A point tries the faces in the order of their gaps, while one could be closer. For a
            # point inside, the first settles it.
            marked, gaps = polytope.pieces[among[polytope.pieces]], polytope.gaps(x, among)
            for _ in marked:
                faces = gaps.argmin(axis=0)
                is_open = gaps[faces, rows] < best - self.domain.margin
                if not is_open.any():
                    break
                for face in np.unique(faces[is_open]):
                    try_piece(int(marked[face]), np.flatnonzero(is_open & (faces == face)))
                gaps[faces, rows] = np.inf
        return feet, pieces

    def folded(self, x: Array) -> Array:
        """Points turned back by the mirrors that are sides of the bounding box."""
        return 2 * np.clip(x, *self._mirror_sides) - x

    def reflected(self, x: Array, before: Array) -> Array:
        """The steps from `before` to x, turned back by any mirror that they passed."""
        x = self.folded(x)
        for attempt in range(_REFLECTIONS + 1 if self.other_mirrors else 0):
            if not len(outside := np.flatnonzero(self.domain.level(x) > 0)):
                break
            feet, pieces = self.nearest(x[outside], self._map.is_outer)
            turned, feet = outside[~self.is_dirichlet[pieces]], feet[~self.is_dirichlet[pieces]]
            x[turned] = 2 * feet - x[turned] if attempt < _REFLECTIONS else before[turned]
        return np.clip(x, *self._mirror_sides)


class WallsInSpace(Walls):
    """A face with no condition `is_open`. No path crosses it, so it is neither wall nor mirror."""

    domain: Space

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.is_open = np.array([own.is_silent for own in self._map.conditions])[self._map.usual]
        self.other_mirrors = [index for index in self.other_mirrors if not self.is_open[index]]
        self.has_mirrors = bool(self.other_mirrors)

    @property
    def size(self) -> float:
        return np.inf

    @property
    def limits(self) -> Any:
        return self.domain.limits

    def depth(self, x: Array) -> Array:
        distances = (
            self.distance(x, index) for index in np.flatnonzero(self.is_dirichlet).tolist()
        )
        depth, level = reduce(np.minimum, distances, np.full(len(x), np.inf)), self.domain.level(x)
        return np.where(level > self.domain.margin, -level, np.maximum(depth, -level))

    def nearest(self, x: Array, among: Array) -> tuple[Array, Array]:
        return self.domain.nearest_wall(x, among & ~self.is_open)
