"""A truncated singular value decomposition, by random sampling of the range (Halko, Martinsson and
Tropp, SIAM Rev. 53, 2011)."""

from typing import NamedTuple

import numpy as np

from infsup_tf.common.arguments import Array

_FIRST_RANK, _ROUNDING = 48, 1e-14


class LowRank(NamedTuple):
    """The table `amplitudes` (m, r) @ `shapes` (n, r).T."""

    amplitudes: Array
    shapes: Array


def leading_directions(table: Array, dropped: float) -> Array:
    """Returns the fewest left singular vectors (m, r) of a table (m, n), and at least one, that
    leave out no more than `dropped` of it in the Frobenius norm."""
    rng, rank = np.random.default_rng(0), _FIRST_RANK
    dropped = max(dropped, _ROUNDING * float(np.linalg.norm(table)))
    while True:
        basis = np.linalg.qr(table @ rng.normal(size=(table.shape[1], min(rank, *table.shape))))[0]
        reduced = basis.T @ table
        if rank >= min(table.shape) or np.linalg.norm(table - basis @ reduced) <= dropped:
            break
        rank *= 2
    turns, strengths, _ = np.linalg.svd(reduced, full_matrices=False)
    tails = np.sqrt(np.cumsum(strengths[::-1] ** 2))
    return basis @ turns[:, : max((tails > dropped).sum(), 1)]
