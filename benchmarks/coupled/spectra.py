"""Eigenproblems, each with its lowest eigenvalues."""

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

import infsup_tf as isn

PI, ZERO = np.pi, isn.Dirichlet(0)


class Spectrum(NamedTuple):
    problem: isn.Problem
    values: list

    def error(self, solutions):
        found = np.array([solution.eigenvalue for solution in solutions])
        return float(abs(found / self.values - 1).max())


def l_shape():
    """Trefethen and Betcke's values."""
    domain = isn.Box([-1, -1], [1, 1]) - isn.Box([0, -1], [1, 0])
    values = [9.639723844022, 15.197251926454, 2 * PI**2, 29.521481114145, 31.912635957138]
    return Spectrum(isn.Problem(domain, isn.Poisson(), ZERO), values)


def chain(dim=10, count=1):
    """Coupled oscillators, whose normal modes are known."""

    def potential(x):
        return (x**2).sum(axis=1) - (x[:, 1:] * x[:, :-1]).sum(axis=1)

    rates = np.sqrt(1 - np.cos(PI * np.arange(1, dim + 1) / (dim + 1)))
    quanta = (own for k in range(count) for own in combinations_with_replacement(rates[:count], k))
    values = sorted(rates.sum() + 2 * sum(own) for own in quanta)[:count]
    return Spectrum(isn.Problem(isn.Space([0] * dim, 1), isn.Elliptic(c=potential)), values)


def henon_heiles():
    def potential(x):
        return (x**2).sum(axis=1) / 2 + 0.0125**0.5 * x[:, 1] * (x[:, 0] ** 2 - x[:, 1] ** 2 / 3)

    problem = isn.Problem(isn.Box([-10, -10], [10, 10]), isn.Elliptic(a=0.5, c=potential), ZERO)
    return Spectrum(problem, [0.998594772605, 1.990076760083, 1.990076760083])
