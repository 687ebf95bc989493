"""Misleading problems in Space, densities and eigenvalues."""

import numpy as np
from scipy.special import ndtr

import infsup_tf as isn
from benchmarks.correlated.equilibria import levels
from benchmarks.traps.trap import EigenTrap, Trap, between


def unit_vector(rng, dim):
    vector = rng.normal(size=dim)
    return vector / np.linalg.norm(vector)


def rare_payoff(rng):
    """A call or a bet that pays only some standard deviations away, perhaps beside a constant."""
    dim, a = int(rng.choice([1, 1, 1, 2, 5])), between(rng, 0.02, 0.5)
    direction, deviation = unit_vector(rng, dim), np.sqrt(2 * a)
    strike, is_bet = deviation * rng.uniform(2, 5.5), rng.random() < 0.5
    floor = rng.choice([0, 1e-4])

    def exact(x, t):
        left = deviation * np.sqrt(1 - t) + 1e-300
        z = np.clip((x @ direction - strike) / left, -40, 40)
        call = (x @ direction - strike) * ndtr(z) + left * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
        return floor + (ndtr(z) if is_bet else call)

    space = isn.Space(np.zeros(dim), rng.choice([0, 0.2]) * deviation)
    problem = isn.Problem(space, isn.Elliptic(a), time=(0, 1), terminal=lambda x: exact(x, 1))
    return Trap(problem, exact)


def wave_from_afar(rng):
    """A pulse that starts far from where u is wanted, and arrives in time."""
    distance, width = rng.uniform(6, 20), between(rng, 0.5, 2)

    def start(s):
        return 1 + np.exp(-(((s - distance) / width) ** 2))

    def exact(x, t):
        return (start(x[:, 0] - t) + start(x[:, 0] + t)) / 2

    span = {"time": (0, 1.2 * distance), "initial": lambda x: start(x[:, 0]), "initial_rate": 0}
    return Trap(isn.Problem(isn.Space([0], 0.5), isn.Poisson(), **span), exact)


def density_in_two_wells(rng):
    """The Space is centred on one of them."""
    dim, a = int(rng.choice([1, 1, 2])), 0.25 / between(rng, 1.5, 14)
    tilt = a * rng.uniform(-1, 1)

    def drift(x):
        return np.c_[x[:, 0] - x[:, 0] ** 3 - tilt, -2 * x[:, 1:]]

    def along(s):
        return np.exp(-((s**2 - 1) ** 2 / 4 + tilt * s) / a)

    def exact(x):
        grid, spacing = np.linspace(-4, 4, 2001, retstep=True)
        across = np.exp(-(x[:, 1:] ** 2) / a) / np.sqrt(np.pi * a)
        return along(x[:, 0]) / (spacing * along(grid).sum()) * across.prod(axis=1)

    space = isn.Space(np.eye(dim)[0], rng.uniform(0.15, 0.4))
    return Trap(isn.Problem(space, isn.FokkerPlanck(drift, 2 * a), isn.Integral(1)), exact)


def second_well(rng):
    """The Space is centred on the shallower one. Across the wells the potential is quadratic."""
    dim, count = int(rng.choice([1, 1, 2, 4])), int(rng.integers(1, 3))
    direction, half = unit_vector(rng, dim), rng.uniform(2, 5)
    tilt, stiffness = between(rng, 0.01, 0.3), between(rng, 3, 9) / half**2

    def along(s):
        return stiffness * (s**2 - half**2) ** 2 + tilt * s

    def c(x):
        s = x @ direction
        return along(s) + 16 * ((x**2).sum(axis=1) - s**2)

    grid = np.linspace(-half - 4, half + 4, 401)
    values = 2 * levels(grid, along(grid) / 2, count)[0] + 4 * (dim - 1)
    return EigenTrap(isn.Problem(isn.Space(half * direction, 1), isn.Elliptic(c=c)), values)


def thin_drum(rng):
    ratio, count = between(rng, 5, 1000), int(rng.integers(1, 4))
    drum = isn.Problem(isn.Box([0, 0], [ratio, 1]), isn.Poisson(), isn.Dirichlet(0))
    return EigenTrap(drum, np.pi**2 * (1 + (np.arange(1, count + 1) / ratio) ** 2))
