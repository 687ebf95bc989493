"""Random matrices for the problems, and random points for their references."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, special
from scipy.stats import qmc

from benchmarks.correlated.case import Array, Sampler


def generator(row: int, draw: int) -> np.random.Generator:
    """Returns the source of one draw of the kinds G<row>."""
    return np.random.default_rng([row, draw])


def perturbed(row: int, draw: int, constants: ArrayLike, fraction: float) -> Array:
    """Returns the constants unchanged for draw 0, so that a published value applies. Any other
    draw changes each of them by up to that fraction."""
    changes = generator(row, draw).uniform(-fraction, fraction, np.shape(constants))
    return np.asarray(constants, float) * (1 + changes * (draw != 0))


def frame(rng: np.random.Generator, dim: int, turned: bool = True) -> Array:
    """Returns a uniformly random orthogonal matrix, or the identity if not `turned`. Both consume
    the same random numbers, so that the rest of a draw does not depend on the choice."""
    q, r = np.linalg.qr(rng.normal(size=(dim, dim)))
    return q * np.sign(np.diag(r)) if turned else np.eye(dim)


def turned_name(kind: str, draw: int, turned: bool) -> str:
    """Returns the name of a case, which is marked if it is stated along the axes."""
    return f"{kind}/{draw}" if turned else f"{kind}-aligned/{draw}"


def positive_matrix(rng: np.random.Generator, dim: int, least: float, largest: float) -> Array:
    """Returns a dense symmetric matrix with a geometric sequence of eigenvalues."""
    axes = frame(rng, dim)
    matrix = axes * np.geomspace(least, largest, dim) @ axes.T
    return (matrix + matrix.T) / 2


def factor_covariance(rng: np.random.Generator, volatilities: Array, factors: int) -> Array:
    """Returns a covariance from one market factor and further factors with loadings of either
    sign. Together they explain 40% to 80% of each variance."""
    dim = len(volatilities)
    loadings = np.column_stack([rng.uniform(0.5, 1, dim), rng.normal(0, 0.35, (dim, factors - 1))])
    loadings *= np.sqrt(rng.uniform(0.4, 0.8, dim) / (loadings**2).sum(axis=1))[:, None]
    correlation = loadings @ loadings.T
    np.fill_diagonal(correlation, 1)
    return correlation * np.outer(volatilities, volatilities)


def normal_points(
    center: ArrayLike, spread: ArrayLike, count: int, lower: float = -np.inf
) -> Sampler:
    """Returns a sampler of the normal distribution, truncated below at `lower`."""

    def sample(rng: np.random.Generator) -> Array:
        x = np.add(center, np.multiply(spread, rng.normal(size=(4 * count, np.size(center)))))
        return x[(x > lower).all(axis=1)][:count]

    return sample


def sobol_normals(dim: int, power: int, seed: int = 0) -> Array:
    """Returns 2^power standard normal vectors: scrambled Sobol points, and their negatives."""
    half = special.ndtri(qmc.Sobol(dim, seed=seed, bits=52).random_base2(power - 1))
    return np.concatenate([half, -half])


def principal_root(covariance: Array, rank: int | None = None) -> Array:
    """Returns R with RRᵀ = covariance, whose columns are the principal components in order."""
    variances, axes = np.linalg.eigh(covariance)
    return (axes * np.sqrt(np.maximum(variances, 0)))[:, ::-1][:, :rank]


def linear_transition(matrix: Array, covariance: Array, age: float) -> tuple[Array, Array]:
    """Returns F and S such that dX = matrix·X dt + σdW takes x to the normal distribution with
    mean Fx and covariance S in that time. S comes from Van Loan's block exponential."""
    dim = len(matrix)
    block = linalg.expm(age * np.block([[-matrix, covariance], [0 * matrix, matrix.T]]))
    flow = block[dim:, dim:].T
    return flow, flow @ block[:dim, dim:]


def normal_density(z: Array) -> Array:
    """Returns the standard normal density."""
    return np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)


def legendre_rule(lower: float, upper: float, count: int) -> tuple[Array, Array]:
    """Returns the nodes and weights of Gauss-Legendre quadrature on an interval."""
    nodes, weights = special.roots_legendre(count)
    return lower + (upper - lower) * (nodes + 1) / 2, (upper - lower) * weights / 2


def normal_rule(count: int) -> tuple[Array, Array]:
    """Returns the nodes and weights of Gauss-Hermite quadrature for a standard normal variable."""
    nodes, weights = special.roots_hermitenorm(count)
    return nodes, weights / weights.sum()
