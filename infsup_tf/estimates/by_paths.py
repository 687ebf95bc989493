"""u - U by paths back to the initial data, with U as the control variate.

It is the mean of the initial data's mismatch at the path's end, less the residual along the way.
For a nonlinear equation that holds to first order in the error.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.common.variables import named_columns, with_columns
from infsup_tf.estimates.by_walks import unbiased_squares
from infsup_tf.networks.field import Field
from infsup_tf.numerics.norms import finite, rms
from infsup_tf.problem.problem import Problem
from infsup_tf.residuals.family_points import wanted_points
from infsup_tf.residuals.process import Local, Process
from infsup_tf.walks.walls import Walls

_STARTS, _FIRST_PATHS, _ROUNDS, _SIGMAS = 192, 16, 4, 3
_FINEST = 1e-9  # kinks are located to about this, and no path lands in what is misplaced
_FEWEST_STEPS = 8
_LIVES = 10  # mean lives that a path without time runs for
_COORDINATES_AT_ONCE = 2**18


def path_sampler(
    problem: Problem, u: Field, rng: np.random.Generator
) -> Callable[[Array, int], Array]:
    process = Process(problem, u, reads_residual=True)
    steps = max(process.steps, _FEWEST_STEPS) * (1 if problem.evolution else 3)
    return lambda z, each: path_errors(process, z.repeat(each, axis=0), steps, rng).reshape(
        -1, each
    )


def estimate_by_paths(
    problem: Problem, u: Field, named: Array, rng: np.random.Generator, seconds: float
) -> float:
    """Returns the larger of the L² error and those at the named points and at the centre. Paths
    are added until it stands out of their noise."""
    z, scaled = wanted_points(problem, 4096, rng), np.zeros((1, len(problem.variables)))
    if not math.isfinite(size := rms(u.values(z)) or u.unknowns.scale):
        return math.inf
    scaled[:, : bool(problem.evolution)] = 1
    centre = with_columns(problem.domain.middle[None], problem.variables, scaled)
    named = np.vstack([named[:16], centre])
    sizes = np.maximum(abs(u.values(named)), size)
    sample, deadline = path_sampler(problem, u, rng), time.perf_counter() + seconds / 3
    spread, local = np.zeros((_STARTS, 0)), np.zeros((len(named), 0))
    for _ in range(_ROUNDS):
        each = max(spread.shape[1], _FIRST_PATHS)
        spread = np.c_[spread, sample(z[:_STARTS], each) / size]
        local = np.c_[
            local, sample(named, max(_STARTS * each // (2 * len(named)), each)) / sizes[:, None]
        ]
        (squares, noises), (own, own_noises) = unbiased_squares(spread), unbiased_squares(local)
        squares = np.r_[squares.mean(), own]
        noises = np.r_[rms(noises) / _STARTS**0.5, own_noises]
        if squares.max() > _SIGMAS * noises.max() or time.perf_counter() > deadline:
            break
    return max(math.sqrt(np.maximum(squares, noises).max()), _FINEST)


def path_errors(
    process: Process, z: Array, steps: int, rng: np.random.Generator, walls: Walls | None = None
) -> Array:
    """One sample (n,) from each of the points (n, columns). A bounded domain needs its `walls`."""
    batches = np.array_split(z, -(-z.size // _COORDINATES_AT_ONCE))
    with np.errstate(over="ignore", invalid="ignore"):  # an estimate that is not finite says so
        return np.concatenate([_one_batch(process, own, steps, rng, walls) for own in batches])


def _one_batch(
    process: Process, z: Array, steps: int, rng: np.random.Generator, walls: Walls | None
) -> Array:
    problem, u, dim = process.problem, process.u, process.dim
    evolution, errors, alive = problem.evolution, np.zeros(len(z)), np.arange(len(z))
    total = (
        abs(z[:, dim] - evolution.time.start)
        if evolution
        else np.full(len(z), _LIVES * process.horizon)
    )

    def elapsed(share: Array) -> tuple[Array, Array]:
        """And its derivative. Steps are short near the initial data; without it, early on."""
        return (share * (2 - share), 2 - 2 * share) if evolution else (share**2, 2 * share)

    local, now, discount = process(z), np.zeros(len(z)), np.ones(len(z))
    for step in range(steps + bool(evolution)):
        later, pace = elapsed(np.minimum((step + rng.random(len(z))) / steps, 1))
        durations = (later - now) * total
        moved = process.stepped(z, local, durations, rng.normal(size=(len(z), dim)))
        discount = discount * np.exp(-local.decay * durations / 2)
        if walls:
            gained, is_in = _at_walls(walls, u, z, moved, local, durations, rng)
            errors[alive] += discount * gained
            arrays: Any = alive, moved, later, pace, total, discount, durations
            alive, moved, later, pace, total, discount, durations = (a[is_in] for a in arrays)
        if not len(z := moved):
            return errors
        if step < steps:
            local = process(z)
        elif walls:
            local = Local(*(column[is_in] for column in local))
        discount, now = discount * np.exp(-local.decay * durations / 2), later
        errors[alive] -= discount * finite(local.residual) * pace * total / steps
    if evolution:
        z[:, dim] = evolution.time.start
        start = evolution.start(z[:, :dim], named_columns(z, problem.variables))
        errors[alive] += discount * (start - u.values(z))
    return errors


def _at_walls(
    walls: Walls,
    u: Field,
    z: Array,
    moved: Array,
    local: Local,
    durations: Array,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """What each step gains at the boundary, and whether it goes on. Turns `moved` back at
    mirrors."""
    dim, gained = u.dim, np.zeros(len(z))
    free = moved[:, :dim].copy()
    moved[:, :dim] = walls.reflected(free.copy(), z[:, :dim])
    if (is_turned := (push := free - moved[:, :dim]).any(axis=1)).any():
        feet = np.c_[free - push / 2, moved[:, dim:]][is_turned]  # u's own slope is zero there
        gained[is_turned] = -(u.gradients(feet) * push[is_turned]).sum(axis=1)
    if not walls.is_dirichlet.any():
        return gained, np.ones(len(z), bool)
    depths = walls.depth(z[:, :dim]).clip(0), walls.depth(moved[:, :dim])
    feet, pieces = walls.nearest(moved[:, :dim], walls.is_dirichlet)
    normals = feet - moved[:, :dim]
    normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300
    # A Brownian bridge may have touched the wall between the two ends.
    reach = local.across(normals) * durations + 1e-300
    is_out = depths[0] * depths[1] <= reach * rng.exponential(size=len(z))
    if is_out.any():
        share = (depths[0] / (depths[0] + abs(depths[1]) + 1e-300))[:, None]
        ends = np.c_[feet, z[:, dim:] + share * (moved - z)[:, dim:]][is_out]
        given = walls.given(feet[is_out], pieces[is_out], named_columns(ends, u.inputs.variables))
        gained[is_out] += given - u.values(ends)
    return gained, ~is_out
