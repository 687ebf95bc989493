"""The error of U, from every kind of evidence that the problem allows."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from infsup_tf.estimates import doubts
from infsup_tf.estimates.by_correction import estimate_by_correction
from infsup_tf.estimates.by_walks import WalkEstimate, estimate_by_walks
from infsup_tf.estimates.doubts import Doubt
from infsup_tf.geometry.domain import HIGH_DIMENSION
from infsup_tf.networks.field import Field
from infsup_tf.networks.splines import SplineTerm
from infsup_tf.numerics.norms import rms
from infsup_tf.problem.features import Feature, find_features
from infsup_tf.residuals.centring import error_of_mean
from infsup_tf.residuals.collocation import Collocation
from infsup_tf.splines.time_adaptation import error_against_splines
from infsup_tf.walks.diffusion import Diffusion

_MOST_WALLS = 64  # that are no side of the bounding box; walks past more are too slow
_GROSS = 0.1  # a doubt this large is named, however large the plain error
_FADING = 0.01  # of a doubt; once the plain error is below this, training will not remove it
_SURE = 1.5  # an estimate within this factor of the correction itself needs no second opinion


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
        return (
            self.doubt in ("", doubts.WEAK_DIRECTION, doubts.BY_WALKS)
            or self.plain > _FADING * self.error
        )


class Estimator:
    """For the fields of one problem. `collocation` must be balanced."""

    def __init__(self, collocation: Collocation, features: list[Feature] | None = None) -> None:
        self.collocation, self._problem = collocation, collocation.problem
        if features is not None:
            self.features = features

    @cached_property
    def features(self) -> list[Feature]:
        return find_features(self._problem)

    @cached_property
    def diffusion(self) -> Diffusion | None:
        """If walks apply, and are quick enough."""
        paths, problem = self.collocation.paths, self._problem
        if len(problem.surface.pieces) > 2 * problem.dim + _MOST_WALLS and not paths:
            return None
        if not all(piece.patch.is_quick for piece in problem.surface.pieces):
            return None
        diffusion = paths.diffusion if paths else Diffusion(problem)
        return None if diffusion.obstacle else diffusion

    def __call__(
        self, u: Field, rng: np.random.Generator, tol: float = math.inf, seconds: float = math.inf
    ) -> Estimate:
        """Brief walks confirm an error below `tol`. With few `seconds`, the estimate is cruder."""

        def walks(**options: bool) -> WalkEstimate:
            if not self.diffusion:
                return WalkEstimate(0.0, 0.0, False)
            near = self.collocation.near
            return estimate_by_walks(self.diffusion, u, near, rng, **options)

        for units in u.split(SplineTerm)[0]:
            size = rms(u.values(self._problem.domain.sample_interior(256, seed=0))) or 1
            error = math.hypot(units.error, error_of_mean(self._problem, u) / size)
            return Estimate(error, error)
        if self._problem.is_rough:
            error = _or_infinite(error_against_splines(self._problem, u, seconds))
            return Estimate(error, error)
        if u.unknowns.scale != self.collocation.zero_u.unknowns.scale:  # as after a pseudo-time
            self.collocation = self.collocation.rescaled(u)
        paths, found = self.collocation.paths, []
        # On a rugged potential U leaves so large a residual that a constant is the better control.
        is_rugged = bool((potential := self.collocation.potential) and potential.is_rugged)
        is_high = u.has_products or self.collocation.dim >= HIGH_DIMENSION
        if doubts.has_kinks(u, self._problem.domain):
            walked = walks(is_plain=True)
            return Estimate(walked.error if walked.is_complete else math.inf, 0.0, doubts.KINKS)
        walked = walks(is_plain=is_rugged) if is_high else WalkEstimate(0.0, 0.0, False)
        plain = walked.error
        if not walked.is_complete:
            linear = estimate_by_correction(self.collocation, u, rng, seconds)
            plain = float(np.maximum(plain, linear.error))  # `max` may drop a NaN
            found.append(Doubt(linear.hidden, doubts.WEAK_DIRECTION))
            if paths and not is_high and plain > _SURE * linear.found:
                walked = walks(is_plain=is_rugged)
                if walked.is_complete:
                    plain = max(min(plain, walked.error), walked.least)
            elif not is_high and plain <= tol:
                found.append(Doubt(walks(is_brief=True).least / _SURE, doubts.BY_WALKS))
        found.append(doubts.at_features(self.collocation, u, self.features))
        return with_doubts(plain, found)


def with_doubts(plain: float, found: Sequence[Doubt]) -> Estimate:
    plain = _or_infinite(plain)
    worst = max(Doubt(_or_infinite(doubt.error), doubt.reason) for doubt in found)
    is_telling = worst.error > min(_SURE * plain, _GROSS) and math.isfinite(plain)
    return Estimate(max(plain, worst.error), plain, worst.reason if is_telling else "")


def _or_infinite(error: float) -> float:
    return math.inf if math.isnan(error) else error
