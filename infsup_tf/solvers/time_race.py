"""The race, for a problem with time up to 3-D."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from infsup_tf.arguments import Array
from infsup_tf.constraints.collocation import Collocation
from infsup_tf.constraints.family_points import wanted_points
from infsup_tf.local.evolving import suits_stepping
from infsup_tf.local.space_time import SpaceTime
from infsup_tf.networks.field import Field
from infsup_tf.networks.local_units import LocalUnits, UnitsInTime
from infsup_tf.solvers.guess import guessed
from infsup_tf.solvers.local_solver import LocalSolver
from infsup_tf.solvers.marching.solver import Marching
from infsup_tf.solvers.race import Race
from infsup_tf.solvers.solver import Best, Task


class SpaceTimeSolver(LocalSolver):
    """Local units over all of space and time at once. `blank` is that of the problem itself."""

    def __init__(self, task: Task, blank: Field) -> None:
        blank = task.units or blank
        self._family, whole = blank, SpaceTime(task.problem, blank.inputs)
        near = (
            None
            if task.near is None
            else np.c_[task.near, np.full(len(task.near), blank.inputs.length)]
        )
        own = whole.restated(blank.with_terms([]))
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
            terms = [UnitsInTime(units) for units in best.u.split(LocalUnits)[0]]
            self._shown = best.u, self._family.with_terms(terms)
        return best._replace(u=self._shown[1], v=self._family.unscaled([]))


class TimeRace(Race):
    """Windows of dense networks go first. Local units take over where those are slow."""

    def __init__(self, task: Task) -> None:
        super().__init__(task, Marching(task))

    @cached_property
    def _x(self) -> Array:
        return wanted_points(self.task.problem, 1024, 0)

    def _with_local_units(self) -> LocalSolver:
        if suits_stepping(self.task.problem):
            self.local = LocalSolver(self.task, self.collocation, self.features)
        else:
            self.local = SpaceTimeSolver(self.task, self.collocation.blank)
        return self.local
