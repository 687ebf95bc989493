"""The one call."""

import time
from collections.abc import Sequence
from contextlib import closing, suppress
from typing import Any

import keras
from numpy.typing import ArrayLike

from infsup_tf.arguments import check_choice, check_count, check_positive
from infsup_tf.atomic import PathLike
from infsup_tf.constraints import centring
from infsup_tf.constraints.formulation import near_points
from infsup_tf.history import Record, as_history
from infsup_tf.io.fingerprint import fingerprint
from infsup_tf.numerics.replicas import Replicas
from infsup_tf.numerics.seeds import fresh_seed
from infsup_tf.numerics.threads import THREADS
from infsup_tf.problem.problem import Problem
from infsup_tf.solution import Solution
from infsup_tf.solvers import interrupts
from infsup_tf.solvers.advice import notes_on_a_constant, warn_about
from infsup_tf.solvers.checkpoints import Checkpoint
from infsup_tf.solvers.default import Default
from infsup_tf.solvers.descent.solver import DescentSolver
from infsup_tf.solvers.judge import Outcome
from infsup_tf.solvers.loop import Limits, Loop
from infsup_tf.solvers.solver import Task
from infsup_tf.solvers.stock_callbacks import vet

# By the names that `method` takes.
SOLVERS: dict[str, Any] = {"newton": Default, "rmsprop": DescentSolver}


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
    guess: Any = None,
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
        guess: where to start: a number, a function of points (n, d), or a `Solution`. It picks
            among the solutions of a nonlinear problem. A checkpoint that exists comes first.
        **options: choices to take over, such as `width` or `u`; see docs/solve.md.

    Warns:
        ConvergenceWarning: if `tol` was not met. The best solution found is still returned.

    An exception from your data or callbacks carries the best solution so far, as `.solution`.
    """
    start = time.perf_counter()
    if not isinstance(problem, Problem):
        raise TypeError(f"`problem` must be a Problem. Received: {problem!r}")
    name = check_choice("method", method, ("auto", *SOLVERS)).replace("auto", "newton")
    limits = Limits(
        SOLVERS[name].default_tol if tol is None else check_positive("tol", tol, or_zero=True),
        start,
        None if time_limit is None else check_positive("time_limit", time_limit),
        None if max_steps is None else check_count("max_steps", max_steps),
    )
    seed = None if seed is None else check_count("seed", seed, 0)
    points = near_points(problem.domain, near)
    interrupts.end_an_interrupted_loop()
    file = None
    replicas = Replicas.current()
    vetted = vet(callbacks, SOLVERS[name].has_learning_rate, checkpoint)
    if vetted.checkpoint is not None:
        settings = {k: "given" if isinstance(v, keras.Layer) else v for k, v in options.items()}
        settings |= {} if points is None else {"near": points.tolist()}
        settings |= {"method": name, "seed": seed}
        file = Checkpoint(vetted.checkpoint, problem, settings, replicas)
    state = None
    if file and file.stored:
        seed, state, guess = file.stored["seed"], file.stored["method"], None
    seed = int(replicas.agree(fresh_seed() if seed is None else seed))
    task = Task(problem, options, points, seed, replicas, state, guess)
    listeners, stamp = replicas.callbacks(vetted.callbacks), fingerprint(problem)

    with THREADS.active(), closing(SOLVERS[name].for_task(task)) as solver:
        loop = Loop(solver, limits, listeners, file, is_verbose=bool(verbose))
        try:
            outcome = loop.run()
        except Exception as error:
            if solver.steps:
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
    solver, problem, estimate = loop.solver, loop.solver.task.problem, outcome.estimate
    notes = [*solver.best().notes, *outcome.notes] + centring.notes_on(problem)
    if outcome.status == "converged" and problem.is_plain:
        notes += notes_on_a_constant(problem, outcome.u)
    elif estimate and estimate.doubt:
        notes.append(estimate.doubt)
    record = Record(name, outcome.status, as_history(loop.logs), estimate and estimate.error)
    record.tol, record.balanced, record.notes = loop.limits.tol, solver.is_balanced, notes
    record.overfit = solver.overfit() if estimate else 1.0
    solution = Solution(problem.domain, outcome.u, solver.best().v, record, problem, stamp)
    solution.writes_files = solver.task.replicas.is_chief
    return solution


def _attach(error: Exception, solution: Solution) -> None:
    error.solution = solution  # type: ignore[attr-defined]
    error.add_note("The best solution so far is this exception's `solution`.")
