"""The adaptive loop: solve with two degrees, estimate the error from their difference, mark the
cells where it arises, and halve them (Dörfler, SIAM J. Numer. Anal. 33, 1996)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.geometry.cell_tree import CellTree
from infsup_tf.networks.field import Field
from infsup_tf.networks.modes import Steps, spline_term, tree_of
from infsup_tf.numerics.low_rank import LowRank
from infsup_tf.numerics.norms import rms
from infsup_tf.numerics.sparse_systems import factored
from infsup_tf.splines.comparison import AtTimes, Comparison, Times
from infsup_tf.splines.coupled_galerkin import CoupledGalerkin
from infsup_tf.splines.discretisation import Discretisation
from infsup_tf.splines.forms import Form
from infsup_tf.splines.galerkin import Galerkin
from infsup_tf.splines.least_squares import LeastSquares
from infsup_tf.splines.radau import NODES
from infsup_tf.splines.refinement import Refiner
from infsup_tf.splines.space import SplineSpace

_SLOWEST = 0.8  # of the last round's gap
_OF_A_SLOW_GAP = 0.4
_NEAR_WEIGHT = 100  # of a leaf that holds a point which the user named
_FEW_TIES = 0.02  # of the boundary, as at a sharp tip
_NEWTON_STEPS, _FIRST_NEWTON_STEPS = 6, 80
_NEWTON_SHARE, _FIRST_NEWTON_TOL = 0.02, 1e-6  # of the last gap, that Newton's method may leave
_MEMORY_OF_A_FIELD = 0.8  # in a system, beside that of a single equation
_SNAPSHOT_TOL, _UNSOLVED = 1e-9, 1e-4  # that Newton's method aims at; and may leave at most


class Attempt(NamedTuple):
    """What a round gave.

    Attributes:
        u: the solution, whose splines hold its error estimate.
        gap: the relative difference from the lower degree.
        tree: for the next round; None if there is no room for one.
        step_tol: with time, the tolerance of the next round's steps.
        refiner: gives a smaller tree in place of `tree`. It is not stored.
    """

    u: Field
    gap: float
    tree: CellTree | None
    work: float
    step_tol: float = 0.0
    refiner: Refiner | None = None

    @property
    def error(self) -> float:
        return spline_term(self.u).error


class Snapshot(NamedTuple):
    """A solution in a given space, and with no error estimate.

    Attributes:
        fields: for each, its coefficients (T, N) at the stages of the time steps. A steady problem
            has one row. The amplitudes are orthonormal over the time.
        lengths: of those steps.
        constants: (K,), any numbers that belong to it, such as eigenvalues.
    """

    fields: list[LowRank]
    lengths: Array = np.zeros(0)
    constants: Array = np.zeros(0)
    work: float = 0.0

    @classmethod
    def steady(cls, coefficients: Array, work: float) -> Snapshot:
        """Returns the snapshot of a steady problem, from its splines' coefficients (N, F)."""
        return cls([LowRank(np.ones((1, 1)), own[:, None]) for own in coefficients.T], work=work)

    @property
    def size(self) -> int:
        return sum(own.amplitudes.size + own.shapes.size for own in self.fields)

    def amplitudes(self, field: int, times: Array) -> Array:
        """Returns those (n, r) at scaled times (n, 1); or (1, 1) if it is steady."""
        own = self.fields[field].amplitudes
        return Steps(self.lengths, NODES).mixed(times, own) if len(self.lengths) else own

    def values(self, field: int, at_points: Any, times: Array) -> Array:
        """Returns (n,), from a `SplineSpace.evaluation_matrix` and a time for each point."""
        return (at_points @ self.fields[field].shapes * self.amplitudes(field, times)).sum(axis=1)


def form_in(setup: Discretisation, space: SplineSpace) -> Form:
    """Returns the form that the layout calls for."""
    if setup.layout.by_least_squares:
        return LeastSquares(setup, space)
    return (CoupledGalerkin if setup.problem.fields else Galerkin)(setup, space)


class Adaptation:
    """Makes one round after another for a steady problem.

    Attributes:
        times: those at which two solutions are compared.
        turns: how many things the rounds may take turns at refining.
    """

    times, turns = Times(), 1

    def __init__(self, setup: Discretisation) -> None:
        self.setup = setup

    def _form(self, tree: CellTree, degrees_less: int = 0) -> Form:
        setup = self.setup
        return form_in(setup, setup.space(tree, setup.layout.degree - degrees_less))

    def __call__(self, tree: CellTree, last: Attempt | None, start: Field | None = None) -> Attempt:
        """`tree` has grown from that of the `last` round. A nonlinear equation goes on from that,
        or else from `start`. Raises numpy.linalg.LinAlgError if no solution is found."""
        lower, higher = self._form(tree, 1), self._form(tree)
        tol = _NEWTON_SHARE * min(last.gap, 0.003) if last else _FIRST_NEWTON_TOL
        start = last.u if last else start or self.setup.zero_u
        rough = lower.solve(start, _NEWTON_STEPS if last else _FIRST_NEWTON_STEPS, tol).u
        u, _, left = higher.solve(rough, _NEWTON_STEPS, tol)
        comparison = Comparison(self.setup, lower.space, self.times, AtTimes.of(u, self.times))
        found = self._assessed(comparison, AtTimes.of(rough, self.times), lower, higher, last)
        u = with_errors(u, np.maximum(found.errors, left / comparison.norms))
        refiner = found.refiner(1)
        return Attempt(u, found.gap, refiner(), lower.work + higher.work, refiner=refiner)

    def _assessed(
        self,
        comparison: Comparison,
        rough: AtTimes,
        lower: Form,
        higher: Form,
        last: Attempt | None,
    ) -> Assessment:
        """Estimates the error that the cells leave, from the `rough` solution of the lower form."""
        setup, space, tree = self.setup, higher.space, higher.space.tree
        errors = gaps = comparison.distances(rough)
        if not np.isfinite(gaps).all():
            raise np.linalg.LinAlgError("The solution is not finite.")
        difference = comparison.difference(rough)
        if last and len(spline_term(last.u).tree.leaves) < len(tree.leaves):
            changes = comparison.distances(AtTimes.of(last.u, self.times))
            rate, fewest = gaps.max() / (last.gap or 1), higher.fewest_gaps(difference)
            errors = extrapolated(gaps, changes, rate, fewest, higher.most_gaps)
        ties, tied = setup.refinement.ties(tree)
        tied *= tied > _FEW_TIES
        errors = np.maximum(errors, tied * comparison.spreads / comparison.norms)
        errors = np.maximum(errors, max(higher.unexplained(lower), 1e-15))

        def refiner(memory: float) -> Refiner:
            indicators = [own.copy() for own in higher.indicators(lower, difference)]
            for own in indicators:
                own[tree.locate(setup.near).cells] *= _NEAR_WEIGHT
                own[ties] += tied / _FEW_TIES * own.sum() / max(len(ties), 1)
            memory *= space.fields * max(_MEMORY_OF_A_FIELD * space.fields, 1)
            marks_widely = tree.dim == 1 and len(self.times.shares) > 1
            load, next_tree = memory * space.size, setup.refinement.next_tree
            return partial(next_tree, tree, space.leaves, indicators, load, marks_widely)

        return Assessment(float(gaps.max()), errors, refiner)

    def again(self, u: Field) -> Field:
        """Solves on the cells of a U that solves a like problem, by Newton's method from that U."""
        return self._form(tree_of(u)).solve(u, 2 if self.setup.layout.by_least_squares else 1, 0).u

    def snapshot(self, space: SplineSpace, start: Field, lengths: Array | None = None) -> Snapshot:
        """Solves in that space alone. Raises numpy.linalg.LinAlgError if no solution is found."""
        form, problem = form_in(self.setup, space), self.setup.problem
        u, coefficients, left = form.solve(start, _FIRST_NEWTON_STEPS, _SNAPSHOT_TOL)
        size = max(u.unknowns.scale, rms(space.means(coefficients) + self.setup.levels))
        if not left < _UNSOLVED * size:
            raise np.linalg.LinAlgError("Newton's method did not converge.")
        coefficients = form.without_constants(coefficients)
        if problem.has_free_constant and len(self.setup.blocks.null_space):
            coefficients += (problem.integral or 0) / problem.domain.volume - self.setup.levels
        return Snapshot.steady(coefficients, form.work)

    def adjoint(self, u: Field, x: Array, loads: Array) -> Field:
        """Returns the solution of Galerkin's transposed system near U, for the loads (m,) at the
        points x (m, d). Other forms have none, and give zero."""
        form = self._form(tree_of(u))
        if type(form) is not Galerkin:
            return u.unscaled([])
        site, order = form.space.at_points(x)
        solve = factored(form.system(u)[0].T)[0]
        coefficients = solve(form.space.moments(site, loads[order, None])[:, 0])
        polynomials = form.space.splines.polynomials(coefficients)
        return u.unscaled([replace(spline_term(u), coefficients=polynomials)])  # type: ignore[type-var]


class Assessment(NamedTuple):
    """The largest `gap` between the degrees, and the relative `errors` (F,). `refiner` makes the
    next tree, for a solve that needs so many times the memory of a steady one."""

    gap: float
    errors: Array
    refiner: Callable[[float], Refiner]


def with_errors(u: Field, errors: Array) -> Field:
    """Returns U with those relative errors (F,) noted in its splines."""
    splines = spline_term(u)
    noted = splines.with_errors(errors)
    return u.with_terms([noted if own is splines else own for own in u.terms])


def extrapolated(
    gaps: Array, changes: Array, rate: Array | float, fewest: Array | float, most: float
) -> Array:
    """Returns what is left of a geometric series of `changes` that falls at the `rate` of the gaps
    between the degrees, but from `fewest` to `most` times those `gaps`."""
    rate = np.minimum(rate, _SLOWEST)
    # A round that hardly lowered the gap does not show that the higher degree is much the better.
    fewest = np.maximum(fewest, _OF_A_SLOW_GAP * rate**2)
    return np.clip(changes * rate / (1 - rate), fewest * gaps, most * gaps)
