"""Finds where a function of one variable jumps, and tells a jump from a steep slope."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from infsup_tf.common.arguments import Array


class Jumps(NamedTuple):
    """The `points` (k, m) of k jumps, and the values (k,) on their two sides."""

    points: Array
    before: Array
    after: Array


def find_jumps(
    function: Callable[[Array], Array], starts: Array, stops: Array, least: Array | float
) -> Jumps:
    """Bisects each interval toward its greater change, and keeps those where it never shrinks.

    `starts` and `stops` are points (n, m); `least` is the smallest change that counts.
    """
    low, high = function(starts), function(stops)
    least = np.broadcast_to(least, low.shape)
    for _ in range(44):
        live = abs(high - low) > least
        starts, stops, low, high, least = (a[live] for a in (starts, stops, low, high, least))
        if not len(low):
            break
        middle = (starts + stops) / 2
        value = function(middle)
        first_half = abs(value - low) > abs(high - value)
        starts = np.where(first_half[:, None], starts, middle)
        low = np.where(first_half, low, value)
        stops = np.where(first_half[:, None], middle, stops)
        high = np.where(first_half, value, high)
    return Jumps((starts + stops) / 2, low, high)


def jumps_along_curves(function: Callable[[Array, Array], Array], curves: Array) -> Array:
    """Rows of a curve and a t in (0, 1), at which a function of those two jumps."""
    count = int(np.clip(2**17 // len(curves), 8, 1000))
    ends = np.geomspace(1e-7, 1 / count, 12 if count > 100 else 2)
    t = np.r_[ends, np.linspace(0, 1, count)[1:-1], 1 - ends[::-1]]
    grid = np.stack(np.meshgrid(curves, t, indexing="ij"), axis=2)

    def read(rows: Array) -> Array:
        return function(rows[:, 0].astype(int), rows[:, 1])

    sizes = abs(read(grid.reshape(-1, 2))).reshape(len(curves), -1).max(axis=1)
    starts, stops = grid[:, :-1].reshape(-1, 2), grid[:, 1:].reshape(-1, 2)
    return find_jumps(read, starts, stops, np.repeat(1e-6 * sizes, len(t) - 1)).points
