"""Points with a time and parameters each."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.common.variables import with_columns
from infsup_tf.geometry.cube_points import Seed, sampling_for
from infsup_tf.networks.jets import JetRequest
from infsup_tf.networks.summaries import HeatLayers
from infsup_tf.problem.problem import Problem
from infsup_tf.residuals.process import Process

_YOUNGEST, _YOUNG_SHARE, _GROWN = 1e-6, 0.3, 0.1  # shares of the first slab, and of its points
_SHARE_NEAR_ENDS = 0.3  # of the parameters' values, since a fit is worst there
_SHARE_AT_LAST, _SHARE_INWARD = 0.3, 0.25  # of the paths: from the last time; and nearer the centre
_SHARE_AT_CENTRE = 0.05


def evenly(count: int, columns: int, rng: np.random.Generator) -> Array:
    """A Latin hypercube in [-1, 1]."""
    order = rng.permuted(np.tile(np.arange(count), (columns, 1)), axis=1).T
    return 2 * (order + rng.random((count, columns))) / max(count, 1) - 1


def parameter_values(count: int, columns: int, rng: np.random.Generator) -> Array:
    """Scaled. Some follow Chebyshev's law."""
    values = evenly(count, columns, rng)
    return np.where(rng.random((count, 1)) < _SHARE_NEAR_ENDS, np.sin(np.pi / 2 * values), values)


def times_in(
    span: tuple[float, float], count: int, is_graded: bool, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Scaled times, and their weights. Where layers start, the residual grows as one over the age,
    and moves u as little as that is short: so `is_graded` has more young points, of less weight."""
    shares, weights = (evenly(count, 1, rng)[:, 0] + 1) / 2, np.ones(count)
    if is_graded:
        shares = np.where(rng.random(count) < _YOUNG_SHARE, _YOUNGEST**shares, shares).clip(
            _YOUNGEST
        )
        density = 1 - _YOUNG_SHARE + _YOUNG_SHARE / (shares * -math.log(_YOUNGEST))
        weights = np.minimum(shares / _GROWN, 1) / density
    return span[0] + shares * (span[1] - span[0]), weights


def wanted_points(
    problem: Problem, count: int, seed: Seed, span: tuple[float, float] = (-1, 1)
) -> Array:
    """(n, columns), of the law under which the error is measured."""
    sampling = "sobol" if problem.is_plain else sampling_for(problem.dim + 1)
    x = problem.domain.sample_interior(count, rng := np.random.default_rng(seed), sampling=sampling)
    scaled = evenly(count, len(problem.variables), rng)
    if problem.evolution:
        scaled[:, 0] = np.mean(span) + scaled[:, 0] * np.ptp(span) / 2
    return with_columns(x, problem.variables, scaled)


def at_the_last_time(problem: Problem, x: Array, rng: np.random.Generator | None) -> Array:
    """Returns points x (n, d) as (n, columns), with random parameters or else the middle ones."""
    count = len(problem.variables)
    scaled = evenly(len(x), count, rng) if rng else np.zeros((len(x), count))
    scaled[:, : bool(problem.evolution)] = 1
    return with_columns(x, problem.variables, scaled)


def along_paths(
    process: Process, times: Array, near: Array | None, rng: np.random.Generator
) -> Array:
    """In Space: points at those scaled times, on paths from where u is wanted at later ones."""
    problem, count = process.problem, len(times)
    space: Any = problem.domain
    kinds = rng.random((count, 1))
    # In many dimensions the law never comes near its centre, which matters most.
    reach = np.where(
        kinds < _SHARE_INWARD,
        (kinds - _SHARE_AT_CENTRE).clip(0) / (_SHARE_INWARD - _SHARE_AT_CENTRE),
        1,
    )
    reach = np.where(kinds > 0.8, 1 + 1.5 * rng.random((count, 1)) / space.dim**0.5, reach)
    x = space.center + reach * space.deviations * rng.normal(size=(count, space.dim))
    if near is not None:
        x = np.where(rng.random((count, 1)) < _SHARE_AT_LAST, rng.choice(near, count), x)
    scaled = parameter_values(count, len(problem.variables), rng)
    if problem.evolution:
        scaled[:, 0] = times + (1 - times) * np.minimum(rng.random(count) / (1 - _SHARE_AT_LAST), 1)
        durations = (scaled[:, 0] - times) / 2 * process.horizon
    else:
        durations = rng.exponential(process.horizon, count)
    z = process.followed(with_columns(x, problem.variables, scaled), durations, rng)
    if problem.evolution:
        z[:, space.dim] = problem.evolution.time.unscaled(times)
    return z


def into_layers(y: Array, layers: HeatLayers, rng: np.random.Generator) -> tuple[Array, Array]:
    """Scaled points, each moved into one of the layers at its own age, and that layer's width."""
    (_, dim, count), moved, rows = layers.depths.powers.shape, y.copy(), np.arange(len(y))
    root = np.sqrt(y[:, dim] + 1 + 1e-12)
    for share in (0.3, 1) if dim > 1 else (1,):  # two moves take some into corners
        is_moved = rng.random((len(y), 1)) < share
        chosen, depths = rng.integers(count, size=len(y)), 1.5 * root * rng.normal(size=len(y))
        depths = np.where(layers.pooled[chosen], abs(depths), depths)
        for _ in range(3):
            jet = layers.depths.jets(moved, JetRequest("gradient", dim))[:, rows, chosen]
            squares = (jet[1:] ** 2).sum(axis=0) + 1e-300
            moved[:, :dim] += (jet[1:] * (depths - jet[0]) / squares).T * is_moved
    return moved, root / np.sqrt(squares)
