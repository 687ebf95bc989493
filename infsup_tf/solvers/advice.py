"""What to tell the user of a solve that did not converge, or that found a constant."""

import math
import warnings
from typing import Any

import numpy as np

from infsup_tf.common.errors import ConvergenceWarning
from infsup_tf.networks.field import Field
from infsup_tf.problem.points import wanted_points
from infsup_tf.problem.problem import Problem
from infsup_tf.results.history import Record

_STUCK = 0.8  # of the residual, left by the second half of the run
_FEWEST_EPOCHS = 8  # to tell that
_UNRESOLVED = (
    "The method cannot resolve u any further: the data may be too rough, or `tol` too small for "
    "it; `solution.report()` says more"
)
_NO_DIGIT = 0.3  # an error from which on nothing shows that a solution exists
_VAGUE = 0.03  # an error from which on the equation, linearised about U, is no safe guide
_MAYBE_LARGER = ", and the error may be far larger"
_MAYBE_NONE = "Since not one digit was found, the problem may also have no solution"
_REASONS = {
    "time_limit": ("time ran out", "Raise `time_limit`"),
    "step_limit": ("the steps ran out", "Give a longer `time_limit` or more `max_steps`"),
    "stalled": ("the residual stopped falling", _UNRESOLVED),
    "doubtful": ("the residual is small, but does not prove the answer", ""),
    "diverged": (
        "it diverged, to NaN or to values far beyond the data's size",
        "Check that the equation is defined for every u and that u stays finite, or give a `guess`",
    ),
    "stopped": ("it was stopped, by a callback or by Ctrl-C", ""),
}


def warn_about(record: Record, doubt: str) -> None:
    for note in record.notes:
        if note != doubt:
            warnings.warn(note, stacklevel=3)
    estimate, tol = record.error_estimate, record.tol or 0.0
    if record.status == "converged" or (estimate is not None and estimate <= tol):
        return
    reason, advice = _REASONS[record.status]
    if record.status.endswith("_limit") and _is_stuck(record.history):
        advice = (
            f"More would hardly help, since the residual has all but stopped falling. {_UNRESOLVED}"
        )
    if advice.endswith(_UNRESOLVED) and not (estimate is not None and estimate < _NO_DIGIT):
        advice = f"{advice}. {_MAYBE_NONE}"
    sentences = [f"solve did not reach tol={tol:.1e}: {reason}", doubt.rstrip(".") or advice]
    if estimate is not None:
        reached = f"{estimate:.1e}" if math.isfinite(estimate) else "unknown"
        is_vague = math.isfinite(estimate) and bool(doubt or estimate > _VAGUE)
        sentences.append(f"The estimated relative error is {reached}{_MAYBE_LARGER * is_vague}")
    warnings.warn(". ".join(filter(None, sentences)) + ".", ConvergenceWarning, stacklevel=3)


def _is_stuck(history: dict[str, list[float]]) -> bool:
    losses, seconds = history.get("residual", []), history.get("seconds", [])
    if len(losses) < _FEWEST_EPOCHS:
        return False
    halfway = min(int(np.searchsorted(seconds, (seconds[0] + seconds[-1]) / 2)), len(losses) // 2)
    return losses[-1] > _STUCK * losses[halfway]


def notes_on_a_constant(problem: Problem, u: Field) -> list[str]:
    """A constant is what comes out when the data that mattered was never met."""
    values = u.values(wanted_points(problem, 64, 0)).reshape(64, -1)
    if not (np.ptp(values, axis=0) <= 1e-13 * abs(values).max(axis=0)).all():
        return []
    levels = ", ".join(f"{level:g}" for level in values[0])
    note = f"The solution is the constant {levels}: the data fits it at every point searched."
    c: Any = problem.materials[0].data.get("c", 0)
    if not problem.is_linear or callable(c) or np.any(np.less(c, 0)):
        note += " Such an equation may have other solutions too."
    if any(callable(material.data.get("f")) for material in problem.materials):
        note += " If `f` has a very narrow peak, it was missed; see docs/trust.md."
    return [note]
