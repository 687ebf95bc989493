"""Runs epochs until the error estimate meets the tolerance, or something else ends the run."""

from __future__ import annotations

import math
import time
from contextlib import closing
from typing import Any, NamedTuple

import keras
import numpy as np

from infsup_tf.networks.field import Field
from infsup_tf.solution.estimate import estimate_error
from infsup_tf.solver.checkpoints import Checkpoint
from infsup_tf.solver.method import Method
from infsup_tf.training.centring import centred
from infsup_tf.training.formulation import formulate
from infsup_tf.training.paths import FEWEST_DIMENSIONS
from infsup_tf.training.reporting import ExactError, recorder
from infsup_tf.training.team import Team
from infsup_tf.training.workers import Workers

_AIM = 0.5  # of tol: the estimate is itself uncertain


class Limits(NamedTuple):
    tol: float
    start: float  # on time.perf_counter's clock
    seconds: float | None
    steps: int | None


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
        self.rows: list[dict[str, float]] = list(
            checkpoint.stored["rows"] if checkpoint and checkpoint.stored else []
        )
        listeners = [*callbacks, recorder(self.rows.append)]
        self.listeners = keras.callbacks.CallbackList(
            listeners, model=method.model, verbose=0, epochs=None, steps=None
        )
        self._estimating_seconds = self._last_estimate_seconds = 0.0
        # The last estimate, the loss that it was made at, and the error per unit of loss.
        self._estimate, self._estimated_loss, self._gain = math.inf, math.nan, math.nan
        self._step_seconds, self._earlier_seconds = 0.0, 0.0
        self._exact_error = ExactError(self.problem)
        if checkpoint and (stored := checkpoint.stored):
            method.set_state(stored["method"])
            self._estimate, self._estimated_loss, self._gain = stored["estimate"]
            self._earlier_seconds = self.rows[-1]["seconds"] if self.rows else 0.0

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.limits.start

    def run(self) -> tuple[str, float | None]:
        """The status and the error estimate. After Ctrl-C the estimate is left for later."""
        self.method.model.stop_training = False
        self.listeners.on_train_begin()
        estimate = None
        try:
            self._save()  # a path that cannot be written fails now
            while not (status := self._reason_to_end()):
                if status := self._run_epoch():
                    break
                if self.checkpoint and self.checkpoint.is_due:
                    self._save()
            self._save()
            estimate = self._estimate_error()
            if status != "stopped" and estimate <= self.limits.tol:
                status = "converged"
            if self.rows:
                self.rows[-1].update(
                    error_estimate=estimate,
                    estimate_seconds=self._estimating_seconds,
                    seconds=self._earlier_seconds + self.seconds,
                )
        except KeyboardInterrupt:
            status = "stopped"
        self.listeners.on_train_end(dict(self.rows[-1]) if self.rows else {})
        return status, estimate

    def _reason_to_end(self) -> str | None:
        method, limits = self.method, self.limits
        if self.team.any(method.model.stop_training):
            return "stopped"
        if self._may_have_converged() and self._estimate_error() <= _AIM * limits.tol:
            return "converged"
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
        logs: dict[str, float] = {}
        self.listeners.on_train_batch_begin(0)
        with closing(method.run_epoch((self.limits.steps or math.inf) - method.steps)) as batches:
            clock = self.seconds
            for batch, logs in enumerate(batches):
                if batch:  # the first also samples, grows or compiles
                    self._step_seconds = self.seconds - clock
                clock = self.seconds
                self.listeners.on_train_batch_end(batch, logs)
                is_stopped = self.team.any(method.model.stop_training)
                if is_stopped or self._is_out_of_time(starts_epoch=False):
                    status = "stopped" if is_stopped else "time_limit"
                    break
                self.listeners.on_train_batch_begin(batch + 1)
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

    def _estimate_error(self) -> float:
        method = self.method
        if method.loss != self._estimated_loss:
            start = self.seconds
            self._estimate = float(self.team.agree(self._fresh_estimate()))
            self._estimated_loss, self._gain = method.loss, self._estimate / (method.loss or 1)
            self._last_estimate_seconds = self.seconds - start
            self._estimating_seconds += self._last_estimate_seconds
        return self._estimate

    def _fresh_estimate(self) -> float:
        method, collocation = self.method, self.method.collocation
        if not self.team.is_chief:
            return 0.0
        lacks_paths = collocation.dim >= FEWEST_DIMENSIONS and not collocation.paths
        if lacks_paths or collocation.is_energy or not (method.balanced and collocation.enrichment):
            collocation = formulate(self.problem, collocation.scaling, near=collocation.near)
        rng = np.random.default_rng([self.seed, 3, method.steps])
        return estimate_error(collocation, self.best_u(), rng, self.workers)

    def _save(self) -> None:
        if self.checkpoint:
            state: dict[str, Any] = {
                "seed": self.seed,
                "method": self.method.get_state(),
                "rows": self.rows,
            }
            self.checkpoint.write(
                state | {"estimate": [self._estimate, self._estimated_loss, self._gain]}
            )
