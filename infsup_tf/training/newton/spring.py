"""Steps for a network too large for a dense one, after SPRING (Goldshlager, Abrahamsen and Lin).

Each step coasts along the last one and then takes the shortest step that fits a small fresh batch,
in point space. Time and memory are linear in the parameters.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from infsup_tf.arguments import Array
from infsup_tf.networks.field import Field
from infsup_tf.training.least_squares import Residuals
from infsup_tf.training.newton.step import Step, damped_step
from infsup_tf.training.stiffness import batch_stiffness

BATCH = 1024


def spring_steps(
    batches: Iterable[Residuals], field: Field, damping: float
) -> Iterator[tuple[Residuals, Step, float]]:
    """Each batch, its step, and its residual's norm before the step had seen it."""
    velocity, least_damping, lowest = np.zeros(len(field.parameters)), 1e-8, np.inf
    for residuals in batches:
        start = field.parameters
        momentum, loss = _best_momentum(residuals, field, velocity)
        if not loss < 2 * lowest:  # the last steps fitted their batches at the expense of the rest
            least_damping = min(10 * max(least_damping, damping), 1e3)
        lowest = min(lowest, loss)
        field = field.with_parameters(start + momentum * velocity)
        step = damped_step(residuals, field, max(damping, least_damping), rule=batch_stiffness)
        field, damping, velocity = step.field, step.damping, step.field.parameters - start
        yield residuals, step, loss


def _best_momentum(residuals: Residuals, field: Field, velocity: Array) -> tuple[float, float]:
    """The fresh batch decides how far to coast. It goes back if the last step was too long."""
    here = residuals(field)
    change = residuals(field.with_parameters(field.parameters + 0.1 * velocity)) - here
    loss, slope, curvature = residuals.team.sum([here @ here, here @ change, change @ change])
    momentum = -0.1 * slope / curvature if 0 < curvature < np.inf else 0.0
    return float(np.clip(momentum, -1, 0.99)), float(np.sqrt(loss))
