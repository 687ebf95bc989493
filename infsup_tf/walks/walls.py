"""The boundary as a walk meets it: walls that hold u and end it, and mirrors that turn it back."""

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.geometry.cube_points import CubePoints
from infsup_tf.geometry.curves import Arc, Segment
from infsup_tf.geometry.domain import Combination
from infsup_tf.geometry.extrusions import Round, as_extrusion
from infsup_tf.geometry.patches import Face, Patch, Sphere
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
    return None


def round_of(patch: Patch, dim: int) -> Round | None:
    whole = as_extrusion(patch, dim)
    is_round = isinstance(whole.base, Sphere | Arc)
    return Round(whole.axes, whole.base.center, whole.base.radius) if is_round else None  # type: ignore[attr-defined]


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
        beyond, bounds = np.array([[-np.inf], [np.inf]]), np.array(self.domain.bounds)
        self._dirichlet_sides = np.where(
            (self.ends >= 0) & self.is_dirichlet[self.ends], bounds, beyond
        )
        self._mirror_sides = np.where(
            (self.ends >= 0) & ~self.is_dirichlet[self.ends], bounds, beyond
        )
        self.other_mirrors = [index for index in self.others if not self.is_dirichlet[index]]
        self.has_mirrors = not self.is_dirichlet[self._map.is_outer].all()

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
        return np.linalg.norm(x - self.pieces[index].patch.nearest(x)[0], axis=1)

    def detail(self, index: int) -> float:
        """The length over which a piece of the boundary looks flat to a walk."""
        ball = round_of(self.pieces[index].patch, self.domain.dim)
        size = float(self.domain.spread.min()) / 3
        return min(ball.radius / len(ball.axes) ** 0.5, size) if ball else size

    def depth(self, x: Array) -> Array:
        """At most the distance to the Dirichlet walls; negative outside the domain."""
        if not (self.has_mirrors or isinstance(self.domain, Combination)):
            return -self.domain.level(x)
        depth = np.minimum(x - self._dirichlet_sides[0], self._dirichlet_sides[1] - x).min(axis=1)
        if not self.others:
            return depth
        for index in self.others:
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
        for index in self.others:
            if among[index]:
                own = self.pieces[index].patch.nearest(x)[0]
                distance = np.linalg.norm(x - own, axis=1)
                if self.pieces[index].keeps and len(self.domain.cover) > 1:
                    distance += _SHUNNING * np.maximum(-self.domain.level(own), 0)
                is_closer = distance < best
                best[is_closer], pieces[is_closer] = distance[is_closer], index
                feet[is_closer] = own[is_closer]
        return feet, pieces

    def folded(self, x: Array) -> Array:
        """Points turned back by the mirrors that are sides of the bounding box."""
        return 2 * np.clip(x, *self._mirror_sides) - x

    def reflected(self, x: Array, before: Array) -> Array:
        """The steps from `before` to x, turned back by any mirror that they passed."""
        if not self.has_mirrors:
            return x
        x = self.folded(x)
        for attempt in range(_REFLECTIONS + 1 if self.other_mirrors else 0):
            if not len(outside := np.flatnonzero(self.domain.level(x) > 0)):
                break
            feet, pieces = self.nearest(x[outside], self._map.is_outer)
            turned, feet = outside[~self.is_dirichlet[pieces]], feet[~self.is_dirichlet[pieces]]
            x[turned] = 2 * feet - x[turned] if attempt < _REFLECTIONS else before[turned]
        return np.clip(x, *self._mirror_sides)
