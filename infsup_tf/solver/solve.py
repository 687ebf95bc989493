"""The one call."""

from __future__ import annotations

import secrets
import time
import warnings
from collections.abc import Sequence
from contextlib import closing
from typing import Any

import keras
from numpy.typing import ArrayLike

from infsup_tf.arguments import Array, check_choice, check_count, check_positive
from infsup_tf.errors import ConvergenceWarning
from infsup_tf.problem.problem import Problem
from infsup_tf.results import Solution
from infsup_tf.solution.atomic import PathLike
from infsup_tf.solution.result import Record, as_history
from infsup_tf.solver.checkpoints import Checkpoint
from infsup_tf.solver.loop import Limits, Loop
from infsup_tf.solver.method import Method
from infsup_tf.solver.newton_method import NewtonMethod
from infsup_tf.solver.progress import Progress
from infsup_tf.solver.rmsprop_method import RMSpropMethod
from infsup_tf.training import centring
from infsup_tf.training.formulation import near_points
from infsup_tf.training.newton.options import NewtonOptions
from infsup_tf.training.options import build_options
from infsup_tf.training.team import Team
from infsup_tf.training.workers import Workers

_DEFAULT_TOL = {"newton": 1e-6, "rmsprop": 1e-3}
_REASONS = {
    "time_limit": "time ran out. Raise `time_limit`",
    "step_limit": "the steps ran out. Give a longer `time_limit` or more `max_steps`",
    "stalled": "the residual stopped falling. The problem may have no solution, or `tol` may be "
    "beyond this method; `solution.report()` says more",
    "diverged": "training kept producing NaN. Check that the equation is defined for every u",
    "stopped": "it was stopped, by a callback or by Ctrl-C",
}


def solve(
    problem: Problem,
    *,
    method: str = "auto",
    tol: float | None = None,
    time_limit: float | None = None,
    seed: int | None = None,
    callbacks: Sequence[keras.callbacks.Callback] = (),
    checkpoint: PathLike | None = None,
    verbose: int = 1,
    max_steps: int | None = None,
    near: ArrayLike | None = None,
    **options: Any,
) -> Solution:
    """Solves the problem, making every choice that is not given.

    In the scope of a tf.distribute strategy its replicas share the work; see docs/distributed.md.

    Args:
        problem: the `Problem`.
        method: "newton" (which "auto" picks) or "rmsprop", the paper's descent-ascent.
        tol: the relative L² error to reach: by default 1e-6, or 1e-3 for "rmsprop".
        time_limit: wall seconds for the whole call. Without it, the work is limited instead.
        seed: the same seed gives the same result, unless the clock ends the run.
        callbacks: Keras callbacks.
        checkpoint: a file to keep the state in. If it exists, the solve continues from it.
        verbose: 0 for silence.
        max_steps: a limit on the steps, counting those of the checkpoint.
        near: points (m, d) of the domain at which `tol` is to hold too.
        **options: choices to take over, such as `width` or `u`; see docs/solve.md.

    Warns:
        ConvergenceWarning: if `tol` was not met. The best solution found is still returned.
    """
    start = time.perf_counter()
    if not isinstance(problem, Problem):
        raise TypeError(f"`problem` must be a Problem. Received: {problem!r}")
    name = check_choice("method", method, ("auto", *_DEFAULT_TOL)).replace("auto", "newton")
    limits = Limits(
        _DEFAULT_TOL[name] if tol is None else check_positive("tol", tol, or_zero=True),
        start,
        None if time_limit is None else check_positive("time_limit", time_limit),
        None if max_steps is None else check_count("max_steps", max_steps),
    )
    seed = None if seed is None else check_count("seed", seed, 0)
    points = near_points(problem.domain, near)
    file, team = None, Team.current()
    if checkpoint is not None:
        settings = {k: "given" if isinstance(v, keras.Layer) else v for k, v in options.items()}
        settings |= {} if points is None else {"near": points.tolist()}
        file = Checkpoint(checkpoint, problem, settings | {"method": name, "seed": seed}, team)
    if file and file.stored:
        seed = file.stored["seed"]
        if name == "rmsprop" and file.stored["method"].get("network") != "auto":
            options = {"network": "perceptron"} | options  # the default before format 3
    seed = int(team.agree(secrets.randbits(31) if seed is None else seed))
    listeners = team.callbacks(
        [*(callbacks or ()), *[Progress()] * bool(verbose and team.is_chief)]
    )

    with (
        Workers() as workers,
        closing(_start(name, problem, options, points, seed, workers, team)) as running,
    ):
        loop = Loop(running, limits, seed, listeners, file, workers, team)
        status, estimate = loop.run()
        record = Record(name, status, as_history(loop.rows), estimate, limits.tol, running.balanced)
        record.overfit, record.notes = (
            running.overfit,
            running.notes + [centring.NOTE] * problem.is_floating,
        )
        solution = Solution(problem.domain, loop.best_u(), running.best[1], record, problem)
        solution.writes_files = team.is_chief

    for note in record.notes:
        warnings.warn(note, stacklevel=2)
    if status != "converged" and (estimate is None or estimate > limits.tol):
        reached = "" if estimate is None else f" The estimated relative error is {estimate:.1e}."
        message = f"solve did not reach tol={limits.tol:.1e}: {_REASONS[status]}.{reached}"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return solution


def _start(
    name: str,
    problem: Problem,
    options: dict[str, Any],
    near: Array | None,
    seed: int,
    workers: Workers,
    team: Team,
) -> Method:
    if name == "rmsprop":
        return RMSpropMethod(problem, options, near, seed, workers)
    chosen = build_options(NewtonOptions, options, 'method="newton"')
    return NewtonMethod(problem, chosen, near, seed, workers, team)
