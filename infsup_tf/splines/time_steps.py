"""Marches through time in steps that a local error estimate chooses.

Every length is the longest one over a power of two, so that few matrices are factorised. Radau's
method is the discontinuous Galerkin method in time, and the jump of its polynomial at the start of
a step measures that step's error (Eriksson and Johnson, SIAM J. Numer. Anal. 28, 1991).
"""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from infsup_tf.common import convergence
from infsup_tf.common.arguments import Array
from infsup_tf.networks.modes import Steps
from infsup_tf.problem.features import Feature
from infsup_tf.splines.radau import NODES, STAGES, TO_LEGENDRE, Radau, Step
from infsup_tf.splines.semidiscrete import Semidiscrete

_SHORTEST, _MOST_FORCED = 2.0**-32, 40  # a step that is taken whatever its error; and how many
_MOST_STEPS, MOST_NUMBERS = 20_000, 4e7  # the second, in all the stages of a run
_AT_START = (-1.0) ** np.arange(STAGES) @ TO_LEGENDRE
_OF_A_JUMP, _OF_A_TAIL = 0.2, 0.02  # the error in a step, for each unit of those
_SHORT = 1 / 8  # a step shorter than this counts by the root of its length
_OF_THE_LARGEST, _OF_THE_SCALE = 0.1, 1e-3  # floors on the size that a field's error is relative to
_EXTRAPOLATED = 3  # the degree of the polynomial that gives a step's first guess
_PULSE_WIDTHS = 3  # the longest step near a pulse, and how far from it that holds
_NOTED_TIMES = np.array([-0.43, 0.29, 0.99])  # at which the form is shown its residuals


class OutOfTime(Exception):
    """The deadline passed in the middle of a run."""


class Trajectory(NamedTuple):
    """The `lengths` (steps,), u at the `stages` (steps·S, N, F), and local `errors` (steps,)."""

    lengths: Array
    stages: Array
    errors: Array

    @property
    def times(self) -> Array:
        """(steps·S,): those of the stages."""
        return stage_times(self.lengths).ravel()

    @property
    def shares(self) -> Array:
        """(steps·S,): the stages' weights in a mean over time."""
        return np.outer(self.lengths / 2, TO_LEGENDRE[0]).ravel()

    def at(self, times: Array) -> Array:
        """Returns the coefficients (T, N, F) at T scaled times."""
        steps, shares = Steps(self.lengths, NODES).shares(times)
        stages = self.stages.reshape(len(self.lengths), STAGES, *self.stages.shape[1:])
        pairs = zip(shares, steps, strict=True)
        return np.array([np.tensordot(own, stages[step], 1) for own, step in pairs])


def stage_times(lengths: Array) -> Array:
    """Returns (steps, S)."""
    return np.minimum((np.cumsum(lengths) - lengths - 1)[:, None] + lengths[:, None] * NODES, 1)


class _Trial(NamedTuple):
    """A solved step, and its error in the fields with and without initial data."""

    step: Step
    states: list[Array]
    differential_error: float
    algebraic_error: float

    @property
    def error(self) -> float:
        return max(self.differential_error, self.algebraic_error)


class March:
    """One run from the initial data. Each step starts from the end of the last, so that Newton's
    method stays on the solution's own branch. `tol` is for each step's relative error."""

    def __init__(self, equations: Semidiscrete, tol: float, deadline: float) -> None:
        self._equations, self._radau = equations, Radau(equations)
        self._tol, self._deadline, setup = tol, deadline, equations.form.setup
        self._levels, self._pulses = setup.levels, setup.pulses
        self._floors = np.full(len(setup.levels), _OF_THE_SCALE * setup.zero_u.unknowns.scale)
        self.time = -1.0
        self._last: _Trial | None = None
        self._lengths, self._stages, self._errors = list[float](), list[Array](), list[float]()

    def _sizes(self, stages: Array) -> Array:
        return np.maximum(self._equations.norms(stages[-1] + self._levels), self._floors)

    def _size_of(self, correction: Array, stages: Array) -> float:
        with np.errstate(all="ignore"):
            return float((self._equations.norms(correction) / self._sizes(stages)).max())

    def _tried(self, length: float, extrapolates: bool) -> _Trial | None:
        """Returns None if Newton's method fails."""
        if time.perf_counter() > self._deadline:
            raise OutOfTime
        equations, last = self._equations, self._last
        starts = [own[-1] for own in last.states[:-1]] if last else equations.initial_state
        step, guess = Step(self.time, length, starts), np.repeat(starts[0][None], STAGES, axis=0)
        if last and extrapolates and not equations.is_fixed:
            ahead = legendre.legvander(1 + 2 * NODES * length / last.step.length, _EXTRAPOLATED)
            guess += np.tensordot((ahead - 1) @ TO_LEGENDRE[: _EXTRAPOLATED + 1], last.states[0], 1)
        tol = convergence.NEWTON_SHARE_OF_A_STEP * self._tol
        bearable = max(30 * tol, convergence.NEWTON_ROUNDING)
        stages = self._radau.solve(
            step, guess, self._size_of, tol * (not _is_noted(step)), bearable
        )
        if stages is None:
            return None
        states = step.states(stages)
        return _Trial(step, states, *self._local_errors(step, states))

    def _local_errors(self, step: Step, states: list[Array]) -> tuple[float, float]:
        norms, is_differential = self._equations.norms, self._equations.is_differential
        jumps = _OF_A_JUMP * norms(np.tensordot(_AT_START, states[0], 1) - step.starts[0])
        if self._last:  # the data may have changed before the first stage, and no later
            kinks = np.tensordot(_AT_START, states[1], 1) - self._last.states[1][-1]
            jumps += NODES[0] * step.length * norms(kinks)
        # The other fields may jump, as a pressure does when the tests change.
        tails = _OF_A_TAIL * norms(np.tensordot(TO_LEGENDRE[-1], states[0], 1))
        factors = min(step.length / _SHORT, 1) ** 0.5 / self._sizes(states[0])
        return (jumps * factors)[is_differential].max(), (tails * factors * ~is_differential).max()

    def _accept(self, trial: _Trial) -> None:
        step, stages = trial.step, trial.states[0]
        if _is_noted(step):
            self._equations.note_residuals(step.times[-1], [own[-1] for own in trial.states])
        self._lengths.append(step.length)
        self._stages.append(stages)
        self._errors.append(trial.error)
        self._floors = np.maximum(self._floors, _OF_THE_LARGEST * self._sizes(stages))
        self.time, self._last = step.time + step.length, trial

    def _trajectory(self) -> Trajectory:
        stages, self._stages = np.concatenate(self._stages), []
        return Trajectory(np.array(self._lengths), stages, np.array(self._errors))

    def along(self, lengths: Sequence[float] | Array) -> Trajectory:
        """Takes the given steps, and halves any in which Newton's method fails."""
        waiting = list(lengths)[::-1]
        while waiting:
            length = waiting.pop()
            if trial := self._tried(length, True) or self._tried(length, False):
                self._accept(trial)
            elif length > _SHORTEST and len(self._lengths) < 4 * len(lengths):
                waiting += [length / 2] * 2
            else:
                raise np.linalg.LinAlgError("No time step was short enough.")
        return self._trajectory()

    def adaptively(self, first: float, longest: float, ratio: int) -> Trajectory:
        """Starts with a step of the `first` length, and changes it by factors of `ratio`. Raises
        numpy.linalg.LinAlgError if the steps cannot reach the end, as when u blows up."""
        length, patience, waited, forced = first, 2, 0, 0
        while self.time < 1:
            trial = self._shortened(length, ratio)
            if self._last and self._last.step.length < length and trial.step.length < length:
                patience *= 2
            waited = waited + 1 if self._last and self._last.step.length == trial.step.length else 1
            length, forced = trial.step.length, forced + (trial.step.length <= _SHORTEST)
            self._accept(trial)
            count = len(self._lengths)
            is_full = 2 * count * trial.states[0].size > MOST_NUMBERS or count > _MOST_STEPS
            if forced > _MOST_FORCED or is_full:
                raise np.linalg.LinAlgError("The time steps are too many.")
            # Noise in the estimate does not grow with the step, so a longer one is tried in time.
            is_safe = trial.error * ratio**STAGES < self._tol and waited >= patience / 4
            is_worth_trying = trial.error * ratio**3 < self._tol and waited >= patience * ratio
            fits = ratio * length <= longest and (self.time + 1) % (ratio * length) == 0
            length *= ratio if fits and (is_safe or is_worth_trying) else 1
        return self._trajectory()

    def _shortened(self, length: float, ratio: int) -> _Trial:
        """Returns the first step, from that length down, that meets the tolerance."""
        before, refusals = math.inf, 0
        while any(self._leaps_over(pulse, length) for pulse in self._pulses):
            length /= ratio
        while True:
            if trial := self._tried(length, extrapolates=not refusals):
                # An impulse in a field with no initial data is none that a short step resolves.
                is_in_vain = trial.differential_error <= self._tol and trial.error > 0.9 * before
                if trial.error <= self._tol or is_in_vain or length <= _SHORTEST:
                    return trial
                before = trial.error
            elif length <= _SHORTEST:
                raise np.linalg.LinAlgError("No time step was short enough.")
            refusals += 1
            length /= ratio ** (1 + refusals // 3)

    def _leaps_over(self, pulse: Feature, length: float) -> bool:
        """Says whether the stages of the next step might miss that pulse in the data."""
        reach = _PULSE_WIDTHS * pulse.width
        distance = abs(self.time + length / 2 - pulse.columns[0])
        return bool(length > reach and distance < length / 2 + reach)


def _is_noted(step: Step) -> bool:
    return bool(((step.time < _NOTED_TIMES) & (step.time + step.length >= _NOTED_TIMES)).any())
