"""Problems of the same kinds as U1 to U14, on which the defaults were tuned."""

from functools import partial

import numpy as np
import skfem
import trimesh
from scipy.interpolate import RegularGridInterpolator
from scipy.special import erf, i0, k0

import infsup_tf as isn
from benchmarks import finite_elements as fem
from benchmarks.cases import PI, Case, constant, square, squared
from benchmarks.reports.cases import (
    DISC,
    SQUARE,
    TabledCase,
    board,
    case,
    cell_of,
    gaussian,
    green,
    log_normal,
    wave,
    wave_slope,
)
from benchmarks.reports.solids import solid_reference

CUBE = isn.Box([0] * 3, [1] * 3)
ENDS = [isn.Dirichlet(1, on="x0-"), isn.Dirichlet(0, on="x0+"), isn.Flux(0)]
SPOTS = np.array([[0.3, 0.2], [-0.5, 0.1], [0.1, -0.8]])


def at_ends(x):
    return abs(x[:, 0] - 0.5) > 0.5 - 1e-12


def cloud(x):
    r = np.sqrt(squared(x - 0.4))
    return erf(r / (0.005 * 2**0.5)) / (4 * PI * r)


def screened(x):
    r = np.sqrt(squared(x))
    return (k0(3 * r) - k0(3) / i0(3) * i0(3 * r)) / (2 * PI)


def yukawa(x):
    r = np.sqrt(squared(x - 0.4))
    return np.exp(-2 * r) / (4 * PI * r)


def ring(x):
    return np.tanh(300 * (squared(x - 0.1) - 0.3))


def ring_source(x):
    slope = 1 - ring(x) ** 2
    return 2 * ring(x) * slope * 4 * 300**2 * squared(x - 0.1) - 1200 * slope


def bounded_layers(name, diffusion):
    """Carried along x0 between two cold walls, out through a free end."""
    graded = 0.5 * 0.5 ** np.arange(18, 0, -1)
    mesh = partial(
        skfem.MeshTri.init_tensor,
        np.r_[0, graded, np.linspace(0.3, 1, 15)],
        np.r_[0, graded, 0.5, 1 - graded[::-1], 1],
    )
    reference = fem.PlaneProblem(
        (),
        a=constant(diffusion),
        b=lambda x: 0 * x + [1, 0],
        f=constant(1),
        fixed=lambda x: x[:, 0] < 1 - 1e-12,
        mesh=mesh,
    )
    equation = isn.Elliptic(a=diffusion, b=[1, 0], f=1)
    return case(name, 1e-3, reference, SQUARE, equation, [isn.Free("x0+"), isn.Dirichlet(0)])


def holed_rock():
    values = log_normal((21, 21), seed=3) ** 1.5
    a = RegularGridInterpolator([np.linspace(0, 1, 21)] * 2, values)
    reference = fem.PlaneProblem(
        square(0, 1),
        discs=[(0.4, 0.55, 0.17)],
        a=a,
        f=constant(2),
        fixed=at_ends,
        g=lambda x: 1 - x[:, 0],
    )
    equation = isn.Elliptic(a=isn.Grid(values, [0, 0], [1, 1]), f=2)
    return case("holed rock", 3e-3, reference, SQUARE - isn.Ball([0.4, 0.55], 0.17), equation, ENDS)


def cellular(name, values, target, halvings=0):
    count = len(values)
    reference = fem.PlaneProblem(
        (),
        a=lambda x: values[cell_of(x, count)],
        fixed=at_ends,
        g=lambda x: 1 - x[:, 0],
        mesh=partial(fem.board_mesh, count, halvings),
        stretch=partial(fem.drawn_out, cells=count) if halvings else None,
    )
    return case(
        name,
        target,
        reference,
        SQUARE,
        isn.Elliptic(a=isn.Grid(values, [0, 0], [1, 1], "cells")),
        ENDS,
    )


def layered_rock():
    """In 3-D, a product of three profiles leaves u a function of x0 alone."""
    profiles = np.exp(np.random.default_rng(1).normal(size=(3, 12)))
    drops = np.r_[0, np.cumsum(1 / profiles[0])]
    a = isn.Grid(np.einsum("i,j,k->ijk", *profiles), [0] * 3, [1] * 3, "cells")
    line = np.linspace(0, 1, 13)
    return case(
        "3-D rock",
        3e-3,
        lambda x: 1 - np.interp(x[:, 0], line, drops / drops[-1]),
        CUBE,
        isn.Elliptic(a=a),
        ENDS,
    )


def rippled(x):
    return np.exp(np.sin(2 * PI * x[:, 0]) / 2) * np.cos(x[:, -1])


def rippled_source(x):
    phase = 2 * PI * x[:, 0]
    return (1 + 2 * PI**2 * np.sin(phase) - PI**2 * np.cos(phase) ** 2) * rippled(x)


def channel(dim):
    conditions = [isn.Periodic(list(range(dim - 1))), isn.Dirichlet(rippled)]
    return case(
        f"periodic {dim}-D",
        1e-4,
        rippled,
        isn.Box([0] * dim, [1] * dim),
        isn.Poisson(rippled_source),
        conditions,
    )


def on_the_axis(x, u):
    r = x[:, 0]
    return u.hessian[:, 0, 0] + u.gradient[:, 0] / r + u.hessian[:, 1, 1] / r**2


def polar_wave(x):
    return wave(x[:, :1] * np.c_[np.cos(x[:, 1]), np.sin(x[:, 1])])


def implicit(name, fn, reach, target):
    def state():
        conditions = [isn.Neumann(wave_slope, on=lambda x: x[:, 0] > 0.2), isn.Dirichlet(wave)]
        return isn.Problem(isn.Implicit(fn, -np.array(reach), reach), isn.Poisson(0), conditions)

    return Case(name, state, wave, target, about_mean=True)


def radiating_pipe():
    surface = trimesh.creation.annulus(0.01, 0.016, 0.08, sections=24)

    def state():
        conditions = [isn.Dirichlet(900, on="x2-"), isn.Flux(lambda x, u: -5e-8 * (u**4 - 300**4))]
        return isn.Problem(
            isn.Mesh((surface.vertices, surface.faces)), isn.Elliptic(a=20), conditions
        )

    table = partial(
        solid_reference,
        surface,
        30_000,
        lambda x: x[:, 2] < -0.04 + 1e-9,
        constant(900),
        a=20,
        loss=lambda u: (5e-8 * (u**4 - 300**4), 2e-7 * u**3),
    )
    return TabledCase("radiating pipe", state, None, 1e-2, about_mean=True, table=table)


def heated_torus():
    surface = trimesh.creation.torus(1, 0.35, 32, 12)

    def state():
        return isn.Problem(
            isn.Mesh((surface.vertices, surface.faces)), isn.Poisson(1), isn.Dirichlet(0)
        )

    table = partial(
        solid_reference, surface, 40_000, lambda x: np.ones(len(x), bool), constant(0), f=1
    )
    return TabledCase("meshed torus", state, None, 1e-2, about_mean=True, table=table)


def catalytic_wall():
    """A reactant diffuses past a pillar to a wall, whose uptake saturates."""

    def uptake(x, u):
        return (x[0] > 1 - 1e-12) * np.array([-3 * u / (0.2 + u), -0.6 / (0.2 + u) ** 2])

    plane = fem.PlaneProblem(
        square(0, 1),
        discs=[(0.45, 0.4, 0.2)],
        fixed=lambda x: x[:, 0] < 1e-12,
        g=constant(1),
        wall=uptake,
    )

    conditions = [
        isn.Dirichlet(1, on="x0-"),
        isn.Flux(lambda x, u: -3 * u / (0.2 + u), on="x0+"),
        isn.Flux(0),
    ]
    domain = SQUARE - isn.Ball([0.45, 0.4], 0.2)
    return case("catalytic wall", 1e-5, plane, domain, isn.Poisson(0), conditions)


TUNING = [
    catalytic_wall(),
    case(
        "three sources",
        1e-5,
        lambda x: sum(green(x, 3e-4 * k, SPOTS[k - 1]) for k in (1, 2, 3)),
        DISC,
        isn.Poisson(lambda x: sum(gaussian(x, 3e-4 * k, SPOTS[k - 1]) for k in (1, 2, 3))),
        isn.Dirichlet(0),
    ),
    case(
        "3-D source",
        1e-3,
        cloud,
        CUBE,
        isn.Poisson(lambda x: gaussian(x, 0.005, np.full(3, 0.4))),
        isn.Dirichlet(cloud),
    ),
    case(
        "screened point",
        1e-5,
        screened,
        DISC,
        isn.Elliptic(c=9),
        isn.Dirichlet(0),
        sources=[isn.PointSource([0, 0], 1)],
    ),
    case(
        "3-D point",
        1e-3,
        yukawa,
        CUBE,
        isn.Elliptic(c=4),
        isn.Dirichlet(yukawa),
        sources=[isn.PointSource([0.4] * 3, 1)],
    ),
    case("ring front", 1e-3, ring, DISC, isn.Poisson(ring_source), isn.Dirichlet(ring)),
    case(
        "cusp",
        1e-3,
        lambda x: squared(x - 0.31) ** 0.25,
        SQUARE,
        isn.Poisson(lambda x: -0.25 * squared(x - 0.31) ** -0.75),
        isn.Dirichlet(lambda x: squared(x - 0.31) ** 0.25),
    ),
    bounded_layers("side layers", 1e-5),
    holed_rock(),
    cellular("fine rock", log_normal((100, 100), seed=5) ** 1.5, 3e-3),
    cellular("two rocks", 100.0 ** (np.random.default_rng(2).random((8, 8)) > 0.5), 3e-3, 18),
    layered_rock(),
    board("7×7 board", 7, seed=1),
    channel(3),
    channel(5),
    case(
        "polar",
        1e-6,
        polar_wave,
        isn.Box([0, 0], [1, 2 * PI]),
        isn.Residual(on_the_axis),
        [isn.Periodic(1), isn.Free("x0-"), isn.Dirichlet(polar_wave)],
    ),
    implicit(
        "torus",
        lambda x: (np.hypot(x[:, 0], x[:, 1]) - 1) ** 2 + x[:, 2] ** 2 - 0.16,
        [1.5, 1.5, 0.5],
        1e-4,
    ),
    implicit("6-D pebble", lambda x: (x**4).sum(axis=1) + squared(x) - 1, [1] * 6, 1e-3),
    radiating_pipe(),
    heated_torus(),
]
