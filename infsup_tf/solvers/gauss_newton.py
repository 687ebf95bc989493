"""One Levenberg-Marquardt step with geodesic acceleration."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.networks.field import Field
from infsup_tf.numerics.normal_equations import NormalEquations, times
from infsup_tf.residuals.least_squares import LeastSquares

FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-2, 1e-20, 1e6
_TRIES, _CORRECTIONS = 10, 3
_LINEAR = 0.9  # a step that gains this share of what the linear model promised needs no correction
# The factor on the damping after a step that gains more than each share; and after none.
_DAMPING_FACTORS, _AFTER_FAILURE = {0.85: 1 / 4, 0.5: 1 / 1.7, 0.2: 1, 0: 2}, 4


class Step(NamedTuple):
    """The field after a step, the damping for the next one, and the weighted residual (m,)."""

    field: Field
    damping: float
    residual: Array
    moved: bool


def damped_step(
    objective: LeastSquares,
    field: Field,
    damping: float,
    shift: Array | float = 0,
    rule: Callable[[Field, Array], Array] = Field.damping_scales,
) -> Step:
    """Lowers ‖residuals + shift‖, raising the damping until it does."""
    plain, jacobian = objective.linearise(field)
    start, replicas = plain + shift, objective.replicas
    system = NormalEquations(jacobian, lambda norms: rule(field, norms), replicas)
    for _ in range(_TRIES):
        try:
            solve = system.factorised(damping)
        except np.linalg.LinAlgError:
            damping = min(10 * damping, _MOST_DAMPING)
            continue
        move = straight = solve(start)
        promised = replicas.sum(start @ start - np.sum((start + times(jacobian, straight)) ** 2))
        best, gain = Step(field, damping, plain, False), -np.inf
        for _ in range(1 + _CORRECTIONS):
            trial = field.with_parameters(field.parameters + move)
            reached = objective(trial)
            with np.errstate(all="ignore"):
                gained = float(replicas.sum(start @ start - np.sum((reached + shift) ** 2)))
            if not gained > gain:
                break
            best, gain = Step(trial, damping, reached, True), gained
            if gain > _LINEAR * promised:
                break
            # Cancel the part of the residual that the linear model missed, with the same factors.
            move = straight + solve(reached - plain - times(jacobian, move))
        if gain > 0:
            quality = gain / max(promised, gain)
            factor = next(f for least, f in _DAMPING_FACTORS.items() if quality > least)
            return best._replace(damping=max(damping * factor, _LEAST_DAMPING))
        damping = min(_AFTER_FAILURE * damping, _MOST_DAMPING)
    return Step(field, damping, plain, False)
