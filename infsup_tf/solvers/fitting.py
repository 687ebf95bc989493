"""Fits unknowns to measurements, subject to the equation. An epoch is one new U."""

from __future__ import annotations

import math
from collections.abc import Generator
from typing import Any

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.common.errors import ProblemError
from infsup_tf.estimates.estimator import STORED_ESTIMATE, Estimate
from infsup_tf.io.codecs import COUNT, FLAG, NUMBER, TEXT, Codec, checked, record
from infsup_tf.io.formats import stored_field
from infsup_tf.io.retired_terms import SpaceTimeSpline
from infsup_tf.io.state import unpacked
from infsup_tf.networks.field import Field
from infsup_tf.networks.modes import knows_its_error
from infsup_tf.numerics.norms import rms
from infsup_tf.problem.measurements import Readings
from infsup_tf.residuals.formulation import formulate
from infsup_tf.results.history import Record
from infsup_tf.solution import Solution
from infsup_tf.solvers.linearised_fit import Coordinates, LinearisedFit, next_horizon
from infsup_tf.solvers.loop import solve_within
from infsup_tf.solvers.reporting import LOG_NAMES
from infsup_tf.solvers.solver import Batch, Best, SelfJudging, Task, nothing

_HARMLESS = 0.05  # standard errors, by which U's own error may move the fit at worst
_SETTLED, _CLOSE = 0.02, 1.0  # standard errors that are left: at the end; and before a fine U
_SHORT = 0.02  # a step in the coordinates, over which the misfits are all but linear
_ROUGH_TOL = 2e-3
_ROUGH_SHARE, _FINE_SHARE = 0.15, 0.55  # of the time that is left, for one solve
_LONGEST, _TOWARDS_ZERO = 1.1, 2 / 3  # a step in a logarithm; and one in a nonlinear equation
# A leap moves an unknown by more than this many times its size. It must gain this share of what the
# linearised fit promised, or it may have run out along a valley from which no slope leads back.
_LEAP, _KEPT_PROMISE = 2.0, 0.5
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
        self._fit = self._fit_at(np.zeros(len(problem.known)), zero_u.plus(nothing(zero_u)))
        self._estimate, self._status = Estimate(math.inf, math.inf), ""
        self._is_fine, self._failures = False, 0
        # Over a long time the misfit of a nonlinear problem or of waves has many local minima.
        order = problem.time_order
        is_sensitive = order == 2 or (order == 1 and not self.collocation.is_linear)
        self._horizon = -math.inf if is_sensitive else math.inf
        self._best = Best(self._fit.u, zero_u.unscaled([]))

    def _fit_at(self, place: Array, u: Field) -> LinearisedFit:
        return LinearisedFit(self.task.problem, self._coordinates, place, u)

    @property
    def _early_fit(self) -> LinearisedFit:
        """The fit to the readings up to the horizon, by which steps are chosen and judged."""
        return self._fit.until(self._horizon)

    def _step(self) -> Array:
        """Shorter after each failure. The first is put down to a leap, if there was one."""
        step, failures, stride = self._damped_step(math.inf), self._failures, self._longest_stride()
        if failures and (abs(step) > stride).any():
            step, failures = self._damped_step(stride), failures - 1
        return self.task.replicas.agree(step / 3**failures)

    def _damped_step(self, longest: Array | float) -> Array:
        """Increases the damping until no unknown changes sign in one step."""
        fit, coordinates = self._early_fit, self._coordinates
        values = np.array([*coordinates.values(fit.place).values()]) / coordinates.sizes
        is_careful = (
            ~coordinates.is_signed & (abs(values) > 0.03) & (not self.collocation.is_linear)
        )
        for damping in (0, *np.geomspace(1e-3, 1e15, 73)):
            step = fit.step(damping)
            limits = np.where(
                is_careful & (step * values < 0), _TOWARDS_ZERO * abs(values), longest
            )
            if (abs(step) <= np.where(coordinates.is_signed, _LONGEST, limits)).all():
                break
        return step

    def _longest_stride(self) -> Array:
        """In each coordinate; anything longer is a leap."""
        values = np.array([*self._coordinates.values(self._fit.place).values()])
        return _LEAP * np.maximum(abs(values) / self._coordinates.sizes, 1)

    def _is_rash(self, step: Array, trial: LinearisedFit) -> bool:
        if (abs(step) <= self._longest_stride()).all():
            return False
        before, after = self._early_fit.misfits, trial.misfits_until(self._horizon)
        predicted = before + self._early_fit.slopes @ step
        promised = before @ before - predicted @ predicted
        return bool(before @ before - after @ after < _KEPT_PROMISE * promised)

    def _solved(self, place: Array, is_fine: bool) -> tuple[Field, Estimate, str]:
        task, fit = self.task, self._fit
        problem = task.problem.knowing(self._coordinates.values(place))
        guess, tol = task.guess, task.tol if is_fine else max(task.tol, _ROUGH_TOL)
        splines = fit.u if knows_its_error(fit.u) else None
        is_worth_keeping = self._is_fine or not self.collocation.is_linear
        if self._status and is_worth_keeping and not (splines or fit.u.unknowns.poles):
            guess = Solution(problem.domain, fit.u, fit.u, Record("", "", {}), None, {})
        own = task._replace(problem=problem, stored=None, guess=guess, tol=tol, splines=splines)
        return solve_within(self._forward, own, _FINE_SHARE if is_fine else _ROUGH_SHARE)[:3]

    def run_epoch(self, most_steps: float) -> Generator[Batch, None, None]:
        fit, agree = self._fit, self.task.replicas.agree
        self.steps += 1
        step, is_near = 0 * fit.place, False
        if self.steps > 1:
            self._horizon = float(agree(next_horizon(fit, self._horizon, self._failures > 1)))
            step = self._step()
            is_short = abs(step).max() < _SHORT and self._horizon == math.inf
            is_near = agree(fit.distance) < _CLOSE or is_short
        is_fine = self._is_fine or is_near or self._failures > 2
        try:
            u, estimate, status = self._solved(fit.place + step, is_fine)
            trial = self._fit_at(fit.place + step, u)
            # Either U's own error changes the misfit too.
            slack = self._signal * min(self._estimate.error + estimate.error, 0.03)
            before, after = (
                np.linalg.norm(own.misfits_until(self._horizon)) for own in (fit, trial)
            )
            is_better = after < before + slack
            is_better = is_better and not self._is_rash(step, trial)
            is_better = self.steps == 1 or (
                is_better and estimate.error < max(0.1, self._estimate.error)
            )
        except (ProblemError, np.linalg.LinAlgError):  # values for which the problem is unsound
            if self.steps == 1:
                raise
            is_better = False
        is_better = not self.task.replicas.any(not is_better)
        self._failures = 0 if is_better else self._failures + 1
        if is_better:
            if self._is_fine:  # the slopes hardly change any more
                trial.slopes = fit.slopes if abs(step).max() < _SHORT else trial.slopes
            self._fit, self._estimate = trial, estimate
            self._status, self._is_fine = status, is_fine
        self._review()
        squares = self._fit.misfits @ self._fit.misfits
        logs = {"loss": float(squares) / 2, "misfit": rms(self._fit.misfits)}
        values = self._coordinates.values(self._fit.place)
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
        return {"unknowns": dict(known), "standard_errors": dict.fromkeys(known, math.inf)}

    def stored(self) -> dict[str, Codec]:
        place = checked(lambda own: own.shape == self._fit.place.shape)
        fit = record(self._fit_at, place=place, u=stored_field(self.task.problem.regions))
        return {
            "steps": COUNT,
            "failures": COUNT.of("_failures"),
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
