"""Triangles in space as a boundary patch, with a hierarchy of boxes to find the nearest."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from infsup_tf.common.arguments import Array
from infsup_tf.geometry.patches import Patch

_BRANCHES, _POINTS_AT_ONCE = 8, 512
SLACK = 0.05  # the triangle that is found may be this much farther than the nearest


def area_vectors(corners: Array) -> Array:
    """(n, 3), from corners (n, 3, 3): along the normals, and as long as the areas."""
    return np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]) / 2


def _dot(a: Array, b: Array) -> Array:
    return np.einsum("...d,...d->...", a, b)


class Triangles(Patch):
    """`corners` (n, 3, 3) run counterclockwise as seen from outside. Neighbours in the list should
    be neighbours in space."""

    is_quick = False

    def __init__(self, corners: Array) -> None:
        vectors = area_vectors(corners)
        self.corners, self.areas = corners, np.linalg.norm(vectors, axis=1)
        self.normals, self._sums = vectors / self.areas[:, None], np.cumsum(self.areas)

    @property
    def log_area(self) -> float:
        return math.log(self._sums[-1])

    def reach(self, origin: Array) -> float:
        return float(self.areas @ _dot(self.corners[:, 0] - origin, self.normals) / self._sums[-1])

    def place(self, cube: Array) -> tuple[Array, Array]:
        own = np.searchsorted(self._sums[:-1], cube[:, 0] * self._sums[-1])
        rest = np.clip((self._sums[own] - cube[:, 0] * self._sums[-1]) / self.areas[own], 0, 1)
        a, b, c = self.corners[own].swapaxes(0, 1)
        return a + np.sqrt(rest)[:, None] * (b - a + cube[:, 1:2] * (c - b)), self.normals[own]

    @cached_property
    def _centres(self) -> cKDTree:
        return cKDTree(self.corners.mean(axis=1), balanced_tree=False)

    @cached_property
    def _boxes(self) -> list[tuple[Array, Array]]:
        """Of ever smaller groups, down to single triangles."""
        levels = [(self.corners.min(axis=1), self.corners.max(axis=1))]
        while (count := len(levels[0][0])) > _BRANCHES:
            starts, (lower, upper) = np.arange(0, count, _BRANCHES), levels[0]
            levels.insert(
                0, (np.minimum.reduceat(lower, starts), np.maximum.reduceat(upper, starts))
            )
        return levels

    def nearest(self, x: Array) -> tuple[Array, Array]:
        chunks = np.array_split(x, len(x) // _POINTS_AT_ONCE + 1)
        own = np.concatenate(list(map(self._search, chunks)))
        return self._feet(x, own), self.normals[own]

    def _search(self, x: Array) -> Array:
        first = self._centres.query(x, eps=0.3)[1]
        limits = ((self._feet(x, first) - x) ** 2).sum(axis=1) / (1 + SLACK) ** 2
        rows, groups = np.arange(len(x)), np.zeros(len(x), int)
        for lower, upper in self._boxes:
            rows = np.repeat(rows, _BRANCHES)
            groups = (_BRANCHES * groups[:, None] + np.arange(_BRANCHES)).ravel()
            rows, groups = rows[groups < len(lower)], groups[groups < len(lower)]
            gaps = (points := x[rows]) - np.clip(points, lower[groups], upper[groups])
            is_near = _dot(gaps, gaps) < limits[rows]
            rows, groups = rows[is_near], groups[is_near]
        rows, groups = np.r_[np.arange(len(x)), rows], np.r_[first, groups]
        gaps = self._feet(x[rows], groups) - x[rows]
        order = np.lexsort([_dot(gaps, gaps), rows])
        return groups[order[np.unique(rows[order], return_index=True)[1]]]

    def _feet(self, x: Array, own: Array) -> Array:
        """The nearest point of each one's own triangle."""
        corners, normals = self.corners[own], self.normals[own]
        edges, offsets = np.roll(corners, -1, axis=1) - corners, x[:, None] - corners
        is_over: Any = (_dot(np.cross(edges, offsets), normals[:, None]) >= 0).all(axis=1)
        gaps = offsets - np.clip(_dot(offsets, edges) / _dot(edges, edges), 0, 1)[..., None] * edges
        beside = gaps[np.arange(len(x)), _dot(gaps, gaps).argmin(axis=1)]
        return x - np.where(
            is_over[:, None], _dot(offsets[:, 0], normals)[:, None] * normals, beside
        )
