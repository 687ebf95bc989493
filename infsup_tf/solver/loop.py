"""Runs epochs until the error estimate meets the tolerance, or something else ends the run."""

from __future__ import annotations

import math
import time
from contextlib import closing
from typing import Any, NamedTuple

import keras
import numpy as np

from infsup_tf.errors import ProblemError
from infsup_tf.io import guards
from infsup_tf.io.codecs import NUMBER, many
from infsup_tf.networks.field import Field
from infsup_tf.solution import fallback
from infsup_tf.solution.estimate import Estimate, Estimator
from infsup_tf.solver.checkpoints import Checkpoint
from infsup_tf.solver.method import Method
from infsup_tf.training.centring import centred
from infsup_tf.training.collocation import Collocation
from infsup_tf.training.formulation import formulate
from infsup_tf.training.paths import FEWEST_DIMENSIONS
from infsup_tf.training.reporting import ExactError, recorder
from infsup_tf.training.team import Team
from infsup_tf.training.workers import Workers

_AIM = 0.5  # of tol: the estimate is itself uncertain
_IN_VAIN = 0.01  # of tol: a doubt that outlasts such a small plain error will not go
_SHARE_OF_ESTIMATE = 0.3  # of the time limit, that one estimate may take
_FEWEST_SECONDS = 3.0  # that it may always take
_UNKNOWN = Estimate(math.inf, math.inf)


class Limits(NamedTuple):
    tol: float
    start: float  # on time.perf_counter's clock
    seconds: float | None
    steps: int | None


class Outcome(NamedTuple):
    """After Ctrl-C or an exception the estimate is left for later."""

    status: str
    u: Field
    estimate: Estimate | None = None
    notes: tuple[str, ...] = ()


class Loop:
    def __init__(
        self,
        method: Method,
        limits: Limits,
        seed: int,
        callbacks: list[keras.callbacks.Callback],
        checkpoint: Checkpoint | None,
        workers: Workers,
        team: Team,
    ) -> None:
        self.method, self.limits, self.seed = method, limits, seed
        self.checkpoint, self.workers, self.team = checkpoint, workers, team
        self.problem = method.collocation.problem
        self.rows: list[dict[str, float]] = []
        listeners = [*callbacks, recorder(self.rows.append)]
        self.listeners = keras.callbacks.CallbackList(
            listeners, model=method.model, verbose=0, epochs=None, steps=None
        )
        self._estimating_seconds = self._last_estimate_seconds = 0.0
        # The last estimate, the loss that it was made at, and the error per unit of loss.
        self._estimate, self._estimated_loss, self._gain = _UNKNOWN, math.nan, math.nan
        self._step_seconds, self._earlier_seconds = 0.0, 0.0
        self._exact_error = ExactError(self.problem)
        if checkpoint and checkpoint.stored:
            with guards.explaining_damage(checkpoint.path, ProblemError):
                self._resume(checkpoint.stored)
        self.was_interrupted = False
        self._estimator = Estimator(self._balanced_collocation())

    def _resume(self, stored: dict[str, Any]) -> None:
        self.rows += stored["rows"]
        for row in self.rows:
            many(NUMBER).read([row["step"], row["residual"], *row.values()])
        self._earlier_seconds = self.rows[-1]["seconds"] if self.rows else 0.0
        self.method.set_state(stored["method"])
        if "evidence" in stored:  # an earlier release's estimate had fewer doubts
            error, self._estimated_loss, self._gain = stored["estimate"]
            plain, doubt = stored["evidence"]
            many(NUMBER).read([*stored["estimate"], plain])
            self._estimate = Estimate(error, plain, str(doubt))

    def _balanced_collocation(self) -> Collocation:
        method, collocation = self.method, self.method.collocation
        lacks_paths = collocation.dim >= FEWEST_DIMENSIONS and not collocation.paths
        if lacks_paths or collocation.is_energy or not (method.balanced and collocation.enrichment):
            return formulate(self.problem, collocation.scaling, near=collocation.near)
        return collocation

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.limits.start

    def run(self) -> Outcome:
        self.method.model.stop_training = False
        self.listeners.on_train_begin()
        try:
            self._save(must_succeed=True)  # a path that cannot be written fails now
            if self.team.is_chief:
                _ = self._estimator.features  # now, so that the time limit allows for the search
            while not (status := self._reason_to_end()):
                if status := self._run_epoch():
                    break
                if self.checkpoint and self.checkpoint.is_due:
                    self._save()
            self._save()
            outcome = self._judged(status, self.best_u(), self._estimate_error())
        except KeyboardInterrupt:
            outcome, self.was_interrupted = self.salvage(), True
        return self._after_callbacks(outcome)

    def salvage(self) -> Outcome:
        """What is left of a run that was cut short."""
        return Outcome("stopped", self.best_u())

    def _judged(self, status: str, u: Field, estimate: Estimate) -> Outcome:
        notes: tuple[str, ...] = ()
        if status != "stopped" and estimate.plain <= self.limits.tol:
            status = "converged" if estimate.meets(self.limits.tol) else "doubtful"
        if (
            status != "converged"
            and estimate.error > fallback.SUSPECT
            and (constant := self._better_constant(u, estimate.error))
        ):
            again = self._agreed_estimate(constant)
            again = again._replace(error=min(again.error, 1.0))
            u, estimate, notes = constant, again._replace(doubt=estimate.doubt), (fallback.NOTE,)
        if self.rows:
            self.rows[-1].update(
                error_estimate=estimate.error,
                estimate_seconds=self._estimating_seconds,
                seconds=self._earlier_seconds + self.seconds,
            )
        return Outcome(status, u, estimate, notes)

    def _better_constant(self, u: Field, error: float) -> Field | None:
        rng = np.random.default_rng([self.seed, 5])
        level = fallback.better_constant(self._estimator, u, error, rng, self.workers)
        is_better, level = self.team.agree([float(level is not None), level or 0.0])
        return fallback.constant_like(u, float(level)) if is_better else None

    def _after_callbacks(self, outcome: Outcome) -> Outcome:
        """A callback may put other weights in place, as `restore_best_weights` does."""
        model = self.method.model
        before = model.fields()[0].parameters
        self.listeners.on_train_end(dict(self.rows[-1]) if self.rows else {})
        restored = model.fields()[0]
        if np.array_equal(restored.parameters, before, equal_nan=True):
            return outcome
        u = centred(self.problem, restored)
        if outcome.estimate is None:
            return outcome._replace(u=u)
        status = "stopped" if outcome.status == "converged" else outcome.status
        again = self._judged(status, u, self._agreed_estimate(u))
        holds = again.estimate and again.estimate.meets(self.limits.tol)
        return again._replace(status=outcome.status) if holds else again

    def _reason_to_end(self) -> str | None:
        method, limits = self.method, self.limits
        if self.team.any(method.model.stop_training):
            return "stopped"
        if self._may_have_converged():
            estimate = self._estimate_error()
            if estimate.meets(_AIM * limits.tol):
                return "converged"
            if estimate.plain <= _IN_VAIN * limits.tol and not estimate.may_fade:
                return "doubtful"
        if method.verdict:
            return method.verdict
        if limits.steps is None:
            if limits.seconds is None and method.has_spent_budget:
                return "step_limit"
        elif method.steps >= limits.steps:
            return "step_limit"
        if self._is_out_of_time(starts_epoch=True):
            method.finish_up()
        return "time_limit" if self._is_out_of_time(starts_epoch=True) else None

    def _is_out_of_time(self, starts_epoch: bool) -> bool:
        if (limit := self.limits.seconds) is None or not self.method.steps:
            return False
        ahead = self.method.seconds_ahead(self._step_seconds, starts_epoch)
        ahead = max(ahead, self._step_seconds + 1.3 * self._last_estimate_seconds)
        return self.team.any(self.seconds + min(ahead, 0.4 * limit) > limit)

    def _run_epoch(self) -> str | None:
        method, epoch, status = self.method, len(self.rows), None
        self.listeners.on_epoch_begin(epoch)
        first, clock, is_last = method.steps, None, False
        with closing(method.run_epoch((self.limits.steps or math.inf) - first)) as batches:
            while not (is_last or status):
                self.listeners.on_train_batch_begin(method.steps - first)
                logs, is_last = next(batches)
                if clock is not None:  # the first also samples, grows or compiles
                    self._step_seconds = self.seconds - clock
                clock = self.seconds
                self.listeners.on_train_batch_end(method.steps - first - 1, logs)
                if self.team.any(method.model.stop_training):
                    status = "stopped"
                elif self._is_out_of_time(starts_epoch=False):
                    status = "time_limit"
        logs = logs | {"residual": method.loss, "step": method.steps}
        logs |= self._exact_error.logs(lambda: method.best[0])
        logs["seconds"] = self._earlier_seconds + self.seconds
        self.listeners.on_epoch_end(epoch, logs)
        return status

    def _may_have_converged(self) -> bool:
        """Estimates are dear, so one is made only when the held-out residual promises success."""
        if not math.isfinite(self.method.loss):
            return False
        gain = self._gain
        if math.isnan(gain):
            u = self.method.best[0]
            gain = 0.25 / max(1, abs(u.scaling.offset) / u.scaling.scale)
        loss = self.method.loss
        has_moved = not self._estimated_loss * 0.7 < loss < self._estimated_loss
        is_stale = loss < self._estimated_loss / 10
        return has_moved and (gain * loss <= _AIM * self.limits.tol or is_stale)

    def best_u(self) -> Field:
        return centred(self.problem, self.method.best[0])

    def _estimate_error(self) -> Estimate:
        method = self.method
        if method.loss != self._estimated_loss:
            self._estimate = estimate = self._agreed_estimate(self.best_u())
            counted = estimate.error if estimate.may_fade else estimate.plain
            if counted < estimate.error:  # look again only when the run may end in doubt
                counted *= _AIM / _IN_VAIN
            self._estimated_loss, self._gain = method.loss, counted / (method.loss or 1)
        return self._estimate

    def _agreed_estimate(self, u: Field) -> Estimate:
        start, estimate = self.seconds, _UNKNOWN
        if self.team.is_chief:
            rng = np.random.default_rng([self.seed, 3, self.method.steps])
            seconds = max(_SHARE_OF_ESTIMATE * (self.limits.seconds or math.inf), _FEWEST_SECONDS)
            estimate = self._estimator(u, rng, self.workers, self.limits.tol, seconds)
        self._last_estimate_seconds = self.seconds - start
        self._estimating_seconds += self._last_estimate_seconds
        return Estimate(**self.team.share(estimate._asdict()))

    def _save(self, must_succeed: bool = False) -> None:
        if self.checkpoint:
            error, *evidence = self._estimate
            state: dict[str, Any] = {
                "seed": self.seed,
                "method": self.method.get_state(),
                "rows": self.rows,
                "estimate": [error, self._estimated_loss, self._gain],
                "evidence": evidence,
            }
            self.checkpoint.write(state, must_succeed and not self.checkpoint.stored)
