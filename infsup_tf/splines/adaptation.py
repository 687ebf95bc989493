"""A round: solves with two degrees of local units, and reads the error from their difference."""

import math
import time
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander

from infsup_tf.common.arguments import Array
from infsup_tf.geometry.cell_tree import CellTree
from infsup_tf.networks.field import Field
from infsup_tf.networks.jets import JetRequest
from infsup_tf.networks.modes import Modes, tree_of
from infsup_tf.networks.splines import SplineFields, SplineTerm
from infsup_tf.numerics.norms import finite, rms
from infsup_tf.numerics.threads import THREADS
from infsup_tf.problem.features import Feature
from infsup_tf.problem.problem import Problem
from infsup_tf.residuals.centring import centred
from infsup_tf.splines.forms import Form
from infsup_tf.splines.galerkin import Galerkin, factored
from infsup_tf.splines.iteration import Iteration
from infsup_tf.splines.junctions import Junctions
from infsup_tf.splines.layout import Layout, lay_out
from infsup_tf.splines.refinement import Refinement
from infsup_tf.splines.rules import Cover, Points

# The error in gaps to the lower degree: at least, if u is smooth and if it is not; and at most.
_FEWEST_GAPS, _GAPS_PER_DECAY, _MOST_GAPS = (0.05, 0.4), 2, 2.5
_SLOWEST = 0.8  # of the last round's gap
_NEAR_WEIGHT = 100  # of a leaf that holds a point which the user named
_FEW_TIES = 0.02  # of the boundary, as at a sharp tip
_NEWTON_STEPS, _FIRST_NEWTON_STEPS = 6, 80
_NEWTON_SHARE, _FIRST_NEWTON_TOL = 0.03, 1e-6  # of the last gap, that Newton's method may leave
_MOST_SECONDS = 5.0  # to judge another U


class Attempt(NamedTuple):
    """What a round gave.

    Attributes:
        u: the solution, whose units hold its error estimate.
        gap: the relative difference from the lower degree.
        tree: for the next round; None if there is no room for one.
    """

    u: Field
    gap: float
    tree: CellTree | None
    work: float

    @property
    def measured(self) -> Any:
        """The term that has the tree and the error."""
        return next(
            term for term in self.u.terms if isinstance(term, SplineTerm | Modes | SplineFields)
        )

    @property
    def error(self) -> float:
        return self.measured.error


class Adaptation:
    """`zero_u` has U's inputs and unknowns. The error counts at each of the points `near` too."""

    def __init__(
        self,
        problem: Problem,
        zero_u: Field,
        near: Array | None = None,
        layout: Layout | None = None,
    ) -> None:
        self._near = np.zeros((0, problem.dim)) if near is None else near
        self._problem, self.layout = problem, (layout := layout or lay_out(problem))
        poles = None if layout.is_weak else zero_u.unknowns.poles
        self.zero_u = Field(zero_u.inputs, zero_u.unknowns._replace(poles=poles))
        self._cover, self._junctions = Cover(problem, layout), Junctions(problem, layout)
        self._refinement = Refinement(problem, layout, self._junctions)
        self._pieces = Form(problem, layout, self.zero_u).edge_pieces()

    def first_tree(self, features: Sequence[Feature]) -> CellTree:
        return self._refinement.first_tree(features)

    def _system_of(self, u: Field) -> Galerkin:
        tree, degree = tree_of(u), self.layout.degree
        return Galerkin(self._problem, self.layout, self._cover, tree, degree, self._pieces)

    def again(self, u: Field) -> Field:
        """One Newton step from a U that solves a like problem, in its units."""
        settle = Iteration(self._problem, self.layout, self.zero_u, self._junctions)
        return settle(self._system_of(u), u, 1, math.inf).u

    def adjoint(self, u: Field, x: Array, loads: Array) -> Field:
        """The solution of the transposed system near U, for those loads at the points x."""
        system = self._system_of(u)
        matrix = system.system(Form(self._problem, self.layout, u), self._junctions).matrix
        units = factored(matrix.T)[0](system.load_at(x, loads))
        own = replace(u.split(SplineTerm)[0][0], coefficients=system.splines.polynomials(units))
        return u.unscaled([own])

    def __call__(self, tree: CellTree, last: Attempt | None, start: Field | None = None) -> Attempt:
        """`tree` has grown from that of the `last` round. A nonlinear equation goes on from that,
        or else from `start`. Raises numpy.linalg.LinAlgError if no solution is found."""
        problem, layout = self._problem, self.layout
        lower, higher = (
            Galerkin(problem, layout, self._cover, tree, degree, self._pieces)
            for degree in (layout.degree - 1, layout.degree)
        )
        settle = Iteration(problem, layout, self.zero_u, self._junctions)
        tol = _NEWTON_SHARE * min(last.gap, 0.01) if last else _FIRST_NEWTON_TOL
        start = last.u if last else start or self.zero_u
        rough = settle(lower, start, _NEWTON_STEPS if last else _FIRST_NEWTON_STEPS, tol)
        u, solved, left = settle(higher, rough.u, _NEWTON_STEPS, tol)

        measure = _Measure(u, lower.points, self._near, problem.has_free_constant)
        gap, energies = measure.against(rough.u, len(tree.first_child))
        widths, (ties, tied) = tree.boxes[1], self._refinement.ties(tree)
        # A source that the two rules integrate differently is not resolved.
        missed = (solved.sources - rough.solved.sources) / solved.sizes / measure.size
        energies += missed**2 * widths.min(axis=1) ** 2 / widths.prod(axis=1)
        energies[tree.locate(self._near).cells] *= _NEAR_WEIGHT
        tied *= tied > _FEW_TIES
        energies[ties] += tied / _FEW_TIES * energies.sum() / max(len(ties), 1)

        (units,), others = u.split(SplineTerm)
        leaves, error = tree.leaves[self._cover.alive(tree)[tree.leaves]], gap
        if last:
            is_noisy = layout.is_weak and not layout.is_aligned  # by the cut cells' quadrature
            gain = np.clip(is_noisy + _GAPS_PER_DECAY * _decay(units, energies), *_FEWEST_GAPS)
            error = extrapolated(gap, measure.distance(last.u), last.gap, gain)
        floor = max(left, tied * measure.spread) / measure.size
        u = u.with_terms([replace(units, error=float(max(error, floor, 1e-15))), *others])
        # The first finds what spoils u from afar, and the second what is wrong on the spot.
        indicators = energies * solved.sizes, energies * widths.max(axis=1) ** 2
        finer = self._refinement.next_tree(tree, leaves, indicators, units.count)
        return Attempt(u, gap, finer, settle.work)


class _Measure:
    """Compares other sums of units with u, relative to its `size`."""

    def __init__(self, u: Field, points: Points, near: Array, has_free_constant: bool) -> None:
        self._u, self._points, self._near, self._is_floating = u, points, near, has_free_constant
        self._jet = self._jet_of(u, "gradient")
        values = self._jet[0] + u.unknowns.offset
        if poles := u.unknowns.poles:
            values += poles.jet(points.x, JetRequest("value", u.dim))[0]
        self.spread = rms(values - np.average(values, weights=points.weights), points.weights)
        self.size = (
            self.spread if has_free_constant else rms(values, points.weights)
        ) or u.unknowns.scale

    def _jet_of(self, u: Field, kind: str) -> Array:
        """(channels, n), of its units alone, in the user's units."""
        request, units, x = JetRequest(kind, u.dim), u.split(SplineTerm)[0][0], self._points.x
        chunks = np.array_split(u.inputs.scaled(x), len(x) // 4096 + 1)
        jets = THREADS.map(lambda y: units.own_jet(y, request), chunks)
        return np.hstack(jets) * u.jet_scales(request)[:, None]

    def distance(self, other: Field, differences: Array | None = None) -> float:
        if differences is None:
            differences = self._jet[0] - self._jet_of(other, "value")[0]
        weights, own = self._points.weights, self._u.values(self._near)
        shift = np.average(differences, weights=weights) * self._is_floating
        at_points = (own - other.values(self._near) - shift) / np.maximum(abs(own), self.size)
        return float(
            abs(finite(at_points)).max(initial=rms(differences - shift, weights) / self.size)
        )

    def against(self, other: Field, cells: int) -> tuple[float, Array]:
        """The distance, and in each cell the integral of the difference's squared slope."""
        differences = self._jet - self._jet_of(other, "gradient")
        (_, weights, own, _) = self._points
        squares = ((differences[1:] / self.size) ** 2).sum(axis=0)
        return self.distance(other, differences[0]), np.bincount(own, weights * squares, cells)


def extrapolated(
    gap: float, change: float, last_gap: float, gain: float, most: float = _MOST_GAPS
) -> float:
    """The error, as what is left of a series of changes that falls as the gaps do. It is at least
    `gain` gaps, and at `most` that many."""
    rate = min(gap / (last_gap or 1), _SLOWEST)
    return max(gain * gap, min(change * rate / (1 - rate), most * gap))


def _decay(units: SplineTerm, energies: Array) -> float:
    """Of u's Legendre coefficients, from the last degree but one to the last, where the gap is. It
    is small only where u is smooth and resolved."""
    dim, size = units.tree.dim, units.degree + 1
    t = np.linspace(0, 1, size)
    along = np.linalg.solve(legvander(2 * t - 1, size - 1), np.vander(t, increasing=True))
    squares = (units.coefficients @ reduce(np.kron, [along] * dim).T) ** 2
    degrees = np.indices([size] * dim).reshape(dim, -1).max(axis=0)
    last, before = (squares[:, degrees == size - k].sum(axis=1) for k in (1, 2))
    return rms(np.sqrt(last / (last + before + 1e-300)), energies[units.tree.leaves] + 1e-300)


def error_against_units(problem: Problem, u: Field, seconds: float) -> float:
    """The relative L² error of any U, from a solution that is known to be closer."""
    adaptation, deadline = Adaptation(problem, u), time.perf_counter() + min(seconds, _MOST_SECONDS)
    x, tree, last = problem.domain.sample_interior(4096, seed=0), adaptation.first_tree([]), None
    while True:
        try:
            last = adaptation(tree, last)
        except np.linalg.LinAlgError:
            return math.inf
        reference = centred(problem, last.u).values(x)
        distance = rms(u.values(x) - reference) / (rms(reference) or u.unknowns.scale)
        if last.error < distance / 3 or not last.tree or time.perf_counter() > deadline:
            return math.hypot(distance, last.error)
        tree = last.tree
