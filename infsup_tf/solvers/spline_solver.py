"""Adaptive splines as the loop sees them. An epoch is one round: two solves, and a finer tree."""

import math
import time
from collections.abc import Generator
from typing import Any

import numpy as np

from infsup_tf.analysis.magnitudes import with_poles_of
from infsup_tf.common import convergence
from infsup_tf.io.codecs import COUNT, FLAG, NUMBER, Codec, many, optional, record
from infsup_tf.io.formats import STORED_TREE, read_field, stored_field
from infsup_tf.io.retired_terms import SpaceTimeSpline
from infsup_tf.networks.field import Field
from infsup_tf.networks.modes import knows_its_error, spline_term, tree_of
from infsup_tf.networks.perceptron import quadratic
from infsup_tf.networks.splines import SplineTerm
from infsup_tf.numerics.stalling import has_stalled
from infsup_tf.residuals.collocation import Collocation
from infsup_tf.solvers.solver import Batch, Best, Solver, Task, logs_of_error, nothing
from infsup_tf.splines.adaptation import Attempt
from infsup_tf.splines.discretisation import Discretisation
from infsup_tf.splines.time_adaptation import adaptation_for
from infsup_tf.splines.time_steps import OutOfTime

_ASTRAY = 5  # a rise in the error that no finer tree explains
_COST_BY_SIZE = 1.4  # a round's time grows as this power of its cells


class SplineSolver(Solver):
    """Its loss is the error estimate itself.

    Attributes:
        start: a U from which the first round of a steady, nonlinear problem goes on.
        errors: the estimate after each round.
    """

    def __init__(self, task: Task, collocation: Collocation) -> None:
        super().__init__(task, collocation)
        self._set_up(with_poles_of(task.problem, task.splines or collocation.zero_u))
        self.start: Field | None = task.splines
        self.work, self.errors = 0.0, list[float]()
        self._last: Attempt | None = None
        zero_u = self._adaptation.setup.zero_u
        zero = quadratic(collocation.dim, zero_u.unknowns.outputs)
        self._best = zero_u.plus(nothing(zero_u) if zero_u.inputs.variables else zero)
        self._seconds, self._has_failed = 0.0, False

    def _set_up(self, like: Field) -> None:
        task = self.task
        setup = Discretisation(task.problem, like, task.near)
        self._adaptation = adaptation_for(setup, task.tol, task.deadline)

    @property
    def _error(self) -> float:
        return spline_term(self._best).error if knows_its_error(self._best) else math.inf

    def best(self) -> Best:
        error, verdict = self._error, None
        is_full = self._last and not self._last.tree
        # With time, the rounds may take turns at refining the cells and the steps.
        patience = convergence.SPLINE_PATIENCE * (2 if self.task.problem.evolution else 1)
        is_idle = has_stalled(self.errors, patience)
        if self._has_failed or is_full or is_idle or error < convergence.SPLINE_ROUNDING:
            verdict = "stalled" if math.isfinite(error) else "diverged"
        return Best(self._best, self._best.unscaled([]), error, verdict)

    def run_epoch(self, most_steps: float) -> Generator[Batch, None, None]:
        clock, replicas, self.steps = time.perf_counter(), self.task.replicas, self.steps + 1
        if replicas.is_chief:
            is_first = not (self._last or self.task.splines)
            self._advance()
            if is_first and self._last and self._last.tree:  # one round shows no rate
                self.errors, clock = [], time.perf_counter()
                self._advance()
        if replicas.is_spread:
            self.set_state(replicas.share(self.get_state()))
        self._seconds = time.perf_counter() - clock
        yield logs_of_error(self._error), True

    def _advance(self) -> None:
        last, adaptation, given = self._last, self._adaptation, self.task.splines
        # Format 3 chose its steps otherwise, or had none. Its U stands until a round beats it.
        is_migrated = bool(self._best.split(SpaceTimeSpline)[0])
        is_migrated |= bool(last and self.task.problem.evolution and not last.step_tol)
        if last and last.tree:
            tree = last.tree
        else:
            tree = tree_of(given) if given else adaptation.setup.first_tree(self.features)
        try:
            self._last = last = adaptation(tree, last, self.start)
        except (np.linalg.LinAlgError, OutOfTime) as error:
            self._has_failed = not isinstance(error, OutOfTime)
            self.errors = self.errors or ([last.error] if last else [])
            return
        self.errors, self.work = [*self.errors, last.error], self.work + last.work
        bound = self._error if is_migrated else _ASTRAY * min(self.errors)
        if last.error <= bound:  # a somewhat higher estimate discredits the last one
            self._best = last.u

    def seconds_ahead(self, step_seconds: float, starts_epoch: bool) -> float:
        return 0.0

    def unbroken_seconds(self) -> float:
        if not (self._last and self._last.tree):
            return 0.0
        done = spline_term(self._last.u).tree
        return self._seconds * (len(self._last.tree.leaves) / len(done.leaves)) ** _COST_BY_SIZE

    def stored(self) -> dict[str, Codec]:
        field = stored_field(self.task.problem.regions)
        numbers = dict.fromkeys(["gap", "work", "step_tol"], NUMBER)
        attempt = record(Attempt, "", "step_tol", u=field, tree=optional(STORED_TREE), **numbers)
        return {
            "steps": COUNT,
            "work": NUMBER,
            "errors": many(NUMBER),
            "has_failed": FLAG.of("_has_failed"),
            "last": optional(attempt).of("_last"),
            "best": field.of("_best"),
        }

    def set_state(self, state: dict[str, Any]) -> None:
        if len(state["best"]["scaling"]["middle"]) > self.task.problem.dim:
            self.steps, self.work = COUNT.read(state["steps"]), NUMBER.read(state["work"])
            self._migrate(read_field(state["best"]))
        else:
            super().set_state(state)
            self._set_up(self._best)

    def _migrate(self, old: Field) -> None:
        """Format 3 had splines with time as one more axis. They stand until a march beats them."""
        zero_u = self.collocation.zero_u
        unknowns = zero_u.unknowns._replace(offset=old.unknowns.offset, scale=old.unknowns.scale)
        if terms := [SpaceTimeSpline(own) for own in old.split(SplineTerm)[0]]:
            self._best = Field(zero_u.inputs, unknowns, terms)
