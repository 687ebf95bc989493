"""Ten systems, eigenproblems and fits that played no part in the design.

Their data is chosen. The references are Chebyshev collocation, series, SciPy's integrators and
finite elements, and owe nothing to the package.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
import skfem
import tensorflow as tf
from numpy.polynomial import chebyshev
from scipy import integrate, linalg, sparse
from skfem.helpers import dot, grad
from skfem.models import mass

import infsup_tf as isn
from benchmarks import finite_elements as fem
from benchmarks.cases import PI, Case
from benchmarks.coupled.cases import EigenCase, FitCase
from benchmarks.coupled.cavity import distances
from benchmarks.coupled.fits import Fit, noisy
from benchmarks.coupled.spectra import Spectrum
from benchmarks.families.cases import drawn

SQUARE, ZERO = isn.Box([0, 0], [1, 1]), isn.Dirichlet(0)
SIDES, FLOORS = ["x0-", "x0+"], ["x1-", "x1+"]


@dataclass(frozen=True)
class FieldsCase(Case):
    """`truth` maps points and their times to all the fields, of which the worst counts."""

    def plain_error(self, solution):
        x, given = drawn(self.state(), 5000, np.random.default_rng(2718))
        return float(distances(solution(x, **given), self.truth(x, **given)).max())


def collocation(count):
    """Chebyshev's nodes on [0, 1], and the matrices from values there to the slopes and to the
    series."""
    nodes = chebyshev.chebpts2(count)
    series = np.linalg.inv(chebyshev.chebvander(nodes, count - 1))
    slopes = chebyshev.chebval(nodes, chebyshev.chebder(series)).T
    return (nodes + 1) / 2, 2 * slopes, series


class Square:
    """Collocation on the unit square."""

    def __init__(self, count=44):
        nodes, slopes, self.series = collocation(count)
        self.x = np.array(list(product(nodes, nodes)))
        self.dx, self.dy = np.kron(slopes, np.eye(count)), np.kron(np.eye(count), slopes)
        self.laplacian = self.dx @ self.dx + self.dy @ self.dy
        self.on_sides, self.on_floors = (abs(self.x - 0.5) > 0.5 - 1e-12).T

    def solve(self, operator, source, sides=0, is_insulated=False):
        """With values on the sides, and zero values or slopes on the floor and the ceiling."""
        values = np.eye(len(self.x))
        rows = np.where(self.on_floors[:, None], self.dy if is_insulated else values, operator)
        rows = np.where(self.on_sides[:, None], values, rows)
        return linalg.solve(rows, np.where(self.on_sides, sides, ~self.on_floors * source))

    def at(self, x, *fields):
        count, series = len(self.series), self.series
        tables = (series @ own.reshape(count, count) @ series.T for own in fields)
        return np.column_stack([chebyshev.chebval2d(*(2 * x.T - 1), own) for own in tables])


def joule_heating():
    """The current heats a plate, whose conductivity is 1/(1 + rise/250)."""

    def residuals(x, volts, rise):
        conductivity = 1 / (1 + rise.value / 250)
        along = tf.reduce_sum(volts.gradient * rise.gradient, axis=1)
        power = 4e5 * conductivity * tf.reduce_sum(volts.gradient**2, axis=1)
        return [volts.laplacian - conductivity * along / 250, rise.laplacian + power]

    conditions = [
        isn.Dirichlet(lambda x: 0.1 * x[:, 0], on=SIDES, field="volts"),
        isn.Neumann(0, field="volts"),
        isn.Dirichlet(0, field="rise"),
    ]
    return isn.Problem(SQUARE, isn.System(residuals, ["volts", "rise"]), conditions)


def heated(x, count=44):
    grid = Square(count)
    dx, dy, rise = grid.dx, grid.dy, np.zeros(len(grid.x))
    for _ in range(24):
        drift = np.c_[dx @ rise, dy @ rise] / (250 + rise[:, None])
        operator = grid.laplacian - drift[:, :1] * dx - drift[:, 1:] * dy
        volts = grid.solve(operator, 0, 0.1 * grid.x[:, 0], is_insulated=True)
        power = 4e5 * ((dx @ volts) ** 2 + (dy @ volts) ** 2) / (1 + rise / 250)
        rise = grid.solve(-grid.laplacian, power)
    return grid.at(x, volts, rise)


def porous_convection():
    """A cavity that is heated from the side, at a Rayleigh number of 50."""

    def residuals(x, stream, heat):
        s, h = stream.gradient, heat.gradient
        carried = s[:, 1] * h[:, 0] - s[:, 0] * h[:, 1]
        return [stream.laplacian + 50 * h[:, 0], heat.laplacian - carried]

    conditions = [
        isn.Dirichlet(0, field="stream"),
        isn.Dirichlet(lambda x: 1 - x[:, 0], on=SIDES, field="heat"),
        isn.Neumann(0, on=FLOORS, field="heat"),
    ]
    return isn.Problem(SQUARE, isn.System(residuals, ["stream", "heat"]), conditions)


def convected(x, count=44):
    grid = Square(count)
    dx, dy, heat = grid.dx, grid.dy, 1 - grid.x[:, 0]
    for _ in range(36):
        stream = grid.solve(-grid.laplacian, 50 * dx @ heat)
        operator = grid.laplacian - (dy @ stream)[:, None] * dx + (dx @ stream)[:, None] * dy
        heat += 0.7 * (grid.solve(operator, 0, 1 - grid.x[:, 0], is_insulated=True) - heat)
    return grid.at(x, stream, heat)


def electrolyte():
    """Poisson, Nernst and Planck's equations across a membrane, with thin charged layers."""

    def residuals(x, plus, minus, potential):
        def flow(ions, charge):
            drift = ions.gradient[:, 0] * potential.gradient[:, 0]
            return ions.laplacian + charge * (drift + ions.value * potential.laplacian)

        net = plus.value - minus.value - 0.8
        return [flow(plus, 1), flow(minus, -1), 2e-3 * potential.laplacian + net]

    conditions = [
        isn.Dirichlet(lambda x: 1 - 0.8 * x[:, 0], field=["plus", "minus"]),
        isn.Dirichlet(lambda x: 2 * x[:, 0], field="potential"),
    ]
    equation = isn.System(residuals, ["plus", "minus", "potential"])
    return isn.Problem(isn.Box([0], [1]), equation, conditions)


def charged(x):
    def slopes(_, y, currents):
        plus, minus, _, field = y
        net = plus - minus - 0.8
        return currents[0] - plus * field, currents[1] + minus * field, field, -net / 2e-3

    def ends(left, right, _):
        return np.r_[left[:3] - [1, 1, 0], right[:3] - [0.2, 0.2, 2]]

    nodes = np.linspace(0, 1, 400)
    start = [1 - 0.8 * nodes, 1 - 0.8 * nodes, 2 * nodes, 2 + 0 * nodes]
    found = integrate.solve_bvp(slopes, ends, nodes, start, [0, 0], tol=1e-8, max_nodes=10**5)
    assert found.success
    return found.sol(x[:, 0])[:3].T


def births(prey, hunters):
    return prey * (1.5 - hunters), hunters * (prey - 1)


HERDS = {"prey": lambda x: 1 + 0.6 * np.cos(PI * x[:, 0]), "hunters": lambda x: 0.7 + 0 * x[:, 0]}


def hunting():
    """Lotka and Volterra's species, which spread at different rates."""

    def residuals(x, prey, hunters):
        born = births(prey.value, hunters.value)
        return [
            prey.dt - 0.01 * prey.laplacian - born[0],
            hunters.dt - 0.05 * hunters.laplacian - born[1],
        ]

    equation, walls = isn.System(residuals, list(HERDS)), isn.Neumann(0, field=list(HERDS))
    return isn.Problem(isn.Box([0], [1]), equation, walls, time=(0, 4), initial=HERDS)


def hunted(x, t, count=48):
    nodes, waves = (np.arange(count)[:, None] + 0.5) / count, PI * np.arange(count)
    series = np.linalg.inv(np.cos(nodes * waves))
    curvature = -(np.cos(nodes * waves) * waves**2) @ series

    def rates(_, state):
        both = state.reshape(2, count)
        return np.ravel([[0.01], [0.05]] * (both @ curvature.T) + births(*both))

    start = np.ravel([herd(nodes) for herd in HERDS.values()])
    path = integrate.solve_ivp(
        rates, (0, 4), start, "DOP853", dense_output=True, rtol=1e-11, atol=1e-12
    )
    return np.einsum("nk,fkn->nf", np.cos(x * waves) @ series, path.sol(t).reshape(2, count, -1))


def lowest(outline, count, a=lambda x: 1, fixed=lambda x: x[0] == x[0], cells=1500, **parts):
    """By quartic elements. `a` and `fixed` take points (2, ...)."""
    basis, _ = fem.solve(fem.PlaneProblem(outline, **parts), cells, grading=16)
    stiff = skfem.BilinearForm(lambda u, v, w: a(w.x) * dot(grad(u), grad(v))).assemble(basis)
    held = basis.get_dofs(basis.mesh.facets_satisfying(fixed, boundaries_only=True))
    stiff, heavy = skfem.condense(stiff, mass.assemble(basis), D=held, expand=False)
    return sorted(sparse.linalg.eigsh(stiff, count, heavy, sigma=0)[0])


def ridged_guide():
    """A waveguide's cross-section, with a ridge that is not in its middle."""
    outline = [(0, 0), (0.7, 0), (0.7, 0.6), (1.1, 0.6), (1.1, 0), (2, 0), (2, 1), (0, 1)]
    return Spectrum(isn.Problem(isn.Polygon(outline), isn.Poisson(), ZERO), lowest(outline, 4))


def patched_membrane():
    """It has a stiff patch, and is held along one side only."""
    patch = [(0.4, 0.2), (0.8, 0.2), (0.8, 0.5), (0.4, 0.5)]
    a = isn.Piecewise([(isn.Polygon(patch), 12)], otherwise=1)
    problem = isn.Problem(SQUARE, isn.Elliptic(a=a), [isn.Dirichlet(0, on="x0-"), isn.Neumann(0)])
    values = lowest(
        [(0, 0), (1, 0), (1, 1), (0, 1)],
        4,
        a=lambda x: 1 + 11 * ((abs(x[0] - 0.6) < 0.2) & (abs(x[1] - 0.35) < 0.15)),
        fixed=lambda x: x[0] < 1e-12,
        inclusions=[patch],
    )
    return Spectrum(problem, values)


def molecule():
    """Five lopsided, stiffening vibrations, along directions that are not the axes."""
    turn = np.linalg.qr(np.random.default_rng(5).normal(size=(5, 5)))[0]
    springs = np.array([0.8, 1.1, 1.5, 2.0, 2.6])

    def wells(y):
        return springs * y**2 + 0.15 * y**3 + 0.05 * y**4

    nodes, slopes, _ = collocation(90)
    kinetic = -(slopes @ slopes)[1:-1, 1:-1] / 16**2
    levels = [
        np.sort(linalg.eigvals(kinetic + np.diag(well)).real)[:3]
        for well in wells(16 * nodes[1:-1, None] - 8).T
    ]
    equation = isn.Elliptic(c=lambda x: wells(x @ turn).sum(axis=1))
    values = sorted(map(sum, product(*levels)))[:3]
    return Spectrum(isn.Problem(isn.Space([0] * 5, 1), equation), values)


def leak():
    """Where a source is, and how strong."""
    rng, waves = np.random.default_rng(0), PI * np.arange(1, 61)
    x, (nodes, weights) = rng.uniform(0.05, 0.95, (40, 2)), np.polynomial.legendre.leggauss(200)
    nodes = (nodes + 1) / 2

    def bump(offsets):
        return np.exp(-(offsets**2) / 0.02)

    def formula(east, north, rate):
        along, across = (
            np.sin(own[:, None] * waves)
            * ((weights * bump(nodes - centre)) @ np.sin(nodes[:, None] * waves))
            for own, centre in zip(x.T, (east, north), strict=True)
        )
        return rate * np.einsum("ni,nj,ij->n", along, across, 1 / np.add.outer(waves**2, waves**2))

    truth = {"east": 0.31, "north": 0.66, "rate": 70.0}
    problem = isn.Problem(
        SQUARE,
        isn.Poisson(
            lambda x, east, north, rate: rate * bump(x[:, 0] - east) * bump(x[:, 1] - north)
        ),
        ZERO,
        parameters=[isn.Unknown("east", 0.5), isn.Unknown("north", 0.5), isn.Unknown("rate", 30)],
        measurements=noisy(x, formula(**truth), rng),
    )
    return Fit(problem, formula, list(truth.values()))


def cooling_wall():
    """A wall's diffusivity and its surface's cooling, in SI units, from two thermometers."""
    x, t = np.repeat([[0.01], [0.045]], 30, axis=0), np.tile(np.linspace(20, 600, 30), 2)

    def formula(diffusivity, cooling):
        biot, turns = cooling * 0.05 / diffusivity, PI * np.arange(60)
        roots = turns + 1
        for _ in range(200):
            roots = (roots + turns + np.arctan(biot / roots)) / 2
        shares = 4 * np.sin(roots) / (2 * roots + np.sin(2 * roots))
        decay = np.exp(-diffusivity * t[:, None] * (roots / 0.05) ** 2)
        return 80 * (np.cos(roots * x / 0.05) * decay) @ shares

    diffusivity, cooling = isn.Unknown("diffusivity", 1e-5), isn.Unknown("cooling", 5e-5)
    problem = isn.Problem(
        isn.Box([0], [0.05]),
        isn.Elliptic(a=diffusivity),
        [isn.Neumann(0, on="x0-"), isn.Flux(lambda x, u, cooling: -cooling * u)],
        time=(0, 600),
        initial=80,
        parameters=[diffusivity, cooling],
        measurements=noisy(x, formula(4e-6, 1.5e-4), np.random.default_rng(0), t=t),
    )
    return Fit(problem, formula, [4e-6, 1.5e-4])


def settling_tank():
    """How fast grains sink through stirred water, and how fast they dissolve."""
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 3, (50, 1))

    def formula(sinking, loss):
        rates = np.roots([0.02, sinking, -loss])
        return np.exp(x * rates) @ np.linalg.solve(np.exp(np.outer([0, 3], rates)), [0, 40])

    def residual(x, u, sinking, loss):
        return loss * u.value - sinking * u.gradient[:, 0] - 0.02 * u.laplacian

    problem = isn.Problem(
        isn.Box([0], [3]),
        isn.Residual(residual),
        isn.Dirichlet(lambda x: 40 * x[:, 0] / 3),
        parameters=[isn.Unknown("sinking", 0.01), isn.Unknown("loss", 0.001)],
        measurements=noisy(x, formula(0.09, 0.025), rng),
    )
    return Fit(problem, formula, [0.09, 0.025])


UNSEEN = [
    FieldsCase("joule_heating", joule_heating, heated, 1e-5),
    FieldsCase("porous_convection", porous_convection, convected, 1e-5),
    FieldsCase("electrolyte", electrolyte, charged, 1e-5),
    FieldsCase("hunting", hunting, hunted, 1e-4),
    *(EigenCase(own.__name__, own, None, 1e-6) for own in (ridged_guide, patched_membrane)),
    EigenCase("molecule", molecule, None, 1e-4),
    *(FitCase(own.__name__, own, None, 0.1) for own in (leak, cooling_wall, settling_tank)),
]
