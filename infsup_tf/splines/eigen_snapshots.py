"""Snapshots of the lowest eigenpairs of a parametric problem.

The modes are ordered in the middle of the ranges, and each is followed from there by its shape. So
it stays smooth where its eigenvalue crosses another.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.optimize import linear_sum_assignment

from infsup_tf.common.arguments import Array
from infsup_tf.geometry.cell_tree import CellTree
from infsup_tf.networks.field import Field
from infsup_tf.numerics.eigenvalues import clusters_of
from infsup_tf.problem.features import Feature
from infsup_tf.problem.problem import Problem
from infsup_tf.splines.adaptation import Attempt, Snapshot, with_errors
from infsup_tf.splines.eigenpairs import Eigenpairs, Round, orthonormalising, table_of
from infsup_tf.splines.layout import Layout
from infsup_tf.splines.snapshots import Resolution, Snapshots, Start
from infsup_tf.splines.space import SplineSpace

_REPEATED = 1e-7  # of the largest eigenvalue: closer ones count as one, whose modes are mixed


class EigenSnapshots(Snapshots):
    """A snapshot has the F fields of one mode after another, and the eigenvalues as constants."""

    def __init__(
        self, problem: Problem, zero_u: Field, near: Array | None, layout: Layout, count: int
    ) -> None:
        super().__init__(problem, zero_u, near, layout)
        self._modes, self._y = count, self.setup.zero_u.inputs.scaled(self.z)

    def first_tree(self, features: Sequence[Feature]) -> CellTree:
        return self._evened(Eigenpairs(self.setup, self._modes).first_tree(features))

    @cached_property
    def _middle(self) -> Array:
        """(n·F, modes): the modes in the middle of the ranges, roughly, times the weight."""
        rounds = Eigenpairs(self._setup(np.zeros(len(self.problem.parameters))), self._modes)
        pairs = rounds(rounds.first_tree([]), None).pairs[: self._modes]
        weights = self.setup.problem.weight_at(self.z).reshape(-1, 1)
        return weights * table_of([pair.u for pair in pairs], self._y)

    def _followed(self, values: Array, table: Array) -> Array:
        """Returns the orthonormal mixtures (K, modes) of K modes that continue the middle's."""
        overlaps = table.T @ self._middle
        clusters = np.zeros(len(values), int)
        for number, own in enumerate(
            clusters_of(values, _REPEATED * abs(values).max() + 0 * values)
        ):
            clusters[own] = number
        is_alike = clusters[:, None] == clusters
        _, chosen = linear_sum_assignment((is_alike @ overlaps**2).T, maximize=True)
        left, _, right = np.linalg.svd(overlaps * is_alike[:, chosen], full_matrices=False)
        return left @ right

    def norms(self, sizes: Array) -> Array:
        """The fields of a mode share one."""
        by_mode = np.linalg.norm(sizes.reshape(self._modes, -1), axis=1)
        return by_mode.repeat(len(sizes) // self._modes)

    def _round(self, p: Array, resolution: Resolution, start: Start, deadline: float) -> Attempt:
        rounds = Eigenpairs(self._setup(p), self._modes)
        found = rounds(resolution.tree, None)
        self.work += rounds.work
        gap, u = float(found.gaps[1, : self._modes].max()), found.pairs[0].u
        return Attempt(with_errors(u, np.full(len(u.names), gap)), gap, found.tree, rounds.work)

    def _error_at(
        self, p: Array, resolution: Resolution, start: Start, deadline: float
    ) -> tuple[Array, Array]:
        rounds = Eigenpairs(self._setup(p), self._modes)
        coarse = rounds(resolution.tree, None)
        fine = rounds(coarse.tree, coarse) if coarse.tree else coarse
        self.work += rounds.work
        own, better = map(self._values_of, (coarse, fine))
        sizes = np.linalg.norm(better, axis=0)
        left = max(pair.error for pair in fine.pairs[: self._modes])
        return np.hypot(np.linalg.norm(own - better, axis=0), left * sizes), sizes

    def _values_of(self, found: Round) -> Array:
        table = table_of([pair.u for pair in found.pairs], self._y)
        return table @ self._followed(np.array([pair.value for pair in found.pairs]), table)

    def _snapshot(
        self,
        p: Array,
        space: SplineSpace,
        resolution: Resolution,
        start: Start,
        lengths: Array | None,
    ) -> Snapshot:
        rounds = Eigenpairs(self._setup(p), self._modes)
        values, vectors = rounds.solved(space, np.zeros(0))

        def table(x: Array, coefficients: Array) -> Array:
            flat = space.evaluation_matrix(x) @ coefficients.reshape(space.size, -1)
            return flat.reshape(-1, len(values))

        inside = table(space.inside.places.x, vectors)
        gram = inside.T @ (rounds.weights(space)[:, None] * inside)
        vectors = vectors @ orthonormalising(inside, gram)
        mixture = self._followed(values, table(self.z, vectors))
        coefficients = (vectors @ mixture).swapaxes(1, 2).reshape(space.size, -1)
        return Snapshot.steady(coefficients, rounds.work)._replace(constants=values @ mixture**2)
