"""The error of U, from the linearised error equation solved to about one digit.

The error e = u - U satisfies A'e = -(Au - f) and B'e = -(Bu - g), with A and B linearised about U.
It is sought by linear least squares on fresh points, in the span of U's derivatives by its weights
and of random neurons. With time, each slab's correction starts from that of the slab before, so an
early error that later times magnify counts in full.
"""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.estimates.amplification import amplification
from infsup_tf.estimates.correction import Fit, fit_correction, fixed_if_expensive
from infsup_tf.estimates.correction_space import (
    is_high_and_steady,
    with_missing_terms,
    with_random_neurons,
)
from infsup_tf.estimates.norm import ErrorNorm
from infsup_tf.estimates.weak_directions import WEAK_POINTS, hidden_error
from infsup_tf.networks.field import Field
from infsup_tf.networks.jets import JetRequest
from infsup_tf.networks.ridges.network import RidgeNetwork
from infsup_tf.networks.time_slabs import slabs_of
from infsup_tf.problem.points import wanted_points
from infsup_tf.residuals.block import INTERIOR
from infsup_tf.residuals.collocation import Collocation
from infsup_tf.residuals.focusing import focused_sample
from infsup_tf.residuals.least_squares import LeastSquares

_RIDGE = 3e-5  # times the loss
_NEURONS, _NEURONS_OF_A_FIELD = (200, 600), 300  # at least and at most; and in a system
_MOST_NEURONS = 2400  # in all the fields
_NEURONS_ALONE = 900  # beside a U whose weights are fixed
# What the fit leaves counts by this power of its share: hardly at a half, and in full near one.
_UNEXPLAINED_POWER = 6
_ROUGH_ERROR = 0.3  # the error of the residual that is left, against that of as much removed
_ROUNDING = 1e-13  # a residual below which a correction would find only its own noise
_ROWS, _ROWS_WITH_TAILS = (2048, 16_000), 12_000  # at least and at most; and at least
_POINTS, _FEWEST_POINTS = 4096, 1024  # on which the correction is measured
_PRODUCTS_PER_SECOND = 1e10  # of a Gram matrix, with all that comes with it, on a slow core
_TIMED_POINTS = 256
_PASSES = 4  # an estimate costs about this many evaluations of U at each of its points


class SlabError(NamedTuple):
    """The error in one slab of time. Its norms (F,) are in units of the fields' sizes.

    Attributes:
        span: the slab, in scaled time.
        correction: u - U, as a sum of fields with factors.
        found: the correction's norms.
        missed: the error that it may have missed.
        hidden: the error that a direction which the residual barely sees may hide besides.
    """

    span: tuple[float, float]
    correction: Sequence[tuple[float, Field]]
    found: Array
    missed: Array
    hidden: float = 0.0


class LinearisedError:
    """Solves the error equation. `rows` must be balanced, and scaled as U is. With few `seconds`
    to spend, the result is cruder.

    Attributes:
        found, missed, hidden: as in `SlabError`, over all the time.
        slabs: the error in each.
    """

    def __init__(
        self, rows: Collocation, u: Field, rng: np.random.Generator, seconds: float = math.inf
    ) -> None:
        self._u, self.slabs = u, list[SlabError]()
        slabs, before = slabs_of(u), list[tuple[float, Field]]()
        for span, own in slabs:
            error = _solve(rows.within(span, before, u), own, span, rng, seconds / len(slabs))
            self.slabs.append(error)
            before = [(1.0, own), *error.correction]
        shares = np.array([np.ptp(slab.span) / 2 for slab in self.slabs])
        self.found: Array = np.sqrt(shares @ np.square([slab.found for slab in self.slabs]))
        self.missed: Array = np.sqrt(shares @ np.square([slab.missed for slab in self.slabs]))
        self.hidden = max(slab.hidden for slab in self.slabs)

    def values(self, z: Array) -> Array:
        """Returns u - U (n, F) in the user's units, at points (n, columns)."""
        errors = np.zeros((len(z), len(self._u.names)))
        for rows, factor, field in self._parts(z):
            errors[rows] += factor * field.values(z[rows]).reshape(-1, errors.shape[1])
        return errors

    def jet(self, z: Array, request: JetRequest) -> Array:
        """Returns the jet (C, n, outputs) of u - U in scaled units, at points (n, columns)."""
        jet, y = (
            np.zeros((request.count, len(z), self._u.unknowns.outputs)),
            self._u.inputs.scaled(z),
        )
        for rows, factor, field in self._parts(z):
            jet[:, rows] += factor * field.jet(y[rows], request.at(rows))
        return jet

    def _parts(self, z: Array) -> Iterator[tuple[Array, float, Field]]:
        """Yields the indices of the points in a slab, with each part of its correction."""
        owners = np.zeros(len(z), int)
        if joints := [slab.span[0] for slab in self.slabs[1:]]:
            owners = np.searchsorted(joints, self._u.inputs.scaled(z)[:, self._u.dim])
        for index in np.unique(owners):
            for factor, field in self.slabs[index].correction:
                yield np.flatnonzero(owners == index), factor, field


def _solve(
    rows: Collocation,
    u: Field,
    span: tuple[float, float],
    rng: np.random.Generator,
    seconds: float,
) -> SlabError:
    """Fits one correction to a U that is one network over the whole slab."""
    if is_high_and_steady(rows) and not u.has_products:
        rows = replace(rows, paths=None)  # as `amplification` is measured
    u, fields = fixed_if_expensive(u), len(u.names)
    weights, richer = len(u.parameters), with_missing_terms(rows, u)
    neurons = int(np.clip(weights // 2, *_NEURONS)) if weights else _NEURONS_ALONE
    if fields > 1 or u.inputs.variables or rows.is_marched:
        most = min((_PRODUCTS_PER_SECOND * seconds / 16) ** (1 / 3), _MOST_NEURONS)
        neurons = max(neurons, int(min(_NEURONS_OF_A_FIELD * fields, most)), _NEURONS[1])
    # In high dimensions the error lies mostly in the rare tails of some direction.
    has_tails = is_high_and_steady(rows) and any(own.has_ridges for own in u.split(RidgeNetwork)[0])
    fewest = _ROWS_WITH_TAILS if has_tails else _ROWS[0]
    wanted = rows.affordable(int(np.clip(4 * (len(richer.parameters) + neurons), fewest, _ROWS[1])))
    count = min(wanted, _points_in_time(rows, richer, span, seconds))
    is_costly = count * len(richer.parameters) ** 2 > _PRODUCTS_PER_SECOND * seconds
    if weights and (is_costly or 2 * weights > count):
        return _solve(rows, u.fixed(), span, rng, seconds)

    sample = focused_sample(rows, u, rows.counts(count), rng)
    residual = LeastSquares(rows, sample, u, remember=False)(u)
    size = float(np.linalg.norm(residual))
    if not _ROUNDING < size < math.inf:
        return SlabError(span, (), np.zeros(fields), np.full(fields, size))
    richer = with_random_neurons(rows, richer, sample, residual**2, neurons, rng)
    objective = LeastSquares(rows, sample, richer, remember=False)
    if not (fit := fit_correction(objective, richer, _RIDGE)):
        return SlabError(span, (), np.zeros(fields), np.full(fields, math.inf))

    points = _POINTS if count == wanted and np.ptp(span) > 0.5 else _FEWEST_POINTS
    if has_tails:
        points = int(np.clip(2**23 // u.dim, _POINTS, 2**17))
    norm = ErrorNorm(rows.problem, u, rows.null_space, points, rng, span)
    (factor, ahead), (_, behind) = ((own, norm.values(field)) for own, field in fit.change)
    found = norm(factor * (ahead - behind))
    # The residual that is left varies faster than what was removed, and so causes less error.
    rough = _ROUGH_ERROR * found * fit.left / max(fit.removed, 0.1)
    unexplained = _unexplained(objective, u, residual, fit.left, norm, ahead, rng)
    few = ErrorNorm(rows.problem, u, rows.null_space, WEAK_POINTS // fields, rng, span)
    hidden = _hidden(richer, fit, few, size, float(found.max()))
    return SlabError(span, fit.change, found, np.hypot(rough, unexplained), hidden)


def _points_in_time(rows: Collocation, u: Field, span: tuple[float, float], seconds: float) -> int:
    """Returns how many rows an estimate can afford in that time."""
    if math.isinf(seconds):
        return sys.maxsize
    y = u.inputs.scaled(wanted_points(rows.problem, _TIMED_POINTS, 0, span))
    start = time.perf_counter()
    u.jet(y, JetRequest("gradient", u.dim))
    each = _PASSES * (time.perf_counter() - start + 1e-9) / _TIMED_POINTS
    return max(int(seconds / each), _ROWS[0])


def _unexplained(
    objective: LeastSquares,
    u: Field,
    residual: Array,
    left: float,
    norm: ErrorNorm,
    values: Array,
    rng: np.random.Generator,
) -> Array:
    """Returns the error (F,) that the share `left` of the residual stands for. If nearly all is
    left, nothing has been learnt or there is no solution, and it counts in full. `values` (n, F)
    are U's at the norm's points."""
    rows, gain = objective.collocation, 1.0
    inside, edge = residual[objective.interior], residual[objective.conditions]
    if is_high_and_steady(rows):
        # Nearly every point is close to the boundary, so even a rough residual counts in full.
        gain = amplification(objective, u, residual, norm.z[:2048], rng)
        inner_gain = max(gain, objective.augmentation**-0.5)  # that of the smoothest mode
        error = left * float(np.linalg.norm(np.r_[inner_gain * inside, gain * edge]))
    else:
        size = float(np.linalg.norm(inside))
        if rows.dim <= 3:
            # Green's function then has a finite L² norm, so the residual counts by its integral.
            # That is far less than its own L² norm if it lies in a steep layer.
            size = min(size, 2 * float(abs(inside) @ np.sqrt(objective.sample[INTERIOR].weight)))
        error = left**_UNEXPLAINED_POWER * math.hypot(size, float(np.linalg.norm(edge)))
    # At a resonance u grows without bound, so a U that is larger than its data makes this larger.
    data = gain * float(np.linalg.norm(objective(u.with_terms([]))))
    return error * np.maximum(1, values.std(axis=0) / (data or math.inf))


def _hidden(u: Field, fit: Fit, norm: ErrorNorm, residual: float, found: float) -> float:
    """Returns the change in U that a residual of that norm may hide."""
    jacobians = np.stack([own.value_jacobian(norm.z) for own in u.components], axis=1)
    jacobian = norm.without_null_space(jacobians).reshape(-1, len(u.parameters))
    return hidden_error(jacobian, fit.solve, fit.jacobian, fit.checks, residual, found)
