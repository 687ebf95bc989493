"""A closed polygonal line, with an index that keeps queries cheap however long it is."""

from functools import cached_property
from typing import Any

import numpy as np
import shapely
from scipy.spatial import cKDTree

from infsup_tf.common.arguments import Array
from infsup_tf.geometry.curves import cross

_FEW_EDGES = 24  # up to here, trying each is quicker than an index
_CANDIDATES, _SLACK = 6, 0.05  # edges tried for a point; how far from the nearest they may be
_EDGES_AT_ONCE = 256


class Outline:
    """The edges from `starts` to `stops`, each (vertices, 2)."""

    def __init__(self, vertices: Array) -> None:
        self.starts, self.stops = vertices, np.roll(vertices, -1, axis=0)
        self.edges, self.is_long = self.stops - self.starts, len(vertices) > _FEW_EDGES
        self.bounds = vertices.min(axis=0), vertices.max(axis=0)

    def first_crossing(self, margin: float) -> tuple[int, int] | None:
        """Two edges that cross, or the first of which starts on the second."""
        ends = np.stack([self.starts, self.stops], axis=1)
        lines = shapely.linestrings(ends)
        i, j = shapely.STRtree(lines).query(lines, "dwithin", distance=2 * margin)
        (a, b), (c, d), edges = ends[i].swapaxes(0, 1), ends[j].swapaxes(0, 1), self.edges
        straddles = cross(edges[i], c - a) * cross(edges[i], d - a) < 0
        straddled = cross(edges[j], a - c) * cross(edges[j], b - c) < 0
        touches = (self._squares(a, j) <= margin**2) & (j != i) & (j != (i - 1) % len(ends))
        pairs = np.column_stack([i, j])[straddles & straddled | touches].tolist()
        return tuple(min(pairs)) if pairs else None

    def _squares(self, x: Array, index: Array) -> Array:
        """Of the distances from the points to those edges."""
        offsets, edges = x - self.starts[index], self.edges[index]
        along = np.clip((offsets * edges).sum(-1) / (edges**2).sum(-1), 0, 1)
        return ((offsets - along[..., None] * edges) ** 2).sum(-1)

    def is_inside(self, x: Array) -> Array:
        shapely.prepare(self._region)
        return shapely.contains_xy(self._region, x[:, 0], x[:, 1])

    @cached_property
    def _region(self) -> shapely.Polygon:
        return shapely.Polygon(self.starts)

    @cached_property
    def _marks(self) -> tuple[cKDTree, Array]:
        """Points about evenly spaced along the edges, and the edge of each."""
        lengths = np.hypot(*self.edges.T)
        spacing = max(np.quantile(lengths, 0.25), lengths.mean() / 8)
        counts = np.ceil(lengths / spacing).astype(int) + 1
        owners = np.repeat(np.arange(len(counts)), counts)
        places = np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]
        along = (places + 0.5) / counts[owners]
        return cKDTree(self.starts[owners] + along[:, None] * self.edges[owners]), owners

    def level(self, x: Any, xp: Any) -> Any:
        """The signed distance; from a long outline, up to a tenth less."""
        if xp is not np or not self.is_long:
            return self._level_by_all(x, xp)
        (tree, owners), is_finite = self._marks, np.isfinite(x).all(axis=1)
        x = np.where(is_finite[:, None], x, 0.0)
        nearest = owners[tree.query(x, _CANDIDATES, eps=_SLACK)[1]]
        distances = np.sqrt(self._squares(x[:, None], nearest).min(axis=1)) / (1 + 2 * _SLACK)
        return np.where(is_finite, np.where(self.is_inside(x), -distances, distances), np.nan)

    def _level_by_all(self, x: Any, xp: Any) -> Any:
        px, py = x[None, :, 0], x[None, :, 1]
        nearest, sign = xp.ones_like(x[:, 0]) * np.inf, xp.ones_like(x[:, 0])
        size = 1 if xp is np else _EDGES_AT_ONCE
        for start in range(0, len(self.starts), size):
            ends = (a[start : start + size].T[:, :, None] for a in (self.starts, self.stops))
            (x0, y0), (x1, y1) = ends
            dx, dy, ex, ey = px - x0, py - y0, x1 - x0, y1 - y0
            along = xp.clip((dx * ex + dy * ey) / (ex**2 + ey**2), 0.0, 1.0)
            squares = (dx - along * ex) ** 2 + (dy - along * ey) ** 2
            nearest = xp.minimum(nearest, xp.min(squares, axis=0))
            # A ray to the right crosses an odd number of edges from inside.
            crosses = ((py < y0) ^ (py < y1)) & (dx < dy * (ex / np.where(ey, ey, 1)))
            sign = sign * xp.prod(xp.where(crosses, -xp.ones_like(dx), xp.ones_like(dx)), axis=0)
        return sign * xp.sqrt(nearest)
