"""Least squares on networks and a rival method take turns, and whichever does better gets most."""

import math
import time
from abc import abstractmethod
from collections.abc import Generator
from contextlib import closing
from typing import Any, Generic, TypeVar

from infsup_tf.io.codecs import NUMBER, Codec, checked, many, optional
from infsup_tf.solvers.marching.solver import Marching
from infsup_tf.solvers.newton.solver import BUDGET, NewtonSolver, warn_if_steered
from infsup_tf.solvers.solver import Batch, Best, Solver, Task

R = TypeVar("R", bound=Solver)

_BRISK = 0.1  # of the error, left by the last two thirds of the networks' work


class Portfolio(Solver, Generic[R]):
    """Gives each epoch to one of the two solvers. Only its last decisions need a clock.

    Attributes:
        rival: None until it is started. Its loss is its error.
        rival_key: under which the rival is stored.
    """

    rival_key: str

    def __init__(self, task: Task, networks: NewtonSolver | Marching) -> None:
        self.networks = networks
        self.rival: R | None = None
        super().__init__(task._replace(features=networks.features), networks.collocation)
        self._record: list[list[float]] = []  # the networks' work and error, by epoch
        self._running: Solver = self.networks
        self._is_finishing = False

    @abstractmethod
    def _new_rival(self) -> R: ...

    @abstractmethod
    def _network_error(self) -> float:
        """Returns it roughly, and on the scale of the rival's loss."""

    @property
    @abstractmethod
    def _is_rival_due(self) -> bool:
        """Whether it should start now."""

    @abstractmethod
    def _is_turn_of(self, rival: R) -> bool:
        """Says whether it takes the next epoch, while both can still gain."""

    @property
    def _leader(self) -> Solver:
        is_ahead = self.rival and self._record and self.rival.best().loss < self._record[-1][1]
        return self.rival if self.rival and is_ahead else self.networks

    @property
    def _are_networks_brisk(self) -> bool:
        work, error = self._record[-1]
        return error < _BRISK * next(own for spent, own in self._record if spent >= work / 3)

    def _next(self) -> Solver | None:
        """None stands for a rival that is yet to start."""
        if self._is_finishing:
            # The networks' short steps can use time in which no epoch of the rival would end.
            left = (
                math.inf
                if self.task.replicas.is_spread
                else self.task.deadline - time.perf_counter()
            )
            is_over = self._leader.unbroken_seconds() > left and not self.networks.best().verdict
            return self.networks if is_over or self._leader.best().verdict else self._leader
        if not self.rival:
            return None if self._is_rival_due else self.networks
        if self.rival.best().verdict:
            return self.networks
        is_its_turn = self.networks.best().verdict or self._is_turn_of(self.rival)
        return self.rival if is_its_turn else self.networks

    def run_epoch(self, most_steps: float) -> Generator[Batch, None, None]:
        warn_if_steered(self)
        if not (solver := self._next()):
            solver = self.rival = self._new_rival()
        self._running = solver
        solver.publish()
        try:
            with closing(solver.run_epoch(most_steps)) as batches:
                for batch in batches:
                    self._follow()
                    yield batch
        except GeneratorExit:  # how every epoch ends that met no error
            self._record.append([self.networks.work, self._network_error()])

    def _follow(self) -> None:
        self.collocation = self.networks.collocation
        self.steps = self.networks.steps + (self.rival.steps if self.rival else 0)

    @property
    def _is_rival_open(self) -> bool:
        """Whether it may still gain."""
        return not self.rival.best().verdict if self.rival else self._is_rival_due

    def best(self) -> Best:
        best, rivals_work = self._leader.best(), getattr(self.rival, "work", 0)
        has_lost = self._leader is self.rival and self.networks.work > rivals_work
        is_over = not self._is_rival_open and (self.networks.best().verdict or has_lost)
        is_spent = self.networks.work + rivals_work > BUDGET
        return best._replace(verdict=best.verdict if is_over else None, has_spent_budget=is_spent)

    def overfit(self) -> float:
        return self._leader.overfit()

    def seconds_ahead(self, step_seconds: float, starts_epoch: bool) -> float:
        solver = self._next() if starts_epoch else self._running
        return (solver or self.networks).seconds_ahead(step_seconds, starts_epoch)

    def unbroken_seconds(self) -> float:
        """An epoch of the rival may leave the networks ahead, and their estimate to make."""
        solver = self._next() or self.networks
        return solver.unbroken_seconds() + self._leader.estimate_seconds() * (solver is self.rival)

    def finish_up(self) -> None:
        self._is_finishing = True
        self.networks.finish_up()

    def stored(self) -> dict[str, Codec]:
        """The networks' keys lie beside these, as they do in a solve that has no rival."""
        pair = checked(lambda own: len(own) == 2, many(NUMBER))
        rival = optional(Codec(Solver.get_state, self._rival_from))
        return {"race": many(pair).of("_record").added(), self.rival_key: rival.of("rival").added()}

    def _rival_from(self, state: dict[str, Any]) -> R:
        rival = self._new_rival()
        rival.set_state(state)
        return rival

    def get_state(self) -> dict[str, Any]:
        return self.networks.get_state() | super().get_state()

    def set_state(self, state: dict[str, Any]) -> None:
        self.networks.set_state(state)
        self._follow()
        super().set_state(state)
        self._follow()
