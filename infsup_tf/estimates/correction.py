"""One linear least-squares correction to U, and how much of the residual it explains."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.networks.field import Field
from infsup_tf.numerics.normal_equations import (
    MOST_DENSE_PARAMETERS,
    Factorisation,
    NormalEquations,
)
from infsup_tf.residuals.block import INTERIOR
from infsup_tf.residuals.least_squares import LeastSquares


def fixed_if_expensive(u: Field) -> Field:
    """Fixes a network whose Jacobian is too large or too slow to be worth forming."""
    is_costly = len(u.parameters) > MOST_DENSE_PARAMETERS or any(t.is_opaque for t in u.terms)
    return u.fixed() if is_costly else u


class Fit(NamedTuple):
    """A correction, and what `hidden_error` needs.

    Attributes:
        removed: the share of the residual's norm that it removes.
        left: the share that it leaves, of rows that the fit did not see; at most one.
        change: the correction itself, as a sum of two fields with factors.
    """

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
    return Fit(float(removed), min(float(left), 1.0), change, solve, jacobian, checks)
