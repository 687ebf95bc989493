"""`eigen` as the loop sees it. An epoch is one round, which finds all the pairs afresh."""

from __future__ import annotations

import math
import time
from collections.abc import Generator

import numpy as np

from infsup_tf.analysis.magnitudes import Magnitudes
from infsup_tf.common import convergence
from infsup_tf.common.errors import ProblemError
from infsup_tf.estimates.estimator import Estimate
from infsup_tf.geometry.domain import MOST_LOCAL_DIMENSIONS
from infsup_tf.io.codecs import COUNT, NUMBER, Codec, many, optional, record
from infsup_tf.io.formats import STORED_TREE, stored_field
from infsup_tf.networks.field import Field
from infsup_tf.networks.scales import Unknowns
from infsup_tf.numerics.stalling import has_stalled
from infsup_tf.problem.problem import Problem
from infsup_tf.residuals.collocation import Collocation
from infsup_tf.solvers.eigen.by_ground_state import ByGroundState
from infsup_tf.solvers.eigen.by_splines import BySplines
from infsup_tf.solvers.reporting import LOG_NAMES
from infsup_tf.solvers.solver import Batch, Best, SelfJudging, Task, nothing
from infsup_tf.splines.eigenpairs import Pair, Round

_COSTLIER = 3.0  # than the last round, the next may be


def zero_mode(problem: Problem) -> Field:
    """Returns a mode with no terms. It is in the user's units, which its norm fixes."""
    inputs = Magnitudes(problem.shape_alone() if problem.coupling else problem).inputs
    stretch = np.r_[inputs.stretch, np.ones(len(problem.variables))]
    inputs = inputs._replace(stretch=stretch, variables=problem.variables)
    return Field(inputs, Unknowns.of(problem.output_regions, problem.fields))


def stored_pairs(problem: Problem) -> Codec:
    numbers = dict.fromkeys(["value", "value_error", "error"], NUMBER)
    u, weights = stored_field(problem.regions), many(NUMBER)
    return many(record(Pair, "", "value_weights", u=u, value_weights=weights, **numbers))


class Spectrum(SelfJudging):
    """Its loss is the worst relative error of an eigenvalue or an eigenfunction."""

    def __init__(self, task: Task) -> None:
        problem, self._count = task.problem, task.options["count"]
        zero_u = zero_mode(problem)
        super().__init__(task, Collocation(problem, zero_u))
        kind = BySplines if problem.dim <= MOST_LOCAL_DIMENSIONS else ByGroundState
        self._method = kind(task, zero_u, self._count)
        self._last: Round | None = None
        self._found = [Pair(zero_u.plus(nothing(zero_u)), math.nan)] * (self._count + 1)
        self._errors, self._seconds = list[float](), 0.0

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
        is_idle = has_stalled(self._errors, convergence.EIGEN_PATIENCE)
        is_over = (
            is_idle or loss < convergence.EIGEN_ROUNDING or (self._last and self._last.is_last)
        )
        worst = max(pair.value_error / (abs(pair.value) or 1) for pair in self.pairs)
        notes = [f"The eigenvalues alone are good to about {worst:.0e}."] * (
            worst < self.task.tol < loss
        )
        return Best(u, u.unscaled([]), loss, "stalled" if is_over else None, notes=notes)

    def estimate(self) -> Estimate:
        return Estimate(*[self.best().loss] * 2)  # type: ignore[arg-type]

    def run_epoch(self, most_steps: float) -> Generator[Batch, None, None]:
        clock, replicas, fault = time.perf_counter(), self.task.replicas, ""
        if replicas.is_chief:
            try:
                self._advance()
            except ProblemError as error:  # raised below, so that no worker is left waiting
                if not replicas.is_spread:
                    raise
                fault = str(error)
        if replicas.is_spread:
            state, fault = replicas.share([self.get_state(), fault])
            self.set_state(state)
        if fault:
            raise ProblemError(fault)
        self.steps, self._seconds = self.steps + 1, time.perf_counter() - clock
        logs = {"loss": self.best().loss ** 2 / 2, "eigenvalue": self._found[0].value}
        yield dict.fromkeys(LOG_NAMES, math.nan) | logs, True

    def _advance(self) -> None:
        try:
            self._last = self._method(self._last, self.steps + 1)
        except np.linalg.LinAlgError as error:
            if not self._last:
                raise ProblemError(f"No eigenpair was found: {error}") from error
            self._last = self._last._replace(is_last=1)
            return
        self._errors.append(self._error(self._last.pairs))
        if self._errors[-1] <= self._method.astray * min(self._errors):
            self._found = self._last.pairs

    def seconds_ahead(self, step_seconds: float, starts_epoch: bool) -> float:
        return 0.0

    def unbroken_seconds(self) -> float:
        return _COSTLIER * self._seconds

    def stored(self) -> dict[str, Codec]:
        pairs = stored_pairs(self.task.problem)
        last = record(Round, "gaps", pairs=pairs, tree=optional(STORED_TREE), is_last=COUNT)
        return {
            "steps": COUNT,
            "errors": many(NUMBER).of("_errors"),
            "found": pairs.of("_found"),
            "last": optional(last).of("_last"),
        }
