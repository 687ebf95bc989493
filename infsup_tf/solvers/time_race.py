"""The race, for a problem with time up to 3-D."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.networks.field import Field
from infsup_tf.networks.splines import SpaceTimeSpline, SplineTerm
from infsup_tf.residuals.collocation import Collocation
from infsup_tf.residuals.family_points import wanted_points
from infsup_tf.solvers.guess import guessed
from infsup_tf.solvers.local_solver import LocalSolver
from infsup_tf.solvers.marching.solver import Marching
from infsup_tf.solvers.race import Race
from infsup_tf.solvers.solver import Best, Task
from infsup_tf.splines.evolving import suits_stepping
from infsup_tf.splines.space_time import SpaceTime


class SpaceTimeSolver(LocalSolver):
    """Local units over all of space and time at once. `zero_u` is that of the problem itself."""

    def __init__(self, task: Task, zero_u: Field) -> None:
        zero_u = task.units or zero_u
        self._family, whole = zero_u, SpaceTime(task.problem, zero_u.inputs)
        near = (
            None
            if task.near is None
            else np.c_[task.near, np.full(len(task.near), zero_u.inputs.length)]
        )
        own = whole.restated(zero_u.with_terms([]))
        units = task.units and whole.restated(task.units)
        super().__init__(
            task._replace(problem=whole.problem, near=near, units=units),
            Collocation(whole.problem, own),
        )
        evolution = task.problem.evolution
        if evolution and not (task.problem.is_linear or units):
            self.start = guessed(whole.problem, own, lambda z: evolution.start(z[:, :-1]))
        self._shown: tuple[Field, Field] | None = None

    def best(self) -> Best:
        best = super().best()
        if not self._shown or self._shown[0] is not best.u:
            terms = [SpaceTimeSpline(units) for units in best.u.split(SplineTerm)[0]]
            self._shown = best.u, self._family.with_terms(terms)
        return best._replace(u=self._shown[1], v=self._family.unscaled([]))


class TimeRace(Race):
    """Time slabs of dense networks go first. Local units take over where those are slow."""

    def __init__(self, task: Task) -> None:
        super().__init__(task, Marching(task))

    @cached_property
    def _x(self) -> Array:
        return wanted_points(self.task.problem, 1024, 0)

    def _with_local_units(self) -> LocalSolver:
        if suits_stepping(self.task.problem):
            self.local = LocalSolver(self.task, self.collocation, self.features)
        else:
            self.local = SpaceTimeSolver(self.task, self.collocation.zero_u)
        return self.local
