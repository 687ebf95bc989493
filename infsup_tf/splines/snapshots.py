"""Snapshots of a parametric problem: its solutions at single values of the parameters, all in the
splines of one tree. Throughout, p (k,) are scaled parameters, from −1 to 1."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from infsup_tf.common import convergence
from infsup_tf.common.arguments import Array
from infsup_tf.common.variables import with_columns
from infsup_tf.geometry.cell_tree import CellTree
from infsup_tf.networks.field import Field
from infsup_tf.networks.modes import spline_term
from infsup_tf.networks.peaks import no_peaks
from infsup_tf.numerics.norms import field_norms, rms
from infsup_tf.numerics.threads import THREADS
from infsup_tf.problem.features import Feature
from infsup_tf.problem.points import evenly
from infsup_tf.problem.problem import Problem
from infsup_tf.residuals.centring import centred
from infsup_tf.splines.adaptation import Adaptation, Attempt, Snapshot
from infsup_tf.splines.discretisation import Discretisation
from infsup_tf.splines.junctions import Junctions
from infsup_tf.splines.layout import Layout, lay_out
from infsup_tf.splines.space import SplineSpace
from infsup_tf.splines.time_adaptation import adaptation_for

_POINTS, _CORNERS_TO_EVEN = 2048, 24
_PROBES = 4, 2, 2  # values of the parameters at which the error is measured, by the order in time
_MOST_ROUNDS, _MOST_SPLINES, _PEAKS_PROBED = 8, 30_000, 3

Start = Callable[[Array], Field]  # gives the U from which a steady, nonlinear snapshot is solved


class Resolution(NamedTuple):
    """The cells that all snapshots share, and the tolerance of their time steps."""

    tree: CellTree
    step_tol: float = convergence.FIRST_STEP_TOL


class Snapshots:
    """Chooses a resolution, and solves snapshots in it. It counts its `work`.

    Attributes:
        zero_u: has the inputs and the unknowns of the whole parametric problem.
        setup: of the snapshot in the middle of the ranges.
        z: (n, columns), the points and times at which snapshots are compared.
        pulses: the features of the data that are narrow in time.
        peaks: (m, 3), those along the parameters, as in `networks.peaks`.
    """

    def __init__(
        self, problem: Problem, zero_u: Field, near: Array | None, layout: Layout | None = None
    ) -> None:
        self.problem, self.zero_u, self._near, self.work = problem, zero_u, near, 0.0
        self._count, self._layout = len(problem.parameters), layout or lay_out(problem)
        self.pulses, self.peaks = list[Feature](), no_peaks()
        self.setup = self._setup(np.zeros(self._count))
        self._space: SplineSpace | None = None
        x, variables = problem.domain.sample_interior(_POINTS, seed=0), self.setup.problem.variables
        times = np.random.default_rng(0).uniform(-1, 1, (len(x), len(variables)))
        if near is not None:  # together they count as much as all the others, at the last time
            x = np.vstack([x, np.resize(near, (max(_POINTS, len(near)), problem.dim))])
            times = np.pad(times, ((0, len(x) - len(times)), (0, 0)), constant_values=1)
        self.z = with_columns(x, variables, times)

    def _problem_at(self, p: Array) -> Problem:
        return self.problem.fixing(self.problem.parameters_at(p))

    def _setup(self, p: Array) -> Discretisation:
        problem = self._problem_at(p)
        zero_u = Field(self.zero_u.inputs.with_variables(problem.variables), self.zero_u.unknowns)
        return Discretisation(problem, zero_u, self._near, self._layout, self.pulses)

    def _adaptation(self, p: Array, step_tol: float, deadline: float = math.inf) -> Adaptation:
        return adaptation_for(self._setup(p), deadline=deadline, step_tol=step_tol)

    def _corners(self, count: int, rng: np.random.Generator) -> Array:
        return rng.choice([-1.0, 1.0], (count, self._count))

    def _at_peaks(self, p: Array) -> list[Array]:
        """Returns p moved to each of the first few peaks in turn."""
        columns = np.arange(self._count)
        return [np.where(columns == index, at, p) for index, at, _ in self.peaks[:_PEAKS_PROBED]]

    def _evened(self, tree: CellTree) -> CellTree:
        for p in self._corners(_CORNERS_TO_EVEN, np.random.default_rng(0)):
            tree = Junctions(self._problem_at(p), self._layout).evened(tree)
        return tree

    def first_tree(self, features: Sequence[Feature]) -> CellTree:
        return self._evened(self.setup.first_tree(features))

    def space(self, tree: CellTree) -> SplineSpace:
        if not self._space or self._space.tree is not tree:
            self._space = self.setup.space(tree)
        return self._space

    def _round(self, p: Array, resolution: Resolution, start: Start, deadline: float) -> Attempt:
        attempt = self._adaptation(p, resolution.step_tol, deadline)(
            resolution.tree, None, start(p)
        )
        self.work += attempt.work
        return attempt

    def finer(
        self,
        first: Resolution,
        gain: float,
        start: Start,
        rng: np.random.Generator,
        deadline: float,
    ) -> Resolution | None:
        """Refines for a random p and for one corner of the ranges after another, until the error
        at that p has fallen by about the factor `gain`. Returns None if there is no room."""
        probe, resolution, before = rng.uniform(-1, 1, self._count), first, 0.0
        probe = [*self._at_peaks(probe), probe][0]
        points = [p for corner in self._corners(_MOST_ROUNDS // 2, rng) for p in (probe, corner)]
        for p in points:
            attempt = self._round(p, resolution, start, deadline)
            before = before or attempt.error
            if p is probe and attempt.error < gain * before:
                break
            if not attempt.tree or self._size(attempt) > _MOST_SPLINES / 2:
                break
            step_tol = min(resolution.step_tol, attempt.step_tol or math.inf)
            resolution = Resolution(attempt.tree, step_tol)
        if resolution is first:
            return None
        return resolution._replace(tree=self._evened(resolution.tree))

    def _size(self, attempt: Attempt) -> int:
        """Returns about how many splines a round had, from the number of its cells."""
        leaves = len(spline_term(attempt.u).tree.leaves)
        return leaves * (1 if self._layout.is_smooth else self._layout.degree**self.problem.dim)

    def error_of(
        self, resolution: Resolution, start: Start, rng: np.random.Generator, deadline: float
    ) -> float:
        """Returns the relative error that it leaves in a few snapshots, in the worst field."""
        points = evenly(_PROBES[self.problem.time_order], self._count, rng)
        points = np.vstack([points, *self._at_peaks(points[0])])
        found = np.array([self._error_at(p, resolution, start, deadline) for p in points])
        errors, sizes = np.sqrt(np.mean(found**2, axis=0))
        return float((errors / self.norms(sizes)).max())

    def norms(self, sizes: Array) -> Array:
        """Returns what errors are relative to (F,), from the fields' root mean squares."""
        unknowns = self.zero_u.unknowns
        return unknowns.scale * field_norms(sizes[None] / unknowns.scale, not unknowns.fields)

    def _error_at(
        self, p: Array, resolution: Resolution, start: Start, deadline: float
    ) -> tuple[Array, Array]:
        """Returns each field's error and size (F,), from one further round."""
        adaptation = self._adaptation(p, resolution.step_tol, deadline)
        coarse = adaptation(resolution.tree, None, start(p))
        fine = adaptation(coarse.tree, coarse) if coarse.tree else coarse
        self.work += coarse.work + fine.work
        fields = (centred(adaptation.setup.problem, attempt.u) for attempt in (coarse, fine))
        own, better = (u.values(self.z).reshape(len(self.z), -1) for u in fields)
        units = self.zero_u.unknowns.sizes[: own.shape[1]]
        sizes, changes = (np.array(list(map(rms, v.T))) / units for v in (better, own - better))
        return np.hypot(changes, spline_term(fine.u).errors * sizes), sizes

    def solved(
        self, resolution: Resolution, points: Array, start: Start, lengths: Array | None = None
    ) -> list[Snapshot | None]:
        """Returns a snapshot at each of the points (m, k), or None where no solution is found.
        With time each chooses its own steps, unless their `lengths` are given."""
        space = self.space(resolution.tree)

        def at(p: Array) -> Snapshot | None:
            try:
                return self._snapshot(p, space, resolution, start, lengths)
            except np.linalg.LinAlgError:
                return None

        found = THREADS.map(at, points)
        self.work += sum(snapshot.work for snapshot in found if snapshot)
        return found

    def _snapshot(
        self,
        p: Array,
        space: SplineSpace,
        resolution: Resolution,
        start: Start,
        lengths: Array | None,
    ) -> Snapshot:
        adaptation = self._adaptation(p, resolution.step_tol)
        setup = adaptation.setup
        if setup.junctions.evened(space.tree) is not space.tree:
            without_any = self._layout._replace(is_smooth=True)
            setup.junctions = Junctions(setup.problem, without_any)
        return adaptation.snapshot(
            space, setup.zero_u if setup.blocks.is_linear else start(p), lengths
        )
