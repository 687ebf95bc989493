"""Fits many outputs at once, with the few polynomials in the parameters that they need."""

from __future__ import annotations

import math

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.networks.modes import Polynomials
from infsup_tf.numerics.norms import rms

_MOST_DEGREE, _MOST_DEGREE_AT_PEAKS, _MOST_POLYNOMIALS = 48, 128, 1500
_SHARE_OF_ROWS, _GROWTH, _PATIENCE = 0.6, 0.15, 3
_SHARE_AT_PEAKS = 0.45
_RESOLVED = 1e-6  # an error from which on any peak has been followed
_MOST_TRIALS, _SHORT_LIST = 6000, 4  # the second, for each one that is taken


def chosen_polynomials(
    p: Array, values: Array, weights: Array, warps: Array, peaks: Array
) -> tuple[Polynomials, float]:
    """Adds neighbours of those that it has, for as long as the error with one row left out falls.

    `values` (n, m) are at the scaled parameters p (n, k). Also returns that error, with each row
    times its weight.
    """
    degrees = np.zeros((1, p.shape[1]), int)
    basis = (weights / np.linalg.norm(weights))[:, None]
    left = weights[:, None] * values
    left = left - basis @ (basis.T @ left)
    best, least, idle = degrees, math.inf, 0
    while True:
        freedom = np.maximum(1 - (basis**2).sum(axis=1), 1e-3)
        error = rms(np.linalg.norm(left, axis=1) / freedom)
        idle = (idle + 1) * (error > 0.98 * least)
        best, least = (degrees, error) if error < least else (best, least)
        share = _SHARE_AT_PEAKS if len(peaks) else _SHARE_OF_ROWS
        room = min(int(share * len(p)), _MOST_POLYNOMIALS) - len(degrees)
        trials = _neighbours(degrees, _MOST_DEGREE_AT_PEAKS if len(peaks) else _MOST_DEGREE)
        # Low degrees gain nothing on a peak, so that their failure says nothing of higher ones.
        is_idle = idle >= _PATIENCE and not (len(peaks) and least > _RESOLVED)
        if room <= 0 or is_idle or not len(trials):
            return Polynomials(best, warps, peaks), least
        columns = weights[:, None] * Polynomials(trials, warps, peaks)(p)
        count = min(room, max(2, int(_GROWTH * len(degrees))))
        taken, new = _most_useful(columns, basis, left, count)
        degrees, basis = np.vstack([degrees, trials[taken]]), np.c_[basis, new]
        left = left - new @ (new.T @ left)


def _neighbours(degrees: Array, most: int) -> Array:
    """One or two degrees up, since a symmetry may leave out every other one. The lowest first."""
    steps = np.vstack([k * np.eye(degrees.shape[1], dtype=int) for k in (1, 2)])
    both = np.vstack([degrees, (degrees[:, None] + steps).reshape(-1, degrees.shape[1])])
    rows = np.ascontiguousarray(both, np.uint8).view(f"V{both.shape[1]}")[:, 0]
    firsts = np.sort(np.unique(rows, return_index=True)[1])
    trials = both[firsts[firsts >= len(degrees)]]
    return trials[trials.max(axis=1) <= most][:_MOST_TRIALS]


def _most_useful(columns: Array, basis: Array, left: Array, count: int) -> tuple[list[int], Array]:
    """Which columns, and orthonormal vectors for what they add to the basis."""
    sizes = np.linalg.norm(columns, axis=0)
    listed = np.argsort(-np.linalg.norm(left.T @ columns, axis=0) / sizes)[
        : 50 + _SHORT_LIST * count
    ]
    fresh = columns[:, listed] / sizes[listed]
    for _ in range(2):
        fresh -= basis @ (basis.T @ fresh)
    taken, new, gains = list[int](), list[Array](), left.T @ fresh
    for _ in range(min(count, len(listed))):
        # The floor passes over one that the rows can hardly tell from those in the basis.
        lengths = np.linalg.norm(fresh, axis=0)
        best = int((np.linalg.norm(gains, axis=0) / np.maximum(lengths, 0.1)).argmax())
        if lengths[best] < 1e-6:
            break
        along = (direction := fresh[:, best] / lengths[best]) @ fresh
        fresh = fresh - np.outer(direction, along)
        gains = gains - np.outer(gains[:, best] / lengths[best], along)
        taken, new = [*taken, int(listed[best])], [*new, direction]
    return taken, np.reshape(new, (len(new), len(basis))).T
