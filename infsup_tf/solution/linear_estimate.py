"""The error of U, by solving the linearised error equation to about one digit.

The error e satisfies A'e = -(Au - f) and B'e = -(Bu - g). It is sought by linear least squares on
fresh points, in the span of U's own derivatives by its weights and of a second, random network.
"""

from __future__ import annotations

import math
import sys
import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from infsup_tf.arguments import Array
from infsup_tf.networks.channels import Channels
from infsup_tf.networks.field import Field
from infsup_tf.networks.index_unit import IndexUnit
from infsup_tf.networks.perceptron import quadratic
from infsup_tf.networks.singular import Family, SingularTerm
from infsup_tf.solution.amplification import amplification
from infsup_tf.solution.correction import correct, free_or_frozen, frozen
from infsup_tf.training.centring import error_of_mean
from infsup_tf.training.collocation import Collocation
from infsup_tf.training.focusing import focused_sample, split_points
from infsup_tf.training.index_units import constants, enlarged, suits_index_units
from infsup_tf.training.least_squares import AUGMENTATION, Residuals
from infsup_tf.training.norms import rms
from infsup_tf.training.units import KINDS, MOST_DIMENSIONS_OF_DENSE_LAYERS, UnitSource
from infsup_tf.training.workers import Workers

_RIDGE = 1e-4  # times the loss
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
    collocation: Collocation,
    u: Field,
    rng: np.random.Generator,
    workers: Workers,
    seconds: float = math.inf,
) -> LinearEstimate:
    """`collocation` must be balanced. With few `seconds` to spend, it is cruder."""
    if not u.has_products and suits_index_units(collocation):
        collocation = collocation.at_uniform_points()  # for which the gains below are measured
    u, dim = free_or_frozen(u), collocation.dim
    count = int(np.clip(len(u.parameters) // 2, 200, 600)) if len(u.parameters) else 900
    richer = _with_missing_terms(collocation, u, rng)
    # An index unit's error lies mostly in the rare tails of its index, so it takes many points.
    has_tails = any(isinstance(term, IndexUnit) for term in u.terms)
    fewest = 12_000 if has_tails else 2048
    wanted = int(np.clip(4 * (len(richer.parameters) + count), fewest, 16_000))
    points = min(collocation.affordable(wanted), _points_in_time(richer, seconds))
    is_dear = points * len(richer.parameters) ** 2 > _PRODUCTS_PER_SECOND * seconds
    if 2 * len(u.parameters) > points or (is_dear and len(u.parameters)):
        return estimate_by_correction(collocation, frozen(u), rng, workers, seconds)
    sample = focused_sample(collocation, u, split_points(points, dim), rng, workers)
    residuals = Residuals(collocation, sample, AUGMENTATION, richer, workers, remember=False)
    residual = residuals(u)
    norm = float(np.linalg.norm(residual))
    if not 0 < norm < math.inf:
        return LinearEstimate(*[0.0 if norm == 0 else math.inf] * 2)

    if dim <= MOST_DIMENSIONS_OF_DENSE_LAYERS:
        units = UnitSource(collocation, residuals.all_rows(), rng)
        trials: list[Family] = [
            *units.trials(KINDS, count, residual**2),
            *units.sources(count // 3, residual**2),
        ]
        richer = replace(richer, terms=[*richer.terms, SingularTerm(trials, len(u.regions))])
    places = int(np.clip(2**23 // dim, 4096, 2**17)) if has_tails else 4096
    places = places if has_tails or points >= collocation.affordable(wanted) else 1024
    x = collocation.problem.domain.sample_interior(places, rng, sampling=collocation.sampling)
    size, removed, left, weakness = correct(residuals, richer, _RIDGE, x)

    # The residual that is left varies faster than what was removed, and so causes less error. But
    # if nearly all of it is left, nothing has been learnt, or there is no solution: then it counts
    # in full. At a resonance u grows without bound, so it is not taken as larger than its data.
    values = u.values(x) / u.scaling.scale
    data = float(np.linalg.norm(residuals(replace(u, terms=[]))))
    left, gain = min(left, 1.0), 1.0
    unexplained = left**6 * _harmful_norm(residuals, residual)
    if suits_index_units(collocation):
        # Nearly every point is close to the boundary, so even a rough residual counts in full.
        inner_gain, gain = amplification(residuals, u, residual, x[:2048], rng)
        inside, edge = residual[residuals.interior], residual[residuals.boundary]
        unexplained = left * float(np.linalg.norm(np.r_[inner_gain * inside, gain * edge]))
    typical = rms(values) / max(1, float(values.std()) / (gain * data or math.inf))
    parts = size, 0.3 * size * left / max(removed, 0.1), unexplained / max(typical, 1e-300)
    off_centre = error_of_mean(collocation.problem, u) / max(u.scaling.scale * rms(values), 1e-300)
    error, hidden = (
        max(math.hypot(*parts, off_centre), 1e-15),
        weakness * norm / max(rms(values), 1e-300),
    )
    return LinearEstimate(error, size, min(hidden, 1.0))


def _points_in_time(u: Field, seconds: float) -> int:
    if math.isinf(seconds):
        return sys.maxsize
    y = u.scaling.inputs(u.regions[-1].sample_interior(_TIMED_POINTS, seed=0, sampling="random"))
    start = time.perf_counter()
    u.jet(y, Channels("gradient", y.shape[1]))
    each = _PASSES * (time.perf_counter() - start + 1e-9) / _TIMED_POINTS
    return max(int(seconds / each), _FEWEST_POINTS_IN_TIME)


def _harmful_norm(residuals: Residuals, residual: Array) -> float:
    """Up to three dimensions Green's function has a finite L² norm, so the interior residual
    counts by its integral. That is far less than its own L² norm if it lies in a steep layer."""
    inside, edge = residual[residuals.interior], residual[residuals.boundary]
    size = float(np.linalg.norm(inside))
    if residuals.collocation.dim <= 3:
        size = min(size, 2 * float(abs(inside) @ np.sqrt(residuals.sample.interior["weight"])))
    return math.hypot(size, float(np.linalg.norm(edge)))


def _with_missing_terms(collocation: Collocation, u: Field, rng: np.random.Generator) -> Field:
    terms, has_units = list(u.terms), any(isinstance(term, IndexUnit) for term in u.terms)
    is_beyond_layers = collocation.dim > MOST_DIMENSIONS_OF_DENSE_LAYERS
    if has_units or (is_beyond_layers and suits_index_units(collocation)):
        y = collocation.draw(collocation.affordable(512), 1, rng).interior["y"]
        terms += [] if has_units else constants(collocation)
        terms = [enlarged(term, y, rng) for term in terms]
    else:
        terms.append(quadratic(collocation.dim, len(u.regions)))
    present = sum(len(term.parameters) for term in u.terms if isinstance(term, SingularTerm))
    terms += [term for term in collocation.first_singular_terms() if present < len(term.parameters)]
    return replace(u, terms=terms)
