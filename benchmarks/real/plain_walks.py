"""Reference values by plain random walks, compiled by Numba. Nothing here uses infsup_tf.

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


@numba.njit(fastmath=True)
def _walks(r, start, count, shortest, has_drift, rng):
    dim, values = len(start), np.empty(count)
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
                if r.insulated[i]:
                    x[i] = min(max(x[i], 2 * r.lower[i] - x[i]), 2 * r.upper[i] - x[i])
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
                values[walk] = total + discount * (f * time * share + _edge(r, x))
                break
            decay, following = math.exp(-r.c * time) if r.c else 1.0, _source(r, x)
            total += discount * time * (f + decay * following) / 2
            depth, f, discount = reached, following, discount * decay
    return values


def reference(recipe, points, count):
    """u at the points, and its standard errors, from `count` walks each."""
    rng = np.random.default_rng(0)
    shortest = 0.1 * np.mean([_depth(recipe, x)[0] for x in points])
    values = np.array([_walks(recipe, x, count, shortest, recipe.has_drift, rng) for x in points])
    return values.mean(axis=1), values.std(axis=1) / count**0.5
