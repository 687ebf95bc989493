"""The problems that the package is measured on, each with an independent reference."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import tensorflow as tf
from scipy.interpolate import RegularGridInterpolator

import infsup_tf as isn
from benchmarks import finite_elements as fem

REFERENCES = Path(__file__).parent / "runs" / "references"
PI = np.pi


@dataclass(frozen=True)
class Case:
    """`truth` is a formula, or a problem for scikit-fem. `solve` never sees either."""

    name: str
    state: Callable[[], isn.Problem]
    truth: Callable | fem.PlaneProblem | None
    target: float
    about_mean: bool = False  # the error is relative to u minus its mean
    guess: Callable | None = field(default=None, kw_only=True)

    def reference(self):
        path = REFERENCES / f"{self.name}.npz"
        if callable(self.truth):
            points = self.state().domain.sample_interior(20_000, seed=2718, sampling="random")
            return points, self.truth(points)
        if not path.exists():
            points, values = self.compute_reference()
            path.parent.mkdir(parents=True, exist_ok=True)
            np.savez(path, points=points, values=values)
        with np.load(path) as stored:
            return stored["points"], stored["values"]

    def solve(self, problem, **options):
        return isn.solve(problem, guess=self.guess, **options)

    def compute_reference(self):
        return fem.sample(*fem.solve(self.truth))

    def spread(self):
        """The norm that the error is relative to, over the norm of u: the factor on `tol`."""
        if not self.about_mean:
            return 1.0
        values = self.reference()[1]
        return values.std() / np.sqrt(np.mean(values**2))

    def plain_error(self, solution):
        points, values = self.reference()
        return float(np.linalg.norm(solution(points) - values) / np.linalg.norm(values))

    def error(self, solution):
        return self.plain_error(solution) / self.spread()

    def details(self, solution):
        """Further figures for a run's record."""
        return {}


def cube(lower, d):
    return isn.Box([lower] * d, [1] * d)


def squared(x):
    return (x**2).sum(axis=1)


def manufactured(name, domain, f, u, target):
    return Case(name, lambda: isn.Problem(domain, isn.Poisson(f), isn.Dirichlet(u)), u, target)


def from_catalog(name, state, target):
    def without_answer():
        problem = state()
        problem.exact = None
        return problem

    return Case(name, without_answer, lambda x: state().exact(x), target)


def cut_discs(domain, discs):
    for *center, radius in discs:
        domain -= isn.Ball(center, radius, name="disc")
    return domain


def square(lower, upper):
    return [(lower, lower), (upper, lower), (upper, upper), (lower, upper)]


def constant(value):
    return lambda x: np.full(len(x), float(value))


def on_square(x, half):
    return np.isclose(abs(x).max(axis=1), half)


def sines(x):
    return np.sin(PI / 2 * x).sum(axis=1)


def bump(x):
    return np.exp(-100 * squared(x - 0.5))


def mixed_source(x):
    return 10 * np.exp(-squared(x - 0.5) / 0.02)


def screened_source(x):
    return 10 * (17 + squared(x)) * np.sin(PI * x[:, 0]) * np.sin(4 * PI * x[:, 1])


def tabulated():
    axis = np.linspace(0, 1, 200)
    grid = np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1).reshape(-1, 2)
    table = RegularGridInterpolator((axis, axis), mixed_source(grid).reshape(200, 200), "cubic")
    return isn.Problem(cube(0, 2), isn.Poisson(table), isn.catalog.mixed().boundary)


def hot_lid(x):
    """The Fourier series of the square with a hot lid; the slowly converging part is summed."""
    x, y = x.T
    total = 2 / PI * np.arctan2(np.sin(PI * x), np.sinh(PI * (1 - y)))
    for n in range(1, 16, 2):
        decay = np.sinh(n * PI * y) / np.sinh(n * PI) - np.exp(-n * PI * (1 - y))
        total += 4 / (PI * n) * np.sin(n * PI * x) * decay
    return total


def heated_plate(x):
    wave = np.cos(KAPPA * x[:, 0]) * np.sinh(KAPPA * x[:, 1]) / np.cosh(0.005 * KAPPA)
    return 300 + 1e5 * x[:, 1] / 45 + 2e5 * wave / (45 * KAPPA)


def everyday(name, domain, equation, boundary, truth, target=1e-5):
    return Case(name, lambda: isn.Problem(domain, equation, boundary), truth, target, True)


KAPPA = PI / 0.02
L_OUTLINE = [(-1, -1), (1, -1), (1, 0), (0, 0), (0, 1), (-1, 1)]
FOUR_DISCS = [(x, y, 0.1) for x in (-0.3, 0.3) for y in (-0.3, 0.3)]
MIXED_DISCS = [(0.5, 0.5, 0.2), (0.4, -0.4, 0.4), (-0.2, -0.7, 0.1), (-0.6, 0.5, 0.3)]
MIXED = fem.PlaneProblem(
    square(0, 1),
    f=mixed_source,
    fixed=lambda x: np.isclose(abs(x[:, 0] - 0.5), 0.5),
    flux=lambda x: np.sin(5 * x[:, 0]),
)

_CASES = [
    from_catalog("P1", lambda: isn.catalog.poisson(5), 1e-10),
    from_catalog("P2", lambda: isn.catalog.poisson(3), 1e-10),
    Case(
        "P3",
        isn.catalog.l_shape,
        fem.PlaneProblem(L_OUTLINE, f=lambda x: np.exp(-squared(x + 0.5))),
        1e-5,
    ),
    Case("P4", isn.catalog.mixed, MIXED, 1e-5),
    from_catalog("P5", lambda: isn.catalog.semilinear(5), 1e-6),
    from_catalog("P6", lambda: isn.catalog.nonlinear(5), 1e-7),
    manufactured(
        "S1",
        cube(-1, 5),
        lambda x: (10 + 2 * squared(x)) / (1 + squared(x)) ** 3,
        lambda x: 1 / (1 + squared(x)),
        1e-4,
    ),
    manufactured("S2", cube(0, 5), lambda x: PI**2 / 4 * sines(x), sines, 1e-9),
    Case(
        "S3",
        lambda: isn.Problem(
            cube(0, 2),
            isn.Residual(lambda x, u: u.laplacian + 6 * tf.exp(u.value)),
            isn.Dirichlet(0),
        ),
        fem.PlaneProblem(square(0, 1), reaction=lambda u: (6 * np.exp(u), 6 * np.exp(u))),
        1e-6,
    ),
    Case(
        "S4",
        lambda: isn.Problem(
            cut_discs(isn.Box([-0.5, -0.5], [0.5, 0.5]), FOUR_DISCS),
            isn.Poisson(0),
            [isn.Dirichlet(0, on="disc"), isn.Dirichlet(1)],
        ),
        fem.PlaneProblem(square(-0.5, 0.5), discs=FOUR_DISCS, g=lambda x: 1.0 * on_square(x, 0.5)),
        1e-5,
    ),
    Case(
        "S5",
        lambda: isn.Problem(
            cut_discs(cube(-1, 2), MIXED_DISCS),
            isn.Elliptic(c=64, f=screened_source),
            [isn.Dirichlet(1, on="disc"), isn.Dirichlet(0.2)],
        ),
        fem.PlaneProblem(
            square(-1, 1),
            discs=MIXED_DISCS,
            c=constant(64),
            f=screened_source,
            g=lambda x: np.where(on_square(x, 1), 0.2, 1),
        ),
        1e-4,
    ),
    Case(
        "S6",
        lambda: isn.Problem(cube(-1, 2) - cube(0, 2), isn.Poisson(1), isn.Dirichlet(0)),
        fem.PlaneProblem(L_OUTLINE, f=constant(1)),
        1e-5,
    ),
    manufactured(
        "S7", cube(0, 3), lambda x: (600 - 40_000 * squared(x - 0.5)) * bump(x), bump, 1e-3
    ),
    everyday(
        "E1",
        isn.Box([0], [250]),
        isn.Poisson(0),
        [isn.Dirichlet(0, on="x0-"), isn.Dirichlet(1, on="x0+")],
        lambda x: x[:, 0] / 250,
    ),
    everyday(
        "E2",
        isn.Box([0, 0], [0.02, 0.005]),
        isn.Elliptic(a=45),
        [
            isn.Dirichlet(300, on="x1-"),
            isn.Flux(lambda x: 1e5 + 2e5 * np.cos(KAPPA * x[:, 0]), on="x1+"),
            isn.Neumann(0),
        ],
        heated_plate,
    ),
    everyday(
        "E3",
        cube(0, 2),
        isn.Elliptic(a=isn.Piecewise([(isn.Box([0, 0], [1, 0.5]), 1.5)], otherwise=300)),
        [isn.Dirichlet(290, on="x1-"), isn.Flux(150, on="x1+"), isn.Neumann(0)],
        lambda x: np.where(x[:, 1] < 0.5, 290 + 100 * x[:, 1], 340 + (x[:, 1] - 0.5) / 2),
    ),
    everyday(
        "E4",
        isn.Ball([0, 0], 1),
        isn.Elliptic(a=isn.Piecewise([(isn.Ball([0, 0], 0.5), 5)], otherwise=1)),
        isn.Dirichlet(lambda x: 5 * x[:, 0] / 6),
        lambda x: x[:, 0] * (1 - 1 / (6 * np.maximum(squared(x), 0.25))),
    ),
    everyday(
        "E5",
        cube(0, 2),
        isn.Poisson(lambda x: 2 * PI**2 * np.cos(PI * x).prod(axis=1)),
        isn.Neumann(0),
        lambda x: np.cos(PI * x).prod(axis=1),
    ),
    everyday(
        "E6",
        isn.Ball([0, 0], 1) - isn.Ball([0, 0], 0.02, name="hole"),
        isn.Poisson(0),
        [isn.Dirichlet(1, on="hole"), isn.Dirichlet(0)],
        lambda x: np.log(squared(x)) / 2 / np.log(0.02),
    ),
    everyday(
        "E7",
        cube(0, 2),
        isn.Poisson(0),
        [isn.Dirichlet(1, on="x1+"), isn.Dirichlet(0)],
        hot_lid,
        1e-4,
    ),
    everyday(
        "E8",
        cube(0, 1),
        isn.Elliptic(c=-400),
        [isn.Dirichlet(0, on="x0-"), isn.Dirichlet(1, on="x0+")],
        lambda x: np.sin(20 * x[:, 0]) / np.sin(20),
    ),
    Case("E9", tabulated, MIXED, 1e-4, about_mean=True),
]
CASES = {case.name: case for case in _CASES}
