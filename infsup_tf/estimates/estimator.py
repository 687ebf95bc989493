"""The error of U, from every kind of evidence that the problem allows."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.estimates import doubts
from infsup_tf.estimates.by_walks import WalkEstimate, estimate_by_walks
from infsup_tf.estimates.checks import Checks
from infsup_tf.estimates.conditioning import MAGNIFIED
from infsup_tf.estimates.doubts import Doubt
from infsup_tf.estimates.error_equation import LinearisedError
from infsup_tf.estimates.norm import ErrorNorm
from infsup_tf.geometry.domain import HIGH_DIMENSION
from infsup_tf.io.codecs import NUMBER, TEXT, many, record
from infsup_tf.networks.field import Field
from infsup_tf.networks.modes import knows_its_error, spline_term
from infsup_tf.problem.features import Feature
from infsup_tf.problem.points import at_the_last_time
from infsup_tf.residuals.centring import error_of_centring
from infsup_tf.residuals.collocation import Collocation
from infsup_tf.residuals.formulation import formulate
from infsup_tf.splines.time_adaptation import error_against_splines

_GROSS = 0.1  # a doubt this large is named, however large the plain error
_FADING = 0.01  # of a doubt; once the plain error is below this, training will not remove it
_SURE = 1.5  # an estimate within this factor of the correction itself needs no second opinion
_POINTS, _MOST_NEAR = 2048, 64  # on which U's own norm is measured; and of the user's points
_ROUNDING = 1e-15
_NO_WALKS = WalkEstimate(0.0, 0.0, False)


class Estimate(NamedTuple):
    """Relative L² errors: `plain` is what the residual shows, and `error` counts the `doubt`.
    For a system it is the worst of those of its `fields`."""

    error: float
    plain: float
    doubt: str = ""
    fields: tuple[float, ...] = ()

    def meets(self, tol: float) -> bool:
        return self.error <= tol and self.doubt != doubts.KINKS

    @property
    def may_fade(self) -> bool:
        """Whether more training could remove the doubt."""
        fading = doubts.WEAK_DIRECTION, doubts.BY_WALKS, doubts.UNBALANCED, doubts.RARE, MAGNIFIED
        return not self.doubt or self.doubt.startswith(fading) or self.plain > _FADING * self.error


STORED_ESTIMATE = record(
    Estimate, error=NUMBER, plain_error=NUMBER.of("plain"), doubt=TEXT, fields=many(NUMBER, tuple)
)


class Estimator:
    """Estimates the error of any U for one problem.

    Splines have measured their own error. For a network, the linearised error equation is solved.
    Random walks take its place in high dimensions and in Space, and check it elsewhere. The
    `Checks` come on top of each.
    """

    def __init__(self, collocation: Collocation, features: list[Feature] | None = None) -> None:
        self._given, self._problem = collocation, collocation.problem
        self._checks = Checks(self._problem, features)

    @cached_property
    def collocation(self) -> Collocation:
        """The rows that it was given, or others if training's do not suit."""
        rows = self._given
        return (
            rows if rows.suits_estimates else formulate(rows.problem, rows.zero_u, near=rows.near)
        )

    def __call__(
        self, u: Field, rng: np.random.Generator, tol: float = math.inf, seconds: float = math.inf
    ) -> Estimate:
        """Brief walks confirm an error below `tol`. With few `seconds`, the estimate is cruder."""
        problem = self._problem
        if knows_its_error(u):
            errors = np.hypot(spline_term(u).errors, error_of_centring(problem, u))
            return _combined(u, errors, self._checks(self._given, u, rng))
        if problem.is_rough:
            middle = problem.parameters_at(np.zeros(len(problem.parameters)))
            return _combined(u, error_against_splines(problem, u, seconds, middle))
        if doubts.has_kinks(u.components[0].snapshot(problem.usual), problem.domain):
            walked = self._by_walks(u, rng, has_no_control=True)
            error = walked.error if walked.is_complete else math.inf
            return _combined(u, error)._replace(plain=0.0, doubt=doubts.KINKS)
        return self._of_a_network(u, rng, tol, seconds)

    def _of_a_network(
        self, u: Field, rng: np.random.Generator, tol: float, seconds: float
    ) -> Estimate:
        if self._problem.parameters and not self._problem.is_determined:
            return _combined(u, math.inf)  # only splines centre each snapshot
        centred, u = u, self._as_trained(u)
        rows = self._rows_for(u)
        further = self._checks(rows, u, rng.spawn(1)[0])
        # On a rugged potential U leaves so large a residual that a constant is the better control.
        is_rugged = bool(rows.potential and rows.potential.is_rugged)
        is_high = u.has_products or rows.dim >= HIGH_DIMENSION or rows.follows_paths
        by_walks = partial(self._by_walks, u, rng, has_no_control=is_rugged, seconds=seconds)
        walked = by_walks() if is_high else _NO_WALKS
        if walked.is_complete:
            return _combined(u, walked.error, further)

        found, missed, hidden = self._by_the_error_equation(u, rng, seconds)
        off_centre = error_of_centring(self._problem, centred, found.min() / 4)
        # What may be hidden comes on top of what was found. Beyond as much again, it is a doubt.
        squares = found**2 + missed**2 + np.minimum(hidden, found) ** 2 + off_centre**2
        errors = np.maximum(np.sqrt(squares), walked.error)
        further.append(Doubt(hidden, doubts.WEAK_DIRECTION))
        if rows.paths and not is_high and errors.max() > _SURE * found.max():
            walked = by_walks()
            if walked.is_complete:
                errors = errors.clip(max=walked.error).clip(min=walked.least)
        elif not is_high and errors.max() <= tol:
            least = self._by_walks(u, rng, is_brief=True).least
            further.append(Doubt(least / _SURE, doubts.BY_WALKS))
        return _combined(u, errors, further)

    def _as_trained(self, u: Field) -> Field:
        """A linear density is trained with a row of its own for the mass, and scaled afterwards."""
        mean = self._problem.is_linear and self.collocation.mean
        if mean and (mass := mean(u) + 1) > 0:
            return replace(u, unknowns=u.unknowns._replace(scale=u.unknowns.scale / mass))
        return u

    def _rows_for(self, u: Field) -> Collocation:
        """U's scale may have changed, as it does after a pseudo-time."""
        if u.unknowns is not self.collocation.zero_u.unknowns:
            self.collocation = self.collocation.rescaled(u)
        return self.collocation

    def _named(self, rng: np.random.Generator) -> Array:
        """Returns the user's points (m, columns), at the last time and with random parameters."""
        problem, near = self._problem, self.collocation.near
        x = np.zeros((0, problem.dim)) if near is None else rng.permutation(near)[:_MOST_NEAR]
        return at_the_last_time(problem, x, rng)

    def _by_the_error_equation(
        self, u: Field, rng: np.random.Generator, seconds: float
    ) -> tuple[Array, Array, Array]:
        """Returns the relative errors (F,) that are found, that may be missed, and that may be
        hidden. The first are the largest of the norm and of those at the user's points."""
        rows = self.collocation
        error = LinearisedError(rows, u, rng, seconds)
        norm = ErrorNorm(self._problem, u, rows.null_space, _POINTS, rng)
        sizes = norm.sizes(norm.values(u))
        # An error far above U is relative to u, which is then about as large as that error.
        found = error.found / np.maximum(sizes, error.found - sizes)
        if len(z := self._named(rng)):
            changes = error.values(z)
            if len(rows.null_space):
                changes -= error.values(norm.z).mean(axis=0)
            local = abs(changes) / norm.units / np.maximum(abs(norm.values(u, z)), sizes)
            found = np.maximum(found, local.max(axis=0))
        return found, error.missed / sizes, np.minimum(error.hidden / sizes, 1)

    def _by_walks(self, u: Field, rng: np.random.Generator, **options: Any) -> WalkEstimate:
        dynamics = self.collocation.dynamics(u)
        if not dynamics or (options.get("has_no_control") and not self._problem.is_linear):
            return _NO_WALKS
        return estimate_by_walks(dynamics, u, self._named(rng), rng, **options)


def _combined(u: Field, errors: Array | float, further: Sequence[Doubt] = ()) -> Estimate:
    """Returns the estimate for those plain errors (F,), and names a doubt that stands out."""
    by_field = _or_infinite(errors + np.zeros(len(u.names))).clip(_ROUNDING)
    plain, error, reason = float(by_field.max()), 0.0, ""
    for doubt in further:
        own = _or_infinite(doubt.error)
        by_field = np.maximum(by_field, own)
        if own.max() > error:
            error, reason = float(own.max()), doubt.reason
    # Poor conditioning is named sooner, since it is then what makes the plain error large too.
    least = min((_FADING if reason.startswith(MAGNIFIED) else _SURE) * plain, _GROSS)
    is_telling = error > least and math.isfinite(plain)
    fields = tuple(by_field.tolist()) if u.unknowns.fields else ()
    return Estimate(max(plain, error), plain, reason if is_telling else "", fields)


def _or_infinite(errors: Array | float) -> Array:
    return np.where(np.isnan(errors), math.inf, errors)
