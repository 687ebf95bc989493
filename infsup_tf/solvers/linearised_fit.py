"""The misfit to measurements near some values of the unknowns, with U following them."""

from __future__ import annotations

import copy
import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from infsup_tf.common.arguments import Array
from infsup_tf.networks.field import Field
from infsup_tf.problem.gaussian_fields import FieldError
from infsup_tf.problem.points import scaled_times, wanted_points
from infsup_tf.problem.problem import Problem
from infsup_tf.solvers.coordinates import Coordinates
from infsup_tf.solvers.responses import Response, response_of

_INCREMENTS = 1e-5, 1e-6, 1e-7, 1e-8, 1e-9  # of an unknown's size
_AGREED = 0.02  # between the derivatives from two of them, of which the second is ten times better
_UNSEEN = 1e-7  # a relative effect on the readings that may be rounding
_ALIKE = 3e-4  # effects whose directions differ by less cannot be told apart at this accuracy
_ALIKE_BESIDE_A_PRIOR = 1e-7  # which tells them apart
_LACKING = 0.02  # of a field's variance
_EXPLAINED = 0.15  # of the misfit, that a linear model which can be trusted leaves at most
_DETERMINED = 0.2  # a standard error in the coordinates
_NEARLY_THERE = 0.15  # a step that is left, beside the way that an unknown has come or its size
_UNSETTLED = 1.0  # standard errors
_FAR_ABOVE, _SIGMAS = 2.0, 5  # of the expected squared misfit; and of its standard deviation


class _Posterior(NamedTuple):
    """What the linearised fit knows of the P coordinates. It is worked out in the span of the
    orthonormal columns `seen` (P, r), beyond which the data says nothing and the prior stands.

    Attributes:
        inverse: (r, rows), the pseudo-inverse of the derivatives within that span.
        is_lost: (K,), which constants it cannot recover.
        axes, deviations: (r, r) and (r,), those of the covariance within that span.
    """

    seen: Array
    inverse: Array
    is_lost: Array
    axes: Array
    deviations: Array

    @property
    def root(self) -> Array:
        """(P, r): that of the covariance within the span."""
        return self.seen @ self.axes * self.deviations


def misfits(problem: Problem, u: Field) -> Array:
    """(n,), in standard deviations."""
    assert (readings := problem.readings)
    return (readings.predicted(u) - readings.values) / readings.sigma


class LinearisedFit:
    """U solves the `problem` at that `place`. The equation and its multiplier V are eliminated from
    the saddle system, which leaves a small least-squares problem in the unknowns alone.

    Its rows are the misfits of the n readings, and then any fields' weights, which are their
    misfits to the prior. The least sum of their squares is the most probable value.
    """

    def __init__(self, problem: Problem, coordinates: Coordinates, place: Array, u: Field) -> None:
        self._problem, self.coordinates, self.place, self.u = problem, coordinates, place, u

    @cached_property
    def of_readings(self) -> Array:
        """(n,): their misfits. Beside an unknown field, those are corrected for U's own error."""
        assert (readings := self._problem.readings)
        corrections = self.response.corrections(readings) if self.coordinates.spans else 0.0
        return misfits(self._problem, self.u) + corrections / readings.sigma

    @cached_property
    def misfits(self) -> Array:
        return np.r_[self.of_readings, self.place[self.coordinates.count :]]

    @cached_property
    def times(self) -> Array:
        """(n,): the readings' scaled times; zero in a steady problem."""
        assert (readings := self._problem.readings)
        return scaled_times(self._problem, readings.z)

    def _counts_until(self, horizon: float) -> Array:
        return np.r_[self.times <= horizon, np.ones(len(self.misfits) - len(self.times))]

    def misfits_until(self, horizon: float) -> Array:
        return self.misfits * self._counts_until(horizon)

    def until(self, horizon: float) -> LinearisedFit:
        """Returns the fit in which the readings after that scaled time count for nothing."""
        if horizon >= self.times.max():
            return self
        jacobian, other = self.jacobian * self._counts_until(horizon)[:, None], copy.copy(self)
        vars(other).pop("_posterior", None)
        vars(other).update(misfits=self.misfits_until(horizon), jacobian=jacobian)
        return other

    @property
    def explains_the_misfit(self) -> bool:
        """Whether the linear model's best step leaves little of it but noise."""
        left = np.linalg.norm(self.misfits + self.jacobian @ self.step())
        noise = _FAR_ABOVE * np.count_nonzero(self.misfits) ** 0.5
        return bool(left < max(_EXPLAINED * float(np.linalg.norm(self.misfits)), noise))

    @property
    def determines_all(self) -> bool:
        errors = np.linalg.norm(self._posterior.root[: self.coordinates.count], axis=1)
        return not self._posterior.is_lost.any() and errors.max(initial=0) < _DETERMINED

    @cached_property
    def response(self) -> Response:
        return response_of(self._problem.knowing(self.coordinates.values(self.place)), self.u)

    @cached_property
    def jacobian(self) -> Array:
        """(rows, P): of the misfits, by the coordinates."""
        coordinates, readings = self.coordinates, self._problem.readings
        assert readings
        columns = [self._by_differences(slice(coordinates.count))]
        for name, span in coordinates.spans.items():
            found = self.response.by_field(name, readings)
            own = self._by_differences(span) if found is None else found / readings.sigma[:, None]
            columns.append(own)
        of_prior = np.eye(coordinates.size - coordinates.count, coordinates.size, coordinates.count)
        return np.vstack([np.hstack(columns), of_prior])

    def _by_differences(self, span: slice) -> Array:
        """Returns the derivatives (n, k) of the readings' misfits, by that span of the
        coordinates."""
        jacobian = self._differences(span, _INCREMENTS[0])
        # A network's weights may have to move so far that U does not follow them linearly.
        for share in _INCREMENTS[1:] if not self.response.is_linear else ():
            rough, jacobian = jacobian, self._differences(span, share)
            gaps, sizes = (np.linalg.norm(own, axis=0) for own in (jacobian - rough, jacobian))
            if (gaps <= _AGREED * sizes).all():
                break
        return jacobian

    def _differences(self, span: slice, share: float) -> Array:
        problem, increments = self._problem, self.coordinates.increments(self.place, share)[span]
        assert problem.readings
        if not len(increments):
            return np.zeros((len(self.times), 0))
        problems = (
            problem.knowing(self.coordinates.values(self.place + own)) for own in increments
        )
        moved = np.column_stack([misfits(problem, self.response(own)) for own in problems])
        changes = np.nan_to_num(moved - self._unmoved[:, None])
        is_seen = np.linalg.norm(changes, axis=0) > _UNSEEN * share * problem.readings.signal
        return changes * is_seen / increments.sum(axis=1)

    @cached_property
    def _unmoved(self) -> Array:
        return misfits(self._problem, self.response(self.response.problem))

    @cached_property
    def _posterior(self) -> _Posterior:
        """The fields' weights move only along the readings' derivatives, and back towards zero. So
        the work grows with the count of readings, and hardly with that of the weights."""
        count, rows = self.coordinates.count, len(self.times)
        moves = np.c_[self.jacobian[:rows, count:].T, self.place[count:]]
        seen = linalg.block_diag(np.eye(count), np.linalg.qr(moves)[0])
        jacobian = self.jacobian @ seen
        norms = np.linalg.norm(jacobian, axis=0)
        norms = np.where(norms, norms, 1)
        inverse = np.linalg.pinv(jacobian / norms, _ALIKE_BESIDE_A_PRIOR if len(moves) else _ALIKE)
        is_lost = np.einsum("kn,nk->k", inverse, jacobian / norms)[:count] < 1 - 1e-3
        inverse = inverse / norms[:, None]
        return _Posterior(seen, inverse, is_lost, *np.linalg.svd(inverse, full_matrices=False)[:2])

    def step(self, damping: float = 0.0) -> Array:
        """Returns Levenberg's step in the coordinates, which without damping is Gauss-Newton's."""
        seen, inverse, _, axes, deviations = self._posterior
        plain = -inverse @ self.misfits
        return seen @ (axes @ (plain @ axes / (1 + damping * deviations**2)) if damping else plain)

    @property
    def distance(self) -> float:
        """To the least misfit, in standard errors."""
        return float(np.linalg.norm(self.jacobian @ self.step()))

    def multiplier(self) -> Field:
        """V, the adjoint: the derivative of half the squared misfit by the source f is -V."""
        assert (readings := self._problem.readings)
        return self.response.adjoint(readings, self.of_readings / readings.sigma)

    def findings(self) -> dict[str, Any]:
        """As attributes of a `Record`."""
        coordinates, (seen, _, is_lost, *_) = self.coordinates, self._posterior
        root, values = self._posterior.root, coordinates.values(self.place)
        sizes = coordinates.rates(self.place) * np.linalg.norm(root[: coordinates.count], axis=1)
        errors: dict[str, Any] = dict(
            zip(coordinates.names, np.where(is_lost, np.inf, sizes).tolist(), strict=True)
        )
        for name, span in coordinates.spans.items():
            errors[name] = FieldError(values[name], seen[span], root[span])
        return {"unknowns": values, "standard_errors": {name: errors[name] for name in values}}

    def notes(self) -> list[str]:
        values, errors = self.coordinates.constants(self.place), self.findings()["standard_errors"]
        notes, is_lost, guesses = (
            self._notes_on_fields(),
            self._posterior.is_lost,
            self._problem.known,
        )
        if lost := [f"`{name}`" for name, own in zip(values, is_lost, strict=True) if own]:
            notes.append(
                f"The data cannot determine {' and '.join(lost)}: other values fit it just as "
                "well. Measure elsewhere or something else, or give an unknown a value."
            )
        for (name, value), is_signed in zip(
            values.items(), self.coordinates.is_signed, strict=True
        ):
            size = abs(value) if is_signed else max(abs(value), abs(guesses[name]) or np.inf)
            if size < errors[name] < np.inf:
                notes.append(
                    f"The data cannot determine `{name}`: its standard error, {errors[name]:.2g}, "
                    f"is larger than its value, {value:.2g}."
                )
        if self.distance > _UNSETTLED:
            notes.append(
                f"The fit has not settled: a further step would move it by {self.distance:.2g} "
                "standard errors. Give it more time or steps, or a better guess."
            )
        free = max(len(self.times) - len(values), 1)
        squares = float(self.misfits @ self.misfits)
        if squares > max(_FAR_ABOVE * free, free + _SIGMAS * (2 * free) ** 0.5):
            notes.append(
                f"The misfit is {(squares / free) ** 0.5:.3g} times `sigma`. The model does not "
                "explain the data, or `sigma` is too small, or the fit has ended far from the "
                "right values. The standard errors do not allow for that."
            )
        return notes

    def _notes_on_fields(self) -> list[str]:
        notes, x = [], wanted_points(self._problem, 256, 0)[:, : self._problem.dim]
        for name, own in self.coordinates.fields(self.place).items():
            if (lacking := 1 - (own.expansion(x) ** 2).sum(axis=1).mean()) > _LACKING:
                notes.append(
                    f"The `length` of `{name}` is too short for its {len(own.weights):,} degrees "
                    f"of freedom, which lack {lacking:.0%} of the prior's variance. The fit takes "
                    "no account of that part. Give a longer one, at least along some axes."
                )
        return notes


def next_horizon(fit: LinearisedFit, horizon: float, is_stuck: bool) -> float:
    """Returns the scaled time up to which the next step is to fit the readings.

    Far from the right values, trajectories part early and later readings mislead. So the fit starts
    with the fewest readings that determine the unknowns, and doubles them whenever it has nearly
    settled, or further while a linear model explains them (Michalik, Hannemann and Marquardt,
    Comput. Chem. Eng. 33, 2009).
    """
    if horizon == math.inf:
        return horizon
    halvings = np.arange(int(np.log2(len(fit.times))), 0, -1)
    counts = len(fit.times) >> halvings
    times = np.unique(np.sort(fit.times)[counts[counts >= max(2 * fit.coordinates.count, 2)] - 1])
    longer = [time for time in times[times > horizon].tolist() if fit.until(time).determines_all]
    longer.append(math.inf)
    if explained := [time for time in longer if fit.until(time).explains_the_misfit]:
        return explained[-1]
    if horizon == -math.inf or is_stuck:
        return longer[0]
    is_settled = (
        abs(fit.until(horizon).step()) < _NEARLY_THERE * np.maximum(abs(fit.place), 1)
    ).all()
    return longer[0] if is_settled else horizon
