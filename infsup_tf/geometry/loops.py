"""The inside of closed loops of curves, each with the shape on its left."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from infsup_tf.common.arguments import Array
from infsup_tf.geometry.curve_set import CurveSet
from infsup_tf.geometry.curves import Curve, cross
from infsup_tf.geometry.outline import Outline
from infsup_tf.geometry.splines import Spline

_SAG = 0.05  # of a chord of the polylines: the curves stay closer to it than that


class Loops:
    """Polylines answer for points at a distance, and the curves themselves for those close by."""

    def __init__(self, loops: Sequence[Sequence[Curve]]) -> None:
        self.curves = [curve for loop in loops for curve in loop]
        self.outlines = [Outline(np.vstack([c.polyline[:-1] for c in loop])) for loop in loops]
        splines = [curve for curve in self.curves if isinstance(curve, Spline)]
        self._splines, marks = splines, [np.zeros((0, 2)), *(curve.polyline for curve in splines)]
        self._owners = np.repeat(np.arange(len(splines)), list(map(len, marks[1:])))
        self._tree = cKDTree(np.vstack(marks))
        self._close = max(
            (np.hypot(*np.diff(own, axis=0).T).max() for own in marks[1:]), default=0.0
        )
        table = CurveSet(self.curves)
        self.bounds = table.lower.min(axis=0), table.upper.max(axis=0)

    def level(self, x: Any, xp: Any = np) -> Any:
        levels = xp.stack([outline.level(x, xp) for outline in self.outlines])
        sign = xp.prod(xp.where(levels < 0, -xp.ones_like(levels), xp.ones_like(levels)), axis=0)
        level = sign * xp.min(xp.abs(levels), axis=0)
        return self._exact_nearby(x, level) if xp is np else level

    def side(self, x: Array) -> Array:
        is_inside = np.logical_xor.reduce([outline.is_inside(x) for outline in self.outlines])
        return self._exact_nearby(x, 0.5 - is_inside)

    def _exact_nearby(self, x: Array, level: Array) -> Array:
        rows = np.flatnonzero(np.isfinite(x).all(axis=1) & bool(self._splines))
        gaps, marks = self._tree.query(x[rows], distance_upper_bound=self._close)
        rows, owners = rows[np.isfinite(gaps)], self._owners[marks[np.isfinite(gaps)]]
        for index in np.unique(owners):
            own = rows[owners == index]
            feet, normals = self._splines[index].nearest(x[own])
            heights = ((x[own] - feet) * normals).sum(axis=1)
            # Beyond a curve's end its normal says nothing.
            is_over = abs(cross(x[own] - feet, normals)) < 1e-6 * self._close
            is_over &= abs(heights) < _SAG * self._close
            level[own[is_over]] = heights[is_over]
        return level
