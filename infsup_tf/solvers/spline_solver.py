"""Adaptive splines in the loop. A round is two solves, which give an error and a finer tree."""

import math
from typing import Any

from infsup_tf.analysis.magnitudes import with_poles_of
from infsup_tf.io.codecs import COUNT, NUMBER, Codec, optional, record
from infsup_tf.io.formats import STORED_TREE, read_field, stored_field
from infsup_tf.io.retired_terms import SpaceTimeSpline
from infsup_tf.networks.field import Field
from infsup_tf.networks.modes import knows_its_error, spline_term, tree_of
from infsup_tf.networks.perceptron import quadratic
from infsup_tf.networks.splines import SplineTerm
from infsup_tf.residuals.collocation import Collocation
from infsup_tf.solvers.adaptive_loop import COST_BY_SIZE, AdaptiveLoop
from infsup_tf.solvers.solver import Best, Task, nothing
from infsup_tf.splines.adaptation import Attempt
from infsup_tf.splines.discretisation import Discretisation
from infsup_tf.splines.time_adaptation import adaptation_for


class SplineSolver(AdaptiveLoop[Attempt]):
    """Solves a steady problem, or marches one through time, on ever finer cells.

    Attributes:
        start: a U from which the first round of a steady, nonlinear problem goes on.
    """

    def __init__(self, task: Task, collocation: Collocation) -> None:
        super().__init__(task, collocation)
        self._set_up(with_poles_of(task.problem, task.splines or collocation.zero_u))
        self.start: Field | None = task.splines
        self.work = 0.0
        self.patience *= self._adaptation.turns
        zero_u = self._adaptation.setup.zero_u
        zero = quadratic(collocation.dim, zero_u.unknowns.outputs)
        self._best = zero_u.plus(nothing(zero_u) if zero_u.inputs.variables else zero)

    def _set_up(self, like: Field) -> None:
        task = self.task
        pulses = [own for own in self.features if own.variable is not None]
        setup = Discretisation(task.problem, like, task.near, pulses=pulses)
        self._adaptation = adaptation_for(setup, task.tol, task.deadline)

    @property
    def _error(self) -> float:
        return spline_term(self._best).error if knows_its_error(self._best) else math.inf

    def best(self) -> Best:
        return Best(self._best, self._best.unscaled([]), self._error, self._verdict(self._error))

    def _advance(self) -> None:
        """One round shows no rate, so a first epoch has two, and only the second one counts."""
        is_first = not (self._last or self.task.splines)
        super()._advance()
        if is_first and self._last and self._last.tree:
            first, self.errors = self.errors, []
            super()._advance()
            self.errors = self.errors or first

    def _next_round(self) -> Attempt:
        last, given = self._last, self.task.splines
        if last and last.tree:
            tree = last.tree
        else:
            tree = tree_of(given) if given else self._adaptation.setup.first_tree(self.features)
        found = self._adaptation(tree, last, self.start)
        self.work += found.work
        return found

    def _error_of(self, found: Attempt) -> float:
        return found.error

    def _keep(self, found: Attempt) -> None:
        self._best = found.u

    def _growth(self, found: Attempt) -> float:
        if not found.tree:
            return 0.0
        return (len(found.tree.leaves) / len(spline_term(found.u).tree.leaves)) ** COST_BY_SIZE

    def _worst_to_keep(self) -> float:
        """Format 3 chose its time steps otherwise, or had none. Its U stands until it is beaten."""
        is_old = self._last and self._adaptation.turns > 1 and not self._last.step_tol
        if is_old or self._best.split(SpaceTimeSpline)[0]:
            return self._error
        return super()._worst_to_keep()

    def stored(self) -> dict[str, Codec]:
        field = stored_field(self.task.problem.regions)
        numbers = dict.fromkeys(["gap", "work", "step_tol"], NUMBER)
        attempt = record(Attempt, "", "step_tol", u=field, tree=optional(STORED_TREE), **numbers)
        return super().stored() | {
            "work": NUMBER,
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
