"""`eigen` in the adaptive loop. Each round finds all the pairs afresh."""

from __future__ import annotations

import math

import numpy as np

from infsup_tf.analysis.magnitudes import inputs_for
from infsup_tf.common import convergence
from infsup_tf.common.errors import ProblemError
from infsup_tf.estimates.checks import of_the_shapes
from infsup_tf.estimates.estimator import Estimate
from infsup_tf.geometry.domain import MOST_LOCAL_DIMENSIONS
from infsup_tf.io.codecs import COUNT, NUMBER, Codec, many, optional, record
from infsup_tf.io.formats import STORED_TREE, stored_field
from infsup_tf.networks.field import Field
from infsup_tf.networks.modes import spline_term
from infsup_tf.networks.scales import Unknowns
from infsup_tf.problem.problem import Problem
from infsup_tf.residuals.collocation import Collocation
from infsup_tf.solvers.adaptive_loop import COST_BY_SIZE, AdaptiveLoop
from infsup_tf.solvers.eigen.by_splines import BySplines
from infsup_tf.solvers.eigen.well_by_well import WellByWell
from infsup_tf.solvers.reporting import LOG_NAMES
from infsup_tf.solvers.solver import Best, SelfJudging, Task, nothing
from infsup_tf.splines.eigenpairs import Pair, Round

_COSTLIER = 3.0  # than the last round, the next of a network may be


def zero_mode(problem: Problem) -> Field:
    """Returns a mode with no terms. It is in the user's units, which its norm fixes."""
    inputs = inputs_for(problem.domain).with_variables(problem.variables)
    return Field(inputs, Unknowns.of(problem.output_regions, problem.fields))


def stored_pairs(problem: Problem) -> Codec:
    numbers = dict.fromkeys(["value", "value_error", "error"], NUMBER)
    u, weights = stored_field(problem.regions), many(NUMBER)
    return many(record(Pair, "", "value_weights", u=u, value_weights=weights, **numbers))


class Spectrum(AdaptiveLoop[Round], SelfJudging):
    """Its loss is the worst relative error of an eigenvalue or an eigenfunction."""

    patience, rounding = convergence.EIGEN_PATIENCE, convergence.EIGEN_ROUNDING

    def __init__(self, task: Task) -> None:
        problem, self._count = task.problem, task.options["count"]
        zero_u = zero_mode(problem)
        super().__init__(task, Collocation(problem, zero_u))
        kind = BySplines if problem.dim <= MOST_LOCAL_DIMENSIONS else WellByWell
        self._method = kind(task, zero_u, self._count)
        self.astray = self._method.astray
        self._found = [Pair(zero_u.plus(nothing(zero_u)), math.nan)] * (self._count + 1)

    @property
    def pairs(self) -> list[Pair]:
        return self._found[: self._count]

    def _error(self, found: list[Pair]) -> float:
        """An eigenvalue near zero counts against its distance from the others."""
        values, wanted = np.array([pair.value for pair in found]), found[: self._count]
        least = np.ptp(values) / len(values) / 10
        errors = [max(p.error, p.value_error / max(abs(p.value), least, 1e-300)) for p in wanted]
        return float(np.nan_to_num(np.max(errors), nan=math.inf, posinf=math.inf))

    def best(self) -> Best:
        loss, u = self._error(self._found), self._found[0].u
        worst = max(pair.value_error / (abs(pair.value) or 1) for pair in self.pairs)
        notes = []
        if worst < self.task.tol < loss:
            notes.append(f"The eigenvalues alone are good to about {worst:.0e}.")
        return Best(u, u.unscaled([]), loss, self._verdict(loss), notes=notes)

    def estimate(self) -> Estimate:
        loss, (doubt, reason) = self.best().loss, of_the_shapes(self.task.problem)
        return Estimate(max(loss, float(doubt)), loss, reason)

    def _logs(self) -> dict[str, float]:
        logs = {"loss": self.best().loss ** 2 / 2, "eigenvalue": self._found[0].value}
        return dict.fromkeys(LOG_NAMES, math.nan) | logs

    def _next_round(self) -> Round:
        try:
            return self._method(self._last, self.steps)
        except np.linalg.LinAlgError as error:
            if self._last:
                raise
            raise ProblemError(f"No eigenpair was found: {error}") from error

    def _error_of(self, found: Round) -> float:
        return self._error(found.pairs)

    def _keep(self, found: Round) -> None:
        self._found = found.pairs

    def _growth(self, found: Round) -> float:
        if found.is_last or not found.tree:
            return 0.0 if found.is_last else _COSTLIER
        cells = len(spline_term(found.pairs[0].u).tree.leaves)
        return (len(found.tree.leaves) / cells) ** COST_BY_SIZE

    def stored(self) -> dict[str, Codec]:
        pairs = stored_pairs(self.task.problem)
        last = record(Round, "gaps", pairs=pairs, tree=optional(STORED_TREE), is_last=COUNT)
        return super().stored() | {
            "found": pairs.of("_found"),
            "last": optional(last).of("_last"),
        }
