"""u at a few points by random walks, with U as the control variate."""

import math
import time
from dataclasses import dataclass

import numpy as np

from infsup_tf.analysis.magnitudes import poles_of
from infsup_tf.arguments import Array, check_count, check_positive
from infsup_tf.errors import ProblemError
from infsup_tf.estimates.doubts import has_kinks
from infsup_tf.estimates.feynman_kac import sample_errors
from infsup_tf.local.layout import lay_out
from infsup_tf.networks.field import Field
from infsup_tf.networks.local_units import LocalUnits
from infsup_tf.numerics.norms import rms
from infsup_tf.numerics.seeds import fresh_seed
from infsup_tf.numerics.threads import THREADS
from infsup_tf.walks.diffusion import Diffusion
from infsup_tf.walks.walker import Pace, Walker

_USUAL_WALKS, _FIRST_WALKS = 4000, 32
_MOST_AT_ONCE = 2**20
_MOST_STEPS = 200_000
_ON_SPHERES = Pace(reach=1, least=1e-5, most_steps=_MOST_STEPS, on_spheres=True)
_FINE = Pace(reach=0.2, least=0.015, most_steps=_MOST_STEPS)
_COARSE = Pace(reach=0.4, least=0.03, most_steps=_MOST_STEPS)
# Coarse steps last four times as long, so their bias exceeds the fine ones' by three times it.
_EXCESS = 3


@dataclass(frozen=True)
class Verification:
    """`value` (n,) is u, and `standard_error` (n,) its uncertainty, from `walks` at each point."""

    value: Array
    standard_error: Array
    walks: int


def _pooled(batches: list[Array]) -> tuple[Array, Array]:
    """Each point's mean and its standard error, from batches (3, n) of count, mean and
    deviation."""
    counts, means, deviations = np.swapaxes(batches, 0, 1)
    mean, total = np.average(means, 0, counts), counts.sum(axis=0)
    # `hypot`, because squares may leave the range of float64.
    spread = np.hypot.reduce(np.sqrt(counts) * np.hypot(deviations, means - mean))
    return mean, spread / np.sqrt(total * (total - 1))


def verify(
    diffusion: Diffusion,
    u: Field,
    x: Array,
    walks: int | None,
    time_limit: float | None,
    seed: int | None,
) -> Verification:
    start = time.perf_counter()
    seconds = math.inf if time_limit is None else check_positive("time_limit", time_limit)
    wanted: float = _USUAL_WALKS if time_limit is None else math.inf
    wanted = wanted if walks is None else check_count("walks", walks, 2)
    rng = np.random.default_rng(fresh_seed() if seed is None else check_count("seed", seed, 0))
    if diffusion.obstacle:
        raise ProblemError(
            f"`verify` does not cover {diffusion.obstacle}. It needs a linear equation with a "
            "scalar `a` and c ≥ 0, and walls that are Dirichlet or insulated. `error_estimate` "
            "and `report` cover every problem."
        )
    if has_kinks(u, diffusion.domain):  # the residual lacks what they add, so U is no control
        u = u.with_terms([])
    if u.split(LocalUnits)[0] and lay_out(diffusion.problem).is_weak:  # they may have kinks too
        u = Field(u.inputs, u.unknowns._replace(poles=poles_of(diffusion.problem)))
    if not len(x):
        return Verification(np.zeros(0), np.zeros(0), 0)
    paces = [_ON_SPHERES] if diffusion.is_plain else [_FINE, _COARSE]
    runs: dict[Walker, list[Array]] = {Walker(diffusion, pace): [] for pace in paces}
    done, most = 0, max(_MOST_AT_ONCE // len(x), 2)
    count = int(min(wanted, most, math.inf if time_limit is None else _FIRST_WALKS))
    with THREADS.active():
        while count:
            for walker, batches in runs.items():
                samples, unfinished, _ = sample_errors(walker, u, x, count, rng)
                _require_finished(unfinished)
                batches.append(np.array([(count, s.mean(), rms(s - s.mean())) for s in samples]).T)
            done, spent = done + count, time.perf_counter() - start
            affordable = 0.8 * (seconds - spent) / spent * done
            count = int(min(wanted - done, most, affordable if affordable > _FIRST_WALKS else 0))
    found = list(map(_pooled, runs.values()))
    (mean, noise), bias = found[0], (found[-1][0] - found[0][0]) / _EXCESS
    values = u.values(x) + mean
    return Verification(values, np.hypot(np.hypot(noise, bias), 4 * np.spacing(abs(values))), done)


def _require_finished(unfinished: float) -> None:
    if unfinished:
        raise ProblemError(
            f"{unfinished:.1%} of the walks had not ended after {_MOST_STEPS:,} steps, so their "
            "mean would be wrong. A drift holds them in a well, or they cannot find a Dirichlet "
            "wall. `verify` cannot check this point."
        )
