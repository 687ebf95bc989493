"""The default method: dense networks, and local units wherever those are slow."""

import math
from collections.abc import Generator
from contextlib import closing
from functools import cached_property
from typing import Any

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.estimates.doubts import at_features
from infsup_tf.geometry.triangles import Triangles
from infsup_tf.io.codecs import NUMBER, checked, many
from infsup_tf.networks.field import Field
from infsup_tf.numerics.norms import rms
from infsup_tf.residuals.collocation import Collocation
from infsup_tf.solvers.judge import usual_error
from infsup_tf.solvers.local_solver import LocalSolver
from infsup_tf.solvers.marching.solver import Marching
from infsup_tf.solvers.newton.candidate import UNRESOLVED
from infsup_tf.solvers.newton.solver import BUDGET, NewtonSolver, warn_if_steered
from infsup_tf.solvers.solver import Batch, Best, Solver, Task
from infsup_tf.splines.layout import lay_out

_OPENING_WORK = 3e10  # that the dense networks have to themselves: a second or two
_BRISK = 0.1  # of the loss, left by the last two thirds of their work: they are then left alone
_ENOUGH = 1e-9  # a loss that local units would not better
_LEAST_SHARE = 0.15  # of the units' work, that the dense networks get when they trail
_APART, _SURE = 3, 0.01  # of the units' error: a U farther off is wrong, unless it claims so little
_POINTS, _FEW_MATERIALS, _FEW_HOLES = 1024, 8, 40


def _favours_units(collocation: Collocation) -> bool:
    """Whether they go first: dense networks are dear or poor on tables, boards and meshes, and
    among very many holes."""
    problem, enrichment = collocation.problem, collocation.enrichment
    if len(problem.materials) == 1 and enrichment and len(enrichment.holes) > _FEW_HOLES:
        return True
    if problem.grids or any(isinstance(p.patch, Triangles) for p in problem.surface.pieces):
        return True
    return len(problem.materials) > _FEW_MATERIALS and lay_out(problem).is_aligned


class Race(Solver):
    """Gives each epoch to one of the two. Like theirs, its decisions need no clock."""

    def __init__(self, task: Task, dense: NewtonSolver | Marching) -> None:
        self.dense = dense
        self.local: LocalSolver | None = None
        super().__init__(task, self.dense.collocation)
        self._record: list[list[float]] = []  # the dense networks' work and error, by epoch
        self._running: Solver = self.dense
        self._is_finishing, self._favours_units = (
            False,
            bool(task.units) or _favours_units(self.collocation),
        )

    @cached_property
    def _x(self) -> Array:
        return self.task.problem.domain.sample_interior(_POINTS, seed=0)

    def _distance(self, ours: Field, theirs: Field) -> float:
        gap = ours.values(self._x) - (values := theirs.values(self._x))
        return rms(gap - gap.mean() * self.task.problem.has_free_constant) / (rms(values) or 1)

    def _dense_error(self) -> float:
        """Roughly, and on the scale of the local units' estimate."""
        best, error = self.dense.best(), 0.0
        if self.task.replicas.is_chief:
            error = max(
                usual_error(best), at_features(self.collocation, best.u, self.features).error
            )
        if self.local and self.local.errors:
            other = self.local.best()
            distance = self._distance(best.u, other.u)
            if distance > _APART * other.loss and error > _SURE * other.loss:
                error = max(error, distance)
            elif error > _APART * other.loss:  # a steep layer inflates the residual
                error = max(distance, 1.01 * other.loss)
        return float(self.task.replicas.agree(np.nan_to_num(error, nan=math.inf, posinf=math.inf)))

    @property
    def _leader(self) -> Solver:
        is_local = self.local and self._record and self.local.best().loss < self._record[-1][1]
        return self.local if self.local and is_local else self.dense

    @property
    def _is_dense_blind(self) -> bool:
        """To a narrow feature, or to what the local units have shown."""
        return bool(self._record) and self._record[-1][1] > 10 * usual_error(self.dense.best())

    @property
    def _is_dense_slow(self) -> bool:
        if not self._record:
            return False
        (work, error), best = self._record[-1], self.dense.best()
        is_blind = self._is_dense_blind
        if error < _ENOUGH or (work < _OPENING_WORK and not (best.verdict or is_blind)):
            return False
        earlier = next(error for spent, error in self._record if spent >= work / 3)
        return bool(best.verdict) or is_blind or not error < _BRISK * earlier

    def _next(self) -> Solver | None:
        """None stands for local units that are yet to start."""
        if self._is_finishing:  # the units' next round is too long, and a dense epoch may be too
            return self.dense if self._leader.best().verdict else self._leader
        if not self.local:
            return None if self._is_dense_slow or self._favours_units else self.dense
        local, dense = self.local.best(), self.dense.best()
        if local.verdict or dense.verdict:
            return self.dense if local.verdict else self.local
        work, error = self._record[-1]
        if self._leader is self.local:
            is_due = work + self.dense.next_work < _LEAST_SHARE * self.local.work
            return self.dense if is_due else self.local
        # The units' first rounds say little of where they will get.
        share = min(3 * (error / local.loss) ** 0.5, 1) if len(self.local.errors) > 1 else 1
        return self.local if self._is_dense_slow and self.local.work < share * work else self.dense

    def _with_local_units(self) -> LocalSolver:
        self.local = local = LocalSolver(self.task, self.collocation, self.features)
        best = self.dense.best()
        if not local.start and (self.task.guess is not None or best.loss < UNRESOLVED):
            local.start = best.u
        return local

    def run_epoch(self, most_steps: float) -> Generator[Batch, None, None]:
        warn_if_steered(self)
        self.dense.publish()
        self._running = solver = self._next() or self._with_local_units()
        try:
            with closing(solver.run_epoch(most_steps)) as batches:
                for batch in batches:
                    self._follow()
                    yield batch
        except GeneratorExit:  # how every epoch ends that met no error
            self._record.append([self.dense.work, self._dense_error()])

    def _follow(self) -> None:
        self.collocation = self.dense.collocation
        self.steps = self.dense.steps + (self.local.steps if self.local else 0)

    def best(self) -> Best:
        best, dense = self._leader.best(), self.dense.best()
        is_open = not self.local.best().verdict if self.local else self._is_dense_slow
        has_lost = self.local and self._leader is self.local and self.dense.work > self.local.work
        verdict = None if is_open or not (dense.verdict or has_lost) else best.verdict
        if is_open and self._leader is self.dense and self._is_dense_blind:
            best = best._replace(loss=self._record[-1][1])  # or the run would end as doubtful
        work = self.dense.work + (self.local.work if self.local else 0)
        return best._replace(verdict=verdict, has_spent_budget=work > BUDGET)

    def overfit(self) -> float:
        return self._leader.overfit()

    def seconds_ahead(self, step_seconds: float, starts_epoch: bool) -> float:
        solver = self._next() if starts_epoch else self._running
        return (solver or self.dense).seconds_ahead(step_seconds, starts_epoch)

    def unbroken_seconds(self) -> float:
        """A round of the units may leave the dense networks ahead, and their estimate to make."""
        solver = self._next() or self.dense
        return solver.unbroken_seconds() + self._leader.estimate_seconds() * (solver is self.local)

    def finish_up(self) -> None:
        self._is_finishing = True
        self.dense.finish_up()

    def get_state(self) -> dict[str, Any]:
        local = self.local and self.local.get_state()
        return self.dense.get_state() | {"local": local, "race": self._record}

    def set_state(self, state: dict[str, Any]) -> None:
        self.dense.set_state(state)
        self._follow()
        self._record = many(checked(lambda pair: len(pair) == 2, many(NUMBER))).read(
            state.get("race", [])
        )
        if state.get("local"):
            self._with_local_units().set_state(state["local"])
        self._follow()
