"""A round of local units for a system."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.geometry.cell_tree import CellTree
from infsup_tf.geometry.domain import MOST_LOCAL_DIMENSIONS
from infsup_tf.networks.field import Field
from infsup_tf.networks.modes import tree_of
from infsup_tf.networks.splines import SplineFields
from infsup_tf.problem.conditions import Periodic
from infsup_tf.problem.features import Feature
from infsup_tf.problem.problem import Problem
from infsup_tf.problem.wedges import steep_points
from infsup_tf.residuals.coupled import CoupledCollocation
from infsup_tf.residuals.coupled_centring import field_norms, null_functions, scaled_values
from infsup_tf.splines.adaptation import Attempt, extrapolated
from infsup_tf.splines.junctions import Junctions
from infsup_tf.splines.layout import lay_out
from infsup_tf.splines.refinement import Refinement
from infsup_tf.splines.rules import Cover
from infsup_tf.splines.squares import Squares

_STEPS, _FIRST_STEPS, _SHARE_LEFT = 6, 40, 0.02  # the last, of the gap
_FEWEST_GAPS, _NEAR_WEIGHT = 0.4, 100
_MOST_GAPS = 100  # near a singular point both degrees err alike
_IDLE, _UNEXPLAINED = 0.55, 10  # of the residual, left by a degree more; and its error then
_FEW_FEATURES = 4
_CORNER_LEVELS, _LEVELS_IN_ALL = 16, 96
_DEEPEST_ON_A_LINE = 14  # beyond, rounding in the normal equations lets a flux leak
_DEARER = 0.8  # than a single equation's unit, in memory, for each field


def suits_squares(problem: Problem) -> bool:
    is_partly_joined = any(isinstance(c, Periodic) and c.field for c in problem.boundary)
    return problem.dim <= MOST_LOCAL_DIMENSIONS and not (problem.variables or is_partly_joined)


class CoupledAdaptation:
    """As `Adaptation`."""

    def __init__(self, problem: Problem, zero_u: Field, near: Array | None = None) -> None:
        self._problem, self.zero_u, layout = problem, zero_u, lay_out(problem)
        self._near = np.zeros((0, problem.dim)) if near is None else near
        self._layout = layout = layout._replace(degree=layout.degree + 1)
        self._cover = Cover(problem, layout)
        deepest = _DEEPEST_ON_A_LINE if problem.dim == 1 else None
        self._refinement = Refinement(problem, layout, Junctions(problem, layout), deepest)

    def first_tree(self, features: Sequence[Feature]) -> CellTree:
        # Least squares would rather drop a narrow source than bend coarse units around it.
        is_few = len(features) <= _FEW_FEATURES and self._problem.dim < 3
        narrower = [own._replace(width=own.width / (1 + 3 * is_few)) for own in features]
        tree = self._refinement.first_tree(narrower, self._layout.degree if is_few else 1)
        # On even cells it would rather leave out a corner's singular function, too.
        corners = np.array(steep_points(self._problem))
        levels = min(_CORNER_LEVELS, _LEVELS_IN_ALL // max(len(corners), 1))
        return self._refinement.graded(tree, corners, levels)

    def _squares(self, tree: CellTree, degree: int) -> tuple[CoupledCollocation, Squares]:
        rows = CoupledCollocation(self._problem, self.zero_u, balances=False)
        return rows, Squares(rows, self._layout, self._cover, tree, degree)

    def again(self, u: Field) -> Field:
        """From a U that solves a like problem, in its units."""
        return self._squares(tree_of(u), self._layout.degree)[1].settled(u, 2, 0.0)[0]

    def __call__(self, tree: CellTree, last: Attempt | None, start: Field | None = None) -> Attempt:
        """Raises numpy.linalg.LinAlgError if no solution is found."""
        (rows, lower), (_, higher) = (self._squares(tree, self._layout.degree - k) for k in (1, 0))
        tol = _SHARE_LEFT * min(last.gap, 1e-3) if last else 1e-6
        start = last.u if last else start or self.zero_u
        rough, _, rough_squares = lower.settled(start, _STEPS if last else _FIRST_STEPS, tol)
        u, left, squares = higher.settled(rough, _STEPS, tol)

        (x, weights, cells, _), count = lower.points, len(tree.first_child)
        y, weights = u.inputs.scaled(np.vstack([x, self._near])), weights / weights.sum()
        table, inside = null_functions(rows.null_space, y), slice(len(x))
        gram = np.einsum("n,nkm,nkl->ml", weights, table[inside], table[inside])

        def values_of(field: Field) -> Array:
            own = scaled_values(field, y)
            moments = np.einsum("n,nkm,nk->m", weights, table[inside], own[inside])
            return own - table @ np.linalg.solve(gram, moments)

        values = values_of(u)
        norms = field_norms(values[inside], weights)

        def distances(changes: Array) -> Array:
            named = abs(changes / np.maximum(abs(values), norms))[inside.stop :]
            return np.vstack([(weights @ changes[inside] ** 2) ** 0.5 / norms, named]).max(axis=0)

        errors = gaps = distances(changes := values - values_of(rough))
        if last:
            moved = distances(values - values_of(last.u))
            before = gaps * last.gap / (gaps.max() or 1)
            errors = np.array(
                [
                    extrapolated(*own, _FEWEST_GAPS, _MOST_GAPS)
                    for own in zip(gaps, moved, before, strict=True)
                ]
            )
        errors = np.maximum(errors, np.maximum(left / norms, self._refinement.ties(tree)[1])).clip(
            1e-15
        )
        # A residual that is spread over the domain, and that a degree more does not lower, is that
        # of a problem with no solution or of a singular function that was left out.
        shares = np.bincount(cells, weights, count)[cells]
        usual = [_median(own[cells] / shares, weights) ** 0.5 for own in (rough_squares, squares)]
        if usual[1] > _IDLE * usual[0]:
            errors = np.maximum(errors, min(_UNEXPLAINED * usual[1], 1))
        (units,), _ = u.split(SplineFields)
        pairs = zip(units.fields, errors.tolist(), strict=True)
        u = u.with_terms([SplineFields(tuple(replace(own, error=error) for own, error in pairs))])
        on_the_spot = np.bincount(
            cells, weights * ((changes[inside] / norms) ** 2).sum(axis=1), count
        )
        on_the_spot[tree.locate(self._near).cells] *= _NEAR_WEIGHT
        leaves = tree.leaves[self._cover.alive(tree)[tree.leaves]]
        load = int(units.size * max(_DEARER * len(norms), 1))
        finer = self._refinement.next_tree(tree, leaves, (squares, on_the_spot), load)
        return Attempt(u, float(gaps.max()), finer, lower.work + higher.work)


def _median(values: Array, weights: Array) -> float:
    order = np.argsort(values)
    return float(values[order[np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)]])
