"""The one call."""

from __future__ import annotations

import time
from collections.abc import Sequence
from contextlib import closing, suppress
from typing import Any

import keras
from numpy.typing import ArrayLike

from infsup_tf.arguments import Array, check_choice, check_count, check_positive
from infsup_tf.io.atomic import PathLike
from infsup_tf.io.fingerprint import fingerprint
from infsup_tf.problem.problem import Problem
from infsup_tf.results import Solution
from infsup_tf.solution.result import Record, as_history
from infsup_tf.solver import interrupts
from infsup_tf.solver.advice import notes_on_a_constant, warn_about
from infsup_tf.solver.checkpoints import Checkpoint
from infsup_tf.solver.loop import Limits, Loop, Outcome
from infsup_tf.solver.method import Method
from infsup_tf.solver.newton_method import NewtonMethod
from infsup_tf.solver.progress import Progress
from infsup_tf.solver.rmsprop_method import RMSpropMethod
from infsup_tf.solver.stock_callbacks import vet
from infsup_tf.training import centring
from infsup_tf.training.formulation import near_points
from infsup_tf.training.newton.options import NewtonOptions
from infsup_tf.training.options import build_options
from infsup_tf.training.seeds import fresh_seed
from infsup_tf.training.team import Team
from infsup_tf.training.workers import Workers

_DEFAULT_TOL = {"newton": 1e-6, "rmsprop": 1e-3}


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

    An exception from your data or callbacks carries the best solution so far, as `.solution`.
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
    interrupts.end_an_interrupted_loop()
    file, team, vetted = None, Team.current(), vet(callbacks, name, checkpoint)
    if vetted.checkpoint is not None:
        settings = {k: "given" if isinstance(v, keras.Layer) else v for k, v in options.items()}
        settings |= {} if points is None else {"near": points.tolist()}
        settings |= {"method": name, "seed": seed}
        file = Checkpoint(vetted.checkpoint, problem, settings, team)
    if file and file.stored:
        seed = file.stored["seed"]
        if name == "rmsprop" and file.stored["method"].get("network") != "auto":
            options = {"network": "perceptron"} | options  # the default before format 3
    seed = int(team.agree(fresh_seed() if seed is None else seed))
    progress = [Progress(limits.tol, start, limits.seconds)] * bool(verbose and team.is_chief)
    listeners, stamp = team.callbacks([*vetted.callbacks, *progress]), fingerprint(problem)

    with (
        Workers() as workers,
        closing(_start(name, problem, options, points, seed, workers, team)) as running,
    ):
        loop = Loop(running, limits, seed, listeners, file, workers, team)
        try:
            outcome = loop.run()
        except Exception as error:
            if running.steps:
                with suppress(Exception):  # the user's own error matters more
                    _attach(error, _solution(name, loop, loop.salvage(), stamp))
            raise
        solution = _solution(name, loop, outcome, stamp)

    if loop.was_interrupted:
        interrupts.note_interrupt()
    elif file and vetted.is_temporary:
        file.delete()
    warn_about(solution._record, outcome.estimate.doubt if outcome.estimate else "")
    return solution


def _solution(name: str, loop: Loop, outcome: Outcome, stamp: dict[str, Any]) -> Solution:
    running, problem, estimate = loop.method, loop.problem, outcome.estimate
    notes = [*running.notes, *outcome.notes] + [centring.NOTE] * problem.is_floating
    if outcome.status == "converged":
        notes += notes_on_a_constant(problem, outcome.u)
    elif estimate and estimate.doubt:
        notes.append(estimate.doubt)
    record = Record(name, outcome.status, as_history(loop.rows), estimate and estimate.error)
    record.tol, record.balanced, record.notes = loop.limits.tol, running.balanced, notes
    record.overfit = running.overfit if estimate else 1.0
    solution = Solution(problem.domain, outcome.u, running.best[1], record, problem, stamp)
    solution.writes_files = loop.team.is_chief
    return solution


def _attach(error: Exception, solution: Solution) -> None:
    error.solution = solution  # type: ignore[attr-defined]
    error.add_note("The best solution so far is this exception's `solution`.")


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
