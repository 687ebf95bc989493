"""A constant, in place of a U that is worse than one."""

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.estimates.by_walks import plain_values
from infsup_tf.networks.field import Field
from infsup_tf.networks.perceptron import quadratic
from infsup_tf.numerics.norms import column_rms, rms
from infsup_tf.problem.points import wanted_points
from infsup_tf.residuals.collocation import Collocation
from infsup_tf.residuals.field_sizes import sizes_from_the_data
from infsup_tf.residuals.least_squares import LeastSquares

NOTE = "U was worse than a constant, so a constant is returned."
SUSPECT = 0.3  # an estimate from which on that is looked into
_POINTS, _WALKS = 256, 16
_ASTRAY = 3  # times the size of u that the data suggests


def better_constant(
    rows: Collocation, u: Field, error: float, rng: np.random.Generator
) -> Array | None:
    """Returns a level (F,) for each field, if those constants are better than U.

    They are if plain walks show it. Walks may not apply, or be too noisy, so U also goes if none of
    its digits is known, and it is far larger than its data suggests, or misses its conditions as a
    constant does not.
    """
    problem, constant, scale = rows.problem, u.with_terms([]), u.unknowns.scale
    if problem.sources or rows.holds_a_density or problem.obstacles:
        return None  # no constant is near such a u
    z = wanted_points(problem, _POINTS, rng)
    if rows.magnitudes and rows.diffusion and (dynamics := rows.dynamics(u)):
        x, offset = np.vstack([z, dynamics.deep_point]), rows.magnitudes.offset
        if (samples := plain_values(dynamics, u, x, _WALKS, rng)) is not None:
            level = _by_walks((u.values(x) - offset) / scale, (samples - offset) / scale)
            if level is not None:
                return np.array([offset + scale * level])
    if error < 1:
        return None
    levels = constant.values(z[:1]).ravel()
    sample = rows.draw(16, rows.affordable(1024), rng)
    residuals = LeastSquares(rows, sample, u, remember=False)
    ours, its = (np.linalg.norm(residuals(own)[residuals.conditions]) for own in (u, constant))
    sizes = column_rms(u.relative_values(z) - levels / u.units)
    suggested = np.maximum(sizes_from_the_data(rows, levels) / u.units, 1)
    is_too_large = not (sizes < _ASTRAY * suggested).all()
    misses_conditions = ours > its / 2 and sizes.max() > _ASTRAY * its > 0
    return levels if is_too_large or misses_conditions else None


def constant_like(u: Field, levels: Array) -> Field:
    """Returns the U whose fields are those constants (F,)."""
    zero = quadratic(len(u.inputs.stretch), u.unknowns.outputs)
    return Field(u.inputs, u.unknowns.sized(levels, u.units), [zero])


def _by_walks(values: Array, samples: Array) -> float | None:
    """The walks' mean, if they are clearly nearer to it than to the values. The last point is the
    deep one, and zero is the level of the boundary."""
    means, root = samples.mean(axis=1), len(values) ** 0.5
    level = float(means[:-1].mean())
    level *= abs(level) > 3 * rms(means[:-1] - level) / root
    excess = ((values - means) ** 2 - (level - means) ** 2)[:-1]  # the noise's square cancels
    is_worse = excess.mean() > 2 * rms(excess - excess.mean()) / root
    is_wild = abs(values[-1] - means[-1]) > 10 * max(rms(samples[-1]), rms(samples))
    return level if is_worse or is_wild or not np.isfinite(values).all() else None
