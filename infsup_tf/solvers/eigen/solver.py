"""`eigen` as the loop sees it. An epoch is one round, which finds all the pairs afresh."""

from __future__ import annotations

import math
import time
from collections.abc import Generator
from typing import Any

import numpy as np

from infsup_tf.analysis.magnitudes import Magnitudes
from infsup_tf.common.errors import ProblemError
from infsup_tf.estimates.estimator import Estimate
from infsup_tf.geometry.domain import MOST_LOCAL_DIMENSIONS
from infsup_tf.io.codecs import COUNT, NUMBER, Codec, many, optional, record
from infsup_tf.io.formats import STORED_TREE, read_field, write_field
from infsup_tf.networks.field import Field
from infsup_tf.networks.scales import Unknowns
from infsup_tf.residuals.collocation import Collocation
from infsup_tf.solvers.eigen.by_ground_state import ByGroundState
from infsup_tf.solvers.eigen.by_units import ByUnits
from infsup_tf.solvers.reporting import LOG_NAMES
from infsup_tf.solvers.solver import Batch, Best, SelfJudging, Task, nothing
from infsup_tf.splines.eigenpairs import Pair, Round

_PATIENCE, _REAL_GAIN = 4, 0.8  # rounds, in which the error must fall this far
_ROUNDING = 3e-12
_DEARER = 3.0  # than the last round, the next may be
_PAIRS = many(
    record(Pair, u=Codec(write_field, read_field), value=NUMBER, value_error=NUMBER, error=NUMBER)
)
_ROUND = optional(record(Round, "gaps", pairs=_PAIRS, tree=optional(STORED_TREE), is_last=COUNT))


class Spectrum(SelfJudging):
    """Its loss is the worst relative error of an eigenvalue or an eigenfunction."""

    def __init__(self, task: Task) -> None:
        problem, self._count = task.problem, task.options["count"]
        zero_u = Field(Magnitudes(problem).inputs, Unknowns(problem.regions))
        super().__init__(task, Collocation(problem, zero_u))
        kind = ByUnits if problem.dim <= MOST_LOCAL_DIMENSIONS else ByGroundState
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
        earlier = min(self._errors[:-_PATIENCE], default=math.inf)
        is_idle = min(self._errors, default=math.inf) > _REAL_GAIN * earlier
        is_over = is_idle or loss < _ROUNDING or (self._last and self._last.is_last)
        worst = max(pair.value_error / (abs(pair.value) or 1) for pair in self.pairs)
        notes = [f"The eigenvalues alone are good to about {worst:.0e}."] * (
            worst < self.task.tol < loss
        )
        return Best(u, u.unscaled([]), loss, "stalled" if is_over else None, notes=notes)

    def estimate(self) -> Estimate:
        return Estimate(*[self.best().loss] * 2)  # type: ignore[arg-type]

    def run_epoch(self, most_steps: float) -> Generator[Batch, None, None]:
        clock, replicas, fault = time.perf_counter(), self.task.replicas, ""
        self.steps += 1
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
        self._seconds = time.perf_counter() - clock
        logs = {"loss": self.best().loss ** 2 / 2, "eigenvalue": self._found[0].value}
        yield dict.fromkeys(LOG_NAMES, math.nan) | logs, True

    def _advance(self) -> None:
        try:
            self._last = self._method(self._last, self.steps)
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
        return _DEARER * self._seconds

    def get_state(self) -> dict[str, Any]:
        found, last = _PAIRS.write(self._found), _ROUND.write(self._last)
        return {"steps": self.steps, "errors": self._errors, "found": found, "last": last}

    def set_state(self, state: dict[str, Any]) -> None:
        self.steps, self._errors = COUNT.read(state["steps"]), many(NUMBER).read(state["errors"])
        regions, self._last = self.task.problem.regions, _ROUND.read(state["last"])
        self._found = [pair._replace(u=pair.u.on(regions)) for pair in _PAIRS.read(state["found"])]
