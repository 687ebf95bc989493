"""Local units as the loop sees them. An epoch is one round: two solves, and a finer tree."""

import math
import time
from collections.abc import Generator
from typing import Any

import numpy as np

from infsup_tf.analysis.magnitudes import with_poles_of
from infsup_tf.io.codecs import COUNT, NUMBER, Codec, many, optional, record
from infsup_tf.io.formats import STORED_TREE, read_field, write_field
from infsup_tf.networks.field import Field
from infsup_tf.networks.modes import Modes, tree_of
from infsup_tf.networks.perceptron import quadratic
from infsup_tf.networks.splines import SplineFields, SplineTerm
from infsup_tf.problem.features import Feature
from infsup_tf.residuals.collocation import Collocation
from infsup_tf.solvers.reporting import LOG_NAMES
from infsup_tf.solvers.solver import Batch, Best, Solver, Task, nothing
from infsup_tf.splines.adaptation import Adaptation, Attempt
from infsup_tf.splines.coupled_adaptation import CoupledAdaptation
from infsup_tf.splines.evolving import Evolving

_PATIENCE, _REAL_GAIN = 4, 0.8  # rounds, in which the error must fall this far
_ROUNDING, _ASTRAY = 1e-12, 5  # an error; and a rise in it that no finer tree explains
_COST_BY_SIZE = 1.4  # a round's time grows as this power of its cells
_ROUND = optional(
    record(
        Attempt,
        u=Codec(write_field, read_field),
        gap=NUMBER,
        tree=optional(STORED_TREE),
        work=NUMBER,
    )
)


class LocalSolver(Solver):
    """Its loss is the error estimate itself: the residual, as the next degree's units test it."""

    def __init__(
        self, task: Task, collocation: Collocation, features: list[Feature] | None = None
    ) -> None:
        super().__init__(task, collocation)
        if features is not None:
            self.features = features
        self._adaptation = self._rounds()
        self.start: Field | None = task.units  # for a nonlinear equation
        self.work, self.errors = 0.0, list[float]()
        self._last: Attempt | None = None
        zero = quadratic(collocation.dim, collocation.zero_u.unknowns.outputs)
        self._best = self._adaptation.zero_u.plus(
            nothing(collocation.zero_u) if task.problem.evolution else zero
        )
        self._seconds, self._has_failed = 0.0, False

    def _rounds(self) -> Any:
        problem = self.task.problem
        kind = (
            CoupledAdaptation if problem.coupling else Evolving if problem.evolution else Adaptation
        )
        zero_u = with_poles_of(problem, self.task.units or self.collocation.zero_u).with_terms([])
        return kind(problem, zero_u, self.task.near)

    def best(self) -> Best:
        loss = min(
            (u.error for u in self._best.terms if isinstance(u, SplineTerm | Modes | SplineFields)),
            default=math.inf,
        )
        verdict = None
        earlier = min(self.errors[:-_PATIENCE], default=math.inf)
        is_idle = min(self.errors, default=math.inf) > _REAL_GAIN * earlier
        if self._has_failed or is_idle or loss < _ROUNDING or (self._last and not self._last.tree):
            verdict = "stalled" if math.isfinite(loss) else "diverged"
        return Best(self._best, self._best.unscaled([]), loss, verdict)

    def run_epoch(self, most_steps: float) -> Generator[Batch, None, None]:
        clock, replicas, self.steps = time.perf_counter(), self.task.replicas, self.steps + 1
        if replicas.is_chief:
            is_first = not (self._last or self.task.units)
            self._advance()
            if is_first and self._last and self._last.tree:  # one round shows no rate
                self.errors, clock = [], time.perf_counter()
                self._advance()
        if replicas.is_spread:
            self.set_state(replicas.share(self.get_state()))
        self._seconds = time.perf_counter() - clock
        logs = {"loss": self.best().loss ** 2 / 2, "v_norm": 0.0}
        yield dict.fromkeys(LOG_NAMES, math.nan) | logs, True

    def _advance(self) -> None:
        last, adaptation = self._last, self._adaptation
        if last and last.tree:
            tree = last.tree
        else:
            tree = (
                tree_of(self.task.units)
                if self.task.units
                else adaptation.first_tree(self.features)
            )
        try:
            self._last = last = adaptation(tree, last, self.start)
        except np.linalg.LinAlgError:
            self._has_failed = True
            self.errors = self.errors or ([last.error] if last else [])
            return
        self.errors, self.work = [*self.errors, last.error], self.work + last.work
        if last.error <= _ASTRAY * min(self.errors):  # a higher estimate discredits the last one
            self._best = last.u

    def seconds_ahead(self, step_seconds: float, starts_epoch: bool) -> float:
        return 0.0

    def unbroken_seconds(self) -> float:
        if not (self._last and self._last.tree):
            return 0.0
        done = self._last.measured.tree
        return self._seconds * (len(self._last.tree.leaves) / len(done.leaves)) ** _COST_BY_SIZE

    def get_state(self) -> dict[str, Any]:
        return {
            "steps": self.steps,
            "work": self.work,
            "errors": self.errors,
            "has_failed": self._has_failed,
            "last": _ROUND.write(self._last),
            "best": write_field(self._best),
        }

    def set_state(self, state: dict[str, Any]) -> None:
        self.steps, self.work = COUNT.read(state["steps"]), NUMBER.read(state["work"])
        self.errors = many(NUMBER).read(state["errors"])
        self._has_failed = bool(state["has_failed"])
        regions, last = self.task.problem.regions, _ROUND.read(state["last"])
        self._last = last and last._replace(u=last.u.on(regions))
        self._best = read_field(state["best"]).on(regions)
        self._adaptation.zero_u = self._best.with_terms([])
