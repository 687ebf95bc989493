"""A round of local units in space, stepped through time, for an operator that does not change."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.common.variables import TIME
from infsup_tf.geometry.cell_tree import CellTree
from infsup_tf.geometry.space import Space
from infsup_tf.networks.field import Field
from infsup_tf.networks.jets import JetRequest
from infsup_tf.networks.modes import Modes, Steps, tree_of
from infsup_tf.networks.splines import SplineTerm
from infsup_tf.numerics.norms import rms
from infsup_tf.problem.data import named_arguments
from infsup_tf.problem.features import Feature
from infsup_tf.problem.problem import Problem
from infsup_tf.residuals.family_points import wanted_points
from infsup_tf.splines.adaptation import Attempt, extrapolated
from infsup_tf.splines.forcing import Forcing
from infsup_tf.splines.forms import Form
from infsup_tf.splines.galerkin import Galerkin
from infsup_tf.splines.iteration import scaled_tree
from infsup_tf.splines.junctions import Junctions
from infsup_tf.splines.layout import lay_out, suits_local_units
from infsup_tf.splines.refinement import Refinement
from infsup_tf.splines.rules import Cover
from infsup_tf.splines.stepping import NODES, STAGES, stage_times, step_lengths, stepped

_FIRST_STEPS, _MOST_NUMBERS = (16, 32), 4e7  # by the equation's order; and in all the stages
_JUDGED_TIMES, _JUDGED_POINTS = 20, 2048
_YOUTH, _YOUNG_TIMES = 0.04, 8  # a share of the span, and the times in it
_DEARER = (1, 4, 4)  # than a plain solve, in memory, by dimension
_DROPPED = 0.05  # of the gap, that the modes which are left out may add
_FEWEST_GAPS = 0.3
_FINEST_GAP = 1e-9  # for a U from which derivatives are taken by differences
_GAIN_OF_HALVING, _MOST_STEPS = 24, 2048  # the first is 64 for short steps and smooth data


def suits_stepping(problem: Problem) -> bool:
    is_linear = problem.evolution and problem.is_linear and not problem.parameters
    if not (is_linear and suits_local_units(problem)) or isinstance(problem.domain, Space):
        return False
    data = [problem.equation.data[name] for name in "abc"]
    data += [datum for c in problem.boundary for datum in (c.alpha, c.beta)]
    return not any(TIME in named_arguments(datum) for datum in data)


def _judged_times(is_graded: bool) -> list[tuple[float, float]]:
    """Scaled times and their shares of the span, with the end last. A diffusion's error may lie
    almost all in its first moments, while its layers are thinner than the cells."""
    # An irrational stride meets no rhythm of the steps, or of the solution.
    youth, even = _YOUTH * is_graded, np.r_[np.arange(1, _JUDGED_TIMES) * 0.6180339887 % 1, 1]
    edges = _YOUTH * 4.0 ** -np.arange(_YOUNG_TIMES * is_graded + 1)
    ages = np.r_[edges[:-1] / 2, youth + (1 - youth) * even]
    shares = np.r_[-np.diff(edges), np.full(len(even), (1 - youth) / len(even))]
    return list(zip(2 * ages - 1, shares, strict=True))


def _count_of_steps(modes: Any) -> int:
    return round(2 / modes.polynomials.lengths[-1])


class Run(NamedTuple):
    """The units' weights (steps·stages, units) in u's own units, and how much each unit counts."""

    system: Galerkin
    lengths: Array
    weights: Array
    masses: Array
    sizes: Array

    def at(self, time: float) -> Array:
        """The polynomials in the leaves."""
        step, shares = Steps(self.lengths, NODES).shares(np.array([time]))
        rows = self.weights.reshape(len(self.lengths), STAGES, -1)[step[0]]
        return self.system.splines.polynomials(shares[0] @ rows)


class Evolving:
    """As `Adaptation`. `zero_u` has the time among its inputs."""

    def __init__(self, problem: Problem, zero_u: Field, near: Array | None = None) -> None:
        assert problem.evolution
        self._problem, self._evolution, self.zero_u = problem, problem.evolution, zero_u
        self._near = np.zeros((0, problem.dim)) if near is None else near
        layout = lay_out(problem)
        self._layout = layout = layout._replace(is_weak=layout.is_weak or bool(problem.sources))
        self._cover, self._junctions = Cover(problem, layout), Junctions(problem, layout)
        self._refinement = Refinement(problem, layout, self._junctions)
        self._forcing = Forcing(problem)
        self._amounts = cache(
            lambda count: self._forcing.amounts(stage_times(self._lengths(count)))
        )
        self._work = 0.0

    def first_tree(self, features: Sequence[Feature]) -> CellTree:
        return self._refinement.first_tree(features)

    def _lengths(self, count: int) -> Array:
        return step_lengths(count, self._evolution.order == 1)

    def _runner(self, tree: CellTree, degree: int) -> Callable[[int], Run]:
        """From a count of steps."""
        problem, evolution, time = self._problem, self._evolution, self._evolution.time
        zero_u = self.zero_u.snapshot(problem.usual)
        members = (problem.snapshot({TIME: time.unscaled(t)}) for t in self._forcing.times)
        forms = [Form(member, self._layout, zero_u) for member in members]
        system = Galerkin(problem, self._layout, self._cover, tree, degree, forms[0].edge_pieces())
        stiffness, load, sizes, _, work = system.system(forms[0], self._junctions)
        loads = np.array([load, *(system.system(f, self._junctions).load for f in forms[1:])])
        mass, start = system.moments(
            forms[0], lambda x: evolution.start(x) - zero_u.unknowns.offset
        )
        starts, factor = [start], abs(time.rate) ** evolution.order
        if evolution.order == 2:
            starts.append(
                system.moments(forms[0], partial(evolution.start, order=1))[1] / time.rate
            )
        self._work += work * (len(forms) + evolution.order)

        def run(count: int) -> Run:
            lengths = self._lengths(count)
            weights, work = stepped(
                mass, stiffness / factor, starts, loads / factor, self._amounts(count)[0], lengths
            )
            self._work += work
            return Run(system, lengths, weights, abs(mass.diagonal()), sizes)

        return run

    def __call__(self, tree: CellTree, last: Attempt | None, start: Field | None = None) -> Attempt:
        """Raises numpy.linalg.LinAlgError if no solution is found."""
        self._work, count = 0.0, _FIRST_STEPS[self._evolution.order - 1]
        if last:
            count = _count_of_steps(last.measured)
        while count < _MOST_STEPS and not self._forcing.is_seen_at(
            stage_times(self._lengths(count // 2))
        ):
            count *= 2
        lower, count, in_time = self._resolved(tree, count, 0.02 * last.gap if last else 1e-4)
        higher = self._runner(tree, self._layout.degree)(count)
        gap, energies = self._gaps(higher, lower)
        if not math.isfinite(gap):
            raise np.linalg.LinAlgError("The solution is not finite.")
        modes, error = self._modes(higher, gap), gap
        if last:
            z = wanted_points(self._problem, _JUDGED_POINTS, 0)
            values = self.zero_u.plus(modes).values(z)
            error = extrapolated(
                gap, rms(values - last.u.values(z)) / (rms(values) or 1), last.gap, _FEWEST_GAPS
            )
        error = math.hypot(
            error, in_time, self._amounts(count)[1], self._refinement.ties(tree)[1], 1e-13
        )
        leaves, units = tree.leaves[self._cover.alive(tree)[tree.leaves]], higher.weights.shape[1]
        indicators = energies * higher.sizes, energies * tree.boxes[1].max(axis=1) ** 2
        finer = self._refinement.next_tree(tree, leaves, indicators, _DEARER[tree.dim - 1] * units)
        finer = finer if higher.weights.size < _MOST_NUMBERS / 2 else None
        return Attempt(self.zero_u.plus(replace(modes, error=error)), gap, finer, self._work)

    def again(self, u: Field) -> Field:
        """With the cells and the steps of a U that solves a like problem."""
        run = self._runner(tree_of(u), self._layout.degree)(_count_of_steps(u.terms[0]))
        return self.zero_u.plus(self._modes(run, _FINEST_GAP))

    def _resolved(self, tree: CellTree, count: int, wanted: float) -> tuple[Run, int, float]:
        """The lower degree's run, its count of steps, and the error that those leave. Steps are
        cheaper than cells, so they are kept well ahead."""
        runner = self._runner(tree, self._layout.degree - 1)
        run = runner(count // 2)
        before = self._gaps(run, runner(count // 4))[0]
        while True:
            gap = self._gaps(finer := runner(count), run)[0]
            error = gap / float(np.clip(before / (gap or 1), 2, _GAIN_OF_HALVING))
            if self._forcing.jumps:  # shorter steps then gain little, and erratically
                error = max(gap, before / 4)
            if not error > wanted or 4 * finer.weights.size > _MOST_NUMBERS or count >= _MOST_STEPS:
                return finer, count, error
            run, before, count = finer, gap, 2 * count

    def _gaps(self, run: Run, other: Run) -> tuple[float, Array]:
        """The relative distance, and in each cell the integral of the difference's squared
        slope."""
        tree, (x, weights, cells, _) = run.system.tree, other.system.points
        x, inside = np.vstack([x, self._near]), slice(len(x))
        sides = [
            SplineTerm(tree, own.at(1.0), 1, 0).products(x, JetRequest("gradient", tree.dim))
            for own in (run, other)
        ]
        sums, energies = np.zeros(2), np.zeros(len(tree.first_child))
        for time, share in _judged_times(self._evolution.order == 1):
            own, rough = (
                np.einsum("nck,nk->cn", table, r.at(time)[rows])
                for (rows, table), r in zip(sides, (run, other), strict=True)
            )
            values, differences = own[0] + self.zero_u.unknowns.offset, own - rough
            sums += [
                share * np.average(a[inside] ** 2, weights=weights)
                for a in (differences[0], values)
            ]
            energies += share * np.bincount(
                cells, weights * (differences[1:, inside] ** 2).sum(axis=0), len(energies)
            )
        gap, size = np.sqrt(sums)
        at_points = abs(differences[0] / np.maximum(abs(values), size or 1))[inside.stop :]
        return float(at_points.max(initial=gap / (size or 1))), energies

    def _modes(self, run: Run, gap: float) -> Modes:
        """The leading shapes of all the stages, each of which counts by its own variation too."""
        roots, weights = np.sqrt(run.masses), run.weights / self.zero_u.unknowns.scale
        shares = np.sqrt(run.lengths.clip(run.lengths[-1] / 16).repeat(STAGES))
        table, rng, rank = shares[:, None] * weights * roots, np.random.default_rng(0), 48
        wanted = max(_DROPPED * gap, 1e-13) * np.linalg.norm(table)
        while True:
            basis = np.linalg.qr(
                table @ rng.normal(size=(table.shape[1], min(rank, *table.shape)))
            )[0]
            reduced = basis.T @ table
            if rank >= min(table.shape) or np.linalg.norm(table - basis @ reduced) <= wanted:
                break
            rank *= 2
        turns, strengths, _ = np.linalg.svd(reduced, full_matrices=False)
        kept = max((np.sqrt(np.cumsum(strengths[::-1] ** 2)) > wanted).sum(), 1)
        amounts = basis @ turns[:, :kept]
        shapes = np.stack(
            [run.system.splines.polynomials(row) for row in (amounts.T * shares) @ weights], axis=2
        )
        tree = scaled_tree(run.system.tree, self.zero_u.inputs)
        return Modes(
            tree,
            shapes,
            Steps(run.lengths, NODES),
            amounts / shares[:, None],
            self.zero_u.unknowns.outputs,
        )
