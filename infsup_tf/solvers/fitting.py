"""Fits unknowns to measurements, subject to the equation. An epoch is one new U."""

from __future__ import annotations

import math
from collections.abc import Generator
from typing import Any

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.common.errors import FunctionError, ProblemError
from infsup_tf.estimates.estimator import STORED_ESTIMATE, Estimate
from infsup_tf.io.codecs import COUNT, FLAG, NUMBER, TEXT, Codec, checked, record
from infsup_tf.io.formats import stored_field
from infsup_tf.io.retired_terms import SpaceTimeSpline
from infsup_tf.io.state import unpacked
from infsup_tf.networks.field import Field
from infsup_tf.networks.modes import knows_its_error
from infsup_tf.numerics.levenberg_marquardt import levenberg_marquardt_step
from infsup_tf.numerics.norms import rms
from infsup_tf.problem.gaussian_fields import FieldError
from infsup_tf.problem.measurements import Readings
from infsup_tf.residuals.formulation import formulate
from infsup_tf.results.history import Record
from infsup_tf.solution import Solution
from infsup_tf.solvers.coordinates import Coordinates
from infsup_tf.solvers.linearised_fit import LinearisedFit, next_horizon
from infsup_tf.solvers.loop import solve_within
from infsup_tf.solvers.misfit import Misfit, Trial
from infsup_tf.solvers.reporting import LOG_NAMES
from infsup_tf.solvers.solver import Batch, Best, SelfJudging, Task, nothing

_HARMLESS = 0.05  # standard errors, by which U's own error may move the fit at worst
_SETTLED, _CLOSE = 0.02, 1.0  # standard errors that are left: at the end; and before a fine U
_SHORT = 0.02  # a step in the coordinates, over which the misfits are all but linear
_ROUGH_TOL = 2e-3
_ROUGH_SHARE, _FINE_SHARE = 0.15, 0.55  # of the time that is left, for one solve
_MOST_EPOCHS, _MOST_FAILURES = 60, 6


def usual_tol(readings: Readings) -> float:
    """The error in u that cannot move the fit by more than a small part of a standard error."""
    return min(_HARMLESS / readings.signal, _ROUGH_TOL)


class Fitting(SelfJudging):
    """Each U is a solve of its own, by the `forward` kind of solver: rough ones while the unknowns
    are far off, and then one to `tol`. So the equation holds whatever the noise in the data."""

    def __init__(self, forward: Any, task: Task) -> None:
        problem, self._forward = task.problem, forward
        super().__init__(task, formulate(problem.knowing(problem.known), replicas=task.replicas))
        assert problem.readings
        self._signal = problem.readings.signal
        self._coordinates, zero_u = Coordinates(problem), self.collocation.zero_u
        self._fit = self._fit_at(np.zeros(self._coordinates.size), zero_u.plus(nothing(zero_u)))
        self._estimate, self._status = Estimate(math.inf, math.inf), ""
        self._is_fine, self._failures, self._damping = False, 0, 0.0
        # Over a long time the misfit of a nonlinear problem or of waves has many local minima.
        order = problem.time_order
        is_sensitive = order == 2 or (order == 1 and not self.collocation.is_linear)
        self._horizon = -math.inf if is_sensitive else math.inf
        self._best = Best(self._fit.u, zero_u.unscaled([]))

    def _fit_at(self, place: Array, u: Field) -> LinearisedFit:
        return LinearisedFit(self.task.problem, self._coordinates, place, u)

    def _solved(self, place: Array, is_fine: bool) -> Trial:
        task, fit = self.task, self._fit
        problem = task.problem.knowing(self._coordinates.values(place))
        guess, tol = task.guess, task.tol if is_fine else max(task.tol, _ROUGH_TOL)
        if self._status and problem.unknown_fields and not is_fine:  # they would fit U's error
            tol = max(task.tol, min(tol, _HARMLESS * fit.distance / self._signal))
        splines = fit.u if knows_its_error(fit.u) else None
        is_worth_keeping = self._is_fine or not self.collocation.is_linear
        if self._status and is_worth_keeping and not (splines or fit.u.unknowns.poles):
            guess = Solution(problem.domain, fit.u, fit.u, Record("", "", {}), None, {})
        own = task._replace(problem=problem, stored=None, guess=guess, tol=tol, splines=splines)
        if not self._coordinates.count:  # a smooth field brings no narrow feature of its own
            own = own._replace(features=self.features)
        share = _FINE_SHARE if is_fine else _ROUGH_SHARE
        u, estimate, status, _ = solve_within(self._forward, own, share)
        return Trial(self._fit_at(place, u), estimate, status, is_fine)

    def _trial(self, step: Array) -> Trial | None:
        """Solves at the unknowns after that step. Returns None if the problem is then unsound."""
        fit = self._fit
        is_short = abs(step).max() < _SHORT and self._horizon == math.inf
        is_near = self.task.replicas.agree(fit.distance) < _CLOSE or is_short
        is_fine = self._is_fine or is_near or self._failures > 2
        try:
            return self._solved(fit.place + step, is_fine)
        except FunctionError:
            raise
        except (ProblemError, np.linalg.LinAlgError):
            return None

    def _take_a_step(self) -> Trial | None:
        """Tries one damping, and returns the result if it is better."""
        replicas, fit = self.task.replicas, self._fit
        self._horizon = float(replicas.agree(next_horizon(fit, self._horizon, self._failures > 1)))
        objective = Misfit(
            self._trial,
            self._horizon,
            self._signal,
            is_careful=not self.collocation.is_linear,
            may_leap=not self._failures,
            replicas=replicas,
        )
        start = Trial(fit, self._estimate, self._status, self._is_fine)
        iterate = levenberg_marquardt_step(objective, start, self._damping, tries=1)
        # A failure that a leap may have caused is not put down to the damping too.
        self._damping = 0.0 if iterate.moved or objective.has_leapt else iterate.damping
        return iterate.x if iterate.moved else None

    def run_epoch(self, most_steps: float) -> Generator[Batch, None, None]:
        self.steps, fit = self.steps + 1, self._fit
        trial = self._take_a_step() if self.steps > 1 else self._solved(fit.place, self._is_fine)
        self._failures = 0 if trial else self._failures + 1
        if trial:
            if self._is_fine and abs(trial.fit.place - fit.place).max() < _SHORT:
                trial.fit.slopes = fit.slopes  # they hardly change any more
            self._fit, self._estimate, self._status, self._is_fine = trial
        self._review()
        squares = self._fit.misfits @ self._fit.misfits
        logs = {"loss": float(squares) / 2, "misfit": rms(self._fit.of_readings)}
        values = self._coordinates.constants(self._fit.place)
        yield values | dict.fromkeys(LOG_NAMES, math.nan) | logs, True

    def _review(self) -> None:
        fit = self._fit
        distance = float(self.task.replicas.agree(fit.distance))
        self._is_settled = self._is_fine and distance < _SETTLED
        self._error = self._estimate.error
        if not self._is_settled:
            change = distance / self._signal  # of u by the next step, as the readings show it
            self._error = max(math.hypot(self._error, change), 1.01 * self.task.tol)
        verdict = self._status if self._is_settled else None
        if self._failures >= _MOST_FAILURES or self.steps >= _MOST_EPOCHS:
            verdict = verdict or "stalled"
        v = fit.multiplier() if verdict else fit.u.unscaled([])
        self._best = Best(fit.u, v, self._error, verdict, notes=fit.notes())

    def best(self) -> Best:
        return self._best

    def estimate(self) -> Estimate:
        error = self._best.loss
        extra = (error**2 - self._estimate.error**2) ** 0.5 if math.isfinite(error) else error
        fields = tuple(math.hypot(own, extra) for own in self._estimate.fields)
        return Estimate(error, max(self._estimate.plain, extra), self._estimate.doubt, fields)

    def findings(self) -> dict[str, Any]:
        if self._status:
            return self._fit.findings()
        known = self.task.problem.known
        errors: dict[str, Any] = dict.fromkeys(known, math.inf)
        for name, own in self._coordinates.fields(self._fit.place).items():
            errors[name] = FieldError(own, *np.zeros((2, len(own.weights), 0)))  # the prior's
        return {"unknowns": self._coordinates.values(self._fit.place), "standard_errors": errors}

    def stored(self) -> dict[str, Codec]:
        place = checked(lambda own: own.shape == self._fit.place.shape)
        fit = record(self._fit_at, place=place, u=stored_field(self.task.problem.regions))
        return {
            "steps": COUNT,
            "failures": COUNT.of("_failures"),
            "damping": NUMBER.of("_damping").added(),
            "is_fine": FLAG.of("_is_fine"),
            "horizon": NUMBER.of("_horizon"),
            "fit": fit.of("_fit"),
            "estimate": STORED_ESTIMATE.of("_estimate"),
            "status": TEXT.of("_status"),
        }

    def set_state(self, state: dict[str, Any]) -> None:
        super().set_state(_of_format_3(state) if "counts" in state else state)
        if self._fit.u.split(SpaceTimeSpline)[0]:  # of format 3; U is solved for again
            zero_u = self.collocation.zero_u
            self._fit = self._fit_at(self._fit.place, zero_u.plus(nothing(zero_u)))
            self._status = ""
        if self._status:
            self._review()
        else:  # or the first solve was cut short
            self.steps = 0


def _of_format_3(old: dict[str, Any]) -> dict[str, Any]:
    """Returns a state of format 3, which had no horizon, in today's keys."""
    (error, plain, *fields), (doubt, status) = old["errors"], old["words"]
    return {
        "horizon": math.inf,
        "fit": {"place": old["place"], "u": old["u"]},
        "estimate": {"error": error, "plain_error": plain, "doubt": doubt, "fields": fields},
        "status": status,
    } | unpacked(old, "counts", "steps failures is_fine")
