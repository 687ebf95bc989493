"""Compares approximate eigenfunctions, of which those of close eigenvalues may be mixed."""

import numpy as np

from infsup_tf.common.arguments import Array

GUARDS = 4  # pairs beyond those that are wanted, which show whether the last is repeated
_APART = 30  # times their errors: closer eigenvalues count as one


def clusters_of(values: Array, errors: Array) -> list[Array]:
    """The indices of sorted eigenvalues, in groups that cannot be told apart."""
    least = _APART * np.maximum(errors[1:], errors[:-1]) + 1e-9 * abs(values).max()
    return np.split(np.arange(len(values)), np.flatnonzero(np.diff(values) > least) + 1)


def error_of_span(jets: Array, others: Array, weights: Array, clusters: list[Array]) -> Array:
    """What is left of each function, from `jets` (channels, n, functions), beyond the `others` of
    its cluster. The `weights` are those of the first points."""
    left, roots = jets.copy(), np.sqrt(weights)[:, None]
    for own in clusters:
        given, wanted = (roots * table[0, : len(roots)][:, own] for table in (others, jets))
        left[:, :, own] -= others[:, :, own] @ np.linalg.lstsq(given, wanted, rcond=None)[0]
    return left
