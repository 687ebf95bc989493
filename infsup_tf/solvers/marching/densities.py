"""A density's network is its logarithm, and starts near that.

From a plain start, least squares is drawn to tails that fade slowly, and are fed from infinity.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from infsup_tf.common.convergence import FIRST_DAMPING
from infsup_tf.networks.jets import JetRequest
from infsup_tf.networks.perceptron import Perceptron
from infsup_tf.networks.summaries import Sums
from infsup_tf.networks.summary_network import SummaryNetwork
from infsup_tf.numerics.stalling import has_stalled
from infsup_tf.problem.points import wanted_points
from infsup_tf.residuals.block import INTERIOR, ResidualBlock
from infsup_tf.residuals.collocation import Collocation
from infsup_tf.residuals.densities import normal_of
from infsup_tf.residuals.least_squares import LeastSquares
from infsup_tf.residuals.process import Process
from infsup_tf.residuals.rows import Rows
from infsup_tf.residuals.whole_space import SpaceCollocation
from infsup_tf.solvers.gauss_newton import damped_step

_POINTS, _STEPS, _PATIENCE = 2000, 40, 5
_FADING_DEGREE, _FADING_REACH = 24, 1.15
_FAINTEST = 1e-12  # of the initial data's peak


class _Logarithm(ResidualBlock):
    """Its value is that of the initial data; without time, its slope is the one at which nothing
    flows, which is exact for a drift down a potential."""

    order = "gradient"
    setting: Any

    def draw(self, count: int, rng: np.random.Generator, batches: int) -> Rows:
        setting, dim, rows = self.setting, self.setting.dim, np.arange(count)
        if setting.particles:
            z = setting.in_space(rng.uniform(-1, 1, count), rng)
        else:
            z = wanted_points(self.problem, count, rng)
        coefficients = np.zeros((count, 1 + dim, self.zero_u.unknowns.outputs))
        owners = self.zero_u.unknowns.output_at(z)
        if has_start := self.problem.time_order > 0:
            values = self.problem.initial_values(*self.parts(z)) / self.zero_u.unknowns.scale
            coefficients[rows, 0, owners], target = 1, np.log(values.clip(_FAINTEST * values.max()))
        else:
            local, axes = Process(self.problem, self.zero_u)(z), rows % dim
            a = (
                local.diffusion
                if local.diffusion.ndim == 3
                else local.diffusion[:, None, None] * np.eye(dim)
            )
            slopes = -(np.linalg.pinv(a) @ local.drift[:, :, None])[rows, axes, 0]
            coefficients[rows, 1 + axes, owners], target = 1, slopes * setting.inputs.length
        # Far out the logarithm is large, and need only be about right.
        weights = 1 / (1 + (target - target.max() if has_start else target) ** 2 / 4) / count
        own = self.rows(z, owners, coefficients, target, np.ones(count))
        return own._replace(coefficients=coefficients, target=target, weight=weights)


def as_density(term: SummaryNetwork, rows: Collocation, rng: np.random.Generator) -> SummaryNetwork:
    """Initial data that is not positive has no logarithm, and keeps the plain network."""
    problem, particles = rows.problem, rows.particles
    if problem.time_order and particles:
        starts = particles.draw(np.full(_POINTS, -1.0), rng)
        if problem.initial_values(starts).min() <= 0:
            return term
    fitting, u, damping = rows.with_only(_Logarithm(rows)), rows.zero_u.plus(term), FIRST_DAMPING
    objective = LeastSquares(fitting, fitting.draw(_POINTS, 0, rng), u, 1.0)
    misfits: list[float] = []
    for _ in range(_STEPS):
        u, damping, residual, _ = damped_step(objective, u, damping)
        misfits.append(float(np.linalg.norm(residual)))
        # A drift that rotates is no gradient, and further steps would only fit the sample's noise.
        if has_stalled(misfits, _PATIENCE):
            break
    (network, linear), y = u.split(SummaryNetwork)[0][0].networks, objective.sample[INTERIOR].y
    if not problem.time_order:  # its constant is still free
        peak = np.quantile(u.jet(y, JetRequest("value", u.dim)), 0.9)
        linear = Perceptron([linear.layers[0]._replace(bias=linear.layers[0].bias - peak)])
    powers = np.zeros((_FADING_DEGREE + 1, u.dim, 1))
    if isinstance(rows, SpaceCollocation) and particles:
        reach = _FADING_REACH * rows.far * normal_of(rows.inputs)[1] / rows.inputs.length
        powers[-1, :, 0] = -(reach**-_FADING_DEGREE)
    return SummaryNetwork(term.view, (network, linear), True, Sums(powers) if particles else None)
