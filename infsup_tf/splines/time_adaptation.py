"""A round of the adaptive loop for a problem with time.

The lower degree is marched in steps that it chooses, and then in halves of those, which shows the
error in time. The higher degree takes the halved steps too, which shows the error in space.
"""

from __future__ import annotations

import math
import time

import numpy as np

from infsup_tf.common import convergence
from infsup_tf.common.arguments import Array
from infsup_tf.geometry.cell_tree import CellTree
from infsup_tf.networks.field import Field
from infsup_tf.networks.modes import Modes, Steps, steps_of, tree_of
from infsup_tf.numerics.low_rank import leading_directions
from infsup_tf.splines.adaptation import Adaptation, Attempt, with_errors
from infsup_tf.splines.comparison import Comparison, Snapshots, Times
from infsup_tf.splines.discretisation import Discretisation
from infsup_tf.splines.forcing import Forcing
from infsup_tf.splines.radau import NODES, STAGES
from infsup_tf.splines.semidiscrete import FixedSemidiscrete, Semidiscrete
from infsup_tf.splines.space import SplineSpace
from infsup_tf.splines.time_steps import MOST_NUMBERS, March, Trajectory, stage_times

_FEWEST_STEPS, _MOST_FOR_A_PULSE = 8, 1024
_EVEN_TIMES = (60, 20, 20)  # at which solutions are compared, by dimension
_YOUTH, _YOUNG_TIMES = 0.04, 8  # a share of the span, and the times in it
_MEMORY = (1, 4, 4)  # beside that of a steady solve, by dimension
_DROPPED = 0.05  # of the error, that the modes which are left out may add
_FINEST_TOL = 1e-10  # for a U from which derivatives are taken by differences
_GAINS_OF_HALVING = 1.5, 2.0**STAGES  # at least, and at most
_RETRIES, _FIRST_SECONDS = 3, 5.0  # of a first round, on finer cells; and that it may always take


def sampled_times(count: int, is_graded: bool) -> Times:
    """A diffusion's error may lie almost all in its first moments, while its layers are thinner
    than the cells. If the times are `is_graded`, some crowd there."""
    # An irrational stride meets no rhythm of the steps, or of the solution.
    youth, even = _YOUTH * is_graded, np.r_[np.arange(1, count) * 0.6180339887 % 1, 1]
    edges = _YOUTH * 4.0 ** -np.arange(_YOUNG_TIMES * is_graded + 1)
    ages = np.r_[edges[:-1] / 2, youth + (1 - youth) * even]
    shares = np.r_[-np.diff(edges), np.full(len(even), (1 - youth) / len(even))]
    return Times(2 * ages[:, None] - 1, shares)


class TimeAdaptation(Adaptation):
    """It keeps the error in time well below that in space, or below `tol`. A round raises
    `OutOfTime` after the `deadline`, which is on time.perf_counter's clock."""

    def __init__(self, setup: Discretisation, tol: float = 0.0, deadline: float = math.inf) -> None:
        super().__init__(setup)
        assert (evolution := setup.problem.evolution)
        self._tol, self._deadline, dim = tol, deadline, setup.problem.dim
        self.times = sampled_times(_EVEN_TIMES[dim - 1], evolution.order == 1)
        # A diffusion goes through many lengths of step, and the factors of each are dear.
        self._ratio = 4 if dim > 1 and evolution.order == 1 else 2
        self._forcing: Forcing | None = None

    def _equations(self, tree: CellTree, degrees_less: int = 0) -> Semidiscrete:
        form = self._form(tree, degrees_less)
        self._forcing = self._forcing or Forcing(form)
        if self._forcing.times is None or self.setup.layout.by_least_squares:
            return Semidiscrete(form)
        return FixedSemidiscrete(form, self._forcing)

    def _longest_step(self) -> float:
        """Its stages must not miss a short pulse in the data."""
        assert self._forcing
        count = _FEWEST_STEPS
        while count < _MOST_FOR_A_PULSE:
            if self._forcing.is_seen_at(stage_times(np.full(count, 2 / count))):
                break
            count *= 2
        return 2 / count

    def __call__(self, tree: CellTree, last: Attempt | None, start: Field | None = None) -> Attempt:
        """Cells that are too coarse can make a nonlinear problem blow up, so a first round that
        fails is tried again on finer ones."""
        deadline = self._deadline
        if not last:
            deadline = max(deadline, time.perf_counter() + _FIRST_SECONDS)
        for _ in range(0 if last else _RETRIES // self.setup.problem.dim):
            try:
                return self._round(tree, last, deadline)
            except np.linalg.LinAlgError:
                tree = tree.halved(tree.leaves)
        return self._round(tree, last, deadline)

    def _round(self, tree: CellTree, last: Attempt | None, deadline: float) -> Attempt:
        step_tol = (last and last.step_tol) or convergence.FIRST_STEP_TOL
        lower = self._equations(tree, 1)
        first = longest = self._longest_step()
        while last and first > 2 * self._ratio * steps_of(last.u).lengths[0]:
            first /= self._ratio
        coarse = March(lower, step_tol, deadline).adaptively(first, longest, self._ratio)
        rough = March(lower, step_tol / 10, deadline).along(coarse.lengths.repeat(2) / 2)
        in_time, lengths = _error_in_time(lower, coarse, rough), rough.lengths
        reached = min(step_tol, coarse.errors.max())
        rough_snapshots = self._snapshots(lower.space, rough)
        del coarse, rough
        higher = self._equations(tree)
        fine = March(higher, step_tol / 10, deadline).along(lengths)

        snapshots = self._snapshots(higher.space, fine)
        comparison = Comparison(self.setup, lower.space, self.times, snapshots)
        gap, in_space, finer = self._assessed(
            comparison, rough_snapshots, lower.form, higher.form, last
        )
        in_time = in_time / comparison.norms
        assert self._forcing
        errors = np.hypot(np.hypot(in_space, in_time), self._forcing.missed + 1e-13)
        u = self._field(higher, fine, _DROPPED * errors * comparison.norms)

        enough = convergence.SHARE_OF_TOL_IN_TIME * self._tol
        wanted = max(enough, convergence.SHARE_OF_SPACE_IN_TIME * in_space.max())
        change = float(np.clip(wanted / (in_time.max() or 1e-300), *convergence.STEP_TOL_CHANGES))
        step_tol = max(change * (reached if change < 1 else step_tol), convergence.LEAST_STEP_TOL)
        next_tree: CellTree | None = tree
        if in_space.max() > max(enough, 0.1 * in_time.max()):
            next_tree = finer(_MEMORY[tree.dim - 1] * (1 if higher.is_fixed else 2))
        if fine.stages.size > MOST_NUMBERS / 2:
            next_tree = None
        work = lower.form.work + higher.form.work
        step_tol = min(step_tol, convergence.FIRST_STEP_TOL)
        return Attempt(with_errors(u, errors), gap, next_tree, work, step_tol)

    def again(self, u: Field) -> Field:
        """Marches with the cells and the steps of a U that solves a like problem."""
        equations = self._equations(tree_of(u))
        run = March(equations, _FINEST_TOL, math.inf).along(steps_of(u).lengths)
        sizes = np.sqrt(run.shares @ equations.norms(run.stages) ** 2)
        return self._field(equations, run, _DROPPED * _FINEST_TOL * sizes)

    def _snapshots(self, space: SplineSpace, run: Trajectory) -> Snapshots:
        coefficients = run.at(self.times.columns[:, 0]).swapaxes(0, 1)
        return Snapshots(self.setup.scaled(space.tree), space.splines.polynomials(coefficients))

    def _field(self, equations: Semidiscrete, run: Trajectory, dropped: Array) -> Field:
        """Returns U as a few modes for each field, which leave out the L² errors `dropped` (F,).
        Short steps count for more than their length, so that their own digits are kept."""
        space, setup, terms = equations.space, self.setup, []
        in_space = np.sqrt(abs(space.mass.diagonal()) / space.volumes.sum())
        in_time = np.sqrt(run.lengths.clip(run.lengths.max() / 16).repeat(STAGES) / 2 / STAGES)
        for field, error in enumerate(dropped):
            table = in_time[:, None] * run.stages[:, :, field]
            amounts = leading_directions(table * in_space, error)
            shapes = space.splines.polynomials(table.T @ amounts / setup.zero_u.unknowns.scale)
            steps, weights = Steps(run.lengths, NODES), amounts / in_time[:, None]
            terms.append(Modes(setup.scaled(space.tree), shapes, steps, weights, setup.outputs))
        return setup.field(terms)


def _error_in_time(equations: Semidiscrete, coarse: Trajectory, halved: Trajectory) -> Array:
    """Returns the L² error (F,) of the halved steps. The two runs differ by the error of the coarse
    one, and their local errors tell how much smaller the other's is."""
    times, squares = halved.times, np.zeros(halved.stages.shape[2])
    for rows in np.array_split(np.arange(len(times)), len(times) // 64 + 1):
        changes = halved.stages[rows] - coarse.at(times[rows])
        squares += halved.shares[rows] @ equations.norms(changes) ** 2
    gain = np.linalg.norm(coarse.errors) / (np.linalg.norm(halved.errors) or 1)
    return np.sqrt(squares) / np.clip(gain, *_GAINS_OF_HALVING)


def adaptation_for(
    setup: Discretisation, tol: float = 0.0, deadline: float = math.inf
) -> Adaptation:
    return TimeAdaptation(setup, tol, deadline) if setup.problem.evolution else Adaptation(setup)
