"""A round of local units for the lowest eigenpairs: two degrees, whose difference is the error."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.geometry.cell_tree import CellTree
from infsup_tf.geometry.cube_points import CubePoints
from infsup_tf.networks.field import Field
from infsup_tf.networks.jets import JetRequest
from infsup_tf.networks.splines import SplineTerm
from infsup_tf.numerics.eigenvalues import GUARDS, clusters_of, error_of_span
from infsup_tf.problem.data import scalars
from infsup_tf.problem.features import Feature
from infsup_tf.problem.problem import Problem
from infsup_tf.splines.adaptation import extrapolated
from infsup_tf.splines.discretisation import Discretisation
from infsup_tf.splines.galerkin import Galerkin
from infsup_tf.splines.krylov import lowest_pairs
from infsup_tf.splines.layout import lay_out
from infsup_tf.splines.space import SplineSpace

_FEWEST_GAPS, _WITHOUT_A_RATE = 0.2, 5  # factors on the gaps
_NEAR_WEIGHT, _ROUNDING = 100, 1e-12
_UNITS_PER_PAIR = 12
_SURE = 0.02  # of the eigenvalues' spread: an error that lets them place the next shift


class Pair(NamedTuple):
    """`u` has norm one. `error` is its relative L² distance from the eigenspace."""

    u: Field
    value: float
    value_error: float = math.inf
    error: float = math.inf


class Round(NamedTuple):
    """`pairs` has a few more than were asked for. `gaps` (2, pairs) are the differences from the
    lower degree in λ and in u."""

    pairs: list[Pair]
    gaps: Array
    tree: CellTree | None
    is_last: int


class LocalEigenpairs:
    """For a problem in a bounded domain. `zero_u` has no offset. If it `is_framed`, a ring of empty
    cells makes u zero beyond the domain."""

    def __init__(
        self, problem: Problem, zero_u: Field, count: int, near: Array | None, is_framed: bool
    ) -> None:
        self._problem, self._count, layout = problem, count, lay_out(problem)
        if is_framed:
            lines = [np.r_[2 * own[0] - own[1], own, 2 * own[-1] - own[-2]] for own in layout.lines]
            layout = layout._replace(lines=lines)
        layout = layout._replace(degree=layout.degree + layout.is_smooth)
        self._setup = Discretisation(problem, zero_u, near, layout)

    def first_tree(self, features: Sequence[Feature]) -> CellTree:
        tree, cover = self._setup.first_tree(features), self._setup.cover
        while cover.alive(tree)[tree.leaves].sum() < _UNITS_PER_PAIR * (self._count + GUARDS):
            tree = tree.halved(tree.leaves)
        return tree

    def _solved(
        self, tree: CellTree, degree: int, known: Array
    ) -> tuple[SplineSpace, Array, list[SplineTerm]]:
        """`known` are the eigenvalues of a coarser solve, if there was one."""
        setup = self._setup
        form = Galerkin(setup, space := setup.space(tree, degree))
        stiffness, mass = form.pencil(lambda x: np.ones((len(x), 1)), 0.0)
        shift = known[0] - (known[-1] - known[0]) / 2 if len(known) else self._below_all(space)
        values, vectors = lowest_pairs(stiffness, mass, shift, self._count + GUARDS)
        tables = map(space.splines.polynomials, vectors.T)
        terms = [SplineTerm(setup.scaled(tree), own, setup.outputs, space.size) for own in tables]
        return space, values, terms

    def _below_all(self, space: SplineSpace) -> float:
        """By the least `c`, and by what a Robin condition that feeds u may take off."""
        problem, (x, owners, _, _) = self._problem, space.inside.places
        pairs = [(m, x[owners == k]) for k, m in enumerate(problem.materials) if k in owners]
        least = min(float(scalars("c", m.data["c"], own).min()) for m, own in pairs)
        a = np.array(
            [np.median(abs(m.conductivity(own)).reshape(len(own), -1).max(1)) for m, own in pairs]
        )
        edge = problem.surface.draw(1024, CubePoints(problem.dim, 0))
        is_outer = problem.boundary_map.is_outer[edge.pieces]
        alpha, beta, *_ = problem.boundary_map.data(edge.points[is_outer], edge.pieces[is_outer])
        feeding = max(-float((alpha / np.where(beta, beta, np.inf)).min()), 0)
        reach = problem.domain.area / problem.domain.volume
        waves = 1 / problem.domain.half_widths.max() ** 2
        return least - a.min() * waves - a.max() * feeding * (8 * feeding + 2 * reach)

    def __call__(self, tree: CellTree, last: Round | None) -> Round:
        """Raises numpy.linalg.LinAlgError if no pairs are found."""
        setup, count, degree = self._setup, self._count, self._setup.layout.degree
        known = np.array([pair.value for pair in last.pairs] if last else [])
        is_sure = last and last.gaps[0, 0] < _SURE * np.ptp(known)
        known = known if is_sure else known[:0]
        _, rough_values, rough = self._solved(tree, degree - 1, known)
        space, values, units = self._solved(tree, degree, rough_values if is_sure else known)
        x, weights, inputs = space.inside.places.x, space.inside.weights, setup.zero_u.inputs
        y, inside = inputs.scaled(np.vstack([x, setup.near])), slice(len(x))

        table = _jets(units, y, "gradient")
        mixture = _orthonormal(table[0, inside], weights)
        table, shapes = table @ mixture, np.stack([u.coefficients for u in units], axis=2) @ mixture
        gaps = np.array([abs(values - rough_values), np.zeros(len(values))])
        clusters = clusters_of(values, gaps[0])
        changes = error_of_span(table, _jets(rough, y, "gradient"), weights, clusters)

        def sizes(own: Array) -> Array:
            usual = weights.sum() ** -0.5
            named = abs(own / np.maximum(abs(table[0]), usual))[inside.stop :]
            return np.vstack([(weights @ own[inside] ** 2) ** 0.5, named]).max(axis=0)

        gaps[1] = sizes(changes[0])
        errors = gaps.copy()
        if not last:
            errors *= _WITHOUT_A_RATE
        else:
            earlier = _jets([pair.u.terms[0] for pair in last.pairs], y, "value")
            moves = [
                abs(values - [pair.value for pair in last.pairs]),
                sizes(error_of_span(table[:1], earlier, weights, clusters)[0]),
            ]
            rates = gaps / np.where(last.gaps, last.gaps, 1)
            errors = extrapolated(gaps, np.array(moves), rates, _FEWEST_GAPS, Galerkin.most_gaps)
        errors = np.maximum(
            errors, [[_ROUNDING * abs(values).max()], [setup.refinement.ties(tree)[1]]]
        )
        if not setup.layout.is_aligned:  # in cut cells both degrees err alike in λ
            heights = values - values[0] + np.ptp(values) / len(values)
            errors[0] = np.maximum(errors[0], errors[1] * heights)
        pairs = []
        for k, (value_error, error) in enumerate(errors.T.tolist()):
            u = setup.zero_u.plus(replace(units[k], coefficients=shapes[:, :, k], error=error))
            pairs.append(Pair(u, float(values[k]), value_error, error))
        slopes = (changes[1:, inside, :count] ** 2).sum(axis=(0, 2))
        energies = space.by_cell(slopes)
        energies[tree.locate(setup.near).cells] *= _NEAR_WEIGHT
        indicators = energies, energies * tree.boxes[1].max(axis=1) ** 2
        load = units[0].count * max(1.5, len(values) / 12)
        finer = setup.refinement.next_tree(tree, space.leaves, indicators, load)
        return Round(pairs, gaps, finer, int(not finer))


def _jets(units: Sequence[Any], y: Array, kind: str) -> Array:
    """(channels, n, functions), of units on one tree."""
    shapes, request = (
        np.stack([own.coefficients for own in units], axis=2),
        JetRequest(kind, y.shape[1]),
    )
    parts = (units[0].products(part, request) for part in np.array_split(y, len(y) // 4096 + 1))
    return np.concatenate([products @ shapes[rows] for rows, products in parts]).swapaxes(0, 1)


def _orthonormal(values: Array, weights: Array) -> Array:
    """The mixture that makes the columns so, in order, and mostly positive."""
    mixture = np.linalg.inv(np.linalg.cholesky(values.T @ (weights[:, None] * values))).T
    mixed = values @ mixture
    return mixture * np.sign(mixed[abs(mixed).argmax(axis=0), np.arange(len(mixture))])
