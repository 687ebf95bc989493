"""Finds the wells of a potential or of a drift from many starts, and the barriers between them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.common.errors import ProblemError
from infsup_tf.geometry.domain import Domain

Function = Callable[[Array], Array]
_STARTS, _COORDINATES = (8, 96), 1024  # at least and at most; and in all the starts together
_FARTHEST = 16  # times a Space's bounds, from which descents start
_STEPS, _LONGER, _SHORTER = 120, 1.3, 0.5
_SETTLED = 1e-3  # of the domain's half width: the last steps of a descent that has found a well
_NODES = 64  # along a segment


def wells_of(downhill: Function, domain: Domain) -> Array:
    """Returns the points (m, d) at which descents along a field (n, d) settle. Many may share a
    well. Each coordinate has a step of its own, which reads only the field's sign (Riedmiller and
    Braun, IEEE Conf. Neural Networks, 1993), so a steep wall does no harm."""
    count, widths = int(np.clip(_COORDINATES // domain.dim, *_STARTS)), domain.half_widths
    x = domain.sample_interior(count, seed=0, sampling="random")
    reach = np.geomspace(1, 4 * _FARTHEST if domain.is_space else 1, count)[:, None]
    far = domain.middle + reach * (x - domain.middle)
    x = np.where(domain.is_inside(far)[:, None], far, x)
    steps, before = reach * widths / 40, np.zeros_like(x)
    for _ in range(_STEPS):
        signs = np.sign(where_defined(downhill, x))
        steps = steps * np.where(signs * before > 0, _LONGER, _SHORTER ** (signs * before < 0))
        steps = np.minimum(steps, widths + abs(x - domain.middle) / 4)
        moved = x + steps * np.nan_to_num(signs)
        is_free = domain.is_inside(moved)
        is_free &= (abs(moved - domain.middle) < 4 * _FARTHEST * widths).all(axis=1) | (
            abs(moved - domain.middle) <= abs(x - domain.middle)
        ).all(axis=1)
        x[is_free], before = moved[is_free], signs * is_free[:, None]
        steps[~is_free] *= _SHORTER
    is_settled = (steps * abs(signs) < _SETTLED * widths).all(axis=1)
    return x[is_settled & (abs(x - domain.middle) < 2 * _FARTHEST * widths).all(axis=1)]


@np.errstate(all="ignore")
def where_defined(field: Function, x: Array) -> Array:
    """Returns the field (n, d), with NaN where it overflows or does not exist."""
    try:
        return field(x)
    except ProblemError:
        if len(x) == 1:
            return np.full(x.shape, np.nan)
        return np.vstack([where_defined(field, half) for half in np.array_split(x, 2)])


def downhill_of(potential: Function, widths: Array) -> Function:
    """Returns the negative gradient of a potential, by differences over those widths (d,)."""
    moves = np.vstack([0 * widths, 1e-7 * np.diag(widths)])

    def downhill(x: Array) -> Array:
        values = potential((x[:, None] + moves).reshape(-1, len(widths))).reshape(len(x), -1)
        return (values[:, :1] - values[:, 1:]) / (1e-7 * widths)

    return downhill


def along_segments(starts: Array, stops: Array) -> tuple[Array, Array]:
    """Returns points (m·nodes, d) on m segments, and the step (m·nodes, d) that each stands for."""
    starts, stops = np.broadcast_arrays(starts, stops)
    shares = (np.arange(_NODES)[:, None] + 0.5) / _NODES
    x = starts[:, None] + shares * (stops - starts)[:, None]
    return x.reshape(-1, x.shape[2]), ((stops - starts) / _NODES).repeat(_NODES, axis=0)


def highest_climbs(rises: Array) -> Array:
    """Returns the largest rise (m,) over any stretch of each segment, from those of its steps."""
    heights = np.cumsum(rises.reshape(-1, _NODES), axis=1)
    return (heights - np.minimum.accumulate(heights.clip(max=0), axis=1)).max(axis=1)


def one_in_each(wells: Array, barriers: Callable[[Array, Array], Array], least: float) -> Array:
    """Returns the first of each group of wells (m, d). A chain of barriers that are all below the
    `least` joins a group. `barriers` takes a point and others (k, d), and gives (k,)."""
    firsts, left = [], wells
    while len(left):
        firsts.append(left[0])
        waiting, left = [left[0]], left[1:]
        while waiting and len(left):
            is_joined = barriers(waiting.pop(), left) < least
            waiting, left = [*waiting, *left[is_joined]], left[~is_joined]
    return np.reshape(firsts, (-1, wells.shape[1]))
