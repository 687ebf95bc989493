"""Many curves at once: their points without a loop, and a spatial index."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import shapely

from infsup_tf.common.arguments import Array
from infsup_tf.geometry.curves import Arc, Curve, Segment
from infsup_tf.geometry.splines import Spline


class CurveSet:
    """Curves in one table, with their bounding boxes `lower` and `upper` (curves, 2)."""

    def __init__(self, curves: Sequence[Curve]) -> None:
        self.curves = curves
        self._is_arc = np.array([isinstance(curve, Arc) for curve in curves], bool)
        self._table = np.reshape([_numbers(curve) for curve in curves], (-1, 5))
        ends = self._table[:, :4].reshape(-1, 2, 2)
        (center, radius) = np.hsplit(self._table[:, :3], [2])
        self.lower = np.where(self._is_arc[:, None], center - radius, ends.min(axis=1))
        self.upper = np.where(self._is_arc[:, None], center + radius, ends.max(axis=1))
        self._splines = [k for k, curve in enumerate(curves) if isinstance(curve, Spline)]
        for k in self._splines:
            self.lower[k], self.upper[k] = curves[k].bounds  # type: ignore[attr-defined]

    def at(self, index: Array, t: Array) -> tuple[Array, Array]:
        """As each curve's own `at`."""
        rows, is_arc = self._table[index], self._is_arc[index]
        chords = rows[:, 2:4] - rows[:, :2]
        points = np.clip(rows[:, :2] + t[:, None] * chords, self.lower[index], self.upper[index])
        normals = chords[:, ::-1] * [1, -1] / (np.hypot(*chords.T)[:, None] + 1e-300) + 0.0
        if is_arc.any():
            arcs = rows[is_arc]
            angles = arcs[:, 3] + t[is_arc] * arcs[:, 4]
            normals[is_arc] = np.column_stack([np.cos(angles), np.sin(angles)])
            points[is_arc] = arcs[:, :2] + arcs[:, 2:3] * normals[is_arc]
        for k in np.intersect1d(index, self._splines).astype(int) if self._splines else ():
            points[index == k], normals[index == k] = self.curves[k].at(t[index == k])
        return points, normals

    @cached_property
    def _tree(self) -> shapely.STRtree:
        return shapely.STRtree(shapely.box(*self.lower.T, *self.upper.T))

    def neighbours(self, margin: float) -> Array:
        """(2, m): the pairs of curves whose bounding boxes meet, in both orders."""
        return self._tree.query(shapely.box(*(self.lower - margin).T, *(self.upper + margin).T))

    def along(self, ray: Segment, margin: float) -> Array:
        """The curves whose bounding boxes the ray meets."""
        line = shapely.linestrings([ray.start, ray.stop])
        return self._tree.query(line, "dwithin", distance=2 * margin)


def _numbers(curve: Curve) -> list[float]:
    if isinstance(curve, Arc):
        return [*curve.center.tolist(), curve.radius, curve.angle, curve.sweep]
    if isinstance(curve, Segment):
        return [*curve.start.tolist(), *curve.stop.tolist(), 0.0]
    return [0.0] * 5
