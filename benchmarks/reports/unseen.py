"""Ten problems that played no part in the design. Their data is chosen, and none is built
from a formula for u. Each asks for about the target of the U cases that it is like."""

from functools import partial

import numpy as np
import skfem
import tensorflow as tf
import trimesh
from scipy.integrate import solve_bvp

import infsup_tf as isn
from benchmarks import finite_elements as fem
from benchmarks.cases import PI, constant, square, squared
from benchmarks.reports.cases import SQUARE, TabledCase, case, cell_of, gaussian, log_normal
from benchmarks.reports.solids import solid_reference

D = isn.Dirichlet


def tabled(name, target, table, state):
    return TabledCase(name, state, None, target, about_mean=True, table=table)


def plane_table(problem, **options):
    return lambda: fem.sample(*fem.solve(problem, **options))


def graded_toward(mesh, distance, size, halvings):
    for level in range(halvings):
        centres = mesh.p[:, mesh.t].mean(axis=1).T
        mesh = mesh.refined(np.flatnonzero(distance(centres) < size * 0.5**level))
    return mesh


def square_mesh(cells=24):
    return skfem.MeshTri.init_tensor(*[np.linspace(0, 1, cells + 1)] * 2)


def corroding_plate():
    """The potential in an electrolyte over two metals, each with Butler and Volmer's kinetics."""

    def rest(x0):
        return 0.25 * np.tanh(12 * (x0 - 0.8))

    def current(x, u):
        drive = 9 * (u - rest(x[0]))
        return (x[1] < 1e-12) * np.array([-0.3 * np.sinh(drive), -2.7 * np.cosh(drive)])

    plane = fem.PlaneProblem(
        [(0, 0), (2, 0), (2, 0.5), (0, 0.5)], fixed=lambda x: np.zeros(len(x), bool), wall=current
    )
    kinetics = isn.Flux(lambda x, u: -0.3 * np.sinh(9 * (u - rest(x[:, 0]))), on="x1-")
    return case(
        "corroding plate",
        1e-5,
        plane,
        isn.Box([0, 0], [2, 0.5]),
        isn.Poisson(0),
        [kinetics, isn.Flux(0)],
    )


def row_of_pipes():
    """One period, cut off centre. The reference is the cell that is cut along its mirror lines."""

    def table():
        plane = fem.PlaneProblem(
            square(0, 1),
            discs=[(0.5, 0.4, 0.12)],
            f=constant(1),
            fixed=lambda x: abs(x[:, 0] - 0.5) < 0.5 - 1e-12,
            g=lambda x: 1.0 * (abs(x[:, 1] - 0.4) < 0.2),
        )
        x, u = fem.sample(*fem.solve(plane))
        return np.c_[(x[:, 0] + 0.45) % 1, x[:, 1]], u

    def state():
        cell = SQUARE - isn.Ball([0.95, 0.4], 0.12, "pipe") - isn.Ball([-0.05, 0.4], 0.12, "pipe")
        return isn.Problem(cell, isn.Poisson(1), [isn.Periodic(0), D(1, on="pipe"), D(0)])

    return tabled("row of pipes", 1e-5, table, state)


def heated_rod():
    """Axisymmetric, with a = r; cooled on the mantle, and held at one end."""

    def source(x):
        return 30 * x[:, 0] * np.exp(-8 * squared(x - [0, 1.2]))

    plane = fem.PlaneProblem(
        [(0, 0), (0.6, 0), (0.6, 2), (0, 2)],
        a=lambda x: x[:, 0],
        f=source,
        fixed=lambda x: x[:, 1] < 1e-12,
        h=lambda x: 1.8 * (x[:, 0] > 0.6 - 1e-12),
    )
    conditions = [isn.Free("x0-"), D(0, on="x1-"), isn.Robin(3, 1, 0, on="x0+"), isn.Neumann(0)]
    return case(
        "heated rod",
        1e-6,
        plane,
        isn.Box([0, 0], [0.6, 2]),
        isn.Elliptic(a=lambda x: x[:, 0], f=source),
        conditions,
    )


def plume():
    """A spill of width 5e-4 in a shear flow."""
    spot = np.array([0.27, 0.44])

    def flow(x):
        return np.c_[12 * x[:, 1], 0 * x[:, 0]]

    source = partial(gaussian, width=5e-4, at=spot)
    mesh = partial(graded_toward, square_mesh(), lambda x: np.sqrt(squared(x - spot)), 0.4, 9)
    plane = fem.PlaneProblem((), b=flow, c=constant(2), f=source, mesh=mesh)
    return case("plume", 1e-5, plane, SQUARE, isn.Elliptic(b=flow, c=2, f=source), D(0))


def turning_stream():
    """A step in the inflow is carried round a quarter circle at Péclet number 5,000."""

    def flow(x):
        return np.c_[-x[:, 1], x[:, 0]]

    def inflow(x):
        return (x[:, 1] < 1e-12) * (1 + np.tanh(200 * (0.55 - x[:, 0]))) / 2

    mesh = partial(graded_toward, square_mesh(), lambda x: abs(np.sqrt(squared(x)) - 0.55), 0.15, 4)
    plane = fem.PlaneProblem(
        (),
        a=constant(2e-4),
        b=flow,
        fixed=lambda x: (x[:, 1] < 1e-12) | (x[:, 0] > 1 - 1e-12),
        g=inflow,
        mesh=mesh,
    )
    conditions = [D(inflow, on=["x1-", "x0+"]), isn.Neumann(0)]
    return case("turning stream", 1e-4, plane, SQUARE, isn.Elliptic(a=2e-4, b=flow), conditions)


def thermal_runaway():
    """Past the fold of the cold branch, with no guess."""

    def heat(u):
        return 8 * np.exp(u / (1 + 0.22 * u))

    def profile(x):
        t = np.linspace(0, 1, 400)
        run = solve_bvp(
            lambda t, y: [y[1], -(1 + t) * heat(y[0])],
            lambda a, b: [a[0], b[1] + 20 * b[0]],
            t,
            [300 * t * (1 - t), 300 - 600 * t],
            tol=1e-9,
            max_nodes=10**5,
        )
        assert run.success
        return run.sol(x[:, 0])[0]

    equation = isn.Residual(
        lambda x, u: u.laplacian + 8 * (1 + x[:, 0]) * tf.exp(u.value / (1 + 0.22 * u.value))
    )
    return case(
        "thermal runaway",
        1e-6,
        profile,
        isn.Box([0], [1]),
        equation,
        [D(0, on="x0-"), isn.Robin(20, 1, 0)],
    )


def drained_aquifer():
    """Rain on an L of 48×48 cells, whose conductivity spans five decades."""
    values = log_normal((48, 48), seed=11, width=1.5) ** 1.7

    def mesh():
        whole = fem.board_mesh(48)
        whole = whole.remove_elements(whole.elements_satisfying(lambda x: x.min(axis=0) > 0.5))
        return graded_toward(whole, lambda x: np.sqrt(squared(x - 0.5)), 0.03, 6)

    plane = fem.PlaneProblem(
        (),
        a=lambda x: values[cell_of(x, 48)],
        f=constant(1),
        fixed=lambda x: x[:, 1] > 1 - 1e-12,
        mesh=mesh,
    )
    equation = isn.Elliptic(a=isn.Grid(values, [0, 0], [1, 1], "cells"), f=1)
    return case(
        "drained aquifer",
        3e-3,
        plane,
        SQUARE - isn.Box([0.5, 0.5], [1, 1]),
        equation,
        [D(0, on="x1+"), isn.Flux(0)],
    )


def patchwork():
    """6×6 squares of two materials at a contrast of 400, and a decay."""
    values = 400.0 ** (np.random.default_rng(21).random((6, 6)) > 0.45)
    squares = [(isn.Box(np.divide(k, 6), np.add(k, 1) / 6), 400.0) for k in np.argwhere(values > 1)]
    plane = fem.PlaneProblem(
        (),
        a=lambda x: values[cell_of(x, 6)],
        c=constant(30),
        fixed=lambda x: x[:, 1] < 1e-12,
        g=constant(1),
        mesh=partial(fem.board_mesh, 6, 18),
        stretch=partial(fem.drawn_out, cells=6),
    )
    equation = isn.Elliptic(a=isn.Piecewise(squares, otherwise=1.0), c=30)
    return case("patchwork", 1e-3, plane, SQUARE, equation, [D(1, on="x1-"), isn.Flux(0)])


def peanut():
    """A Cassini oval that is heated unevenly and cooled all round."""
    angles = np.linspace(0, 2 * PI, 12_000, endpoint=False)
    radii = np.sqrt(np.cos(2 * angles) + np.sqrt(1.2 - np.sin(2 * angles) ** 2))
    outline = radii[:, None] * np.c_[np.cos(angles), np.sin(angles)]

    def source(x):
        return np.exp(x[:, 0] + x[:, 1])

    def state():
        oval = isn.Implicit(
            lambda x: squared(x - [1, 0]) * squared(x + [1, 0]) - 1.2, [-2, -1], [2, 1]
        )
        return isn.Problem(oval, isn.Poisson(source), isn.Robin(5, 1, 0))

    plane = fem.PlaneProblem(
        outline, f=source, fixed=lambda x: np.zeros(len(x), bool), h=constant(5)
    )
    return tabled("peanut", 1e-5, plane_table(plane, grading=0), state)


def glowing_cone():
    """A faceted tip on a hot base, which radiates."""
    surface = trimesh.creation.revolve(
        [(0, 0), (0.02, 0), (0.02, 0.01), (0.008, 0.02), (0.004, 0.07), (0, 0.07)], sections=20
    )

    def state():
        conditions = [D(1200, on="x2-"), isn.Flux(lambda x, u: -4.5e-8 * u**4)]
        return isn.Problem(
            isn.Mesh((surface.vertices, surface.faces)), isn.Elliptic(a=15), conditions
        )

    table = partial(
        solid_reference,
        surface,
        40_000,
        lambda x: x[:, 2] < 1e-9,
        constant(1200),
        a=15,
        loss=lambda u: (4.5e-8 * u**4, 1.8e-7 * u**3),
    )
    return tabled("glowing cone", 1e-2, table, state)


UNSEEN = [
    build()
    for build in (
        corroding_plate,
        row_of_pipes,
        heated_rod,
        plume,
        turning_stream,
        thermal_runaway,
        drained_aquifer,
        patchwork,
        peanut,
        glowing_cone,
    )
]
