"""Samples that put more points where the residual is, with weights that keep sums unbiased."""

import numpy as np

from infsup_tf.networks.field import Field
from infsup_tf.numerics.norms import finite
from infsup_tf.residuals.block import INTERIOR
from infsup_tf.residuals.collocation import Collocation
from infsup_tf.residuals.least_squares import LeastSquares
from infsup_tf.residuals.rows import Sample

_FOCUSED_SHARE, _POOL = 0.35, 2


def is_worth_focusing(dim: int) -> bool:
    """Beyond, the pool takes more memory than the step, and residuals have no places to crowd."""
    return dim <= 200


def focused_sample(
    collocation: Collocation,
    u: Field,
    counts: tuple[int, int],
    rng: np.random.Generator,
    share: float = _FOCUSED_SHARE,
    pool: int = _POOL,
) -> Sample:
    """An evenly spread batch, and points picked from a `pool` of further ones by their residual."""
    if not is_worth_focusing(collocation.dim):
        return collocation.draw(*counts, rng)
    inside, others = (max(1, round(count * (1 - share))) for count in counts)
    sample = collocation.draw(inside, others, rng, batches=1 + pool)
    objective = LeastSquares(collocation, sample, u, 1.0, remember=False)
    sizes = finite(abs(objective(u))) ** 1.5
    for name, rows in sample.items():
        size, wanted = sizes[objective.spans[name]], share * counts[name != INTERIOR]
        batch = len(size) // (1 + pool)
        chances = np.minimum(1, wanted * size / (size[batch:].sum() or 1))
        picked = rng.uniform(size=len(size)) < chances
        picked[:batch] = True
        sample[name] = rows._replace(weight=rows.weight / (1 + pool * chances)).take(picked)
    return sample
