"""Solves with local units, compares with a lower degree, and halves the worst cells."""

import math
import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from infsup_tf.arguments import Array
from infsup_tf.constraints.centring import centred
from infsup_tf.geometry.cell_tree import CellTree
from infsup_tf.local.forms import Form
from infsup_tf.local.galerkin import Galerkin, Solved
from infsup_tf.local.junctions import Junctions
from infsup_tf.local.layout import lay_out
from infsup_tf.local.rules import Cover, Points
from infsup_tf.local.slits import Slits
from infsup_tf.networks.field import Field
from infsup_tf.networks.jets import JetRequest
from infsup_tf.networks.local_units import LocalUnits
from infsup_tf.networks.perceptron import quadratic
from infsup_tf.numerics.norms import finite, rms
from infsup_tf.numerics.threads import THREADS
from infsup_tf.problem.features import Feature
from infsup_tf.problem.problem import Problem

_DEEPEST = (34, 20, 10)  # halvings, by dimension
_MOST_UNITS = (200_000, 160_000, 45_000)  # about 1 GB of factors
_MARKED_SHARE, _LEAST_MARKED, _MOST_MARKED = 0.7, 0.04, 0.25  # of the error; and of the leaves
_FEW, _MOST_REPEATS = 0.01, 2  # so few leaves lie at a singular point, and are halved again
_FEWEST_GAPS, _FEWEST_IF_SMOOTH, _MOST_GAPS = 0.4, 0.05, 2.5  # to the lower degree, in the error
_BRISK, _SLOWEST, _SPREAD = 0.25, 0.8, 0.05  # of the last gap; and the leaves that hold most of it
_LEAST_ROOM, _MOST_GROWTH = 1.15, 3.0  # of the leaves, in a round
_MOST_SECONDS = 5.0  # to judge another U
_NEAR_WEIGHT = 100  # of a leaf that holds a point which the user named
_FEW_TIES, _ERROR_OF_TIES = 0.02, 0.4  # of the boundary, as at a sharp tip; and of u's spread
_OF_A_RIDGE = 32  # its first cells are at most this much smaller: it may be long
_OF_A_FLOATING_U = 1e-8  # an inertia that only picks the free constant
_NEWTON_STEPS, _FIRST_NEWTON_STEPS = 6, 80
_CURVATURE = 5.0  # of a nonlinear term, in units of u's size
_FIRST_INERTIA, _LONGEST_STEP = 1.0, 0.3  # once Newton's steps fail; of u's size


class Attempt(NamedTuple):
    """Attributes:
    u: the solution, whose units hold its error estimate.
    gap: the relative difference from the lower degree.
    tree: for the next round; None if there is no room for one.
    """

    u: Field
    gap: float
    tree: CellTree | None
    work: float

    @property
    def error(self) -> float:
        return self.u.split(LocalUnits)[0][0].error


class Adaptation:
    """`blank` has U's inputs and unknowns. The error counts at each of the points `near` too."""

    def __init__(self, problem: Problem, blank: Field, near: Array | None = None) -> None:
        self._near = np.zeros((0, problem.dim)) if near is None else near
        self._problem, self.layout = problem, lay_out(problem)
        poles = None if self.layout.is_weak else blank.unknowns.poles
        self.blank = Field(blank.inputs, blank.unknowns._replace(poles=poles))
        self._cover, self._work = Cover(problem, self.layout), 0.0
        self._slits, self._reach = Slits(problem.domain), self.layout.degree**self.layout.is_smooth
        self._junctions = Junctions(problem, self.layout)
        self._most_units = _MOST_UNITS[0 if self.layout.iterates else problem.dim - 1]
        self._pieces = Form(problem, self.layout, self.blank).edge_pieces()

    def first_tree(self, features: Sequence[Feature]) -> CellTree:
        """With cells as small as each feature, around it."""
        tree = CellTree.between(self.layout.lines)
        x = np.reshape([feature.point for feature in features], (-1, tree.dim))
        ridge = min(np.diff(line).min() for line in tree.lines) / _OF_A_RIDGE
        widths = np.array([f.width if f.is_alone else max(8 * f.width, ridge) for f in features])
        while len(x):
            cells, _, sizes = tree.locate(x)
            is_coarse = (sizes.max(axis=1) > widths) & (tree.levels[cells] < _DEEPEST[tree.dim - 1])
            x, widths = x[is_coarse], widths[is_coarse]
            tree = tree.halved_around(np.unique(cells[is_coarse]), self.layout.is_periodic)
        while len(cells := self._slits.bridged(tree, self._reach)[0]):
            finer = self._halved(tree, cells[tree.levels[cells] < _DEEPEST[tree.dim - 1]])
            each = 1 if self.layout.is_smooth else self.layout.degree**tree.dim
            if not len(tree.leaves) < len(finer.leaves) < self._most_units / 2 / each:
                break
            tree = finer
        return self._junctions.evened(tree)

    def __call__(self, tree: CellTree, last: Attempt | None, start: Field | None = None) -> Attempt:
        """A nonlinear equation goes on from the `last` round, or else from `start`. Raises
        numpy.linalg.LinAlgError if no solution is found."""
        problem, degree, self._work = self._problem, self.layout.degree, 0.0
        lower, higher = (
            Galerkin(problem, self.layout, self._cover, tree, p, self._pieces)
            for p in (degree - 1, degree)
        )
        x, weights, cells, _ = points = lower.points
        steps = _NEWTON_STEPS if last else _FIRST_NEWTON_STEPS
        rough, below, left = self._newton(
            lower, tree, last.u if last else start or self.blank, points, steps, last
        )
        u, above, left = self._newton(higher, tree, rough, points, _NEWTON_STEPS, last)
        ours, theirs = (_jets(field, x, "gradient") for field in (u, rough))
        values = ours[0] + u.unknowns.offset
        if poles := u.unknowns.poles:
            values += poles.jet(x, JetRequest("value", tree.dim))[0]
        mean = partial(np.average, weights=weights) if problem.is_floating else lambda _: 0.0
        size = rms(values - mean(values), weights) or u.unknowns.scale

        def distance(other: Field, values: Array) -> float:
            shift, own = mean(ours[0] - values), u.values(self._near)
            at_points = finite(
                (own - other.values(self._near) - shift) / np.maximum(abs(own), size)
            )
            return abs(at_points).max(initial=rms(ours[0] - values - shift, weights) / size)

        gap, change = (
            distance(rough, theirs[0]),
            distance(last.u, _jets(last.u, x, "value")[0]) if last else 0.0,
        )
        widths = tree.boxes[1]
        energies = np.bincount(
            cells, weights * (((ours - theirs)[1:] / size) ** 2).sum(axis=0), len(widths)
        )
        # A source that the two rules integrate differently is not resolved.
        missed = (above.sources - below.sources) / above.sizes / size
        energies += missed**2 * widths.min(axis=1) ** 2 / widths.prod(axis=1)
        energies[tree.locate(self._near).cells] *= _NEAR_WEIGHT
        ties, tied = self._slits.bridged(tree, self._reach)
        tied *= tied > _FEW_TIES
        energies[ties] += tied * energies.sum() / max(len(ties), 1) / _FEW_TIES
        count = higher.splines.weights.shape[1]
        finer = self._refined(
            tree, [energies * above.sizes, energies * widths.max(axis=1) ** 2], count
        )
        sums = np.cumsum(np.sort(energies)[::-1])
        is_spread = np.searchsorted(sums, _MARKED_SHARE * sums[-1]) > _SPREAD * len(
            np.unique(cells)
        )
        error = max(_extrapolated(gap, change, last, bool(is_spread)), left / size, 1e-15)
        error = max(
            error,
            _ERROR_OF_TIES
            * tied
            * rms(values - np.average(values, weights=weights), weights)
            / size,
        )
        (units,), others = u.split(LocalUnits)
        return Attempt(u.with_terms([replace(units, error=error), *others]), gap, finer, self._work)

    def _step(
        self, system: Galerkin, tree: CellTree, u: Field, inertia: float
    ) -> tuple[Field, Solved]:
        solved = system.solve(Form(self._problem, self.layout, u, inertia), self._junctions)
        self._work += solved.work
        inputs, unknowns = self.blank.inputs, self.blank.unknowns
        lines = tuple(
            (line - m) / inputs.length for line, m in zip(tree.lines, inputs.middle, strict=True)
        )
        count, weights = system.splines.weights.shape[1], solved.polynomials / unknowns.scale
        units = LocalUnits(CellTree(lines, tree.first_child), weights, unknowns.outputs, count)
        return self.blank.plus(units, quadratic(tree.dim, unknowns.outputs)), solved

    def _newton(
        self,
        system: Galerkin,
        tree: CellTree,
        u: Field,
        points: Points,
        steps: int,
        last: Attempt | None,
    ) -> tuple[Field, Solved, float]:
        """The solution, and how far it may still be from that of these units. Steps that do not
        shrink are taken again in pseudo-time, which speeds up as u settles."""
        if self._problem.is_linear:
            return *self._step(
                system, tree, self.blank, _OF_A_FLOATING_U * self._problem.is_floating
            ), 0.0
        x, weights = (
            points.x[:: len(points.x) // 4096 + 1],
            points.weights[:: len(points.x) // 4096 + 1],
        )
        start, found, inertia, before, has_failed = u, None, 0.0, math.inf, False
        values, enough = u.values(x), 0.03 * min(last.gap, 0.01) if last else 1e-6
        for _ in range(steps):
            try:
                trial, solved = self._step(system, tree, u, inertia)
                change = rms((reached := trial.values(x)) - values, weights)
            except np.linalg.LinAlgError:
                change = math.inf
            size = max(rms(values - values.mean(), weights), u.unknowns.scale)
            if not change < (_LONGEST_STEP * size if inertia else before):
                if not has_failed:  # Newton's steps so far may have led astray
                    u, values, has_failed = start, start.values(x), True
                inertia, before = max(4 * inertia, _FIRST_INERTIA), math.inf
                continue
            # Newton's next step is about the square of this one.
            left = change * min(_CURVATURE * abs(reached - values).max() / size, 1)
            u, values, found = (
                trial,
                reached,
                (trial, solved, change * (1 + inertia) if inertia else left),
            )
            if not inertia and left < enough * rms(values, weights):
                break
            inertia, before = (
                (inertia / 2 if inertia > 1e-2 else 0.0),
                math.inf if inertia else change,
            )
        if found is None:
            raise np.linalg.LinAlgError("No step of Newton's method was of use.")
        return found

    def _refined(self, tree: CellTree, indicators: Sequence[Array], count: int) -> CellTree | None:
        """Each indicator marks the leaves that hold most of its sum: the energy finds what spoils u
        from afar, and the other what is wrong on the spot."""
        deepest, leaves = _DEEPEST[tree.dim - 1], tree.leaves[self._cover.alive(tree)[tree.leaves]]
        room = self._most_units / count
        if room < _LEAST_ROOM:
            return None
        open_ones = leaves[tree.levels[leaves] < deepest]
        ranked = [open_ones[np.argsort(-indicator[open_ones])] for indicator in indicators]
        sums = [
            np.cumsum(indicator[own]) for indicator, own in zip(indicators, ranked, strict=True)
        ]
        needed = [
            int(np.searchsorted(own, _MARKED_SHARE * own[-1])) + 1 for own in sums if len(own)
        ]
        for thrift in 0.5 ** np.arange(6) if needed else ():
            counts = np.ceil(
                thrift * np.clip(needed, _LEAST_MARKED * len(leaves), _MOST_MARKED * len(leaves))
            )
            finer = self._halved(
                tree, np.concatenate([r[: int(n)] for r, n in zip(ranked, counts, strict=True)])
            )
            few = [
                r[:n]
                for r, n in zip(ranked, needed, strict=True)
                if n <= max(_FEW * len(leaves), 4)
            ]
            cells = np.unique(np.concatenate([leaves[:0], *few]))
            for _ in range(_MOST_REPEATS if tree.dim < 3 else 0):
                cells = (finer.first_child[cells, None] + np.arange(2**tree.dim)).ravel()
                cells = cells[finer.levels[cells] < deepest]
                finer = self._halved(finer, cells)
            finer = self._junctions.evened(finer)
            growth = len(finer.leaves) / len(tree.leaves)
            if growth <= room and (growth <= _MOST_GROWTH or thrift < 0.05):
                return finer
        return None

    def _halved(self, tree: CellTree, cells: Array) -> CellTree:
        if self.layout.is_smooth:  # a spline spans several cells
            return tree.halved_around(np.unique(cells), self.layout.is_periodic)
        return tree.halved(cells[tree.first_child[cells] < 0])


def _extrapolated(gap: float, change: float, last: Attempt | None, is_spread: bool) -> float:
    """The error, as what is left of a series of changes that falls as the gaps do. A degree gains
    little at a singular point, and much where the gap is spread out and falls fast."""
    if not last:
        return gap
    rate = min(gap / (last.gap or 1), _SLOWEST)
    least = gap * (_FEWEST_IF_SMOOTH if is_spread and rate < _BRISK else _FEWEST_GAPS)
    return max(least, min(change * rate / (1 - rate), _MOST_GAPS * gap))


def error_against_units(problem: Problem, u: Field, seconds: float) -> float:
    """The relative L² error of any U, from a solution that is known to be closer."""
    adaptation, deadline = Adaptation(problem, u), time.perf_counter() + min(seconds, _MOST_SECONDS)
    x, tree, last = problem.domain.sample_interior(4096, seed=0), adaptation.first_tree([]), None
    while True:
        last = adaptation(tree, last)
        reference = centred(problem, last.u).values(x)
        distance = rms(u.values(x) - reference) / (rms(reference) or u.unknowns.scale)
        if last.error < distance / 3 or not last.tree or time.perf_counter() > deadline:
            return math.hypot(distance, last.error)
        tree = last.tree


def _jets(u: Field, x: Array, kind: str) -> Array:
    """(channels, n), of u's units alone, in the user's units."""
    request, units = JetRequest(kind, u.dim), u.split(LocalUnits)[0][0]
    chunks = np.array_split(u.inputs.scaled(x), len(x) // 4096 + 1)
    jets = THREADS.map(lambda y: units.own_jet(y, request), chunks)
    return np.hstack(jets) * u.jet_scales(request)[:, None]
