"""The error of U: by walks in many dimensions, and otherwise by solving the linearised error
equation to about one digit.

The error e satisfies A'e = -(Au - f) and B'e = -(Bu - g). It is sought by linear least squares on
fresh points, in the span of U's own derivatives by its weights and of a second, random network.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from infsup_tf.geometry.domain import HIGH_DIMENSION
from infsup_tf.networks.field import Field
from infsup_tf.networks.index_unit import IndexUnit
from infsup_tf.networks.perceptron import quadratic
from infsup_tf.networks.singular import Family, SingularTerm
from infsup_tf.solution.amplification import amplification
from infsup_tf.solution.correction import correct, free_or_frozen, frozen
from infsup_tf.solution.walk_estimate import estimate_by_walks
from infsup_tf.training.centring import error_of_mean
from infsup_tf.training.collocation import Collocation
from infsup_tf.training.focusing import focused_sample, split_points
from infsup_tf.training.index_units import constants, enlarged, suits_index_units
from infsup_tf.training.least_squares import AUGMENTATION, Residuals
from infsup_tf.training.norms import rms
from infsup_tf.training.units import KINDS, MOST_DIMENSIONS_OF_DENSE_LAYERS, UnitSource
from infsup_tf.training.workers import Workers

_RIDGE = 1e-4  # times the loss


def estimate_error(
    collocation: Collocation, u: Field, rng: np.random.Generator, workers: Workers
) -> float:
    """The relative L² error. `collocation` must be balanced."""
    paths = collocation.paths
    is_high = u.has_products or collocation.dim >= HIGH_DIMENSION
    if not (paths and is_high) or paths.diffusion.obstacle:
        return _by_correction(collocation, u, rng, workers)
    error, is_complete = estimate_by_walks(paths, u, collocation.near, rng, workers)
    return error if is_complete else max(error, _by_correction(collocation, u, rng, workers))


def _by_correction(
    collocation: Collocation, u: Field, rng: np.random.Generator, workers: Workers
) -> float:
    if not u.has_products and suits_index_units(collocation):
        collocation = collocation.at_uniform_points()  # for which the gains below are measured
    u, dim = free_or_frozen(u), collocation.dim
    count = int(np.clip(len(u.parameters) // 2, 200, 600)) if len(u.parameters) else 900
    richer = _with_missing_terms(collocation, u, rng)
    # An index unit's error lies mostly in the rare tails of its index, so it takes many points.
    has_tails = any(isinstance(term, IndexUnit) for term in u.terms)
    fewest = 12_000 if has_tails else 2048
    wanted = int(np.clip(4 * (len(richer.parameters) + count), fewest, 16_000))
    points = collocation.affordable(wanted)
    if 2 * len(u.parameters) > points:
        return _by_correction(collocation, frozen(u), rng, workers)
    sample = focused_sample(collocation, u, split_points(points, dim), rng, workers)
    residuals = Residuals(collocation, sample, AUGMENTATION, richer, workers, remember=False)
    residual = residuals(u)
    norm = float(np.linalg.norm(residual))
    if not 0 < norm < math.inf:
        return 0.0 if norm == 0 else math.inf

    if dim <= MOST_DIMENSIONS_OF_DENSE_LAYERS:
        units = UnitSource(collocation, residuals.all_rows(), rng)
        trials: list[Family] = [
            *units.trials(KINDS, count, residual**2),
            *units.sources(count // 3, residual**2),
        ]
        richer = replace(richer, terms=[*richer.terms, SingularTerm(trials, len(u.regions))])
    places = int(np.clip(2**23 // dim, 4096, 2**17)) if has_tails else 4096
    x = collocation.problem.domain.sample_interior(places, rng, sampling=collocation.sampling)
    size, removed, left = correct(residuals, richer, _RIDGE, x)

    # The residual that is left varies faster than what was removed, and so causes less error. But
    # if nearly all of it is left, nothing has been learnt, or there is no solution: then it counts
    # in full. At a resonance u grows without bound, so it is not taken as larger than its data.
    values = u.values(x) / u.scaling.scale
    data = float(np.linalg.norm(residuals(replace(u, terms=[]))))
    left, gain = min(left, 1.0), 1.0
    unexplained = left**6 * norm
    if suits_index_units(collocation):
        # Nearly every point is close to the boundary, so even a rough residual counts in full.
        inner_gain, gain = amplification(residuals, u, residual, x[:2048], rng)
        inside, edge = residual[residuals.interior], residual[residuals.boundary]
        unexplained = left * float(np.linalg.norm(np.r_[inner_gain * inside, gain * edge]))
    typical = rms(values) / max(1, float(values.std()) / (gain * data or math.inf))
    parts = size, 0.3 * size * left / max(removed, 0.1), unexplained / max(typical, 1e-300)
    off_centre = error_of_mean(collocation.problem, u) / max(u.scaling.scale * rms(values), 1e-300)
    return max(math.hypot(*parts, off_centre), 1e-15)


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
    terms += [term for term in collocation.singular_terms(0, 1) if present < len(term.parameters)]
    return replace(u, terms=terms)
