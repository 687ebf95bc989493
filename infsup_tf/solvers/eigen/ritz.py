"""All the wanted eigenpairs at once, from a ground state W.

Every eigenfunction is W times a smoother function, and Galerkin's method finds those among
polynomials. Its integrals are sampled, but a function that the basis holds is found without noise
(Nightingale and Melik-Alaverdian, Phys. Rev. Lett. 87, 2001). All rows here act on u/W.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import eig

from infsup_tf.common.arguments import Array
from infsup_tf.networks.ground_state import Monomials
from infsup_tf.numerics.eigenvalues import GUARDS, clusters_of
from infsup_tf.numerics.threads import THREADS
from infsup_tf.solvers.eigen.ground_rows import BlockRows, stiffness

_RUNS = 16
_PENALTY = 30  # on the rows of conditions, beside the spread of the eigenvalues


class RitzPairs(NamedTuple):
    """The weights (monomials, K) of orthonormal factors, and (K,) each: their eigenvalues, the
    errors of those, and their own distances from their eigenspaces."""

    vectors: Array
    values: Array
    value_errors: Array
    errors: Array


def _applied(part: BlockRows, basis: Monomials, vectors: Array | None = None) -> Array:
    """Returns (2, n, count): the values of the monomials, or of their sums with those weights, and
    what the rows make of them."""

    def of_chunk(own: BlockRows) -> Array:
        jets = basis.jets(own.rows.y, own.request)
        both = np.array([jets[0], np.einsum("nc,cnp->np", own.rows.coefficients[:, :, 0], jets)])
        return both if vectors is None else both @ vectors

    chunks = part.chunks(part.request.count * len(basis.factors))
    return np.concatenate(THREADS.map(of_chunk, chunks), axis=1)


def lowest_factors(basis: Monomials, parts: list[BlockRows], count: int) -> Array:
    """Returns the weights (monomials, K) of the factors that seem the lowest, far more than
    `count`."""
    (inside, *edges), (values, images) = parts, _applied(parts[0], basis)
    tests = inside.rows.weight[:, None] * values
    sizes, turns = np.linalg.eigh(tests.T @ values)
    turns = turns[:, sizes > 1e-11 * sizes[-1]] / np.sqrt(sizes[sizes > 1e-11 * sizes[-1]])
    matrix = tests.T @ images
    for edge in edges:
        images = _applied(edge, basis)[1]
        matrix += (
            _PENALTY * stiffness(inside.rows) * images.T @ (edge.rows.weight[:, None] * images)
        )
    found, vectors = eig(turns.T @ matrix @ turns)
    order = np.argsort(found.real)[: 3 * (count + GUARDS) + len(found) // 8]
    return turns @ np.where(found.imag < 0, vectors.imag, vectors.real)[:, order]


def _sampling_errors(terms: Array) -> Array:
    """Returns the standard errors (K,) of the sums of terms (n, K) whose mean is zero. Runs of
    Sobol points are each spread evenly, so the runs' sums scatter less than the terms suggest."""
    sums = [run.sum(axis=0) for run in np.array_split(terms, _RUNS)]
    return np.linalg.norm(sums, axis=0) * np.sqrt(_RUNS / (_RUNS - 1))


def judged(
    basis: Monomials, vectors: Array, parts: list[BlockRows], count: int, mismatch: float
) -> RitzPairs:
    """Keeps the lowest, and measures them on fresh rows. There, a vector that only fitted the gaps
    between the points shows its noise. W's `mismatch` at periodic ends counts against all.

    By the residual r and the gap to the other eigenvalues, u is within r/gap of its eigenspace, and
    λ within r²/gap of the truth, beside its sampling error.
    """
    weights, usual = parts[0].rows.weight, stiffness(parts[0].rows)
    table, images = _applied(parts[0], basis, vectors)
    norms = np.sqrt(weights @ table**2)
    table, images, vectors = table / norms, images / norms, vectors / norms
    quotients = weights @ (table * images)
    left, missed = images - quotients * table, np.full(len(norms), usual * mismatch)
    for edge in parts[1:]:
        squares = edge.rows.weight @ _applied(edge, basis, vectors)[1] ** 2
        missed = np.hypot(missed, usual * np.sqrt(squares))
    residuals = np.hypot(np.sqrt(weights @ left**2), missed)
    noises = np.hypot(2 * _sampling_errors(weights[:, None] * table * left), missed)
    order = np.argsort(quotients + noises)[: count + GUARDS]
    order = order[np.argsort(quotients[order])]
    values, residuals, noises = quotients[order], residuals[order], noises[order]
    lowest_later = np.min(values[count:] - residuals[count:], initial=np.inf)
    table, vectors, gaps = table[:, order], vectors[:, order], np.zeros(len(order))
    for own in clusters_of(values, np.minimum(noises, usual / 600)):
        distances = abs(np.delete(values, own)[:, None] - values[own])
        gaps[own] = distances.min(axis=0, initial=2 * usual)
        gram = table[:, own].T @ (weights[:, None] * table[:, own])
        mixture = np.linalg.inv(np.linalg.cholesky(gram)).T
        vectors[:, own] = vectors[:, own] @ mixture
        residuals[own] = np.hypot.reduce(mixture.T * residuals[own], 1)
    errors = (residuals / gaps).clip(1e-14, 1)
    value_errors = np.maximum(np.hypot(noises, residuals * errors), 1e-14 * abs(values))
    if count > 1:  # a later pair that is still rough may belong among the wanted ones
        value_errors[1:] = np.maximum(value_errors, values - lowest_later)[1:]
    return RitzPairs(vectors, values, value_errors, errors)
