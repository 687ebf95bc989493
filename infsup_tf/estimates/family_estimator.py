"""The error of a U with time, parameters or the whole space, and where among the parameters it is
worst."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import replace
from itertools import product

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.common.variables import with_columns
from infsup_tf.estimates import doubts
from infsup_tf.estimates.by_fields import FieldsEstimator
from infsup_tf.estimates.by_paths import path_errors
from infsup_tf.estimates.by_slabs import errors_by_slabs
from infsup_tf.estimates.by_walks import unbiased_squares
from infsup_tf.estimates.doubts import Doubt
from infsup_tf.estimates.estimator import Estimate, Estimator, with_doubts
from infsup_tf.networks.field import Field
from infsup_tf.networks.modes import Modes, knows_its_error, spline_term
from infsup_tf.numerics.norms import rms
from infsup_tf.problem.features import Feature, find_features
from infsup_tf.residuals.centring import error_of_mean
from infsup_tf.residuals.collocation import Collocation
from infsup_tf.residuals.coupled import CoupledCollocation
from infsup_tf.residuals.family_points import evenly, wanted_points
from infsup_tf.residuals.family_rows import FamilyCollocation
from infsup_tf.residuals.process import Process
from infsup_tf.splines.time_adaptation import error_against_splines

_POINTS, _POINTS_AT_A_CORNER, _MOST_CORNERS = 4096, 256, 64
_STARTS, _FIRST_PATHS, _ROUNDS, _SIGMAS = 192, 16, 4, 3
_FINEST = 1e-9  # kinks are located to about this, and no path lands in what is misplaced
_FEWEST_STEPS, _MOST_NEAR = 8, 16


class FamilyEstimator:
    """As `Estimator`."""

    def __init__(
        self, collocation: FamilyCollocation, features: list[Feature] | None = None
    ) -> None:
        self.features = find_features(collocation.problem) if features is None else features
        self.collocation, self._problem = collocation, collocation.problem
        self._follows_paths = collocation.follows_paths

    def __call__(
        self, u: Field, rng: np.random.Generator, tol: float = math.inf, seconds: float = math.inf
    ) -> Estimate:
        problem = self._problem
        if knows_its_error(u):
            return Estimate(error := spline_term(u).error, error)
        if problem.is_density and problem.parameters:  # no snapshot had a solution
            return Estimate(math.inf, math.inf)
        off_centre, is_scaled = error_of_mean(problem, u), problem.is_density and problem.is_linear
        if is_scaled and (mean := self.collocation.mean) and (mass := mean(u) + 1) > 0:
            u = replace(
                u, unknowns=u.unknowns._replace(scale=u.unknowns.scale / mass)
            )  # as trained
        z = wanted_points(problem, _POINTS, rng)
        if not math.isfinite(size := rms(u.values(z)) or u.unknowns.scale):
            return Estimate(math.inf, math.inf)
        if doubts.has_kinks(u.snapshot(problem.usual), problem.domain):
            return Estimate(math.inf, 0.0, doubts.KINKS)
        named, hidden = self._named_points(rng), 0.0
        sizes = np.maximum(abs(u.values(named)), size)
        if self._follows_paths:
            plain = self._by_paths(u, z, size, named, sizes, rng, seconds)
        else:
            found = errors_by_slabs(self.collocation.rescaled(u), u, rng, seconds)  # type: ignore[arg-type]
            errors, hidden = found.at(u, z), min(found.hidden / size, 1)
            plain = math.hypot(rms(errors) / size, found.rest / size, off_centre)
            plain = float(abs(found.at(u, named) / sizes).max(initial=plain))
        plain = math.inf if math.isnan(plain) else max(plain, 1e-15)
        narrow = doubts.at_features(self.collocation.rescaled(u), u, self.features)
        return with_doubts(plain, [Doubt(hidden, doubts.WEAK_DIRECTION), narrow])

    def _named_points(self, rng: np.random.Generator) -> Array:
        """The user's own, and the centre of a Space; at the last time."""
        problem, near = self._problem, self.collocation.near
        x = np.zeros((0, problem.dim)) if near is None else rng.permutation(near)[:_MOST_NEAR]
        if self._follows_paths:
            x = np.vstack([x, problem.domain.middle])
        scaled = evenly(len(x), len(problem.variables), rng) * (near is not None)
        scaled[:, : bool(problem.evolution)] = 1
        return with_columns(x, problem.variables, scaled)

    def _sampler(self, u: Field, rng: np.random.Generator) -> Callable[[Array, int], Array]:
        process = Process(self._problem, u, reads_residual=True)
        steps = max(process.steps, _FEWEST_STEPS) * (1 if self._problem.evolution else 3)
        return lambda z, each: path_errors(process, z.repeat(each, axis=0), steps, rng).reshape(
            -1, each
        )

    def _by_paths(
        self,
        u: Field,
        z: Array,
        size: float,
        named: Array,
        sizes: Array,
        rng: np.random.Generator,
        seconds: float,
    ) -> float:
        """The larger of the L² error and those at the named points. Paths are added until it stands
        out of their noise."""
        sample, deadline = self._sampler(u, rng), time.perf_counter() + seconds / 3
        spread, local = np.zeros((_STARTS, 0)), np.zeros((len(named), 0))
        for _ in range(_ROUNDS):
            each = max(spread.shape[1], _FIRST_PATHS)
            spread = np.c_[spread, sample(z[:_STARTS], each) / size]
            local = np.c_[
                local, sample(named, max(_STARTS * each // (2 * len(named)), each)) / sizes[:, None]
            ]
            (squares, noises), (own, own_noises) = unbiased_squares(spread), unbiased_squares(local)
            squares = np.r_[squares.mean(), own]
            noises = np.r_[rms(noises) / _STARTS**0.5, own_noises]
            if squares.max() > _SIGMAS * noises.max() or time.perf_counter() > deadline:
                break
        return max(math.sqrt(np.maximum(squares, noises).max()), _FINEST)

    def worst_corner(self, u: Field, rng: np.random.Generator) -> tuple[dict[str, float], float]:
        """The ends of the parameters' ranges at which the error is largest, and that error,
        relative to u there. Of very many corners, those that a trend in the error points to are
        tried."""
        problem, count = self._problem, len(self._problem.parameters)
        errors_at = self._corner_errors(u, rng)
        most = _MOST_CORNERS // (4 if u.split(Modes)[0] else 1)
        if 2**count <= most:
            corners = np.array(list(product((-1.0, 1.0), repeat=count)))
            errors = np.array(list(map(errors_at, corners)))
        else:
            corners = rng.choice([-1.0, 1.0], (most - 2, count))
            errors = np.array(list(map(errors_at, corners)))
            trend = np.where((errors - errors.mean()) @ corners < 0, -1.0, 1.0)
            corners = np.vstack([corners, trend, -trend])
            errors = np.r_[errors, errors_at(trend), errors_at(-trend)]
        pairs = zip(problem.parameters, corners[errors.argmax()], strict=True)
        return {p.name: p.upper if end > 0 else p.lower for p, end in pairs}, float(errors.max())

    def _corner_errors(self, u: Field, rng: np.random.Generator) -> Callable[[Array], float]:
        problem, z = self._problem, wanted_points(self._problem, _POINTS_AT_A_CORNER, rng)
        has_modes, found, usual = bool(u.split(Modes)[0]), None, rms(u.values(z))
        if not (has_modes or self._follows_paths):
            found = errors_by_slabs(self.collocation.rescaled(u), u, rng)  # type: ignore[arg-type]

        def error_at(corner: Array) -> float:
            pairs = zip(problem.parameters, corner, strict=True)
            values = {p.name: p.upper if end > 0 else p.lower for p, end in pairs}
            if has_modes:
                return error_against_splines(problem, u, 1.0, values)
            z[:, -len(corner) :] = list(values.values())
            size = max(rms(u.values(z)), 1e-3 * usual) or u.unknowns.scale  # u may vanish there
            if found:
                return math.hypot(rms(found.at(u, z)), found.rest) / size
            squares, noises = unbiased_squares(self._sampler(u, rng)(z[:32], 16) / size)
            return math.sqrt(max(squares.mean(), rms(noises) / 32**0.5))

        return error_at


def estimator_for(
    collocation: Collocation, features: list[Feature] | None = None
) -> Estimator | FamilyEstimator | FieldsEstimator:
    if isinstance(collocation, CoupledCollocation):
        return FieldsEstimator(collocation, features)
    if isinstance(collocation, FamilyCollocation):
        return FamilyEstimator(collocation, features)
    return Estimator(collocation, features)
