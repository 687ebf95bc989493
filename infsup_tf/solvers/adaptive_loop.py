"""The loop that solves, estimates the error and refines, for equations and for eigenpairs."""

import math
import time
from abc import abstractmethod
from collections.abc import Generator
from typing import Any, Generic, TypeVar

import numpy as np

from infsup_tf.common import convergence
from infsup_tf.common.errors import ProblemError
from infsup_tf.io.codecs import COUNT, FLAG, NUMBER, Codec, many
from infsup_tf.numerics.stalling import has_stalled
from infsup_tf.residuals.collocation import Collocation
from infsup_tf.solvers.solver import Batch, Solver, Task, logs_of_error
from infsup_tf.splines.time_steps import OutOfTime

R = TypeVar("R")

COST_BY_SIZE = 1.4  # a round's time grows as this power of its cells
# Shares of the time that is left, for a round: another can follow; little is wasted; it will fit.
_EARLY, _LATE, _SAFE = 0.38, 0.7, 0.95


class AdaptiveLoop(Solver, Generic[R]):
    """An epoch is one round, whose result R holds a solution, its error and a finer space for the
    next round. The chief makes it, and the loss is the error estimate itself.

    Attributes:
        errors: the estimate after each round.
        patience: rounds without progress, after which the loop has stalled.
        rounding: an error below which no finer space gains anything.
        astray: a round whose estimate is over this many times the least is set aside. A smaller
            rise discredits the earlier estimate, and that round's solution is kept.
    """

    patience, rounding = convergence.SPLINE_PATIENCE, convergence.SPLINE_ROUNDING
    astray = convergence.ASTRAY

    def __init__(self, task: Task, collocation: Collocation) -> None:
        super().__init__(task, collocation)
        self.errors = list[float]()
        self._last: R | None = None
        self._seconds, self._has_failed = 0.0, False

    @abstractmethod
    def _next_round(self) -> R:
        """Goes on from the last. Raises numpy.linalg.LinAlgError if no solution is found."""

    @abstractmethod
    def _error_of(self, found: R) -> float:
        """Returns a round's worst relative error."""

    @abstractmethod
    def _keep(self, found: R) -> None:
        """Makes that round's solution the best."""

    @abstractmethod
    def _growth(self, found: R) -> float:
        """Returns how many times as long the next round will take, or 0 if there is no room."""

    def _verdict(self, error: float) -> str | None:
        is_full = self._last is not None and not self._growth(self._last)
        is_idle = has_stalled(self.errors, self.patience)
        if self._has_failed or is_full or is_idle or error < self.rounding:
            return "stalled" if math.isfinite(error) else "diverged"
        return None

    def _logs(self) -> dict[str, float]:
        return logs_of_error(self.best().loss)

    def run_epoch(self, most_steps: float) -> Generator[Batch, None, None]:
        replicas, fault, self.steps = self.task.replicas, "", self.steps + 1
        if replicas.is_chief:
            try:
                self._advance()
            except ProblemError as error:  # raised below, so that no worker is left waiting
                if not replicas.is_spread:
                    raise
                fault = str(error)
        if replicas.is_spread:
            state, fault, self._seconds = replicas.share([self.get_state(), fault, self._seconds])
            self.set_state(state)
        if fault:
            raise ProblemError(fault)
        yield self._logs(), True

    def _advance(self) -> None:
        clock, bound = time.perf_counter(), self._worst_to_keep()
        try:
            self._last = found = self._next_round()
        except (np.linalg.LinAlgError, OutOfTime) as error:
            self._has_failed = not isinstance(error, OutOfTime)
        else:
            self.errors = [*self.errors, self._error_of(found)]
            if self.errors[-1] <= bound:
                self._keep(found)
        self._seconds = time.perf_counter() - clock
        self._fit_the_next_round_into_the_time()

    def _fit_the_next_round_into_the_time(self) -> None:
        """Halves fewer cells if the round would end too late, or would leave much time and yet too
        little for another."""
        last: Any = self._last
        left, wanted = self.task.deadline - time.perf_counter(), self.unbroken_seconds()
        if not (last and last.tree and last.refiner) or wanted < _EARLY * left:
            return
        if wanted < _LATE * left or wanted > _SAFE * left:
            seconds = (_EARLY if wanted < _LATE * left else _SAFE) * max(left, 0)
            if tree := last.refiner(most_growth=(seconds / self._seconds) ** (1 / COST_BY_SIZE)):
                self._last = last._replace(tree=tree)

    def _worst_to_keep(self) -> float:
        return self.astray * min(self.errors, default=math.inf)

    def seconds_ahead(self, step_seconds: float, starts_epoch: bool) -> float:
        return 0.0

    def unbroken_seconds(self) -> float:
        return 0.0 if self._last is None else self._seconds * self._growth(self._last)

    def stored(self) -> dict[str, Codec]:
        return {
            "steps": COUNT,
            "errors": many(NUMBER),
            "has_failed": FLAG.of("_has_failed").added(),
        }
