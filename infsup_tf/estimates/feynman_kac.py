"""Samples of u - U at any points, by walks. However poor U is, their mean is right."""

from typing import NamedTuple

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.networks.field import Field
from infsup_tf.numerics.threads import THREADS
from infsup_tf.residuals.interior import residual_at
from infsup_tf.walks.walker import Walker

_COORDINATES_AT_ONCE = 2**16  # which keeps a step's arrays in the cache
_FEW_COORDINATES = 2**13  # a step is then mostly overhead, which two threads would only double


class Errors(NamedTuple):
    """`samples` is (points, walks). `unfinished` is the share of walks that ran out of steps."""

    samples: Array
    unfinished: float
    steps: float  # of a walk, on average


def sample_errors(
    walker: Walker, u: Field, x: Array, walks: int, rng: np.random.Generator, slots: int = 2
) -> Errors:
    """U's residual is read at `slots` places on each walk. The result depends on `rng`, and not on
    the number of threads."""
    total, size = len(x) * walks, max(_COORDINATES_AT_ONCE // x.shape[1], 64)
    count = 1 if total * x.shape[1] <= _FEW_COORDINATES else 2 * -(-total // (2 * size))
    batches = np.array_split(np.arange(total) // walks, min(total, count))
    jobs = zip(batches, rng.spawn(len(batches)), strict=True)
    parts = THREADS.map(lambda job: _one_batch(walker, u, x[job[0]], slots, job[1]), jobs)
    samples = np.concatenate([values for values, *_ in parts]).reshape(len(x), walks)
    return Errors(samples, *np.sum([counts for _, *counts in parts], axis=0) / total)


def _one_batch(
    walker: Walker, u: Field, starts: Array, slots: int, rng: np.random.Generator
) -> tuple[Array, int, int]:
    diffusion, dim, walks = walker.diffusion, starts.shape[1], walker(starts, slots, rng)
    errors = np.zeros(len(starts))
    if (moved := walks.duration > 0).any():
        x = walks.visits[moved].reshape(-1, dim)
        rates = residual_at(diffusion.problem, u, x) / diffusion.conductivity(x)
        errors[moved] -= walks.duration[moved] * rates.reshape(-1, slots).mean(axis=1)
    if (ended := walks.pieces >= 0).any():
        x = walks.ends[ended]
        errors[ended] += diffusion.walls.given(x, walks.pieces[ended]) - u.values(x)
    if (turned := walks.pushed > 0).any():  # u's own slope across an insulated wall is zero
        slopes = u.gradients(walks.bounces[turned].reshape(-1, dim)).reshape(-1, slots, dim)
        across = (slopes * walks.pushes[turned]).sum(axis=2).mean(axis=1)
        errors[turned] -= walks.pushed[turned] * across
    return errors, walks.unfinished, walks.steps
