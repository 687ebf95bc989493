"""A constant, in place of a U that is worse than one."""

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.estimates.by_walks import plain_values
from infsup_tf.estimates.estimator import Estimator
from infsup_tf.networks.field import Field
from infsup_tf.networks.perceptron import quadratic
from infsup_tf.numerics.norms import rms
from infsup_tf.residuals.least_squares import LeastSquares

NOTE = "U was worse than a constant, so a constant is returned."
SUSPECT = 0.3  # an estimate from which on that is looked into
_POINTS, _WALKS = 256, 16
_ASTRAY = 3  # times the size of u that the data suggests


def better_constant(
    estimator: Estimator, u: Field, error: float, rng: np.random.Generator
) -> float | None:
    """U goes if plain walks show it to be worse. They may not apply, or be too noisy, so it also
    goes if none of its digits is known, and it is far larger than its data suggests, or misses its
    conditions as a constant does not."""
    collocation, scale = estimator.collocation, u.unknowns.scale
    if collocation.problem.sources:  # no constant is near such a u
        return None
    x = collocation.problem.domain.sample_interior(_POINTS, rng, sampling="random")
    assert collocation.magnitudes
    usual = collocation.magnitudes.unknowns
    if diffusion := estimator.diffusion:
        x = np.vstack([x, diffusion.deep_point])
        if (samples := plain_values(diffusion, u, x, _WALKS, rng)) is not None:
            level = _by_walks(
                (u.values(x) - usual.offset) / scale, (samples - usual.offset) / scale
            )
            if level is not None:
                return usual.offset + scale * level
    if error < 1:
        return None
    sample = collocation.draw(16, collocation.affordable(1024), rng)
    rows = LeastSquares(collocation, sample, u, remember=False)
    ours, its = (np.linalg.norm(rows(f)[rows.conditions]) for f in (u, u.with_terms([])))
    size = rms(u.values(x) - u.unknowns.offset)
    is_astray = not size < _ASTRAY * max(scale, usual.scale) or (
        ours > its / 2 and size > _ASTRAY * its * scale > 0
    )
    return u.unknowns.offset if is_astray else None


def constant_like(u: Field, level: float) -> Field:
    zero = quadratic(u.dim, u.unknowns.outputs)
    return Field(u.inputs, u.unknowns._replace(offset=level), [zero])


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
