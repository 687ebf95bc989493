"""Reference values by plain random walks, compiled by Numba. Nothing here uses infsup_tf's walks.

Steps are Gaussian and shorten near a held wall. A Brownian bridge decides whether one crossed it,
the drift takes Heun's rule, the source the trapezoid's, and an insulated wall is a mirror.
"""

import math

import numba
import numpy as np

from benchmarks.real.recipes import FOLD, LARGEST, LARGEST_SIZE, WAVE

_LONGEST_STEP = 0.07
compiled = numba.njit(fastmath=True, inline="always")


@compiled
def _distance(x, centre, axes):
    total = 0.0
    for i in range(axes):
        total += (x[i] - centre[i]) ** 2
    return math.sqrt(total)


@compiled
def _depth(r, x):
    """To the nearest held wall, which is an axis, a ball from -1 down, or d for the hole."""
    depth, wall = 1e9, 0
    for i in range(len(x)):
        gap = min(x[i] - r.lower[i], r.upper[i] - x[i])
        if gap < depth and not r.insulated[i]:
            depth, wall = gap, i
    best, ball = -1e9, 0
    for k in range(len(r.centres)):
        gap = r.radius - _distance(x, r.centres[k], r.round_axes)
        if gap > best:
            best, ball = gap, k
    if len(r.centres) and best < depth:
        depth, wall = best, -1 - ball
    if r.hole_radius:
        gap = _distance(x, r.hole, len(x)) - r.hole_radius
        if gap < depth:
            depth, wall = gap, len(x)
    return depth, wall


@compiled
def _gap(r, x, wall):
    if wall < 0:
        return r.radius - _distance(x, r.centres[-1 - wall], r.round_axes)
    if wall == len(x):
        return _distance(x, r.hole, len(x)) - r.hole_radius
    return min(x[wall] - r.lower[wall], r.upper[wall] - x[wall])


@compiled
def _project(r, x, wall):
    if 0 <= wall < len(x):
        x[wall] = r.lower[wall] if 2 * x[wall] < r.lower[wall] + r.upper[wall] else r.upper[wall]
        return
    centre, radius, axes = r.hole, r.hole_radius, len(x)
    if wall < 0:
        centre, radius, axes = r.centres[-1 - wall], r.radius, r.round_axes
    factor = radius / _distance(x, centre, axes)
    for i in range(axes):
        x[i] = centre[i] + factor * (x[i] - centre[i])


@compiled
def _drift(r, x, out):
    sensed, dim = 0.0, len(x)
    for i in range(dim):
        sensed += r.sense[i] * x[i]
    for i in range(dim):
        out[i] = r.wind[i] + (r.pull[i] + 2 * r.chain) * x[i] + r.push[i] * sensed
    for i in range(dim - 1):
        out[i] -= r.chain * x[i + 1]
        out[i + 1] -= r.chain * x[i]


@compiled
def _source(r, x):
    if not r.height:
        return r.base
    return r.base + r.height * math.exp(-r.sharpness * _distance(x, r.peak, len(x)) ** 2)


@compiled
def _edge(r, x):
    along, largest, size = -r.edge_shift, -1e9, 0.0
    for i in range(len(x)):
        along += r.edge_weights[i] * x[i]
        size = max(size, abs(x[i]))
        if r.edge_weights[i]:
            largest = max(largest, x[i])
    if r.edge_kind == WAVE:
        return math.sin(along)
    if r.edge_kind == FOLD:
        return abs(along)
    return largest if r.edge_kind == LARGEST else size if r.edge_kind == LARGEST_SIZE else 0.0


@compiled
def _crossed(before, after, time, rng):
    """Whether a bridge between these distances from a flat wall touched it."""
    return before * after < 16 * time and rng.random() < math.exp(-before * after / time)


@compiled
def _offer(notes, row, x, weight, rng):
    """Keeps one event of a walk, drawn by weight: its point, then the sum of the weights."""
    notes[row, -1] += weight
    is_kept = rng.random() * notes[row, -1] < weight
    if is_kept:
        notes[row, :-1] = x
    return is_kept


@numba.njit(fastmath=True)
def _walks(r, start, count, shortest, has_drift, notes, rng):
    """`notes` is empty, or (count, 3, d + 1) zeros for a visit, a bounce and the end."""
    dim, values = len(start), np.empty(count)
    axes = np.zeros(count, np.int64)
    x, last, early, late = np.empty(dim), np.empty(dim), np.zeros(dim), np.zeros(dim)
    # A sphere of many dimensions carries a walk outward, so its steps must stay shorter.
    longest = min(_LONGEST_STEP, 0.3 * r.radius / r.round_axes**0.5) if r.radius else _LONGEST_STEP
    for walk in range(count):
        x[:] = start
        depth, f, total, discount = _depth(r, x)[0], _source(r, x), 0.0, 1.0
        while True:
            step = min(max(depth / 2.5, shortest), longest)
            time = step**2 / 2
            if has_drift:
                _drift(r, x, early)
            for i in range(dim):
                last[i] = x[i]
                x[i] += step * rng.standard_normal() - time * early[i]
            if has_drift:
                _drift(r, x, late)
            for i in range(dim):
                x[i] += time / 2 * (early[i] - late[i])
                if r.insulated[i] and not r.lower[i] <= x[i] <= r.upper[i]:
                    free, x[i] = x[i], min(max(x[i], r.lower[i]), r.upper[i])
                    if len(notes) and _offer(
                        notes[walk], 1, x, 2 * discount * abs(free - x[i]), rng
                    ):
                        axes[walk] = i
                    x[i] = 2 * x[i] - free
            reached, wall = _depth(r, x)
            is_round = not 0 <= wall < dim
            ends = reached <= 0 or (is_round and _crossed(depth, reached, time, rng))
            for i in range(dim):
                if not (ends or r.insulated[i]) and (
                    _crossed(last[i] - r.lower[i], x[i] - r.lower[i], time, rng)
                    or _crossed(r.upper[i] - last[i], r.upper[i] - x[i], time, rng)
                ):
                    ends, wall = True, i
            if ends:
                # The mean share of the step that passed before the wall, by Mills's ratio.
                before = max(_gap(r, last, wall), 0.0) / step
                span = before + abs(_gap(r, x, wall)) / step
                share = 2 * before / (span + math.sqrt(span**2 + 3))
                for i in range(dim):
                    wander = step * math.sqrt(share * (1 - share)) * rng.standard_normal()
                    x[i] = last[i] + share * (x[i] - last[i]) + wander
                    x[i] = min(max(x[i], r.lower[i]), r.upper[i])
                _project(r, x, wall)
                if len(notes):
                    _offer(notes[walk], 0, last, discount * time * share, rng)
                    notes[walk, 2, :-1], notes[walk, 2, -1] = x, discount
                values[walk] = total + discount * (f * time * share + _edge(r, x))
                break
            decay, following = math.exp(-r.c * time) if r.c else 1.0, _source(r, x)
            total += discount * time * (f + decay * following) / 2
            if len(notes):
                _offer(notes[walk], 0, last if rng.random() < 0.5 else x, discount * time, rng)
            depth, f, discount = reached, following, discount * decay
    return values, axes


def reference(recipe, points, count):
    """u at the points, and its standard errors, from `count` walks each."""
    rng, pace, none = np.random.default_rng(0), _pace(recipe, points), np.zeros((0, 3, 1))
    values = np.array([_walks(recipe, x, count, *pace, none, rng)[0] for x in points])
    return values.mean(axis=1), values.std(axis=1) / count**0.5


def _pace(recipe, points):
    return 0.1 * np.mean([_depth(recipe, x)[0] for x in points]), recipe.has_drift


def errors(recipe, solution, points, count, rng):
    """Samples (points, count) of u - U: U's residuals, read along the same walks. Their noise and
    bias shrink with U's error, so they see far below the floor of `reference`."""
    pace, dim = _pace(recipe, points), points.shape[1]
    notes = np.zeros((len(points), count, 3, dim + 1))
    axes = [
        _walks(recipe, x, count, *pace, own, rng)[1] for x, own in zip(points, notes, strict=True)
    ]
    visits, bounces, ends = notes.reshape(-1, 3, dim + 1).swapaxes(0, 1)
    given = recipe.edge(ends[:, :-1]) if recipe.edge_kind else 0
    samples = ends[:, -1] * (given - solution(ends[:, :-1]))
    samples -= visits[:, -1] * solution.residual(visits[:, :-1])
    if len(turned := np.flatnonzero(bounces[:, -1])):
        x, rows, axis = bounces[turned, :-1], np.arange(len(turned)), np.concatenate(axes)[turned]
        x = np.clip(x, recipe.lower, recipe.upper)  # the step may have left by another wall too
        outward = np.where(x[rows, axis] == recipe.upper[axis], 1, -1)
        samples[turned] -= bounces[turned, -1] * outward * solution.gradient(x)[rows, axis]
    return samples.reshape(len(points), count)
