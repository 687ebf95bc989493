"""The default method: networks and splines take turns, and whichever does better gets most."""

import math
from collections.abc import Generator
from contextlib import closing
from typing import Any

import numpy as np

from infsup_tf.estimates.doubts import at_features
from infsup_tf.estimates.norm import ErrorNorm
from infsup_tf.io.codecs import NUMBER, Codec, checked, many, optional
from infsup_tf.networks.field import Field
from infsup_tf.networks.modes import knows_its_error, tree_of
from infsup_tf.residuals.centring import null_space
from infsup_tf.solvers.guess import as_guess
from infsup_tf.solvers.judge import usual_error
from infsup_tf.solvers.marching.solver import Marching
from infsup_tf.solvers.newton.candidate import UNRESOLVED
from infsup_tf.solvers.newton.solver import BUDGET, NewtonSolver, warn_if_steered
from infsup_tf.solvers.snapshot_solver import SnapshotSolver
from infsup_tf.solvers.solver import Batch, Best, Solver, Task
from infsup_tf.solvers.spline_solver import SplineSolver
from infsup_tf.splines.layout import lay_out

_OPENING_WORK = 3e10  # that the networks have to themselves: a second or two
_FIRST_WORK_OF_SPLINES = 2e9  # about, for a single u on a line or in the plane
_BRISK = 0.1  # of the loss, left by the last two thirds of their work: they are then left alone
_ENOUGH = 1e-9  # a loss that splines would not better
_TRAILING_SHARE = 0.15  # of the splines' work, that the networks get at most when they trail
# A network that differs from the splines by over the first times their error is taken to be wrong,
# unless its own error seems to be below the second times theirs.
_APART, _SURE = 3, 0.01
_POINTS = 1024  # at which two U are compared

Splines = SplineSolver | SnapshotSolver


class Portfolio(Solver):
    """Gives each epoch to one of the two solvers. Like theirs, its decisions need no clock.

    The networks start, unless the splines `go_first`. The splines join once the networks are slow.
    """

    def __init__(
        self, task: Task, networks: NewtonSolver | Marching, kind: type[Splines], go_first: bool
    ) -> None:
        self.networks, self._kind_of_splines = networks, kind
        self.splines: Splines | None = None
        super().__init__(task, self.networks.collocation)
        self._record: list[list[float]] = []  # the networks' work and error, by epoch
        self._running: Solver = self.networks
        if earlier := self._splines_of_the_guess():
            self.task = task._replace(splines=earlier)
        self._is_finishing, self._splines_go_first = False, go_first or bool(self.task.splines)
        self._has_smooth_splines = lay_out(task.problem).is_smooth

    def _splines_of_the_guess(self) -> Field | None:
        """Returns the guess, if it is made of splines whose cells this problem can go on from. They
        would lack the cells that its own narrow features need."""
        problem, guess = self.task.problem, as_guess(self.task.guess, self.task.problem)
        if not (guess and guess.u and knows_its_error(guess.u)) or problem.variables:
            return None
        if not guess.is_scaled_like(self.collocation) or self.features:
            return None
        pairs = zip(tree_of(guess.u).lines, lay_out(problem).lines, strict=True)
        is_alike = all(len(a) == len(b) and np.allclose(a, b) for a, b in pairs)
        return guess.u.on(problem.regions) if is_alike else None

    def _distance(self, ours: Field, theirs: Field) -> float:
        """Returns the relative distance in the worst field, less what the conditions leave free."""
        problem = self.task.problem
        norm = ErrorNorm(problem, theirs, null_space(problem, theirs), _POINTS, seed=0)
        first, second = (norm.without_null_space(norm.values(u)) for u in (ours, theirs))
        return float((norm(first - second) / norm.sizes(second)).max())

    def _network_error(self) -> float:
        """Roughly, and on the scale of the splines' estimate."""
        best, error = self.networks.best(), 0.0
        if self.task.replicas.is_chief:
            narrow = at_features(self.collocation, best.u, self.features)
            error = max(usual_error(best), float(narrow.error))
        if self.splines and self.splines.errors:
            other = self.splines.best()
            distance = self._distance(best.u, other.u)
            if distance > _APART * other.loss and error > _SURE * other.loss:
                error = max(error, distance)
            elif error > _APART * other.loss:  # a steep layer inflates the residual
                error = max(distance, 1.01 * other.loss)
        return float(self.task.replicas.agree(np.nan_to_num(error, nan=math.inf, posinf=math.inf)))

    @property
    def _leader(self) -> Solver:
        is_ahead = self.splines and self._record and self.splines.best().loss < self._record[-1][1]
        return self.splines if self.splines and is_ahead else self.networks

    @property
    def _does_the_residual_mislead(self) -> bool:
        """Whether the networks' error is over ten times what their residual predicts."""
        return bool(self._record) and self._record[-1][1] > 10 * usual_error(self.networks.best())

    @property
    def _are_networks_slow(self) -> bool:
        if not self._record:
            return False
        (work, error), best = self._record[-1], self.networks.best()
        misleads = self._does_the_residual_mislead
        if error < _ENOUGH or (work < _OPENING_WORK and not (best.verdict or misleads)):
            return False
        earlier = next(error for spent, error in self._record if spent >= work / 3)
        return bool(best.verdict) or misleads or not error < _BRISK * earlier

    @property
    def _are_splines_cheap(self) -> bool:
        """Whether their first epoch would cost no more than the networks have spent. A nonlinear
        problem waits until the networks have found u's shape, from which the splines start.
        Splines with kinks wait too, since they are no control variate for `verify`."""
        is_small = self.collocation.dim <= 2 and self.task.problem.field_count == 1
        if not (self._record and is_small and self._has_smooth_splines):
            return False
        work, error = self._record[-1]
        has_start = self.collocation.is_linear or self.networks.best().loss < UNRESOLVED
        return work > _FIRST_WORK_OF_SPLINES and error > _ENOUGH and has_start

    def _next(self) -> Solver | None:
        """None stands for splines that are yet to start."""
        if self._is_finishing:
            # The splines' next round is too long, and the networks' next epoch may be too.
            return self.networks if self._leader.best().verdict else self._leader
        if not self.splines:
            is_due = self._splines_go_first or self._are_networks_slow or self._are_splines_cheap
            return None if is_due else self.networks
        splines, networks = self.splines.best(), self.networks.best()
        if splines.verdict or networks.verdict:
            return self.networks if splines.verdict else self.splines
        work, error = self._record[-1]
        if self._leader is self.splines:
            share = min((splines.loss / error) ** 0.5, _TRAILING_SHARE)
            is_due = work + self.networks.next_work < share * self.splines.work
            return self.networks if is_due else self.splines
        # The splines' first rounds say little of where they will get.
        share = min(3 * (error / splines.loss) ** 0.5, 1) if len(self.splines.errors) > 1 else 1
        return (
            self.splines
            if self._are_networks_slow and self.splines.work < share * work
            else self.networks
        )

    def _with_splines(self) -> Splines:
        self.splines = splines = self._kind_of_splines(self.task, self.collocation)
        splines.features = self.features
        best = self.networks.best()
        if not splines.start and (self.task.guess is not None or best.loss < UNRESOLVED):
            splines.start = best.u
        return splines

    def run_epoch(self, most_steps: float) -> Generator[Batch, None, None]:
        warn_if_steered(self)
        self._running = solver = self._next() or self._with_splines()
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
        self.steps = self.networks.steps + (self.splines.steps if self.splines else 0)

    def best(self) -> Best:
        best, networks = self._leader.best(), self.networks.best()
        is_open = not self.splines.best().verdict if self.splines else self._are_networks_slow
        has_lost = (
            self.splines and self._leader is self.splines and self.networks.work > self.splines.work
        )
        verdict = None if is_open or not (networks.verdict or has_lost) else best.verdict
        if is_open and self._leader is self.networks and self._does_the_residual_mislead:
            best = best._replace(loss=self._record[-1][1])  # or the run would end as doubtful
        work = self.networks.work + (self.splines.work if self.splines else 0)
        return best._replace(verdict=verdict, has_spent_budget=work > BUDGET)

    def overfit(self) -> float:
        return self._leader.overfit()

    def seconds_ahead(self, step_seconds: float, starts_epoch: bool) -> float:
        solver = self._next() if starts_epoch else self._running
        return (solver or self.networks).seconds_ahead(step_seconds, starts_epoch)

    def unbroken_seconds(self) -> float:
        """A round of the splines may leave the networks ahead, and their estimate to make."""
        solver = self._next() or self.networks
        return solver.unbroken_seconds() + self._leader.estimate_seconds() * (
            solver is self.splines
        )

    def finish_up(self) -> None:
        self._is_finishing = True
        self.networks.finish_up()

    def stored(self) -> dict[str, Codec]:
        """The networks' keys lie beside these, as they do in a solve that has no splines."""
        pair = checked(lambda own: len(own) == 2, many(NUMBER))
        splines = optional(Codec(Solver.get_state, self._splines_from))
        return {"race": many(pair).of("_record").added(), "local": splines.of("splines").added()}

    def _splines_from(self, state: dict[str, Any]) -> Splines:
        splines = self._with_splines()
        splines.set_state(state)
        return splines

    def get_state(self) -> dict[str, Any]:
        return self.networks.get_state() | super().get_state()

    def set_state(self, state: dict[str, Any]) -> None:
        self.networks.set_state(state)
        self._follow()
        super().set_state(state)
        self._follow()
