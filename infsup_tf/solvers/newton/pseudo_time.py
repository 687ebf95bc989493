"""Least squares can stick in a hollow of a nonlinear residual, where a solution almost exists.
The flow u_t + Au = f does not, so implicit steps of it lead on to a stable solution."""

from collections.abc import Iterator

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.common.convergence import FIRST_DAMPING
from infsup_tf.networks.field import Field
from infsup_tf.numerics.norms import finite, rms
from infsup_tf.numerics.replicas import Replicas
from infsup_tf.residuals.block import INTERIOR
from infsup_tf.residuals.collocation import Collocation, split_points
from infsup_tf.residuals.least_squares import LeastSquares
from infsup_tf.residuals.rows import Rows, paired
from infsup_tf.solvers.gauss_newton import Step, damped_step

_MOST_STEPS, _STEPS_WITHIN = 80, 3  # in pseudo-time; and of Gauss-Newton within one
_FIRST_INERTIA, _LEAST_INERTIA = 1.0, 0.03  # the smoothest mode resists with about one
_AIMED_CHANGE, _MOST_CHANGE = 0.25, 0.8  # in one step, of u's size
_POINTS = 1500


def flow(
    collocation: Collocation, u: Field, rng: np.random.Generator, replicas: Replicas
) -> Iterator[tuple[LeastSquares, Step, bool]]:
    """Yields each step's rows, its result, and whether it is the last."""
    inertia, damping = _FIRST_INERTIA, FIRST_DAMPING
    for index in range(_MOST_STEPS):
        counts = split_points(collocation.affordable(_POINTS), collocation.dim)
        sample = collocation.draw(*counts, rng)
        rows, before = _with_inertia(collocation, sample[INTERIOR], u, inertia)
        objective = LeastSquares(collocation, sample | {INTERIOR: rows}, u, replicas=replicas)
        step = Step(u, damping, np.zeros(0), True)
        for _ in range(_STEPS_WITHIN):
            step = damped_step(objective, step.field, min(step.damping, 1.0))
        after = paired(u.unscaled(step.field.terms), rows)
        change = float(replicas.agree(rms(after - before) / max(rms(before), 1)))
        if change < _MOST_CHANGE:
            u, damping = step.field, step.damping
        inertia *= float(np.clip(np.nan_to_num(change / _AIMED_CHANGE, nan=4), 0.6, 4))
        yield (
            objective,
            step._replace(field=u),
            inertia < _LEAST_INERTIA or index + 1 == _MOST_STEPS,
        )


def _with_inertia(
    collocation: Collocation, rows: Rows, u: Field, inertia: float
) -> tuple[Rows, Array]:
    """The rows with inertia·(U - u) added on the side that diffuses, and u there, scaled."""
    block = collocation.blocks[INTERIOR]
    request = block.request(rows)
    jet = u.jet(rows.y, request)
    second = request.split(finite(block.linearise(rows, jet)[1]))[2]
    factor = inertia * (-1 if second.sum() > 0 else 1)
    coefficients, values = rows.coefficients.copy(), (jet[0] * rows.side).sum(axis=1)
    coefficients[:, 0] += factor * rows.side
    return rows._replace(coefficients=coefficients, target=rows.target + factor * values), values
