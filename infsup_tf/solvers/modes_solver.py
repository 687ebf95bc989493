"""A family up to 3-D: local units solve some members, and polynomials join them.

An epoch solves a batch of members and fits again. Once the fit is as good as the members are, the
cells are halved and the members solved afresh, while the best U so far stands.
"""

from __future__ import annotations

import math
from collections.abc import Generator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.common.variables import with_columns
from infsup_tf.geometry.cell_tree import CellTree
from infsup_tf.io.codecs import COUNT, NUMBER, many, optional
from infsup_tf.io.formats import STORED_TREE, read_field, write_field
from infsup_tf.networks.field import Field
from infsup_tf.networks.splines import SplineTerm
from infsup_tf.residuals.family_formulation import formulate_family
from infsup_tf.residuals.family_points import evenly
from infsup_tf.solvers.guess import as_guess, guessed
from infsup_tf.solvers.newton.solver import BUDGET, warn_if_steered
from infsup_tf.solvers.reporting import LOG_NAMES
from infsup_tf.solvers.solver import Batch, Best, Solver, Task, nothing
from infsup_tf.splines.fit import Fit
from infsup_tf.splines.members import Members

_FIRST_MEMBERS, _MORE, _MOST_MEMBERS = 15, 0.3, 4000
_HELD_OUT = 5  # every fifth member is drawn evenly, and judges a fit that has not seen it
_AT_ONCE, _MOST_NUMBERS = 8, 6e7  # members between looks at the clock; and in all of them
_FINER, _PATIENCE = 0.1, 5
_MOST_TO_TRY_BENDS = 200
_LEAST_RATIO = 3  # of a positive parameter's ends, for its logarithm to be tried
_FAILED = "Some members of the family had no solution that could be found. Narrow the ranges."


class ModesSolver(Solver):
    """Its loss is the error estimate itself. Replicas share out the members."""

    def __init__(self, task: Task) -> None:
        problem = task.problem
        super().__init__(task, formulate_family(problem, enriched=False, replicas=task.replicas))
        self._zero_u, self._guess = self.collocation.zero_u, as_guess(task.guess, problem)
        self._members = Members(problem, self._zero_u, task.near)
        self._best, self._loss = self._zero_u.plus(nothing(self._zero_u)), math.inf
        self._tree: CellTree | None = None
        self._p, self._units = np.zeros((0, len(problem.variables))), list[SplineTerm | None]()
        self._bends, self._errors = np.zeros(len(problem.variables)), list[float]()
        self._fit_error, self._tree_error, self._may_refine = math.inf, math.inf, True

    def best(self) -> Best:
        is_idle = min(self._errors, default=0) > 0.9 * min(
            self._errors[:-_PATIENCE], default=math.inf
        )
        is_limited = not self._may_refine and self._fit_error < self._tree_error / 2
        verdict = None
        if is_idle or is_limited or not self._room or self._loss < 1e-11:
            verdict = "stalled" if math.isfinite(self._loss) else "diverged"
        notes = [_FAILED] * (None in self._units)
        return Best(
            self._best,
            self._best.unscaled([]),
            self._loss,
            verdict,
            self._members.work > BUDGET,
            notes,
        )

    @property
    def _room(self) -> int:
        size = max((units.coefficients.size for units in self._units[:8] if units), default=1)
        return max(int(min(_MOST_MEMBERS, _MOST_NUMBERS // size)) - len(self._units), 0)

    def _start(self, p: Array) -> Field:
        """For a nonlinear member."""
        values = {
            v.name: float(v.unscaled(at))
            for v, at in zip(self._zero_u.inputs.variables, p, strict=True)
        }
        u = self._best.snapshot(values)
        if self._guess and not math.isfinite(self._loss):
            return guessed(self.task.problem.snapshot(values), u, partial(self._guessed_values, p))
        return u

    def _guessed_values(self, p: Array, x: Array) -> Array:
        assert self._guess
        return self._guess.values(
            with_columns(x, self._zero_u.inputs.variables, np.tile(p, (len(x), 1)))
        )

    def run_epoch(self, most_steps: float) -> Generator[Batch, None, None]:
        """A step is a few members. If closed early, it still fits those that it has."""
        warn_if_steered(self)
        rng, first = np.random.default_rng([self.task.seed, 2, self.steps]), self.steps
        if not self._tree or (self._may_refine and self._fit_error < self._tree_error):
            self._change_tree(rng)
        if len(self._units) == len(self._p):
            count = max(int(_MORE * len(self._p)), _FIRST_MEMBERS)
            drawn = self._drawn(min(count, self._room), rng)  # only the chief's `rng` chose cells
            self._p = np.vstack([self._p, self.task.replicas.agree(drawn)])
        try:
            while True:
                self._solve(self._p[len(self._units) :][: _AT_ONCE * self.task.replicas.size])
                self.steps += 1
                logs = dict.fromkeys(LOG_NAMES, math.nan) | {
                    "loss": self._loss**2 / 2,
                    "v_norm": 0.0,
                }
                is_whole = len(self._units) == len(self._p) or not self._room
                yield logs, is_whole or self.steps - first >= most_steps
        except GeneratorExit:  # how every epoch ends that met no error
            self._review()

    def _change_tree(self, rng: np.random.Generator) -> None:
        members, tree, error = self._members, None, math.inf
        if self.task.replicas.is_chief:
            tree = self._tree or members.first_tree(self.features)
            with suppress(np.linalg.LinAlgError):
                tree = members.finer(tree, _FINER, self._start, rng) if self._tree else tree
                error = members.error_of(tree, self._start, rng) if tree else error
        stored, error = self.task.replicas.share([optional(STORED_TREE).write(tree), error])
        if self._tree and not error < self._tree_error / 1.2:
            self._may_refine = False
            return
        self._tree, self._tree_error = STORED_TREE.read(stored), error
        self._units, self._fit_error, self._errors = [], math.inf, []

    def _drawn(self, count: int, rng: np.random.Generator) -> Array:
        """Towards the ends of the ranges, as the polynomials read them."""
        even, bends = evenly(count, len(self._bends), rng), np.where(self._bends, self._bends, 0.5)
        ends = np.where(
            rng.random((count, 1)) < 0.7, (1.05 * np.sin(np.pi / 2 * even)).clip(-1, 1), even
        )
        bent = (np.sqrt(1 - bends**2) * np.exp(ends * np.arctanh(bends)) - 1) / bends
        is_held_out = (len(self._p) + np.arange(count)) % _HELD_OUT == 2
        return np.where(is_held_out[:, None], even, np.where(self._bends, bent, ends))

    def _solve(self, points: Array) -> None:
        assert self._tree
        replicas = self.task.replicas
        is_own = np.isin(np.arange(len(points)) % replicas.size, replicas.local)
        found = self._members.solved(self._tree, points[is_own], self._start)
        if replicas.is_spread:
            found = self._gathered(found, is_own)
        self._units += found

    def _gathered(self, found: list[SplineTerm | None], is_own: Array) -> list[SplineTerm | None]:
        zero_u = self._members.blank_units(self._tree)
        tables = np.zeros((len(is_own), *zero_u.coefficients.shape))
        for row, units in zip(np.flatnonzero(is_own), found, strict=True):
            tables[row] = units.coefficients if units else np.nan
        return [
            None if np.isnan(t).any() else replace(zero_u, coefficients=t)
            for t in self.task.replicas.sum(tables)
        ]

    def _review(self) -> None:
        is_solved = np.array([units is not None for units in self._units])
        is_held_out = (np.arange(len(is_solved)) % _HELD_OUT == 2)[is_solved]
        if is_held_out.all() or not is_held_out.any():
            self._errors.append(math.inf)
            return
        units, p = [units for units in self._units if units], self._p[: len(is_solved)][is_solved]
        y = self._zero_u.inputs.in_space.scaled(self._members.x)
        fit = Fit(units, p, y, self._zero_u.unknowns, is_held_out)
        if len(p) <= _MOST_TO_TRY_BENDS:
            self._bends = self.task.replicas.agree(fit.best_bends(self._bends, self._natural_bends))
        modes = fit.modes(self._bends, self._tree_error)
        self._fit_error = float(self.task.replicas.agree(modes.error))
        error = math.hypot(
            self._fit_error, self._tree_error, math.sqrt(1 - is_solved.mean()), 1e-15
        )
        self._errors.append(error)
        if error <= self._loss or None in self._units:
            self._best, self._loss = self._zero_u.plus(replace(modes, error=error)), error

    @property
    def _natural_bends(self) -> Array:
        """Those that read each parameter's logarithm, where it has one that differs much."""
        ends = [
            (v.lower, v.upper) if not v.log and 0 < _LEAST_RATIO * v.lower <= v.upper else (1, 1)
            for v in self._zero_u.inputs.variables
        ]
        return np.array([(high - low) / (high + low) for low, high in ends])

    def seconds_ahead(self, step_seconds: float, starts_epoch: bool) -> float:
        refines = starts_epoch and self._may_refine and self._fit_error < self._tree_error
        return step_seconds * (2 + 20 * refines) + 1e-5 * len(self._units) ** 2

    def get_state(self) -> dict[str, Any]:
        return {
            "steps": self.steps,
            "work": self._members.work,
            "tree": optional(STORED_TREE).write(self._tree),
            "members": self._p,
            "units": [units and units.coefficients for units in self._units],
            "bends": self._bends,
            "errors": [self._loss, self._fit_error, self._tree_error, *self._errors],
            "may_refine": self._may_refine,
            "best": write_field(self._best),
        }

    def set_state(self, state: dict[str, Any]) -> None:
        self.steps, self._members.work = COUNT.read(state["steps"]), NUMBER.read(state["work"])
        self._tree = optional(STORED_TREE).read(state["tree"])
        self._may_refine = bool(state["may_refine"])
        self._loss, self._fit_error, self._tree_error, *self._errors = many(NUMBER).read(
            state["errors"]
        )
        self._p = state["members"].reshape(-1, len(self._bends))
        self._bends = state["bends"].reshape(self._bends.shape)
        self._best = read_field(state["best"]).on(self.task.problem.regions)
        self._zero_u, work = self._best.with_terms([]), self._members.work
        self._members = Members(self.task.problem, self._zero_u, self.task.near)
        self._members.work, self._units = work, []
        for table in state["units"]:
            zero_u = self._members.blank_units(self._tree)
            self._units.append(
                None
                if table is None
                else replace(zero_u, coefficients=table.reshape(zero_u.coefficients.shape))
            )
