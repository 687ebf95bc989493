"""`eigen` for a problem with parameters, up to 3-D."""

from __future__ import annotations

import math

import numpy as np

from infsup_tf.common.errors import ProblemError
from infsup_tf.estimates.estimator import Estimate
from infsup_tf.io.codecs import Codec
from infsup_tf.networks.field import Field
from infsup_tf.residuals.collocation import Collocation
from infsup_tf.solvers.eigen.by_splines import bounded
from infsup_tf.solvers.eigen.solver import stored_pairs, zero_mode
from infsup_tf.solvers.snapshot_solver import SnapshotSolver
from infsup_tf.solvers.solver import SelfJudging, Task
from infsup_tf.splines.adaptation import with_errors
from infsup_tf.splines.eigen_snapshots import EigenSnapshots
from infsup_tf.splines.eigenpairs import Pair, layout_for_eigenpairs
from infsup_tf.splines.reduced_basis import Fitted


class ParametricSpectrum(SnapshotSolver, SelfJudging):
    """Its loss is the worst relative error of an eigenvalue or a mode, over the ranges."""

    def __init__(self, task: Task) -> None:
        self._count, zero_u = task.options["count"], zero_mode(task.problem)
        self._bounded = bounded(task.problem, zero_u, self._count)
        super().__init__(task, Collocation(task.problem, zero_u))
        self.pairs = [Pair(self._best, math.nan)] * self._count

    def _snapshots_like(self, zero_u: Field) -> EigenSnapshots:
        problem = self._bounded
        layout = layout_for_eigenpairs(problem, is_framed=problem is not self.task.problem)
        return EigenSnapshots(problem, zero_u, self.task.near, layout, self._count)

    def _keep(self, fitted: Fitted) -> None:
        zero_u, self.pairs = self._source.zero_u, []
        fields, middle = len(zero_u.names), np.zeros((1, len(self.task.problem.parameters)))
        for index, weights in enumerate(fitted.constants.T):
            own = slice(index * fields, (index + 1) * fields)
            u = with_errors(zero_u.with_splines(fitted.terms[own]), fitted.errors[own])
            value = float(fitted.terms[0].polynomials.mixed(middle, weights)[0])
            value_error = float(fitted.errors[index - self._count] * np.linalg.norm(weights))
            error = float(fitted.errors[own].max())
            self.pairs.append(Pair(u, value, value_error, error, weights.tolist()))
        self._best = self.pairs[0].u

    def _review(self) -> None:
        if not any(self._found):
            raise ProblemError("No eigenpair was found: the iteration did not settle.")
        super()._review()

    def estimate(self) -> Estimate:
        return Estimate(self._loss, self._loss)

    def stored(self) -> dict[str, Codec]:
        return super().stored() | {"pairs": stored_pairs(self.task.problem)}
