"""The norm in which errors are measured, for any kind of problem."""

from __future__ import annotations

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.geometry.cube_points import Seed
from infsup_tf.networks.field import Field
from infsup_tf.numerics.norms import column_rms, field_norms
from infsup_tf.problem.points import wanted_points
from infsup_tf.problem.problem import Problem
from infsup_tf.residuals.null_space import null_functions

_SNAPSHOTS = 16  # values of the time and the parameters, at each of which the null space is removed


class ErrorNorm:
    """The L² norm of each field over space, time and the parameters, on about `count` random
    points. What the conditions leave free, such as a constant, counts for nothing.

    Attributes:
        z: the points (n, columns).
        units: (F,), the sizes that the fields were given.
        snapshots: how many values of the time and the parameters share the same points in space.
            It is one if each point has its own.
    """

    def __init__(
        self,
        problem: Problem,
        like: Field,
        null_space: Array,
        count: int,
        seed: Seed,
        span: tuple[float, float] = (-1.0, 1.0),
    ) -> None:
        """`null_space` is as in `Collocation`, and `span` is that of the scaled time."""
        dim, unknowns = problem.dim, like.unknowns
        self.snapshots = _SNAPSHOTS if len(null_space) and problem.variables else 1
        self.z = wanted_points(problem, -(-count // self.snapshots) * self.snapshots, seed, span)
        grid = self.z.reshape(self.snapshots, -1, self.z.shape[1])
        if self.snapshots > 1:
            grid[:, :, dim:] = wanted_points(problem, _SNAPSHOTS, seed, span)[:, None, dim:]
            grid[:, :, :dim] = grid[0, :, :dim]
        self.units = like.units
        self._is_system = bool(unknowns.fields)
        self._null_basis: Array | None = None
        if len(null_space):
            table = null_functions(null_space, like.inputs.scaled(grid[0]))
            self._null_basis = np.linalg.qr(table.reshape(-1, len(null_space)))[0]

    def values(self, u: Field, z: Array | None = None) -> Array:
        """Returns U (n, F) in units of its fields' sizes, at the norm's points or else at z."""
        return u.values(self.z if z is None else z).reshape(-1, len(self.units)) / self.units

    def without_null_space(self, values: Array) -> Array:
        """Returns functions (n, F, ...) at the norm's points, less their part in the null space."""
        if (basis := self._null_basis) is None:
            return values
        flat = values.reshape(self.snapshots, len(basis), -1)
        rest = flat - basis @ (basis.T @ flat)
        is_rounding = abs(rest).max(axis=(0, 1)) < 1e-12 * abs(flat).max(axis=(0, 1))
        return (rest * ~is_rounding).reshape(values.shape)

    def __call__(self, errors: Array) -> Array:
        """Returns the norms (F,) of errors (n, F) at the norm's points."""
        return column_rms(self.without_null_space(errors))

    def sizes(self, values: Array) -> Array:
        """Returns what errors are relative to (F,), from U's values (n, F)."""
        return field_norms(values, is_alone=not self._is_system)
