"""A lower and an upper bound on the solution of an obstacle problem, by walks."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.common.errors import ProblemError
from infsup_tf.estimates.feynman_kac import in_batches
from infsup_tf.estimates.stopped_walks import BoundingWalks
from infsup_tf.estimates.verification import (
    MOST_STEPS,
    Plan,
    control_variate,
    require_finished,
    steady_dynamics,
)
from infsup_tf.networks.projected import Projected
from infsup_tf.problem.problem import Problem
from infsup_tf.residuals.process import Process
from infsup_tf.walks.walker import Pace, Walker, Walks

# Coarse steps last four times as long.
_FINE = Pace(reach=0.1, least=0.03, most_steps=MOST_STEPS)
_COARSE = Pace(reach=0.2, least=0.06, most_steps=MOST_STEPS)


@dataclass(frozen=True)
class Bounds:
    """`lower` and `upper` (n,) enclose u, but for their noise. `standard_error` (n,) is the larger
    of those of the two, from `walks` at each point."""

    lower: Array
    upper: Array
    standard_error: Array
    walks: int


def bounds(problem: Problem, u: Projected, z: Array, plan: Plan) -> Bounds:
    """Returns them at points (n, columns).

    A bound is moved outward by what its steps may have cost, and never inward. The best stop
    between the ends of steps is missed by the root of their length, so fine steps miss it by as
    much as they gain on coarse ones. That covers their other errors too, which fall faster.
    """
    control = control_variate(problem, u.unprojected)
    dynamics = steady_dynamics(problem, control) if problem.is_plain else Process(problem, control)
    hindrance = dynamics.hindrance if problem.equation.is_linear else "a nonlinear equation"
    if hindrance:
        raise ProblemError(
            f"`bounds` does not cover {hindrance}. It needs a linear equation in one material, and "
            "walls that are Dirichlet or insulated. `error_estimate` covers every problem."
        )

    def one_batch(walker: Walker, starts: Array, rng: np.random.Generator) -> tuple[Walks, Array]:
        return BoundingWalks(walker, control, u.contact_sides).bounds(starts, rng)

    def sample(walker: Walker, count: int) -> Array:
        lower, upper = in_batches(partial(one_batch, walker), z, count, plan.rng)
        require_finished(lower.unfinished, "bounds")
        return np.vstack([lower.samples, upper.samples])

    if not len(z):
        return Bounds(np.zeros(0), np.zeros(0), np.zeros(0), 0)
    samplers = [partial(sample, Walker(dynamics, pace)) for pace in (_FINE, _COARSE)]
    found, walks = plan.means(samplers, 2 * len(z))
    (fine, fine_noise), (coarse, coarse_noise) = np.reshape(found, (2, 2, 2, -1))
    outward = np.array([[-1.0], [1.0]])
    is_moved = outward * (fine - coarse) > 0
    lower, upper = control.values(z) + np.where(is_moved, 2 * fine - coarse, fine)
    noise = np.where(is_moved, np.hypot(2 * fine_noise, coarse_noise), fine_noise).max(axis=0)
    return Bounds(lower, upper, np.hypot(noise, 4 * np.spacing(abs(upper))), walks)
