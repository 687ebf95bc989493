"""The error of U, by solving the linearised error equation to about one digit.

The error e satisfies A'e = -(Au - f) and B'e = -(Bu - g). It is sought by linear least squares on
fresh points, in the span of U's own derivatives by its weights and of a second, random network.
"""

import math
import sys
import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from infsup_tf.analysis.first_sums import empty_sums, suits_sums
from infsup_tf.analysis.neurons import KINDS, MOST_DIMENSIONS_OF_DENSE_LAYERS
from infsup_tf.common.arguments import Array
from infsup_tf.estimates.amplification import amplification
from infsup_tf.estimates.correction import correct, fixed_if_expensive
from infsup_tf.networks.expansion import Expansion, Family
from infsup_tf.networks.field import Field
from infsup_tf.networks.jets import JetRequest
from infsup_tf.networks.perceptron import quadratic
from infsup_tf.numerics.norms import rms
from infsup_tf.residuals.block import INTERIOR
from infsup_tf.residuals.centring import error_of_mean
from infsup_tf.residuals.collocation import Collocation
from infsup_tf.residuals.focusing import focused_sample, split_points
from infsup_tf.residuals.least_squares import LeastSquares

_RIDGE = 1e-4  # times the loss
# What the fit leaves counts by this power of its share: hardly at a half, and in full near one.
UNEXPLAINED_POWER = 6
ROUGH_ERROR = 0.3  # the error of the residual that is left, against that of as much removed
_PRODUCTS_PER_SECOND = 1e10  # of a Gram matrix, with all that comes with it, on a slow core
_TIMED_POINTS, _FEWEST_POINTS_IN_TIME = 256, 2048
_PASSES = 4  # an estimate costs about this many evaluations of U at each of its points


class LinearEstimate(NamedTuple):
    """Relative L² errors: in all, the part that the correction found, and what a direction that
    the residual barely sees may hide besides."""

    error: float
    found: float
    hidden: float = 0.0


def estimate_by_correction(
    collocation: Collocation, u: Field, rng: np.random.Generator, seconds: float = math.inf
) -> LinearEstimate:
    """`collocation` must be balanced. With few `seconds` to spend, it is cruder."""
    if not u.has_products and suits_sums(collocation.problem):
        collocation = replace(collocation, paths=None)  # for which the gains below are measured
    u, dim = fixed_if_expensive(u), collocation.dim
    count = int(np.clip(len(u.parameters) // 2, 200, 600)) if len(u.parameters) else 900
    richer = _with_missing_terms(collocation, u, rng)
    # A single-index term's error lies mostly in the rare tails of its index, so it takes many
    # points.
    has_tails = any(term.has_rare_tails for term in u.terms)
    fewest = 12_000 if has_tails else 2048
    wanted = int(np.clip(4 * (len(richer.parameters) + count), fewest, 16_000))
    points = min(collocation.affordable(wanted), _points_in_time(richer, seconds))
    is_costly = points * len(richer.parameters) ** 2 > _PRODUCTS_PER_SECOND * seconds
    if 2 * len(u.parameters) > points or (is_costly and len(u.parameters)):
        return estimate_by_correction(collocation, u.fixed(), rng, seconds)
    sample = focused_sample(collocation, u, split_points(points, dim), rng)
    objective = LeastSquares(collocation, sample, richer, remember=False)
    residual = objective(u)
    norm = float(np.linalg.norm(residual))
    if not 0 < norm < math.inf:
        return LinearEstimate(*[0.0 if norm == 0 else math.inf] * 2)

    if dim <= MOST_DIMENSIONS_OF_DENSE_LAYERS:
        neurons = collocation.neurons(rng, *objective.sample.values())
        trials: list[Family] = [
            *neurons.trials(KINDS, count, residual**2),
            *neurons.sources(count // 3, residual**2),
        ]
        richer = richer.plus(Expansion(trials, u.unknowns.outputs))
    places = int(np.clip(2**23 // dim, 4096, 2**17)) if has_tails else 4096
    places = places if has_tails or points >= collocation.affordable(wanted) else 1024
    x = collocation.problem.domain.sample_interior(places, rng, sampling=collocation.sampling)
    size, removed, left, weakness, _ = correct(objective, richer, _RIDGE, x)

    # The residual that is left varies faster than what was removed, and so causes less error. But
    # if nearly all of it is left, nothing has been learnt, or there is no solution: then it counts
    # in full. At a resonance u grows without bound, so it is not taken as larger than its data.
    values = u.values(x) / u.unknowns.scale
    data = float(np.linalg.norm(objective(u.with_terms([]))))
    left, gain = min(left, 1.0), 1.0
    unexplained = left**UNEXPLAINED_POWER * _harmful_norm(objective, residual)
    if suits_sums(collocation.problem):
        # Nearly every point is close to the boundary, so even a rough residual counts in full.
        inner_gain, gain = amplification(objective, u, residual, x[:2048], rng)
        inside, edge = residual[objective.interior], residual[objective.conditions]
        unexplained = left * float(np.linalg.norm(np.r_[inner_gain * inside, gain * edge]))
    typical = rms(values) / max(1, float(values.std()) / (gain * data or math.inf))
    parts = size, ROUGH_ERROR * size * left / max(removed, 0.1), unexplained / max(typical, 1e-300)
    off_centre = error_of_mean(collocation.problem, u) / max(u.unknowns.scale * rms(values), 1e-300)
    error = max(math.hypot(*parts, off_centre), 1e-15)
    hidden = weakness * norm / max(rms(values), 1e-300)
    return LinearEstimate(error, size, min(hidden, 1.0))


def _points_in_time(u: Field, seconds: float) -> int:
    if math.isinf(seconds):
        return sys.maxsize
    y = u.inputs.scaled(
        u.unknowns.regions[-1].sample_interior(_TIMED_POINTS, seed=0, sampling="random")
    )
    start = time.perf_counter()
    u.jet(y, JetRequest("gradient", y.shape[1]))
    each = _PASSES * (time.perf_counter() - start + 1e-9) / _TIMED_POINTS
    return max(int(seconds / each), _FEWEST_POINTS_IN_TIME)


def _harmful_norm(objective: LeastSquares, residual: Array) -> float:
    """Up to three dimensions Green's function has a finite L² norm, so the interior residual
    counts by its integral. That is far less than its own L² norm if it lies in a steep layer."""
    inside, edge = residual[objective.interior], residual[objective.conditions]
    size = float(np.linalg.norm(inside))
    if objective.collocation.dim <= 3:
        size = min(size, 2 * float(abs(inside) @ np.sqrt(objective.sample[INTERIOR].weight)))
    return math.hypot(size, float(np.linalg.norm(edge)))


def _with_missing_terms(collocation: Collocation, u: Field, rng: np.random.Generator) -> Field:
    problem, has_sums = collocation.problem, any(term.has_rare_tails for term in u.terms)
    present = sum(len(term.parameters) for term in u.split(Expansion)[0])
    singular = [t for t in collocation.first_singular_terms() if present < len(t.parameters)]
    if has_sums or (u.dim > MOST_DIMENSIONS_OF_DENSE_LAYERS and suits_sums(problem)):
        y = collocation.draw(collocation.affordable(512), 1, rng)[INTERIOR].y
        terms = [*u.terms, *([] if has_sums else empty_sums(problem, u.inputs))]
        return u.with_terms([*(term.enlarged(rng, y) for term in terms), *singular])
    return u.plus(quadratic(u.dim, u.unknowns.outputs), *singular)
