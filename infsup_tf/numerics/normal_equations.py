"""Damped least-squares steps, from the normal equations in the smaller of two spaces."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import reduce
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from infsup_tf.common.arguments import Array
from infsup_tf.numerics.replicas import ALONE, Replicas
from infsup_tf.numerics.threads import THREADS

MOST_DENSE_PARAMETERS = 4500
_LARGE = 1500  # columns; from here BLAS's own threads gain more than their spinning costs
_MOST_PARTIAL_SUMS = 2**21  # numbers, over all the threads
_LOCAL_ROWS, _LOCAL_SHARE = (
    384,
    0.2,
)  # a block of rows, and the share of the columns that it touches

# Added to the diagonal, relative to it, until rounding leaves the matrix positive. More damping
# would do that too, but would also slow every parameter that was not at fault.
_SHIFTS = (2e-15, 2e-14, 2e-13, 1e-11)


def gram_matrix(matrix: Array) -> Array:
    """matrixᵀ·matrix. A large one is made in tiles, so that more threads take no more memory."""
    size = matrix.shape[1]
    if size > _LOCAL_ROWS and matrix[:_LOCAL_ROWS].any(axis=0).mean() < _LOCAL_SHARE:
        return _local_gram(matrix)
    if THREADS.count == 1 or THREADS.count * size**2 <= _MOST_PARTIAL_SUMS:
        parts = THREADS.map(lambda rows: matrix[rows].T @ matrix[rows], THREADS.blocks(len(matrix)))
        return reduce(lambda total, part: np.add(total, part, out=total), parts)
    gram, edges = np.empty((size, size)), np.linspace(0, size, THREADS.count + 1).astype(int)
    spans = [slice(*ends) for ends in pairwise(edges)]

    def fill(tile: tuple[slice, slice]) -> None:
        rows, columns = tile
        np.matmul(matrix[:, rows].T, matrix[:, columns], out=gram[rows, columns])
        if rows != columns:
            gram[columns, rows] = gram[rows, columns].T

    # The tiles on the diagonal cost half, so they go last and even out the threads.
    THREADS.map(fill, [*combinations(spans, 2), *zip(spans, spans, strict=True)])
    return gram


def _local_gram(matrix: Array) -> Array:
    """With many materials, neighbouring rows touch only the few columns of their own."""
    gram = np.zeros((matrix.shape[1],) * 2)

    def part(start: int) -> tuple[Array, Array]:
        rows = matrix[start : start + _LOCAL_ROWS]
        rows = rows[:, used := np.flatnonzero(rows.any(axis=0))]
        return used, rows.T @ rows

    for pair in range(0, len(matrix), 2 * _LOCAL_ROWS):  # more at once would take more memory
        for used, block in THREADS.map(part, (pair, pair + _LOCAL_ROWS)):
            gram[np.ix_(used, used)] += block
    return gram


def times(matrix: Array, vector: Array) -> Array:
    """matrix·vector, on every thread if it is large: one core cannot use all the memory's speed."""
    if matrix.size < _LARGE**2:
        return matrix @ vector
    return np.concatenate(
        THREADS.map(lambda rows: matrix[rows] @ vector, THREADS.blocks(len(matrix)))
    )


def cholesky(gram: Array, damping: Array | float) -> tuple[Array, bool]:
    """Raises numpy.linalg.LinAlgError if no small shift makes the matrix positive."""
    for shift in _SHIFTS:
        damped = gram.copy()
        damped[np.diag_indices_from(damped)] += damping + shift * gram.diagonal()
        with suppress(np.linalg.LinAlgError), THREADS.lent_to_blas(len(gram) > _LARGE):
            return cho_factor(damped.T, lower=True, overwrite_a=True, check_finite=False)
    raise np.linalg.LinAlgError("The normal equations are not positive definite.")


class NormalEquations:
    """Minimises ‖J·step + r‖² + damping·Σ scales·step², for any r and damping."""

    def __init__(
        self, jacobian: Array, scales: Callable[[Array], Array], replicas: Replicas = ALONE
    ) -> None:
        """`scales` is a function of the squared norms of the Jacobian's columns. Each process
        brings its own rows of J and of r."""
        self.in_point_space = replicas.sum(len(jacobian)) < jacobian.shape[1]
        self.replicas = replicas
        if self.in_point_space:
            self.jacobian = jacobian = replicas.stack(jacobian)
            self.scales = scales(np.einsum("mp,mp->p", jacobian, jacobian))
            self._gram = gram_matrix((jacobian / np.sqrt(self.scales)).T)
        else:
            self.jacobian, self._gram = jacobian, replicas.sum(gram_matrix(jacobian))
            self.scales = scales(self._gram.diagonal())

    def factorised(self, damping: float) -> Factorisation:
        """Raises numpy.linalg.LinAlgError as `cholesky` does."""
        factor = None
        with suppress(np.linalg.LinAlgError):
            factor = cholesky(self._gram, damping * (1 if self.in_point_space else self.scales))
        if self.replicas.any(factor is None):
            raise np.linalg.LinAlgError("The normal equations are not positive definite.")
        return Factorisation(self, factor)


class Factorisation(NamedTuple):
    """The map from r to the step, at one damping."""

    system: NormalEquations
    factor: tuple[Array, bool] | None

    def __call__(self, r: Array) -> Array:
        """(p,) from (m,); or in one process, (k, p) from (k, m)."""
        system, replicas = self.system, self.system.replicas
        if system.in_point_space:
            step = self.inverse_times(replicas.stack(r).T).T @ system.jacobian / system.scales
        else:
            step = self.inverse_times(replicas.sum(times(system.jacobian.T, r.T))).T
        return replicas.agree(-step)

    def inverse_times(self, gradient: Array) -> Array:
        """The damped Gram matrix's inverse, times a vector."""
        return cho_solve(self.factor, gradient, check_finite=False)
