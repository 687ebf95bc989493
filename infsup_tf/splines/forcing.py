"""Data that changes with time, for an operator that does not."""

from __future__ import annotations

import numpy as np
from scipy.linalg import qr

from infsup_tf.common.arguments import Array
from infsup_tf.common.variables import TIME
from infsup_tf.geometry.cube_points import CubePoints
from infsup_tf.geometry.surface import SurfaceSample
from infsup_tf.numerics.norms import rms
from infsup_tf.problem.data import Given, named_arguments, scalars
from infsup_tf.problem.problem import Problem

_MOST_LOADS, _DATA_POINTS, _DATA_TIMES = 100, 400, 2000


class Forcing:
    """The source and the boundary data at any time, as a mixture of those at a few `times`."""

    def __init__(self, problem: Problem) -> None:
        assert problem.evolution
        self._problem, self._time = problem, problem.evolution.time
        self._x = [
            r.sample_interior(_DATA_POINTS // len(problem.regions) + 1, seed=0)
            for r in problem.regions
        ]
        edge = problem.surface.draw(
            _DATA_POINTS // 2 if problem.dim > 1 else 8, CubePoints(problem.dim, 0)
        )
        self._edge = SurfaceSample(*(a[problem.boundary_map.is_outer[edge.pieces]] for a in edge))
        data = [problem.equation.data["f"], *(condition.g for condition in problem.boundary)]
        self._varies = any(TIME in named_arguments(datum) for datum in data)
        tried = (np.arange(count := _DATA_TIMES if self._varies else 1) + 0.5) * 2 / count - 1
        parts = self._parts(tried)
        # Each by its own variation, so that neither hides the other.
        self._middles = [part.mean(axis=0) for part in parts]
        self._gains = [
            1 / (rms(p - m) * p.shape[1] ** 0.5 or 1)
            for p, m in zip(parts, self._middles, strict=True)
        ]
        self._tried = table = self._table(tried)
        changes = np.linalg.norm(np.diff(table, axis=0), axis=1)
        self.jumps = bool((changes[1:-1] > 3 * np.minimum(changes[2:], changes[:-2]) + 0.01).any())
        triangle, order = qr(table.T, mode="r", pivoting=True)
        rank = min(int((abs(triangle.diagonal()) > 1e-10 * abs(triangle[0, 0])).sum()), _MOST_LOADS)
        self.times, self._basis = tried[order[:rank]], table[order[:rank]]

    def _parts(self, times: Array) -> list[Array]:
        """The sources and the boundary data, each (times, points)."""
        problem, (x, normals, _, pieces) = self._problem, self._edge

        def tiled(rows: Array) -> Array:
            return np.tile(rows, (len(times), 1)[: rows.ndim])

        def given(rows: Array) -> Given:
            return {TIME: self._time.unscaled(times).repeat(len(rows))}

        pairs = zip(problem.materials, self._x, strict=True)
        sources = [scalars("f", m.data["f"], tiled(y), given(y)) for m, y in pairs]
        edge = problem.boundary_map.data(tiled(x), tiled(pieces), False, tiled(normals), given(x)).g
        return [
            np.hstack([s.reshape(len(times), -1) for s in sources]),
            edge.reshape(len(times), -1),
        ]

    def _table(self, times: Array) -> Array:
        """The first column keeps the amounts' sum at one."""
        parts = zip(self._parts(times), self._middles, self._gains, strict=True)
        return np.column_stack(
            [np.ones(len(times)), *((p - middle) * gain for p, middle, gain in parts)]
        )

    def amounts(self, times: Array) -> tuple[Array, float]:
        """(..., q), and the share of the data's variation that they miss."""
        if not self._varies:
            return np.ones((*times.shape, 1)), 0.0
        inverse, amounts, misses = np.linalg.pinv(self._basis, 1e-14), [], []
        for own in np.array_split(times.ravel(), times.size // _DATA_TIMES + 1):
            amounts.append((table := self._table(own)) @ inverse)
            misses.append(np.linalg.norm(amounts[-1] @ self._basis - table, axis=1))
        return np.vstack(amounts).reshape(*times.shape, -1), rms(np.concatenate(misses))

    def is_seen_at(self, times: Array) -> bool:
        """Whether those times meet most of the data's variation, as they may not a short pulse."""
        count = len(self._tried)
        met = np.unique(((times.ravel() + 1) / 2 * count).astype(int).clip(0, count - 1))
        nearest = met[np.searchsorted((met[1:] + met[:-1]) / 2, np.arange(count))]
        return rms(self._tried - self._tried[nearest]) <= rms(self._tried[:, 1:]) / 2
