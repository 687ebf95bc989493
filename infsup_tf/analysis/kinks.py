"""Finds the surfaces on which initial data jumps or kinks. Everything here is in scaled units."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.geometry.domain import MOST_LOCAL_DIMENSIONS, Domain
from infsup_tf.networks.jets import JetRequest
from infsup_tf.networks.scales import Inputs
from infsup_tf.networks.summaries import Sums
from infsup_tf.numerics.norms import finite
from infsup_tf.problem.data import Reading

_CHORDS, _HALVINGS, _COMPARED = 768, 24, 8
_ON = 2e-6  # how near to a surface a point that was found on it lies
_FEWEST_ON_ONE, _MOST_SURFACES, _TRIES = 6, 8, 200


def of_scaled_points(function: Reading, domain: Domain, inputs: Inputs) -> Reading:
    """Returns the function as one of scaled coordinates, which is NaN outside the domain."""

    def reading(y: Array) -> Array:
        x, values = inputs.middle + inputs.length * y, np.full(len(y), np.nan)
        if (inside := domain.is_inside(x)).any():
            values[inside] = function(x[inside])
        return values

    return reading


def kink_points(function: Reading, y: Array, rng: np.random.Generator) -> Array:
    """Follows the largest second difference along chords between the points y, as they shrink. It
    falls as the square of the length where the function is smooth, and no faster than it at a kink.
    The function may give NaN."""
    pairs = y[rng.integers(len(y), size=(2, min(_CHORDS, 2**15 // y.shape[1])))]
    step = (pairs[1] - pairs[0]) / 32
    at = pairs[0] + step * rng.uniform(2, 30, (len(step), 1))
    places, bends = np.arange(-2, 3)[:, None, None], []
    for _ in range(_HALVINGS):
        values = function((at + places * step).reshape(-1, y.shape[1])).reshape(5, -1)
        second = finite(abs(np.diff(values, 2, axis=0)))
        at, step = at + (second.argmax(axis=0) - 1)[:, None] * step, step / 2
        bends.append(second.max(axis=0))
    is_sharp = bends[-1] > 0.1 * 2.0**-_COMPARED * bends[-1 - _COMPARED]
    return at[is_sharp & (bends[-1] > 1e-13 * abs(finite(values)).max())]


def surfaces_through(
    points: Array, indices: Sequence[Array], rng: np.random.Generator
) -> list[Array]:
    """The powers (degree + 1, d) of sums that vanish on many of the points: level sets of the
    `indices` or of a coordinate, and up to 3-D any plane or sphere."""
    dim, found = points.shape[1], list[Array]()
    while len(points) >= _FEWEST_ON_ONE and len(found) < _MOST_SURFACES:
        trials = [_level_set(powers, points) for powers in [*indices, *_coordinates(dim)]]
        if 1 < dim <= MOST_LOCAL_DIMENSIONS:
            trials += [_sphere_through(rng.choice(points, dim + 1, False)) for _ in range(_TRIES)]
        are_on = np.array([abs(sum_values(powers, points)) < _ON for powers in trials])
        best = int((are_on.sum(axis=1) * (1 - 1e-4 * np.arange(len(trials)))).argmax())
        if are_on[best].sum() < _FEWEST_ON_ONE:
            break
        found.append(trials[best])
        points = points[~are_on[best]]
    return found


def sum_values(powers: Array, y: Array) -> Array:
    return Sums(powers[:, :, None]).jets(y, JetRequest("value", y.shape[1]))[0, :, 0]


def _coordinates(dim: int) -> Iterator[Array]:
    return (np.array([0 * axis, axis]) for axis in np.eye(dim))


def _level_set(powers: Array, points: Array) -> Array:
    """The one that holds the most points."""
    values = np.sort(sum_values(powers, points))
    counts = np.searchsorted(values, values + _ON) - np.arange(len(values))
    shifted = powers.copy()
    shifted[0, 0] -= values[counts.argmax() + counts.max() // 2]
    return shifted


def _sphere_through(points: Array) -> Array:
    """With a slope of about one on it."""
    dim = points.shape[1]
    weights = np.linalg.svd(np.c_[np.ones(len(points)), points, (points**2).sum(axis=1)])[2][-1]
    powers = np.array([weights[0] * np.eye(dim)[0], weights[1:-1], np.full(dim, weights[-1])])
    return powers / (np.linalg.norm(powers[1] + 2 * powers[2] * points[0]) or 1)
