"""The misfit to measurements near some values of the unknowns, with U following them."""

from __future__ import annotations

import copy
import math
from functools import cached_property
from typing import Any

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.common.errors import ProblemError
from infsup_tf.networks.field import Field
from infsup_tf.problem.points import scaled_times
from infsup_tf.problem.problem import Problem
from infsup_tf.solvers.responses import Response, response_of

_NUDGES = 1e-5, 1e-6, 1e-7, 1e-8, 1e-9  # of an unknown's size
_AGREED = 0.02  # between the slopes from two of them, of which the second is ten times better
_UNSEEN = 1e-7  # a relative effect on the readings that may be rounding
_ALIKE = 3e-4  # effects whose directions differ by less cannot be told apart at this accuracy
_EXPLAINED = 0.15  # of the misfit, that a linear model which can be trusted leaves at most
_DETERMINED = 0.2  # a standard error in the coordinates
_NEARLY_THERE = 0.15  # a step that is left, beside the way that an unknown has come or its size
_UNSETTLED = 1.0  # standard errors
_FAR_ABOVE, _SIGMAS = 2.0, 5  # of the expected squared misfit; and of its standard deviation


class Coordinates:
    """Those in which the unknowns move: the logarithm of one whose sign the problem fixes, as that
    of a conductivity, and otherwise multiples of the guess's size. The guess is at zero."""

    def __init__(self, problem: Problem) -> None:
        self._names, self._guesses = list(problem.known), np.array([*problem.known.values()])
        self.is_signed = np.array([_keeps_its_sign(problem, name) for name in self._names], bool)
        self.sizes = np.where(self._guesses, abs(self._guesses), 1)

    def values(self, place: Array) -> dict[str, float]:
        signed = self._guesses * np.exp(place * self.is_signed)
        own = np.where(self.is_signed, signed, self._guesses + self.sizes * place)
        return dict(zip(self._names, own.tolist(), strict=True))

    def rates(self, place: Array) -> Array:
        """Of the values, by the coordinates."""
        return np.where(self.is_signed, abs(np.array([*self.values(place).values()])), self.sizes)

    def nudges(self, place: Array, share: float) -> Array:
        """(unknowns, unknowns): a small step in each."""
        return share * np.diag(np.where(self.is_signed, 1, np.maximum(abs(place), 1)))


def _keeps_its_sign(problem: Problem, name: str) -> bool:
    try:
        problem.knowing(problem.known | {name: -problem.known[name]})
    except ProblemError:
        return True
    return False


def misfits(problem: Problem, u: Field) -> Array:
    """(n,), in standard deviations."""
    assert (readings := problem.readings)
    return (readings.predicted(u) - readings.values) / readings.sigma


class LinearisedFit:
    """U solves the `problem` at that `place`. The equation and its multiplier V are eliminated from
    the saddle system, which leaves a small least-squares problem in the unknowns alone."""

    def __init__(self, problem: Problem, coordinates: Coordinates, place: Array, u: Field) -> None:
        self._problem, self.coordinates, self.place, self.u = problem, coordinates, place, u
        self.misfits = misfits(problem, u)

    @cached_property
    def times(self) -> Array:
        """(n,): the readings' scaled times; zero in a steady problem."""
        assert (readings := self._problem.readings)
        return scaled_times(self._problem, readings.z)

    def misfits_until(self, horizon: float) -> Array:
        return self.misfits * (self.times <= horizon)

    def until(self, horizon: float) -> LinearisedFit:
        """Returns the fit in which the readings after that scaled time count for nothing."""
        slopes, other = self.slopes * (self.times <= horizon)[:, None], copy.copy(self)
        vars(other).pop("_directions", None)
        vars(other).update(misfits=self.misfits_until(horizon), slopes=slopes)
        return other

    @property
    def explains_the_misfit(self) -> bool:
        """Whether the linear model's best step leaves little of it but noise."""
        left = np.linalg.norm(self.misfits + self.slopes @ self.step())
        noise = _FAR_ABOVE * np.count_nonzero(self.misfits) ** 0.5
        return bool(left < max(_EXPLAINED * float(np.linalg.norm(self.misfits)), noise))

    @property
    def determines_all(self) -> bool:
        inverse, is_lost = self._directions
        return not is_lost.any() and np.linalg.norm(inverse, axis=1).max() < _DETERMINED

    @cached_property
    def response(self) -> Response:
        return response_of(self._problem.knowing(self.coordinates.values(self.place)), self.u)

    @cached_property
    def slopes(self) -> Array:
        """(n, unknowns): of the misfits, by the coordinates."""
        slopes = self._differences(_NUDGES[0])
        # A network's weights may have to move so far that U does not follow them linearly.
        for share in _NUDGES[1:] if not self.response.is_linear else ():
            rough, slopes = slopes, self._differences(share)
            gaps, sizes = (np.linalg.norm(own, axis=0) for own in (slopes - rough, slopes))
            if (gaps <= _AGREED * sizes).all():
                break
        return slopes

    def _differences(self, share: float) -> Array:
        problem, nudges = self._problem, self.coordinates.nudges(self.place, share)
        assert problem.readings
        problems = (problem.knowing(self.coordinates.values(self.place + own)) for own in nudges)
        moved = np.column_stack([misfits(problem, self.response(own)) for own in problems])
        changes = np.nan_to_num(moved - self._unmoved[:, None])
        is_seen = np.linalg.norm(changes, axis=0) > _UNSEEN * share * problem.readings.signal
        return changes * is_seen / nudges.diagonal()

    @cached_property
    def _unmoved(self) -> Array:
        return misfits(self._problem, self.response(self.response.problem))

    @cached_property
    def _directions(self) -> tuple[Array, Array]:
        """The pseudo-inverse of the slopes, and which unknowns it cannot recover."""
        norms = np.linalg.norm(self.slopes, axis=0)
        norms = np.where(norms, norms, 1)
        inverse = np.linalg.pinv(self.slopes / norms, _ALIKE)
        return inverse / norms[:, None], np.diag(inverse @ (self.slopes / norms)) < 1 - 1e-3

    def step(self, damping: float = 0.0) -> Array:
        """Returns Levenberg's step in the coordinates, which without damping is Gauss-Newton's."""
        inverse = self._directions[0]
        plain = -inverse @ self.misfits
        return np.linalg.solve(np.eye(len(plain)) + damping * inverse @ inverse.T, plain)

    @property
    def distance(self) -> float:
        """To the least misfit, in standard errors."""
        return float(np.linalg.norm(self.slopes @ self.step()))

    def multiplier(self) -> Field:
        """V, the adjoint: the slope of half the squared misfit by the source f is -V."""
        assert (readings := self._problem.readings)
        return self.response.adjoint(readings, self.misfits / readings.sigma)

    def findings(self) -> dict[str, Any]:
        """As attributes of a `Record`."""
        inverse, is_lost = self._directions
        errors = self.coordinates.rates(self.place) * np.linalg.norm(inverse, axis=1)
        values = self.coordinates.values(self.place)
        errors = dict(zip(values, np.where(is_lost, np.inf, errors).tolist(), strict=True))
        return {"unknowns": values, "standard_errors": errors}

    def notes(self) -> list[str]:
        values, errors = self.findings().values()
        notes, is_lost, guesses = [], self._directions[1], self._problem.known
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
        free = max(len(self.misfits) - len(values), 1)
        squares = float(self.misfits @ self.misfits)
        if squares > max(_FAR_ABOVE * free, free + _SIGMAS * (2 * free) ** 0.5):
            notes.append(
                f"The misfit is {(squares / free) ** 0.5:.3g} times `sigma`. The model does not "
                "explain the data, or `sigma` is too small, or the fit has ended far from the "
                "right values. The standard errors do not allow for that."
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
    times = np.unique(np.sort(fit.times)[counts[counts >= 2 * len(fit.place)] - 1])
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
