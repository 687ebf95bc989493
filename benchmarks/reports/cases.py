"""U1 to U14. Errors are relative to u minus its mean."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import skfem
import tensorflow as tf
import trimesh
from scipy.integrate import solve_ivp
from scipy.interpolate import RegularGridInterpolator
from scipy.ndimage import gaussian_filter
from scipy.optimize import brentq
from scipy.special import exp1, j0, jn_zeros

import infsup_tf as isn
from benchmarks import finite_elements as fem
from benchmarks.cases import PI, Case, constant, square, squared
from benchmarks.reports.solids import solid_reference

SQUARE, DISC = isn.Box([0, 0], [1, 1]), isn.Ball([0, 0], 1)
SPOT = np.array([0.3, 0.2])
LANE_EMDEN_RADIUS = 6.89685
AXIAL, RADIAL = PI / 16, jn_zeros(1, 2)[1] / 32


def case(name, target, truth, *statement, **keywords):
    return Case(name, lambda: isn.Problem(*statement, **keywords), truth, target, about_mean=True)


def radiated(x, u):
    return -0.98 * 5.67e-8 * (u**4 - 300.0**4)


def slab(x):
    end = brentq(lambda u: 55.563 * (u - 1000) / 0.1 - radiated(None, u), 300, 1000, xtol=1e-13)
    return 1000 + (end - 1000) * x[:, 0] / 0.1


def periodic_wave(x):
    profile = 1 - np.cosh(2 * PI * (x[:, 1] - 0.5)) / np.cosh(PI)
    return np.sin(2 * PI * x[:, 0]) * profile / (4 * PI**2)


def polar_laplacian(x, u):
    return x[:, 0] * u.gradient[:, 0] + x[:, 0] ** 2 * u.hessian[:, 0, 0] + u.hessian[:, 1, 1]


def bessel_mode(x):
    return j0(RADIAL * x[:, 0]) * np.cos(AXIAL * x[:, 1])


def green(x, width=0.0, at=SPOT):
    """Of the unit disc, for a point or a Gaussian."""
    image = np.log(squared(x - at / (at @ at)) * (at @ at) / squared(x - at))
    return (image - (exp1(squared(x - at) / (2 * width**2)) if width else 0)) / (4 * PI)


def gaussian(x, width, at=SPOT):
    return np.exp(-squared(x - at) / (2 * width**2)) / (2 * PI * width**2) ** (len(at) / 2)


def narrow(name, width):
    source, truth = (partial(function, width=width) for function in (gaussian, green))
    return case(name, 1e-5, truth, DISC, isn.Poisson(source), isn.Dirichlet(0))


def lane_emden(x):
    """A solution of index 3 stays one when x is stretched and u scaled alike."""
    run = solve_ivp(
        lambda r, y: [y[1], -2 * y[1] / r - y[0] ** 3],
        (1e-6, 7),
        [1, -1e-6 / 3],
        "DOP853",
        dense_output=True,
        rtol=1e-13,
        atol=1e-14,
    )
    stretch = brentq(lambda r: run.sol(r)[0], 6, 7, xtol=1e-14) / LANE_EMDEN_RADIUS
    return stretch * run.sol(stretch * x[:, 0])[0]


def monge_ampere(x, u):
    determinant = u.hessian[:, 0, 0] * u.hessian[:, 1, 1] - u.hessian[:, 0, 1] ** 2
    return determinant - (1 + tf.reduce_sum(x**2, axis=1)) * tf.exp(tf.reduce_sum(x**2, axis=1))


def bowl(x):
    return np.exp(squared(x) / 2)


def channel_flow(x):
    return np.c_[600 * x[:, 1] * (1 - x[:, 1]), 0 * x[:, 0]]


def graetz_mesh():
    graded = 0.1 * 0.6 ** np.arange(28, 0, -1)
    return skfem.MeshTri.init_tensor(
        np.r_[0, graded, np.geomspace(0.1, 9.5, 40), 10 - 0.5 * 0.5 ** np.arange(1, 9), 10],
        np.r_[0, graded, np.linspace(0.1, 0.5, 17)],
    )


def log_normal(shape, seed, width=2):
    noise = gaussian_filter(np.random.default_rng(seed).normal(size=shape), width)
    return np.exp((noise - noise.mean()) / noise.std())


def cell_of(x, count):
    return tuple(np.minimum(x * count, count - 1).astype(int).T)


def rock(name, method):
    values = log_normal((33, 33), seed=0)
    linear = RegularGridInterpolator([np.linspace(0, 1, 33)] * 2, values)
    reference = fem.PlaneProblem(
        square(0, 1),
        a=linear if method == "linear" else lambda x: values[cell_of(x, 33)],
        fixed=lambda x: abs(x[:, 0] - 0.5) > 0.5 - 1e-12,
        g=lambda x: 1 - x[:, 0],
        mesh=partial(fem.board_mesh, 32 if method == "linear" else 33),
    )
    equation = isn.Elliptic(a=isn.Grid(values, [0, 0], [1, 1], method))
    ends = [isn.Dirichlet(1, on="x0-"), isn.Dirichlet(0, on="x0+"), isn.Flux(0)]
    return case(name, 3e-3, reference, SQUARE, equation, ends)


def wave(x):
    return np.exp(x[:, 0]) * np.cos(x[:, 1])


def wave_slope(x, normal):
    return np.exp(x[:, 0]) * (normal[:, 0] * np.cos(x[:, 1]) - normal[:, 1] * np.sin(x[:, 1]))


def star():
    angles = np.linspace(0, 2 * PI, 200, endpoint=False)
    points = (1 + 0.2 * np.cos(5 * angles))[:, None] * np.c_[np.cos(angles), np.sin(angles)]
    conditions = [isn.Neumann(wave_slope, on=lambda x: x[:, 1] > 0), isn.Dirichlet(wave)]
    return isn.Problem(isn.Polygon(points, smooth=True), isn.Poisson(0), conditions)


def root(x):
    return x[:, 0] ** 0.6


def front(x):
    return np.arctan(1000 * (np.sqrt(squared(x + 0.05)) - 0.7))


def front_source(x):
    r = np.sqrt(squared(x + 0.05))
    slope = 1000 / (1 + (1000 * (r - 0.7)) ** 2)
    return 2000 * (r - 0.7) * slope**2 - slope / r


def board(name, count, seed, target=1e-3):
    values = 1000 ** np.random.default_rng(seed).permutation(np.linspace(0, 1, count**2))
    values = values.reshape(count, count)
    squares = [
        (isn.Box(np.divide(k, count), np.add(k, 1) / count), values[k])
        for k in np.ndindex(count, count)
    ]

    def a(x):
        return values[cell_of(x, count)]

    reference = fem.PlaneProblem(
        square(0, 1),
        a=a,
        f=constant(1),
        fixed=lambda x: np.zeros(len(x), bool),
        h=a,
        mesh=partial(fem.board_mesh, count, 20),
        stretch=partial(fem.drawn_out, cells=count),
    )
    equation = isn.Elliptic(a=isn.Piecewise(squares[:-1], otherwise=squares[-1][1]), f=1)
    return case(name, target, reference, SQUARE, equation, isn.Robin(1, 1, 0))


@dataclass(frozen=True)
class TabledCase(Case):
    """`table` gives uniform points, and u there."""

    table: Callable | None = None

    def compute_reference(self):
        return self.table()


def plate(path):
    """Of trimesh's test model plate_holes.STL (MIT), which this project does not hold."""

    def state():
        ends = [isn.Dirichlet(0, on="x1-"), isn.Dirichlet(1, on="x1+"), isn.Flux(0)]
        return isn.Problem(isn.Mesh(path), isn.Poisson(0), ends)

    def table():
        surface = trimesh.load_mesh(path)
        length = surface.bounds[1, 1]
        return solid_reference(
            surface,
            60_000,
            lambda x: abs(x[:, 1] / length - 0.5) > 0.5 - 1e-7,
            lambda x: x[:, 1] / length,
        )

    return TabledCase("U14", state, None, 1e-2, about_mean=True, table=table)


GUESSES = {"U6": lambda x: np.exp(-squared(x) / 8), "U7": lambda x: 1 + squared(x)}
TARGETS = [
    case(
        "U1",
        1e-8,
        slab,
        isn.Box([0], [0.1]),
        isn.Elliptic(a=55.563),
        [isn.Dirichlet(1000, on="x0-"), isn.Flux(radiated)],
    ),
    case(
        "U2",
        1e-7,
        periodic_wave,
        SQUARE,
        isn.Poisson(lambda x: np.sin(2 * PI * x[:, 0])),
        [isn.Periodic(0), isn.Dirichlet(0)],
    ),
    case(
        "U3",
        1e-6,
        lambda x: x[:, 0] * np.cos(x[:, 1]),
        isn.Box([0, 0], [1, 2 * PI]),
        isn.Residual(polar_laplacian),
        [isn.Periodic(1), isn.Free("x0-"), isn.Dirichlet(lambda x: np.cos(x[:, 1]))],
    ),
    case(
        "U4",
        1e-6,
        bessel_mode,
        isn.Box([0, -16], [32, 16]),
        isn.Elliptic(
            b=lambda x: np.c_[-1 / x[:, 0], 0 * x[:, 0]],
            f=lambda x: (RADIAL**2 + AXIAL**2) * bessel_mode(x),
        ),
        isn.Flux(0),
    ),
    case(
        "U5",
        1e-5,
        green,
        DISC,
        isn.Poisson(0),
        isn.Dirichlet(0),
        sources=[isn.PointSource(SPOT, 1)],
    ),
    narrow("U5-3", 1e-3),
    narrow("U5-4", 1e-4),
    case(
        "U6",
        1e-6,
        lane_emden,
        isn.Box([0], [LANE_EMDEN_RADIUS]),
        isn.Residual(lambda x, u: u.laplacian + 2 * u.gradient[:, 0] / x[:, 0] + u.value**3),
        [isn.Neumann(0, on="x0-"), isn.Dirichlet(0)],
    ),
    case("U7", 1e-6, bowl, SQUARE, isn.Residual(monge_ampere), isn.Dirichlet(bowl)),
    case(
        "U8",
        1e-4,
        fem.PlaneProblem(
            (),
            b=channel_flow,
            fixed=lambda x: x.min(axis=1) < 1e-14,
            g=lambda x: 1.0 * (x[:, 0] > 0),
            mesh=graetz_mesh,
        ),
        isn.Box([0, 0], [10, 0.5]),
        isn.Elliptic(b=channel_flow),
        [isn.Dirichlet(0, on="x0-"), isn.Dirichlet(1, on="x1-"), isn.Neumann(0)],
    ),
    rock("U9", "linear"),
    rock("U9-cells", "cells"),
    Case("U10", star, wave, 1e-5, about_mean=True),
    case(
        "U11",
        1e-2,
        root,
        SQUARE,
        isn.Poisson(lambda x: 0.24 * x[:, 0] ** -1.4),
        isn.Dirichlet(root),
    ),
    case("U12", 1e-3, front, SQUARE, isn.Poisson(front_source), isn.Dirichlet(front)),
    board("U13", 5, seed=0),
    *map(plate, filter(None, [os.environ.get("PLATE_HOLES")])),
]
TARGETS = [replace(own, guess=GUESSES.get(own.name)) for own in TARGETS]
