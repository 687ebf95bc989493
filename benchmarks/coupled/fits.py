"""Fits to noisy measurements, each against the least-squares fit of a closed form."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_bvp
from scipy.optimize import least_squares

import infsup_tf as isn
from benchmarks.families.cases import burgers

DISC, PI = isn.Ball([0, 0], 1), np.pi


class Fit(NamedTuple):
    """`formula` gives the measured values for any values of the unknowns."""

    problem: isn.Problem
    formula: Callable
    truth: list

    def reference(self):
        """The unknowns that the formula gives, and their standard errors."""
        _, values, sigma, _ = self.problem.readings
        found = least_squares(
            lambda shares: (self.formula(*(shares * self.truth)) - values) / sigma,
            np.ones(len(self.truth)),
            diff_step=1e-6,
        )
        return self.truth * found.x, self.truth * np.linalg.norm(np.linalg.pinv(found.jac), axis=1)

    def miss(self, solution):
        """Of the worst unknown, in standard errors."""
        values, errors = self.reference()
        return float(max(abs(list(solution.unknowns.values()) - values) / errors))


def noisy(x, values, rng, **where):
    """With 1% of their root mean square as noise."""
    sigma = 0.01 * np.sqrt(np.mean(values**2))
    return isn.Measurements(x, values + sigma * rng.normal(size=len(x)), sigma, **where)


def around_an_inclusion(x, k):
    ratio, squares = (1 - k) / (1 + k), (x**2).sum(axis=1)
    return 5 / 6 * x[:, 0] * (1 + ratio / np.maximum(4 * squares, 1)) / (1 + ratio / 4)


def inclusion(draw=0):
    x, k = DISC.sample_interior(30, seed=1, sampling="random"), isn.Unknown("k", 1)
    problem = isn.Problem(
        DISC,
        isn.Elliptic(a=isn.Piecewise([(isn.Ball([0, 0], 0.5), k)], otherwise=1)),
        isn.Dirichlet(lambda x: 5 / 6 * x[:, 0]),
        parameters=[k],
        measurements=noisy(x, around_an_inclusion(x, 5), np.random.default_rng(draw)),
    )
    return Fit(problem, lambda k: around_an_inclusion(x, k), [5.0])


def viscosity(draw=0):
    rng = np.random.default_rng(draw)
    x, t = rng.uniform(-1, 1, (500, 1)), rng.uniform(0, 1, 500)
    problem = isn.Problem(
        isn.Box([-1], [1]),
        isn.Residual(lambda x, u, nu: u.dt + u.value * u.gradient[:, 0] - nu * u.laplacian),
        isn.Dirichlet(0),
        time=(0, 1),
        initial=lambda x: -np.sin(PI * x[:, 0]),
        parameters=[isn.Unknown("nu", 0.01)],
        measurements=noisy(x, burgers(x, t), rng, t=t),
    )
    return Fit(problem, lambda nu: burgers(x, t, nu), [0.01 / PI])


def pellet(rate=2, half=1):
    """The two constants of a reaction that saturates, in a slab of catalyst, from these guesses."""
    x, nodes = np.linspace(0.02, 0.95, 40)[:, None], np.linspace(0, 1, 50)

    def formula(rate, half):
        found = solve_bvp(
            lambda _, y: [y[1], rate * y[0] / (half + y[0])],
            lambda left, right: [left[1], right[0] - 1],
            nodes,
            np.ones((2, 50)),
            tol=1e-9,
            max_nodes=10**4,
        )
        return found.sol(x[:, 0])[0]

    problem = isn.Problem(
        isn.Box([0], [1]),
        isn.Residual(lambda x, u, rate, half: rate * u.value / (half + u.value) - u.laplacian),
        [isn.Neumann(0, on="x0-"), isn.Dirichlet(1)],
        parameters=[isn.Unknown("rate", rate), isn.Unknown("half", half)],
        measurements=noisy(x, formula(5, 0.3), np.random.default_rng(0)),
    )
    return Fit(problem, formula, [5, 0.3])
