"""Problems from physics, chemistry and biology that the solvers were not developed on."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import tensorflow as tf
from numpy.polynomial import chebyshev, hermite
from scipy import fft, integrate, linalg, special
from scipy.sparse.linalg import LinearOperator, eigsh, gmres

import infsup_tf as isn
from benchmarks.correlated.case import Array, Case, ExcitedStateCase, unseen_case
from benchmarks.correlated.draws import legendre_rule, normal_points
from benchmarks.correlated.equilibria import along, tensor_values

TORUS = [0] * 4, [2 * np.pi] * 4


def tensor_grid(nodes: Array) -> Array:
    """Returns all points (n⁴, 4) whose coordinates are among the nodes."""
    return np.stack(np.meshgrid(*[nodes] * 4, indexing="ij"), axis=-1).reshape(-1, 4)


def torus_points(rng: np.random.Generator) -> Array:
    """Returns uniform points of the 4-torus."""
    return rng.uniform(*TORUS, (1000, 4))


class FourierGrid:
    """Fourier collocation on the 4-torus, with an odd number of nodes along each axis."""

    def __init__(self, count: int) -> None:
        self.nodes, self.shape = 2 * np.pi * np.arange(count) / count, (count,) * 4
        self.points, waves = tensor_grid(self.nodes), fft.fftfreq(count, 1 / count)
        self.first = linalg.circulant(fft.ifft(1j * waves).real)
        self.squares = reduce(np.add.outer, [waves**2] * 4)[..., : count // 2 + 1]

    def multiplied(self, symbol: Array, values: Array) -> Array:
        """Returns the values after their Fourier coefficients are multiplied by the symbol."""
        return fft.irfftn(symbol * fft.rfftn(values.reshape(self.shape)), self.shape).ravel()

    def interpolated(self, values: Array, x: Array) -> Array:
        """Returns the trigonometric interpolant at x."""
        tables = [special.diric(own[:, None] - self.nodes, len(self.nodes)) for own in x.T]
        return tensor_values(values.reshape(self.shape), tables)


def zonal_harmonics(profile: Callable[[Array], Array], cosines: Array, dim: int) -> Array:
    """Returns the first 30 terms (n, 30) of a function on the sphere in Gegenbauer polynomials."""
    degrees, order = np.arange(30), dim / 2 - 1
    nodes, weights = special.roots_gegenbauer(80, order)
    table = special.eval_gegenbauer(degrees, order, nodes[:, None])
    coefficients = (weights * profile(nodes)) @ table / (weights @ table**2)
    return coefficients * special.eval_gegenbauer(degrees, order, cosines[:, None])


def genetic_drift() -> Case:
    """The chance that three genes are alike after a time, under the Wright-Fisher diffusion of six
    alleles with mutation. The moments of each frequency obey a triangular linear system."""
    dim, mutation = 5, np.array([1.1, 1.6, 2.4, 1.3, 3, 1.9])

    def frequencies(x: Array) -> Array:
        return np.c_[x, 1 - x.sum(axis=1)]

    def state() -> isn.Problem:
        return isn.Problem(
            isn.Polytope(np.r_[-np.eye(dim), np.ones((1, dim))], np.eye(dim + 1)[dim], name="lost"),
            isn.Diffusion(
                lambda x: (mutation[:dim] - mutation.sum() * x) / 2,
                lambda x: x[:, :, None] * (np.eye(dim) - x[:, None]),
            ),
            isn.Free("lost"),
            time=(0, 0.1),
            terminal=lambda x: (frequencies(x) ** 3).sum(axis=1),
        )

    def truth(x: Array, age: float = 0.1) -> Array:
        k, total = np.arange(4), np.zeros(len(x))
        for own, rate in zip(frequencies(x).T, mutation, strict=True):
            matrix = np.diag((k * (k - 1 + rate))[1:], -1) - np.diag(k * (k - 1 + mutation.sum()))
            total += own[:, None] ** k @ linalg.expm(age * matrix / 2)[3]
        return total

    def points(rng: np.random.Generator) -> Array:
        return rng.dirichlet(np.ones(dim + 1), 2000)[:, :dim]

    return unseen_case("genetic-drift", state, points, truth, 0)


def patchy_emitter() -> Case:
    """A decaying species outside a ball in five dimensions, which emits it from three patches and
    takes some back. The reference is a series of zonal harmonics and Bessel functions."""
    dim, patches = 5, np.random.default_rng(14).normal(size=(5, 3))
    patches /= np.linalg.norm(patches, axis=0)

    def profile(cosines: Array) -> Array:
        return np.exp(3 * (cosines - 1))

    def state() -> isn.Problem:
        return isn.Problem(
            isn.Space(np.zeros(dim), 0.8) - isn.Ball(np.zeros(dim), 1),
            isn.Elliptic(c=1),
            isn.Robin(2, 1, lambda x: profile(x @ patches).sum(axis=1)),
        )

    def points(rng: np.random.Generator) -> Array:
        x = normal_points(np.zeros(dim), 0.8, 4000)(rng)
        return x[(x**2).sum(axis=1) > 1]

    def truth(x: Array) -> Array:
        r, shift = np.linalg.norm(x, axis=1, keepdims=True), dim / 2 - 1
        orders = np.arange(30) + shift
        at_wall = (2 + shift) * special.kv(orders, 1) - special.kvp(orders, 1)
        terms = sum(zonal_harmonics(profile, own, dim) for own in (x / r @ patches).T)
        return (terms * special.kv(orders, r) / r**shift / at_wall).sum(axis=1)

    return unseen_case("patchy-emitter", state, points, truth)


def excited_vibration() -> Case:
    """The first excited state of four anharmonic modes with cubic couplings. The reference is
    collocation with Hermite functions."""
    frequencies = np.array([0.8, 1.1, 1.3, 1.6])

    def potential(x: Array) -> Array:
        cubic = 0.15 * (x[:, :3] ** 2 * x[:, 1:]).sum(axis=1) + 0.2 * x[:, 1:].prod(axis=1)
        return x**2 @ frequencies**2 / 2 + cubic + 0.02 * (x**2).sum(axis=1) ** 2

    def state() -> isn.Problem:
        return isn.Problem(isn.Space(np.zeros(4), 0.8), isn.Elliptic(a=0.5, c=potential))

    def truth(x: Array, count: int = 16) -> Array:
        k, (nodes, weights) = np.arange(count), hermite.hermgauss(count)

        def functions(y: Array) -> Array:  # the eigenfunctions of -½u″ + 2y²u
            norms = np.sqrt(2.0**k * special.factorial(k) * np.sqrt(np.pi))
            return hermite.hermvander(np.sqrt(2) * y, count - 1) * np.exp(-(y**2))[:, None] / norms

        grid, shape = tensor_grid(nodes / np.sqrt(2)), (count,) * 4
        transform = functions(nodes / np.sqrt(2)).T * np.sqrt(weights * np.exp(nodes**2))
        oscillator = transform.T * (2 * k + 1) @ transform
        rest = potential(grid) - 2 * (grid**2).sum(axis=1)

        def hamiltonian(v: Array) -> Array:
            return rest * v + sum(along(oscillator, v.reshape(shape), i) for i in range(4)).ravel()

        operator = LinearOperator((len(grid),) * 2, hamiltonian, dtype=float)
        start = np.exp(-((grid - 0.3) ** 2).sum(axis=1))
        energies, vectors = eigsh(operator, 2, which="SA", v0=start, tol=1e-9)
        mode = vectors[:, energies.argmax()]
        mode = mode.reshape(shape) * np.sign(mode @ grid[:, 0])
        return 2 * tensor_values(mode, [functions(own) @ transform for own in x.T])

    points = normal_points(np.zeros(4), 0.8, 2000)
    return ExcitedStateCase("excited-vibration", state, points, truth, 1e-3, norm="variation")


def invasion() -> Case:
    """The Fisher-KPP equation on a 4-torus with a growth rate that varies, from one colony. The
    reference is Fourier collocation."""

    def growth(x: Any, xp: Any = np) -> Any:
        return 1 + xp.cos(x[:, 0] - x[:, 1]) / 2 + 0.4 * xp.sin(x[:, 1] + x[:, 2] - x[:, 3])

    def colony(x: Array) -> Array:
        return 0.8 * np.exp(0.7 * (np.cos(x - [2, 3, 4, 1]) - 1).sum(axis=1))

    def residual(x: Any, u: Any) -> Any:
        return u.dt - 0.3 * u.laplacian - u.value * (growth(x, tf) - u.value)

    def state() -> isn.Problem:
        walls = isn.Periodic([0, 1, 2, 3])
        return isn.Problem(
            isn.Box(*TORUS), isn.Residual(residual), walls, time=(0, 2), initial=colony
        )

    def truth(x: Array, age: float = 2, count: int = 15) -> Array:
        grid = FourierGrid(count)
        rates = growth(grid.points)

        def rate(_: float, v: Array) -> Array:
            return v * (rates - v) - 0.3 * grid.multiplied(grid.squares, v)

        run = integrate.solve_ivp(
            rate, (0, age), colony(grid.points), t_eval=[age], rtol=1e-8, atol=1e-9
        )
        return grid.interpolated(run.y, x)

    return unseen_case("invasion", state, torus_points, truth, 2)


def noisy_rotors() -> Case:
    """The discounted coherence of four noisy Kuramoto oscillators, in phases that are measured
    from a driving signal. The reference is Fourier collocation."""
    rng, discount = np.random.default_rng(17), 0.5
    couplings, detunings = rng.uniform(0.1, 0.4, (4, 4)), rng.normal(0, 0.4, 4)

    def drift(x: Array) -> Array:
        pulls = (couplings * np.sin(x[:, None] - x[:, :, None])).sum(axis=2)
        return detunings + pulls - 0.3 * np.sin(x)

    def coherence(x: Array) -> Array:
        return np.cos(x).mean(axis=1) ** 2 + np.sin(x).mean(axis=1) ** 2

    def state() -> isn.Problem:
        equation = isn.Diffusion(drift, 1, discount, coherence)
        return isn.Problem(isn.Box(*TORUS), equation, isn.Periodic([0, 1, 2, 3]))

    def truth(x: Array, count: int = 17) -> Array:
        grid = FourierGrid(count)
        velocity, inverse = drift(grid.points).T, 1 / (discount + grid.squares / 2)

        def preconditioned(v: Array) -> Array:
            slopes = [along(grid.first, v.reshape(grid.shape), i).ravel() for i in range(4)]
            return v - grid.multiplied(inverse, (velocity * slopes).sum(axis=0))

        operator = LinearOperator((count**4,) * 2, preconditioned, dtype=float)
        v, failed = gmres(operator, grid.multiplied(inverse, coherence(grid.points)), rtol=1e-9)
        assert not failed
        return grid.interpolated(v, x)

    return unseen_case("noisy-rotors", state, torus_points, truth)


def klein_gordon() -> Case:
    """Two pulses at rest under the Klein-Gordon equation in five dimensions. The reference is a
    Hankel transform for each."""
    dim, widths = 5, np.array([0.8, 1.1])
    centers = np.random.default_rng(18).normal(0, 0.45, (2, dim))

    def distances(x: Array) -> Array:
        return np.linalg.norm(x[:, None] - centers, axis=2) / widths

    def state() -> isn.Problem:
        return isn.Problem(
            isn.Space(np.zeros(dim), 1),
            isn.Elliptic(c=1),
            time=(0, 1),
            initial=lambda x: np.exp(-(distances(x) ** 2) / 2).sum(axis=1),
            initial_rate=0,
        )

    def truth(x: Array, age: float = 1) -> Array:
        k, weights = legendre_rule(0, 9, 100)
        phases = distances(x)[:, :, None] * k
        waves = special.jv(dim / 2 - 1, phases) / phases ** (dim / 2 - 1)
        swings = np.cos(age * np.sqrt(1 + (k / widths[:, None]) ** 2))
        return (waves * swings).sum(axis=1) @ (weights * k ** (dim - 1) * np.exp(-(k**2) / 2))

    return unseen_case("klein-gordon", state, normal_points(np.zeros(dim), 1, 2000), truth, 1)


def self_heating() -> Case:
    """The lower solution of Frank-Kamenetskii's equation in a 4-cube with cold walls and an uneven
    reactant. The reference is Chebyshev collocation, with a fixed-point iteration."""
    direction = np.array([1.2, -0.8, 0.5, 0.9])

    def reactant(x: Any, xp: Any = np) -> Any:
        return 2.2 + xp.tanh(sum(own * x[:, k] for k, own in enumerate(direction)))

    def state() -> isn.Problem:
        equation = isn.Residual(lambda x, u: -u.laplacian - reactant(x, tf) * tf.exp(u.value))
        return isn.Problem(isn.Box([-1] * 4, [1] * 4), equation, isn.Dirichlet(0))

    def truth(x: Array, count: int = 22) -> Array:
        nodes = np.cos(np.pi * np.arange(count + 1) / count)
        cardinal = np.linalg.inv(chebyshev.chebvander(nodes, count))[:, 1:-1]
        second = chebyshev.chebvander(nodes[1:-1], count - 2) @ chebyshev.chebder(cardinal, 2)
        rates, modes = (own.real for own in np.linalg.eig(-second))
        diagonal = reduce(np.add.outer, [rates] * 4)
        supply, v = reactant(tensor_grid(nodes[1:-1])).reshape(diagonal.shape), 0 * diagonal

        def transformed(matrix: Array, tensor: Array) -> Array:
            return reduce(lambda own, axis: along(matrix, own, axis), range(4), tensor)

        for _ in range(30):
            v = transformed(modes, transformed(np.linalg.inv(modes), supply * np.exp(v)) / diagonal)
        return tensor_values(v, [chebyshev.chebvander(own, count) @ cardinal for own in x.T])

    return unseen_case("self-heating", state, lambda rng: rng.uniform(-1, 1, (1000, 4)), truth)


def nonlinear_conduction() -> Case:
    """A heated 10-ball with a hot side, whose conductivity is 1 + u². Kirchhoff's transform makes
    the problem linear, and the reference is a series of zonal harmonics."""
    dim, heating, axis = 10, 8, np.random.default_rng(20).normal(size=10)
    axis /= np.linalg.norm(axis)

    def wall(cosines: Array) -> Array:
        return 1 + np.tanh(2 * cosines - 0.4)

    def state() -> isn.Problem:
        return isn.Problem(
            isn.Ball(np.zeros(dim), 1),
            isn.NonlinearDiffusion(lambda x, u: 1 + u**2, heating),
            isn.Dirichlet(lambda x: wall(x @ axis)),
        )

    def points(rng: np.random.Generator) -> Array:
        z = rng.normal(size=(2000, dim + 2))
        return z[:, :dim] / np.linalg.norm(z, axis=1, keepdims=True)

    def truth(x: Array) -> Array:
        r = np.linalg.norm(x, axis=1)
        terms = zonal_harmonics(lambda c: wall(c) + wall(c) ** 3 / 3, x @ axis / r, dim)
        w = (terms * r[:, None] ** np.arange(30)).sum(axis=1) + heating * (1 - r**2) / (2 * dim)
        return 2 * np.sinh(np.arcsinh(1.5 * w) / 3)

    return unseen_case("nonlinear-conduction", state, points, truth)
