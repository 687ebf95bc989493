"""One linear least-squares correction to U, and how much of the residual it explains."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.estimates.weak_directions import WEAK_POINTS, weakness_of
from infsup_tf.networks.field import Field
from infsup_tf.numerics.normal_equations import (
    MOST_DENSE_PARAMETERS,
    Factorisation,
    NormalEquations,
)
from infsup_tf.numerics.norms import rms
from infsup_tf.residuals.block import INTERIOR
from infsup_tf.residuals.least_squares import LeastSquares


class Correction(NamedTuple):
    """`size` is relative to u. The others are shares of the residual's norm."""

    size: float
    removed: float
    left: float  # on rows that the fit did not see
    weakness: float = 0.0  # the change in u, in scaled units, that a unit of residual may hide
    change: Sequence[
        tuple[float, Field]
    ] = ()  # the correction itself: a sum of fields with factors


def fixed_if_expensive(u: Field) -> Field:
    """Fixes a network whose Jacobian is too large or too slow to be worth forming."""
    is_costly = len(u.parameters) > MOST_DENSE_PARAMETERS or any(t.is_opaque for t in u.terms)
    return u.fixed() if is_costly else u


class Fit(NamedTuple):
    """As in `Correction`, with what `weakness_of` needs."""

    removed: float
    left: float
    change: Sequence[tuple[float, Field]]
    solve: Factorisation
    jacobian: Array
    checks: Array


def fit_correction(objective: LeastSquares, u: Field, ridge: float) -> Fit | None:
    """In the span of u's derivatives; None if those are not finite."""
    residual, jacobian = objective.linearise(u)
    if not np.isfinite(jacobian).all():
        return None
    unseen = np.arange(len(residual)) % 7 == 3
    if objective.collocation.is_counted:  # an end has no other point
        unseen[objective.conditions] = False
    if (mean := objective.collocation.mean) and mean.joins != INTERIOR:  # nor has an integral
        unseen[objective.spans[mean.joins]] = False
    checks = jacobian[unseen]
    jacobian[unseen] = 0
    damping = ridge * float(residual @ residual) + 1e-300
    system = NormalEquations(jacobian, lambda n: u.damping_scales(n) + 1e-13 * n / damping)
    solve = system.factorised(damping)
    step = solve(residual)
    removed = np.linalg.norm(jacobian @ step) / np.linalg.norm(residual[~unseen])
    # Absolute values, because a few rows in a corner can hold most of a sum of squares.
    left = abs(residual[unseen] + checks @ step).sum() / (abs(residual[unseen]).sum() or 1)
    # A central difference gives the step's linear effect on u.
    length = 1e-4 / (abs(step).max() or 1)
    change = [
        (s / (2 * length), u.with_parameters(u.parameters + s * length * step)) for s in (1, -1)
    ]
    return Fit(float(removed), float(left), change, solve, jacobian, checks)


def correct(objective: LeastSquares, u: Field, ridge: float, x: Array) -> Correction:
    """Fits a correction, and measures it over the points x, and at each of those that the user
    named."""
    if not (fit := fit_correction(objective, u, ridge)):
        return Correction(math.inf, 0.0, 1.0)
    has_free_constant, count = objective.collocation.problem.has_free_constant, len(x)
    slopes = u.value_jacobian(x[:WEAK_POINTS])
    slopes -= slopes.mean(axis=0) * has_free_constant
    weakness, change = weakness_of(slopes, fit.solve, fit.jacobian, fit.checks), fit.change
    if objective.collocation.near is not None:
        x = np.vstack([x, objective.collocation.near])
    ahead, behind = (field.values(x) for _, field in change)
    error, values = (ahead - behind) * change[0][0], (ahead + behind) / 2
    if has_free_constant:
        error, values = error - error[:count].mean(), values - values[:count].mean()
    usual = max(rms(values[:count]), rms((values + error)[:count]), 1e-300)
    size = (abs(error) / np.maximum(abs(values), usual))[count:].max(
        initial=rms(error[:count]) / usual
    )
    return Correction(float(size), fit.removed, fit.left, weakness, change)
