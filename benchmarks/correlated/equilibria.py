"""Stationary densities and ground states: G11 and G12."""

from functools import reduce

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import LinearOperator, gmres

import infsup_tf as isn
from benchmarks.correlated.case import Array, Case, EigenvalueCase
from benchmarks.correlated.draws import frame, generator, normal_points, perturbed, turned_name


def sinc_derivatives(grid: Array) -> tuple[Array, Array]:
    """Returns the first and second differentiation matrices of sinc interpolation on the grid."""
    k, spacing = np.arange(1, len(grid)), grid[1] - grid[0]
    first = np.r_[0, (-1.0) ** k / k] / spacing
    second = np.r_[-(np.pi**2) / 3, -2 * (-1.0) ** k / k**2] / spacing**2
    return linalg.toeplitz(first, -first), linalg.toeplitz(second)


def levels(grid: Array, potential: Array, count: int) -> tuple[Array, Array]:
    """Returns the lowest eigenvalues of -½u″ + potential·u, and orthonormal columns of values."""
    matrix = np.diag(potential) - sinc_derivatives(grid)[1] / 2
    return linalg.eigh(matrix, subset_by_index=(0, count - 1))


def along(matrix: Array, tensor: Array, axis: int) -> Array:
    """Returns the tensor with the matrix applied to one of its axes."""
    return np.moveaxis(np.tensordot(matrix, tensor, (1, axis)), 0, axis)


def tensor_values(coefficients: Array, tables: list[Array]) -> Array:
    """Returns a tensor-product expansion at n points, from each axis's functions there (n, k)."""
    found = np.tensordot(tables[0], coefficients, 1)
    for table in tables[1:]:
        found = np.einsum("nk,nk...->n...", table, found)
    return found


def well_density(draw: int, turned: bool = True) -> Case:
    """G11-wells is the density exp(-V) of dX = -∇V dt + √2 dW in six dimensions. V is a turned sum
    of three single wells and three tilted double wells, whose barriers are 1 to 2 high.

    The normalising constant is a product of trapezoidal sums, which are exact to rounding.
    """
    rng, dim = generator(11, draw), 6
    axes, barriers = frame(rng, dim, turned), rng.uniform(1, 2, 3)
    quartic = np.r_[barriers, rng.uniform(0, 0.2, 3)]
    quadratic = np.r_[-2 * barriers, rng.uniform(0.4, 1, 3)]
    tilts = rng.uniform(-0.3, 0.3, dim)

    def wells(y: Array) -> Array:
        return quartic * y**4 + quadratic * y**2 + tilts * y

    def drift(x: Array) -> Array:
        y = x @ axes
        return -(4 * quartic * y**3 + 2 * quadratic * y + tilts) @ axes.T

    def state() -> isn.Problem:
        return isn.Problem(isn.Space(np.zeros(dim), 1), isn.FokkerPlanck(drift, 2), isn.Integral(1))

    def truth(x: Array) -> Array:
        grid, spacing = np.linspace(-12, 12, 961, retstep=True)
        masses = spacing * np.exp(-wells(grid[:, None])).sum(axis=0)
        return (np.exp(-wells(x @ axes)) / masses).prod(axis=1)

    points = normal_points(np.zeros(dim), 1, 20_000)
    return Case(turned_name("G11-wells", draw, turned), state, points, truth, 1e-4)


def ring_density(draw: int) -> Case:
    """G11-ring is the density of dXᵢ = (Xᵢ - Xᵢ³ + c(Xᵢ₊₁ - Xᵢ))dt + σdWᵢ on a ring of four. The
    drift is not a gradient. Draw 0 has c = 0.6 and σ = 1, and the others change each by up to 20%.

    The reference is Galerkin's method on products of the eigenfunctions of one site's own
    Fokker-Planck operator, in its symmetric form. On draw 0, 20 functions for each site in place of
    16 change u by 5e-5.
    """
    dim, (coupling, noise) = 4, perturbed(11, draw, [0.6, 1], 0.2)

    def state() -> isn.Problem:
        equation = isn.FokkerPlanck(
            lambda x: x - x**3 + coupling * (np.roll(x, -1, axis=1) - x), noise**2
        )
        return isn.Problem(isn.Space(np.zeros(dim), 1), equation, isn.Integral(1))

    def truth(x: Array, modes: int = 16) -> Array:
        grid, spacing = np.linspace(-5, 5, 201, retstep=True)
        drift = ((1 - coupling) * grid - grid**3) / noise**2
        slope = (1 - coupling - 3 * grid**2) / noise**2
        rates, vectors = levels(grid, (drift**2 + slope) / 2, modes)
        position = vectors.T * grid @ vectors
        divergence = vectors.T @ (sinc_derivatives(grid)[0] + np.diag(drift)) @ vectors
        diagonal = noise**2 * reduce(np.add.outer, [rates] * dim)
        diagonal.flat[0] = np.inf  # the first coefficient is the mass, which is given

        def preconditioned(flat: Array) -> Array:
            c = flat.reshape(diagonal.shape)
            terms = (along(divergence, along(position, c, (i + 1) % dim), i) for i in range(dim))
            return (c + coupling * sum(terms) / diagonal).ravel()

        operator = LinearOperator((diagonal.size,) * 2, preconditioned, dtype=float)
        c, failed = gmres(operator, np.eye(1, diagonal.size)[0], rtol=1e-10, restart=60, maxiter=20)
        assert not failed
        tables = [np.sinc((own[:, None] - grid) / spacing) @ vectors for own in x.T]
        tables = [table * table[:, :1] / spacing for table in tables]
        return tensor_values(c.reshape(diagonal.shape), tables)

    return Case(f"G11-ring/{draw}", state, normal_points(np.zeros(dim), 1, 2000), truth, 3e-3)


def quartic_wells(draw: int, turned: bool = True) -> Case:
    """G12-wells is the lowest eigenvalue of -½Δ plus a turned sum of eight quartic wells.

    It is the sum of eight eigenvalues on a line, by sinc collocation. Half the spacing changes it
    by 1e-13.
    """
    rng, dim = generator(12, draw), 8
    axes = frame(rng, dim, turned)
    quadratic, quartic = rng.uniform(0.25, 1, dim), rng.uniform(0.3, 1.5, dim)

    def wells(y: Array) -> Array:
        return quadratic * y**2 + quartic * y**4

    def state() -> isn.Problem:
        equation = isn.Diffusion(discount=lambda x: wells(x @ axes).sum(axis=1))
        return isn.Problem(isn.Space(np.zeros(dim), 1), equation)

    def truth(_: Array, nodes: int = 81) -> Array:
        grid = np.linspace(-6, 6, nodes)
        return sum(levels(grid, potential, 1)[0] for potential in wells(grid[:, None]).T)

    name = turned_name("G12-wells", draw, turned)
    return EigenvalueCase(name, state, lambda _: np.zeros((1, dim)), truth, 1e-5)


def chain_energy(sites: list[Array], position: Array, coupling: float, bond: int) -> float:
    """Returns the lowest eigenvalue of Σ sitesᵢ - coupling·Σ positionᵢ positionᵢ₊₁, by the density
    matrix renormalisation group with one site at a time and that bond dimension."""
    size, rng = len(position), np.random.default_rng(0)
    operators = np.zeros((len(sites), 3, 3, size, size))
    operators[:, 0, 0] = operators[:, 2, 2] = np.eye(size)
    operators[:, 0, 1], operators[:, 1, 2], operators[:, 0, 2] = (
        -coupling * position,
        position,
        sites,
    )

    def extended(block: Array, operator: Array, tensor: Array) -> Array:
        """Orthonormalises the site's tensor, and returns the block that includes it."""
        basis = np.linalg.qr(tensor.reshape(len(block) * size, -1))[0].reshape(len(block), size, -1)
        return np.einsum("apb,pqst,asc,btd->cqd", block, operator, basis, basis, optimize=True)

    behind, ahead = [np.eye(3)[0].reshape(1, 3, 1)], [np.eye(3)[2].reshape(1, 3, 1)]
    for operator in operators[:0:-1]:
        tensor = rng.normal(size=(len(ahead[-1]), size, bond))
        ahead.append(extended(ahead[-1], operator.swapaxes(0, 1), tensor))
    for _ in range(4):
        for operator in operators[:-1]:
            parts = behind[-1], operator, ahead.pop()
            matrix = np.einsum("apb,pqst,cqd->ascbtd", *parts, optimize=True)
            matrix = matrix.reshape(np.prod(matrix.shape[:3]), -1)
            energy, tensor = linalg.eigh(matrix, subset_by_index=(0, 0))
            behind.append(extended(behind[-1], operator, tensor))
        behind, ahead, operators = ahead, behind, operators[::-1].swapaxes(1, 2)
    return float(energy[0])


def quartic_chain(draw: int) -> Case:
    """G12-chain is the lowest eigenvalue of -½Δ + Σ(½xᵢ² + gxᵢ⁴) + ½kΣ(xᵢ - xᵢ₊₁)² on an open
    chain of ten. Draw 0 has g = k = 1, and the others change each by up to 30%.

    The reference is `chain_energy`, in the lowest states of one site. On draw 0 it gives the known
    10.064192, and ten states with a bond dimension of eight change that by 4e-10.
    """
    dim, (quartic, spring) = 10, perturbed(12, draw, [1, 1], 0.3)

    def potential(x: Array) -> Array:
        return (x**2 / 2 + quartic * x**4).sum(axis=1) + spring / 2 * (np.diff(x) ** 2).sum(axis=1)

    def state() -> isn.Problem:
        return isn.Problem(isn.Space(np.zeros(dim), 1), isn.Diffusion(discount=potential))

    def truth(_: Array, states: int = 8, bond: int = 6) -> Array:
        grid = np.linspace(-6, 6, 101)
        energies, vectors = levels(grid, (0.5 + spring) * grid**2 + quartic * grid**4, states)
        inner = np.diag(energies)
        end = inner - spring / 2 * vectors.T * grid**2 @ vectors
        sites = [end, *[inner] * (dim - 2), end]
        return np.array([chain_energy(sites, vectors.T * grid @ vectors, spring, bond)])

    return EigenvalueCase(f"G12-chain/{draw}", state, lambda _: np.zeros((1, dim)), truth, 1e-5)
