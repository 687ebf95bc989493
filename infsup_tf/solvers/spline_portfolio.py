"""When splines join the networks, and how much of the work they get."""

import math
from functools import cached_property

import numpy as np

from infsup_tf.estimates.checks import Checks
from infsup_tf.estimates.norm import ErrorNorm
from infsup_tf.networks.field import Field
from infsup_tf.networks.modes import knows_its_error, tree_of
from infsup_tf.residuals.centring import null_space
from infsup_tf.solvers.guess import as_guess
from infsup_tf.solvers.judge import usual_error
from infsup_tf.solvers.marching.solver import Marching
from infsup_tf.solvers.newton.candidate import UNRESOLVED
from infsup_tf.solvers.newton.solver import NewtonSolver
from infsup_tf.solvers.portfolio import Portfolio
from infsup_tf.solvers.snapshot_solver import SnapshotSolver
from infsup_tf.solvers.solver import Best, Task
from infsup_tf.solvers.spline_solver import SplineSolver
from infsup_tf.splines.layout import lay_out

_OPENING_WORK = 3e10  # that the networks have to themselves: a second or two
_FIRST_WORK_OF_SPLINES = 2e9  # about, for a single u on a line or in the plane
_ENOUGH = 1e-9  # a loss that splines would not better
_TRAILING_SHARE = 0.15  # of the splines' work, that the networks get at most when they trail
# A network that differs from the splines by over the first times their error is taken to be wrong,
# unless its own error seems to be below the second times theirs.
_APART, _SURE = 3, 0.01
_POINTS = 1024  # at which two U are compared

Splines = SplineSolver | SnapshotSolver


class SplinePortfolio(Portfolio[Splines]):
    """The networks start, unless the splines `go_first`. Those join once the networks are slow."""

    rival_key = "local"

    def __init__(
        self, task: Task, networks: NewtonSolver | Marching, kind: type[Splines], go_first: bool
    ) -> None:
        super().__init__(task, networks)
        if earlier := self._splines_of_the_guess():
            self.task = self.task._replace(splines=earlier)
        go_first |= bool(self.features and task.problem.coupling)  # networks are slow on both
        self._kind_of_splines, self._splines_go_first = kind, go_first or bool(self.task.splines)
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

    @cached_property
    def _checks(self) -> Checks:
        return Checks(self.task.problem, self.features)

    def _network_error(self) -> float:
        """Roughly, and on the scale of the splines' estimate."""
        best, error = self.networks.best(), 0.0
        if self.task.replicas.is_chief:
            hidden = self._checks.of_the_residual(
                self.collocation, best.u, np.random.default_rng(0)
            )
            error = max(usual_error(best), *(float(own.error) for own in hidden))
        if self.rival and self.rival.errors:
            other = self.rival.best()
            distance = self._distance(best.u, other.u)
            if distance > _APART * other.loss and error > _SURE * other.loss:
                error = max(error, distance)
            elif error > _APART * other.loss:  # a steep layer inflates the residual
                error = max(distance, 1.01 * other.loss)
        return float(self.task.replicas.agree(np.nan_to_num(error, nan=math.inf, posinf=math.inf)))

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
        return bool(best.verdict) or misleads or not self._are_networks_brisk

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

    @property
    def _is_rival_due(self) -> bool:
        return self._splines_go_first or self._are_networks_slow or self._are_splines_cheap

    def _is_turn_of(self, rival: Splines) -> bool:
        (work, error), loss = self._record[-1], rival.best().loss
        if self._leader is rival:
            share = min((loss / error) ** 0.5, _TRAILING_SHARE)
            return not work + self.networks.next_work < share * rival.work
        # The splines' first rounds say little of where they will get.
        share = min(3 * (error / loss) ** 0.5, 1) if len(rival.errors) > 1 else 1
        return self._are_networks_slow and rival.work < share * work

    def _new_rival(self) -> Splines:
        splines = self._kind_of_splines(
            self.task._replace(features=self.features), self.collocation
        )
        best = self.networks.best()
        if not splines.start and (self.task.guess is not None or best.loss < UNRESOLVED):
            splines.start = best.u
        return splines

    @property
    def _is_rival_open(self) -> bool:
        return not self.rival.best().verdict if self.rival else self._are_networks_slow

    def best(self) -> Best:
        best, is_misled = super().best(), self._does_the_residual_mislead
        if self._is_rival_open and self._leader is self.networks and is_misled:
            return best._replace(loss=self._record[-1][1])  # or the run would end as doubtful
        return best
