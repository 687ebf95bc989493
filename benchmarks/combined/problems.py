"""The statements of C1 to C9."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.optimize import least_squares

import infsup_tf as isn
from benchmarks.combined import references
from benchmarks.coupled.spectra import Spectrum
from benchmarks.coupled.systems import navier_stokes

PI = np.pi
INTERVAL, SQUARE = isn.Box([0], [1]), isn.Box([0, 0], [1, 1])


class TrajectoryFit(NamedTuple):
    """`misfits` gives the readings' errors, in units of their noise, for values of the unknowns."""

    problem: isn.Problem
    misfits: Callable
    truth: list

    def reference(self):
        """Returns SciPy's fit, started from the true values, and its standard errors."""
        found = least_squares(
            lambda values: self.misfits(*values), self.truth, "3-point", xtol=1e-13, ftol=1e-13
        )
        return found.x, np.linalg.norm(np.linalg.pinv(found.jac), axis=1)

    def miss(self, solution):
        """Returns the worst unknown's distance from SciPy's fit, in standard errors."""
        values, errors = self.reference()
        return float(max(abs(list(solution.unknowns.values()) - values) / errors))


def readings(times, values, sigma, field):
    """Returns measurements of one field in the middle of the interval."""
    return isn.Measurements(np.full((len(times), 1), 0.5), values, sigma, t=times, field=field)


def schrodinger():
    def residuals(x, u, v):
        density = u.value**2 + v.value**2
        return [
            u.dt + v.laplacian / 2 + density * v.value,
            v.dt - u.laplacian / 2 - density * u.value,
        ]

    return isn.Problem(
        isn.Box([-5], [5]),
        isn.System(residuals, fields=["u", "v"]),
        isn.Periodic(0),
        time=(0, PI / 2),
        initial={"u": lambda x: 2 / np.cosh(x[:, 0]), "v": 0},
    )


def korteweg_de_vries():
    def residuals(x, u, slope):
        return [
            u.dt + u.value * slope.value + 0.0025 * slope.laplacian,
            slope.value - u.gradient[:, 0],
        ]

    return isn.Problem(
        isn.Box([-1], [1]),
        isn.System(residuals, fields=["u", "slope"]),
        isn.Periodic(0),
        time=(0, 1),
        initial={"u": lambda x: np.cos(PI * x[:, 0])},
    )


def epidemic_equations(x, susceptible, infected, beta, gamma):
    infections = beta * susceptible.value * infected.value / references.POPULATION
    return [susceptible.dt + infections, infected.dt - infections + gamma * infected.value]


def epidemic_problem(equations, **fitting):
    first = references.FIRST_INFECTED
    return isn.Problem(
        INTERVAL,
        isn.System(equations, fields=["susceptible", "infected"]),
        isn.Free(["x0-", "x0+"]),
        time=(0, 150),
        initial={"susceptible": references.POPULATION - first, "infected": first},
        **fitting,
    )


def epidemic():
    return epidemic_problem(
        lambda x, susceptible, infected: epidemic_equations(x, susceptible, infected, 0.5, 0.33)
    )


def epidemic_fit():
    days, noise = np.arange(1.0, 151), 2000
    counts = references.epidemic()(days)[:, 1] + np.random.default_rng(0).normal(0, noise, 150)
    problem = epidemic_problem(
        epidemic_equations,
        parameters=[isn.Unknown("beta", 0.6), isn.Unknown("gamma", 0.3)],
        measurements=readings(days, counts, noise, "infected"),
    )

    def misfits(beta, gamma):
        return (references.epidemic(beta, gamma)(days)[:, 1] - counts) / noise

    return TrajectoryFit(problem, misfits, [0.5, 0.33])


def lorenz_equations(x, u, v, w, sigma, rho, beta):
    return [
        u.dt - sigma * (v.value - u.value),
        v.dt - u.value * (rho - w.value) + v.value,
        w.dt - u.value * v.value + beta * w.value,
    ]


def lorenz_problem(equations, **fitting):
    return isn.Problem(
        INTERVAL,
        isn.System(equations, fields=["u", "v", "w"]),
        isn.Free(["x0-", "x0+"]),
        time=(0, 3),
        initial=dict(zip("uvw", references.LORENZ_START, strict=True)),
        **fitting,
    )


def lorenz():
    return lorenz_problem(lambda x, u, v, w: lorenz_equations(x, u, v, w, 10, 15, 8 / 3))


def lorenz_fit():
    times, noise = np.linspace(0, 3, 26)[1:], 0.01
    values = references.lorenz()(times) + np.random.default_rng(0).normal(0, noise, (25, 3))
    problem = lorenz_problem(
        lorenz_equations,
        parameters=[isn.Unknown(name, 1) for name in ("sigma", "rho", "beta")],
        measurements=[readings(times, values[:, k], noise, name) for k, name in enumerate("uvw")],
    )

    def misfits(sigma, rho, beta):
        return (references.lorenz(sigma, rho, beta)(times) - values).ravel() / noise

    return TrajectoryFit(problem, misfits, [10, 15, 8 / 3])


def cavity():
    lid = isn.Dirichlet(1, on="x1+", field="u")
    return isn.Problem(SQUARE, navier_stokes(0.01), [lid, isn.Dirichlet(0, field=["u", "v"])])


def reservoir():
    """Two phases with constant mobilities: the pressure is harmonic and the saturation stays."""

    def residuals(x, p, s):
        return [1.67e-4 * p.laplacian - 0.45 * s.dt, 5e-4 * p.laplacian + 0.45 * s.dt]

    well = isn.Ball(references.WELL_CENTER, references.WELL_RADIUS)
    slot = isn.Box([2.49, 3], [2.51, 3.1], name="slot")
    conditions = [
        isn.Dirichlet(1, on="slot.x1-", field="p"),
        isn.Dirichlet(0, on="x1-", field="p"),
        isn.Neumann(0, field="p"),
    ]
    return isn.Problem(
        isn.Box([0, 0], [5, 5]) - well - slot,
        isn.System(residuals, fields=["p", "s"]),
        conditions,
        time=(0, 30),
        initial={"s": 0.2},
    )


def disc_with_core():
    a = isn.Parameter("a", 0.1, 10)
    return isn.Problem(
        isn.Ball([0, 0], 1),
        isn.Elliptic(a=isn.Piecewise([(isn.Ball([0, 0], 0.5), a)], otherwise=1)),
        isn.Dirichlet(lambda x: x[:, 0]),
        parameters=[a],
    )


def pulse():
    def initial(x):
        squares = ((x - references.PULSE_CENTER) ** 2).sum(axis=1)
        return np.exp(-references.PULSE_SHARPNESS * squares)

    return isn.Problem(
        SQUARE,
        isn.Elliptic(a=lambda x, speed: speed**2),
        isn.Dirichlet(0),
        time=(0, 1.5),
        initial=initial,
        initial_rate=0,
        parameters=[isn.Parameter("speed", 0.8, 1.2)],
    )


def radius(x):
    return x[:, 0]


def bessel():
    """The radial modes of a disc, whose eigenvalue problem has the weight `radius`."""
    conditions = [isn.Free("x0-"), isn.Dirichlet(0, on="x0+")]
    problem = isn.Problem(INTERVAL, isn.Elliptic(a=radius), conditions)
    return Spectrum(problem, special.jn_zeros(0, 6) ** 2)
