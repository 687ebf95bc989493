"""When a solve estimates its error, and what the estimate says of the run."""

import math
import time
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from infsup_tf.estimates import fallback
from infsup_tf.estimates.estimator import STORED_ESTIMATE, Estimate, Estimator
from infsup_tf.io.codecs import NUMBER, Codec
from infsup_tf.io.state import Stateful
from infsup_tf.networks.field import Field
from infsup_tf.networks.modes import knows_its_error
from infsup_tf.numerics.norms import finite, rms
from infsup_tf.problem.points import wanted_points
from infsup_tf.residuals.centring import centred
from infsup_tf.solvers.solver import Best, SelfJudging, Solver

_AIM = 0.5  # of tol: the estimate is itself uncertain
# Beside an obstacle a network's estimate rests on its own contact set, and tends to be too low.
_AIM_WITH_CONTACT = 0.25
_IN_VAIN = 0.01  # of tol: a doubt that outlasts such a small plain error will not go
_FIRST_GAIN = 0.25  # the usual error for each unit of scaled residual, until one is measured
_MOVED, _STALE = 0.7, 0.1  # of the loss at the last estimate: worth another; no guide any more
_SHARE_OF_LIMIT, _FEWEST_SECONDS = 0.3, 3.0  # that one estimate may take; and at least
_SECONDS_IF_LATE = 0.3  # that an estimate still gets if the deadline has passed
_GRACE = 0.2  # the share of its allowance by which an estimate may overrun the deadline
_BLOWN_UP = 1e6  # times the size that U was given
_UNKNOWN = Estimate(math.inf, math.inf)


class Outcome(NamedTuple):
    """After Ctrl-C or an exception the estimate is left for later."""

    status: str
    u: Field
    estimate: Estimate | None = None
    notes: tuple[str, ...] = ()


def usual_error(best: Best) -> float:
    """What a residual of that size most often means."""
    unknowns = best.u.unknowns
    return best.loss * _FIRST_GAIN / max(1, abs(unknowns.offset) / unknowns.scale)


class Judge(Stateful):
    """Estimates are costly, so it makes one only when the held-out residual promises success."""

    def __init__(self, solver: Solver, tol: float, time_limit: float | None) -> None:
        self._solver, self._tol, self._task = solver, tol, solver.task
        self._allowance = max(_SHARE_OF_LIMIT * (time_limit or math.inf), _FEWEST_SECONDS)
        self.seconds = self.last_seconds = 0.0
        # The last estimate, the loss that it was made at, and the error per unit of loss.
        self._estimate, self._loss, self._gain = _UNKNOWN, math.nan, math.nan

    @cached_property
    def estimator(self) -> Any:
        return Estimator(self._solver.collocation, self._solver.features)

    def centred(self, u: Field) -> Field:
        return centred(self._task.problem, u)

    def expected_error(self, best: Best) -> float:
        """From the held-out residual, by the last estimate's ratio to it."""
        if knows_its_error(best.u):
            return best.loss
        return usual_error(best) if math.isnan(self._gain) else best.loss * self._gain

    def verdict(self, best: Best) -> str | None:
        """The status, if the run can end as converged or as doubtful."""
        loss, aim = best.loss, self._aim(best.u)
        is_promising = self.expected_error(best) <= aim or loss < _STALE * self._loss
        is_same = _MOVED * self._loss < loss < self._loss and not knows_its_error(best.u)
        if not is_promising or is_same:
            return None
        estimate = self.estimate_of_best()
        if estimate.meets(aim):
            return "converged"
        is_in_vain = estimate.plain <= _IN_VAIN * self._tol and not estimate.may_fade
        return "doubtful" if is_in_vain else None

    def _aim(self, u: Field) -> float:
        """Returns the estimate at which training may stop."""
        has_contact = self._task.problem.obstacles.lasting and not knows_its_error(u)
        return (_AIM_WITH_CONTACT if has_contact else _AIM) * self._tol

    def estimate_of_best(self) -> Estimate:
        if (best := self._solver.best()).loss != self._loss:
            self._estimate = estimate = self.estimate(self.centred(best.u))
            counted = estimate.error if estimate.may_fade else estimate.plain
            if counted < estimate.error:  # look again only when the run may end in doubt
                counted *= _AIM / _IN_VAIN
            self._loss, self._gain = best.loss, counted / (best.loss or 1)
        return self._estimate

    def estimate(self, u: Field) -> Estimate:
        """The chief's, which counts for all."""
        start, estimate = time.perf_counter(), _UNKNOWN
        if self._task.replicas.is_chief:
            rng = np.random.default_rng([self._task.seed, 3, self._solver.steps])
            left = max(self._task.deadline - start, _SECONDS_IF_LATE)
            estimate = self.estimator(
                u, rng, self._tol, min(self._allowance, left + _GRACE * self._allowance)
            )
        self.last_seconds = time.perf_counter() - start
        self.seconds += self.last_seconds
        return Estimate(*self._task.replicas.share(estimate))

    def outcome(self, status: str, u: Field, estimate: Estimate) -> Outcome:
        """The estimate has the last word on the status, and may put a constant in U's place."""
        if status != "stopped" and estimate.plain <= self._tol:
            status = "converged" if estimate.meets(self._tol) else "doubtful"
        elif status != "stopped" and estimate.error > fallback.SUSPECT and self._has_blown_up(u):
            status = "diverged"
        estimator = self.estimator
        is_suspect = status != "converged" and estimate.error > fallback.SUSPECT
        if is_suspect and estimator:
            rng = np.random.default_rng([self._task.seed, 5])
            levels = fallback.better_constant(estimator.collocation, u, estimate.error, rng)
            if (levels := self._task.replicas.share(levels)) is not None:
                error, plain, _, fields = self.estimate(u := fallback.constant_like(u, levels))
                fields = tuple(min(own, 1.0) for own in fields)
                estimate = Estimate(min(error, 1.0), plain, estimate.doubt, fields)
                return Outcome(status, u, estimate, (fallback.NOTE,))
        return Outcome(status, u, estimate)

    def _has_blown_up(self, u: Field) -> bool:
        """Says whether U is far beyond any size that the data calls for."""
        if isinstance(self._solver, SelfJudging):
            return False
        z = wanted_points(self._task.problem, 256, 0)
        changes = u.relative_values(z) - u.with_terms([]).relative_values(z)
        return bool(rms(finite(changes)) > _BLOWN_UP)

    def stored(self) -> dict[str, Codec]:
        """Earlier formats had other estimates, so theirs are made again."""
        return {
            "last_estimate": STORED_ESTIMATE.of("_estimate").added(),
            "estimated_loss": NUMBER.of("_loss").added(),
            "error_per_loss": NUMBER.of("_gain").added(),
        }


class Witness(Judge):
    """For a solver that judges itself."""

    estimator = None
    _solver: SelfJudging

    def centred(self, u: Field) -> Field:
        return u

    def expected_error(self, best: Best) -> float:
        return best.loss

    def verdict(self, best: Best) -> str | None:
        return "converged" if best.loss <= _AIM * self._tol else None

    def estimate_of_best(self) -> Estimate:
        return self._solver.estimate()

    def estimate(self, u: Field) -> Estimate:
        """Of weights that a callback has put in place."""
        return _UNKNOWN
