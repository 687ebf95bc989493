"""The sampling error of the paper's Theorem 2: how far L on N points is from L itself."""

import numpy as np

from infsup_tf.training.collocation import Collocation
from infsup_tf.training.lagrangian import lagrangian
from infsup_tf.training.least_squares import Residuals
from infsup_tf.training.workers import Workers

COUNTS = 2 ** np.arange(6, 13)


def sampling_errors(problem, u, v, sampling, repeats=100):
    """For each of COUNTS, with as many points on the boundary as inside.

    The sampled L is unbiased, so its standard deviation is its root mean square error.
    """
    collocation = Collocation(problem, u.scaling, None, sampling=sampling)

    def sampled(count, seed, workers):
        sample = collocation.draw(count, count, [count, seed])
        residuals = Residuals(collocation, sample, 1.0, u, workers, remember=False)
        values, inside = residuals(u), residuals.interior
        multiplier = residuals.roots[inside] * v.values(sample.interior["x"])
        return lagrangian(values[residuals.boundary], 1, values[inside], 1, multiplier, 0)

    with Workers() as workers:
        draws = [[sampled(n, seed, workers) for seed in range(repeats)] for n in COUNTS.tolist()]
    return np.std(draws, axis=1, ddof=1)


def slope(errors):
    return np.polyfit(np.log(COUNTS), np.log(errors), 1)[0]
