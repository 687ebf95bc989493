"""One Levenberg-Marquardt step with geodesic acceleration."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from infsup_tf.arguments import Array
from infsup_tf.networks.field import Field
from infsup_tf.training.least_squares import Residuals
from infsup_tf.training.normal_equations import NormalEquations
from infsup_tf.training.stiffness import stiffness

FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-2, 1e-20, 1e6
_TRIES, _CORRECTIONS = 10, 3


class Step(NamedTuple):
    field: Field
    damping: float
    residuals: Array
    moved: bool


def damped_step(
    residuals: Residuals,
    field: Field,
    damping: float,
    shift: Array | float = 0,
    rule: Callable[[Field, Array], Array] = stiffness,
) -> Step:
    """Lowers ‖residuals + shift‖, raising the damping until it does."""
    plain, jacobian = residuals.linearise(field)
    start, team = plain + shift, residuals.team
    system = NormalEquations(jacobian, residuals.workers, lambda norms: rule(field, norms), team)
    for _ in range(_TRIES):
        try:
            solve = system.solver(damping)
        except np.linalg.LinAlgError:
            damping = min(10 * damping, _MOST_DAMPING)
            continue
        move = straight = solve(start)
        promised = team.sum(start @ start - np.sum((start + jacobian @ straight) ** 2))
        best, gain = Step(field, damping, plain, False), -np.inf
        for _ in range(1 + _CORRECTIONS):
            trial = field.with_parameters(field.parameters + move)
            reached = residuals(trial)
            with np.errstate(all="ignore"):
                gained = float(team.sum(start @ start - np.sum((reached + shift) ** 2)))
            if not gained > gain:
                break
            best, gain = Step(trial, damping, reached, True), gained
            if gain > 0.9 * promised:
                break
            # Cancel the part of the residual that the linear model missed, with the same factors.
            move = straight + solve(reached - plain - jacobian @ move)
        if gain > 0:
            quality = gain / max(promised, gain)
            factor = (
                1 / 4 if quality > 0.85 else 1 / 1.7 if quality > 0.5 else 1 if quality > 0.2 else 2
            )
            return best._replace(damping=max(damping * factor, _LEAST_DAMPING))
        damping = min(4 * damping, _MOST_DAMPING)
    return Step(field, damping, plain, False)
