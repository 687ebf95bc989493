"""Solves sparse linear systems, and counts the work in floating-point operations or their like."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import bicgstab, splu

from infsup_tf.common.arguments import Array

_WORK_OF_AN_ENTRY = 5e3  # of the factors
_WORK_OF_A_PRODUCT = 60  # for each entry of the matrix, in one step of an iteration
_MOST_ITERATIONS, _RESIDUAL = 3000, 1e-11  # the second is a share of the load
_PIVOT = 1e-3  # of the column's largest entry; a smaller one on the diagonal is passed over


def _equilibrated(matrix: Any) -> tuple[Any, Any]:
    """Returns the matrix with ones on its diagonal, and the scales on either side that do that."""
    if not np.isfinite(matrix.data).all():
        raise np.linalg.LinAlgError("The equation is not finite there.")
    matrix = sparse.csr_array(matrix)
    counts, largest = np.diff(matrix.indptr), np.zeros(matrix.shape[0])
    largest[counts > 0] = np.maximum.reduceat(abs(matrix.data), matrix.indptr[:-1][counts > 0])
    least = 1e-6 * largest + 1e-300  # a diagonal may cancel
    scales = np.maximum(abs(matrix.diagonal()), least) ** -0.5
    entries = matrix.data * scales[matrix.indices]
    entries *= scales.repeat(counts)
    scaled = sparse.csr_array((entries, matrix.indices, matrix.indptr), matrix.shape)
    return scaled, sparse.diags_array(scales)


def factored(matrix: Any, is_definite: bool = False) -> tuple[Callable[[Array], Array], float]:
    """Returns the map from a load to the solution, and the work that it took to make.

    A matrix that `is_definite` is factorised without pivoting. Raises numpy.linalg.LinAlgError if
    the matrix is singular or not finite. SciPy frees the factors only in the thread that made them,
    so the map must not outlive its job in a pool of threads.
    """
    matrix, scales = _equilibrated(matrix)
    try:
        pivot = 0.0 if is_definite else _PIVOT
        factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", pivot, options={"SymmetricMode": True})
    except RuntimeError as error:
        raise np.linalg.LinAlgError(str(error)) from error
    return lambda load: scales @ factors.solve(scales @ load), _WORK_OF_AN_ENTRY * factors.nnz


def solved(matrix: Any, load: Array, by_iteration: bool) -> tuple[Array, float]:
    """Returns the solution, by LU factors or by BiCGSTAB, and the work that it took."""
    if not np.isfinite(load).all():
        raise np.linalg.LinAlgError("The equation is not finite there.")
    if not by_iteration:
        solve, work = factored(matrix)
        solution = solve(load)
        return solution + solve(load - matrix @ solution), work
    (matrix, scales), steps = _equilibrated(matrix), list[None]()
    solution, failure = bicgstab(
        matrix,
        scales @ load,
        rtol=_RESIDUAL,
        maxiter=_MOST_ITERATIONS,
        callback=lambda _: steps.append(None),
    )
    if failure:
        raise np.linalg.LinAlgError("The iteration did not settle.")
    return scales @ solution, _WORK_OF_A_PRODUCT * matrix.nnz * len(steps)
