"""The error of each field of a system, by solving the linearised error equations to a digit."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from infsup_tf.analysis.neurons import KINDS
from infsup_tf.common.arguments import Array
from infsup_tf.estimates import doubts
from infsup_tf.estimates.by_correction import ROUGH_ERROR, UNEXPLAINED_POWER
from infsup_tf.estimates.correction import fit_correction, fixed_if_expensive
from infsup_tf.estimates.doubts import Doubt
from infsup_tf.estimates.estimator import Estimate, with_doubts
from infsup_tf.estimates.weak_directions import WEAK_POINTS, weakness_of
from infsup_tf.networks.expansion import Expansion
from infsup_tf.networks.field import Field
from infsup_tf.networks.modes import knows_its_error, spline_term
from infsup_tf.networks.perceptron import quadratic
from infsup_tf.networks.time_slabs import slabs_of
from infsup_tf.problem.features import Feature, find_features
from infsup_tf.residuals.coupled import CoupledCollocation
from infsup_tf.residuals.coupled_centring import excess, field_norms, null_functions, scaled_values
from infsup_tf.residuals.family_points import evenly
from infsup_tf.residuals.focusing import focused_sample, split_points
from infsup_tf.residuals.least_squares import LeastSquares

_RIDGE, _NEURONS, _MOST_ROWS = 1e-5, 300, 16_000
_POINTS, _SNAPSHOTS = 4096, 16


class FieldsEstimator:
    """As `Estimator`. The error is that of the worst field."""

    def __init__(self, collocation: CoupledCollocation, features: list[Feature] | None) -> None:
        self.collocation = collocation
        self.features = find_features(collocation.problem) if features is None else features

    def __call__(
        self, u: Field, rng: np.random.Generator, tol: float = math.inf, seconds: float = math.inf
    ) -> Estimate:
        rows: CoupledCollocation = self.collocation.rescaled(u)  # type: ignore[assignment]
        problem, count = rows.problem, len(u.inputs.variables)
        columns = evenly(_SNAPSHOTS if count else 1, count, rng)
        x = problem.domain.sample_interior(_POINTS // len(columns), rng)
        y = np.c_[
            np.tile(u.inputs.in_space.scaled(x), (len(columns), 1)), columns.repeat(len(x), 0)
        ]
        norms = field_norms(scaled_values(u, y))
        if not np.isfinite(norms).all():
            return Estimate(math.inf, math.inf, "", (math.inf,) * len(norms))
        if doubts.has_kinks(u.components[0].snapshot(problem.usual), problem.domain):
            return Estimate(math.inf, 0.0, doubts.KINKS, (math.inf,) * len(norms))
        if knows_its_error(u):
            errors, hidden = spline_term(u).errors, 0 * norms
        else:
            errors, hidden = _by_slabs(rows, u, y, len(columns), norms, rng)
        narrow = doubts.at_features(rows, u, self.features)
        if len(motions := rows.null_space):
            left = null_functions(motions, y[: len(x)]) @ excess(problem, u, motions, 1, columns).T
            errors = np.hypot(errors, np.mean(left**2, axis=(0, 2)) ** 0.5 / norms)
        errors = np.nan_to_num(errors, nan=math.inf, posinf=math.inf).clip(1e-15)
        worst = with_doubts(
            float(errors.max()), [Doubt(hidden.max(), doubts.WEAK_DIRECTION), narrow]
        )
        return worst._replace(fields=tuple(np.maximum(errors, hidden).clip(narrow.error).tolist()))


def _by_slabs(
    rows: CoupledCollocation,
    u: Field,
    y: Array,
    snapshots: int,
    norms: Array,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """Each slab's correction starts from the one before, so an early error counts in full."""
    squares, hidden, before = 0 * norms, 0 * norms, list[tuple[float, Field]]()
    for span, own in slabs_of(u):
        within = y.copy()
        if rows.problem.evolution:
            within[:, u.dim] = np.mean(span) + np.ptp(span) / 2 * y[:, u.dim]
        slab = rows.within(span, before)
        errors, unseen, change = _by_correction(slab, own, within, snapshots, norms, rng)
        squares, hidden = squares + np.ptp(span) / 2 * errors**2, np.maximum(hidden, unseen)
        before = [(1.0, own), *change]
    return np.sqrt(squares), hidden


def _by_correction(
    rows: CoupledCollocation,
    u: Field,
    y: Array,
    snapshots: int,
    norms: Array,
    rng: np.random.Generator,
) -> tuple[Array, Array, Sequence[tuple[float, Field]]]:
    """Returns the errors that are found, what a weak direction may hide, and the correction."""
    u, fields = fixed_if_expensive(u), len(norms)
    count = int(np.clip(4 * (len(u.parameters) + _NEURONS * fields), 2048, _MOST_ROWS))
    counts = split_points(rows.affordable(count), max(y.shape[1], 2))
    objective = LeastSquares(rows, focused_sample(rows, u, counts, rng), u, remember=False)
    residual = objective(u)
    if not 0 < (norm := float(np.linalg.norm(residual))) < math.inf:
        return np.full(fields, norm), 0 * norms, ()
    neurons = rows.neurons(rng, *objective.sample.values())
    trials = Expansion(neurons.trials(KINDS, _NEURONS * fields, residual**2), fields)
    present = sum(len(term.parameters) for term in u.split(Expansion)[0])
    singular = [t for t in rows.first_singular_terms() if present < len(t.parameters)]
    richer = u.plus(quadratic(y.shape[1], fields), trials, *singular)
    if not (fit := fit_correction(objective, richer, _RIDGE)):
        return np.full(fields, math.inf), 0 * norms, ()
    table = null_functions(rows.null_space, y[: len(y) // snapshots])

    def without_motions(values: Array, points: int) -> Array:
        """Of (snapshots·points, fields, ...)."""
        flat = values.reshape(snapshots, points * fields, -1)
        basis = np.linalg.qr(table[:points].reshape(points * fields, -1))[0]
        rest = flat - basis @ (basis.T @ flat)
        is_motion = abs(rest).max(axis=(0, 1)) < 1e-12 * abs(flat).max(axis=(0, 1))
        return (rest * ~is_motion).reshape(values.shape)

    change: Any = sum(factor * scaled_values(own, y) for factor, own in fit.change)
    sizes = np.mean(without_motions(change, len(table)) ** 2, axis=0) ** 0.5
    left = min(fit.left, 1.0)
    rough = ROUGH_ERROR * np.minimum(sizes, norm) * left / max(fit.removed, 0.1)
    errors = np.sqrt(sizes**2 + rough**2 + (left**UNEXPLAINED_POWER * norm) ** 2)
    few = WEAK_POINTS // snapshots // fields + 1
    z = u.inputs.unscaled(y.reshape(snapshots, len(table), -1)[:, :few].reshape(-1, y.shape[1]))
    slopes = without_motions(np.stack([c.value_jacobian(z) for c in richer.components], 1), few)
    weakness = weakness_of(slopes.reshape(-1, slopes.shape[2]), fit.solve, fit.jacobian, fit.checks)
    return errors / norms, np.minimum(weakness * norm / norms, 1), fit.change
