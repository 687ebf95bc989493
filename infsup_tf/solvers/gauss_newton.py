"""Levenberg-Marquardt steps in the weights of a network."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.common.convergence import FIRST_DAMPING
from infsup_tf.networks.field import Field
from infsup_tf.numerics.haste import is_late
from infsup_tf.numerics.levenberg_marquardt import (
    Evaluation,
    LinearModel,
    Objective,
    dense_model,
    levenberg_marquardt_step,
    sum_of_squares,
)
from infsup_tf.numerics.stalling import has_stalled
from infsup_tf.residuals.least_squares import LeastSquares

_ROUNDING = 1e-12  # a norm of the residual, below which no further step is taken


class Step(NamedTuple):
    """The field after a step, the damping for the next one, and the weighted residual (m,)."""

    field: Field
    damping: float
    residual: Array
    moved: bool


@dataclass(frozen=True)
class _NetworkObjective(Objective[Field]):
    """‖rows(U) + offset‖², as a function of the weights of U."""

    rows: LeastSquares
    offset: Array | float
    scales: Callable[[Field, Array], Array]

    def evaluate(self, x: Field) -> Evaluation:
        return sum_of_squares(self.rows(x) + self.offset, self.rows.replicas)

    def linearise(self, x: Field) -> LinearModel:
        residual, jacobian = self.rows.linearise(x)
        scales = partial(self.scales, x)
        return dense_model(residual + self.offset, jacobian, scales, self.rows.replicas)

    def shift(self, x: Field, step: Array) -> Field:
        return x.with_parameters(x.parameters + step)


def damped_step(
    objective: LeastSquares,
    field: Field,
    damping: float,
    shift: Array | float = 0,
    rule: Callable[[Field, Array], Array] = Field.damping_scales,
) -> Step:
    """Lowers ‖residuals + shift‖, raising the damping until it does.

    `rule` gives each weight's share of the damping, from the squared norms of the Jacobian's
    columns (p,).
    """
    iterate = levenberg_marquardt_step(_NetworkObjective(objective, shift, rule), field, damping)
    return Step(iterate.x, iterate.damping, iterate.evaluation.residual - shift, iterate.moved)


def damped_steps(
    objective: LeastSquares, field: Field, most: int, patience: int, damping: float = FIRST_DAMPING
) -> Step:
    """Returns the last of up to `most` steps. They end when `patience` in a row gain little,
    since more would only fit the sample's noise."""
    step, norms = Step(field, damping, np.zeros(0), True), list[float]()
    for _ in range(most):
        step = damped_step(objective, step.field, step.damping)
        norms.append(float(objective.replicas.sum(step.residual @ step.residual)) ** 0.5)
        if not step.moved or has_stalled(norms, patience) or norms[-1] < _ROUNDING or is_late():
            break
    return step
