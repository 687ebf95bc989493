"""Damped least-squares steps, from the normal equations in the smaller of two spaces."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from infsup_tf.arguments import Array
from infsup_tf.training.workers import Workers

_ROUNDING = 2e-15  # added to the diagonal, relative to it, so that rounding leaves it positive


def gram_matrix(matrix: Array, workers: Workers) -> Array:
    """matrixᵀ·matrix, each thread summing over its own chunk of rows."""
    first, *rest = workers.map(
        lambda rows: matrix[rows].T @ matrix[rows], workers.blocks(len(matrix))
    )
    for part in rest:
        first += part
    return first


def cholesky(gram: Array, damping: Array | float) -> tuple[Array, bool]:
    """Raises numpy.linalg.LinAlgError if the damping is too small for the matrix's rounding."""
    damped = gram.copy()
    damped[np.diag_indices_from(damped)] += damping + _ROUNDING * gram.diagonal()
    return cho_factor(damped.T, lower=True, overwrite_a=True, check_finite=False)


class NormalEquations:
    """Minimises ‖J·step + r‖² + damping·Σ stiffness·step², for any r and damping."""

    def __init__(
        self, jacobian: Array, workers: Workers, stiffness: Callable[[Array], Array]
    ) -> None:
        """`stiffness` is a function of the squared norms of the Jacobian's columns."""
        self.jacobian = jacobian
        self.in_point_space = len(jacobian) < jacobian.shape[1]
        if self.in_point_space:
            self._stiffness = stiffness(np.einsum("mp,mp->p", jacobian, jacobian))
            self._gram = gram_matrix((jacobian / np.sqrt(self._stiffness)).T, workers)
        else:
            self._gram = gram_matrix(jacobian, workers)
            self._stiffness = stiffness(self._gram.diagonal())

    def solver(self, damping: float) -> Callable[[Array], Array]:
        """The map from r to the step."""
        if self.in_point_space:
            factor = cholesky(self._gram, damping)
            return lambda r: (
                -(cho_solve(factor, r, check_finite=False) @ self.jacobian) / self._stiffness
            )
        factor = cholesky(self._gram, damping * self._stiffness)
        return lambda r: -cho_solve(factor, r @ self.jacobian, check_finite=False)
