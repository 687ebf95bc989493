"""Which points a closed triangle surface holds: those below an odd number of its triangles."""

from typing import Any

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.geometry.curves import cross
from infsup_tf.geometry.triangles import area_vectors

_POINTS_AT_ONCE = 2**13
_FEWEST_BINS, _ENTRIES_PER_TRIANGLE, _SPARE_ENTRIES = 256, 6, 1_500_000  # along an axis; and in all


class Parity:
    """The triangles are sorted into bins by their shadows on the plane of x0 and x1. An edge is
    computed alike for both its triangles, so a ray through it meets exactly one of them."""

    def __init__(self, corners: Array) -> None:
        corners = np.take_along_axis(corners, corners[:, :, 1].argsort(axis=1)[:, :, None], axis=1)
        vectors = area_vectors(corners)
        corners, vectors = corners[vectors[:, 2] != 0], vectors[vectors[:, 2] != 0]
        (a, b, c), heights = corners.transpose(1, 2, 0), corners[:, :, 2]
        leans = [
            (q[0] - p[0]) / np.where(q[1] > p[1], q[1] - p[1], 1)
            for p, q in ((a, c), (a, b), (b, c))
        ]
        tilts = -vectors[:, :2].T / vectors[:, 2]
        self._table = np.array(
            [*a, *b[:2], c[1], *leans, *tilts, heights.min(axis=1), heights.max(axis=1)]
        )
        self._sort_into_bins(corners[:, :, :2])

    def _sort_into_bins(self, shadows: Array) -> None:
        lower, upper = shadows.min(axis=1), shadows.max(axis=1)
        self._origin, self._count = lower.min(axis=0), max(int(len(shadows) ** 0.5), _FEWEST_BINS)
        while True:  # long thin triangles reach many bins
            self._step = (upper.max(axis=0) - self._origin) / self._count
            first = self._bins(lower, np).astype(int)
            spans = self._bins(upper, np).astype(int) + 1 - first
            if (sizes := spans.prod(axis=1)).sum() < _ENTRIES_PER_TRIANGLE * len(
                sizes
            ) + _SPARE_ENTRIES:
                break
            self._count = int(self._count / 1.4)
        own = np.repeat(np.arange(len(sizes)), sizes)
        places = np.arange(len(own)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        bins = first[own] + np.column_stack(np.divmod(places, spans[own, 1]))
        large = np.flatnonzero(sizes[own] > 4)
        is_kept, centres = np.ones(len(own), bool), self._origin + (bins[large] + 0.5) * self._step
        for k in range(3):
            start, stop, third = (shadows[own[large], (k + j) % 3] for j in range(3))
            inward = np.sign(cross(stop - start, third - start)) * cross(
                stop - start, centres - start
            )
            is_kept[large] &= inward >= -0.51 * abs(stop - start) @ self._step[::-1]
        flat = bins[is_kept] @ [self._count, 1]
        self._members = own[is_kept][np.argsort(flat, kind="stable")]
        self._sizes = np.bincount(flat, minlength=self._count**2)
        self._starts = np.cumsum(self._sizes) - self._sizes

    def _bins(self, x: Any, xp: Any) -> Any:
        return xp.clip(xp.floor((x[:, :2] - self._origin) / self._step), 0, self._count - 1)

    def __call__(self, x: Any, xp: Any = np) -> Any:
        """Booleans (n,)."""
        if xp is np:
            chunks = np.array_split(np.nan_to_num(x), len(x) // _POINTS_AT_ONCE + 1)
            return np.concatenate([self._of_arrays(chunk) for chunk in chunks])
        bins = xp.array(
            xp.sum(self._bins(x, xp) * np.array([self._count, 1.0]), axis=1), dtype="int64"
        )
        slots = np.arange(self._sizes.max())
        places = xp.minimum(xp.take(self._starts, bins)[:, None] + slots, len(self._members) - 1)
        rows = xp.take(self._table, xp.take(self._members, places), axis=1)
        is_over = _is_over(xp.unstack(rows), [x[:, k, None] for k in range(3)], xp)
        return (
            xp.count_nonzero(is_over & (slots < xp.take(self._sizes, bins)[:, None]), axis=1) % 2
            > 0
        )

    def _of_arrays(self, x: Array) -> Array:
        bins = self._bins(x, np).astype(int) @ [self._count, 1]
        sizes = self._sizes[bins]
        rows = np.repeat(np.arange(len(x)), sizes)
        places = np.arange(len(rows)) + np.repeat(
            self._starts[bins] - np.cumsum(sizes) + sizes, sizes
        )
        is_over = _is_over(
            self._table.take(self._members[places], axis=1), x.T.take(rows, axis=1), np
        )
        return np.bincount(rows[is_over], minlength=len(x)) % 2 > 0


def _is_over(rows: Any, point: Any, xp: Any) -> Any:
    x, y, z = point
    ax, ay, az, bx, by, cy, of_ac, of_ab, of_bc, by_x, by_y, lowest, highest = rows
    short = xp.where(y < by, ax + (y - ay) * of_ab, bx + (y - by) * of_bc)
    is_within = (ay <= y) & (y < cy) & ((x < ax + (y - ay) * of_ac) ^ (x < short))
    height = az + by_x * (x - ax) + by_y * (y - ay)
    return is_within & (xp.minimum(xp.maximum(height, lowest), highest) > z)
