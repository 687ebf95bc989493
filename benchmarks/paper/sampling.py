"""The sampling error of the paper's Theorem 2: how far L on N points is from L itself."""

import numpy as np

from infsup_tf.numerics.threads import THREADS
from infsup_tf.residuals.block import INTERIOR
from infsup_tf.residuals.collocation import Collocation
from infsup_tf.residuals.lagrangian import lagrangian
from infsup_tf.residuals.least_squares import LeastSquares

COUNTS = 2 ** np.arange(6, 13)


def sampling_errors(problem, u, v, sampling, repeats=100):
    """For each of COUNTS, with as many points on the boundary as inside.

    The sampled L is unbiased, so its standard deviation is its root mean square error.
    """
    collocation = Collocation(problem, u, sampling=sampling, is_measured=True)

    def sampled(count, seed):
        sample = collocation.draw(count, count, [count, seed])
        residuals = LeastSquares(collocation, sample, u, 1.0, remember=False)
        values, inside = residuals(u), residuals.interior
        multiplier = residuals.roots[inside] * v.values(sample[INTERIOR].x)
        return lagrangian(values[residuals.conditions], 1, values[inside], 1, multiplier, 0)

    with THREADS.active():
        draws = [[sampled(n, seed) for seed in range(repeats)] for n in COUNTS.tolist()]
    return np.std(draws, axis=1, ddof=1)


def slope(errors):
    return np.polyfit(np.log(COUNTS), np.log(errors), 1)[0]
