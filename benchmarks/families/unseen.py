"""Ten problems that were written after the design was done. None is built from a formula for u."""

import numpy as np
import skfem
import tensorflow as tf
from scipy import integrate, sparse
from scipy.interpolate import RectBivariateSpline
from scipy.sparse.linalg import spsolve

import infsup_tf as isn
from benchmarks.cases import PI, squared
from benchmarks.families import references as ref
from benchmarks.families.cases import ROD, SQUARE, ZERO, FamilyCase, formula
from benchmarks.families.tuning import everywhere, lazily

P = isn.Parameter


def on_side(axis, at):
    return lambda x: np.isclose(x[axis], at)


def coated_plate():
    system = ref.assembled(
        ref.square_mesh([0, 0], [2, 1], 48),
        a=lambda x: np.where(x[1] < 0.25, 0.1, 1),
        f=lambda x: 20 * np.exp(-8 * (x[0] - 1.3) ** 2),
        film=3,
        on_film=on_side(1, 1),
    )
    return ref.in_time(system, lambda x: 1 + 0 * x[0], 2, on_side(0, 0))


def plucked(x, t):
    """D'Alembert's solution."""

    def shape(s):
        s = (s + 1) % 2 - 1
        return np.sign(s) * np.exp(-150 * (abs(s) - 0.4) ** 2)

    return (shape(x[:, 0] - 1.5 * t) + shape(x[:, 0] + 1.5 * t)) / 2


def plume(speed, angle, place):
    def source(x):
        return np.exp(-40 * ((x[0] - place) ** 2 + (x[1] - 0.4) ** 2))

    def wind(x):
        return speed * np.cos(angle) + 0 * x[0], speed * np.sin(angle) + 0 * x[0]

    return ref.steady(
        ref.assembled(ref.square_mesh([0, 0], [1, 1], 48), b=wind, f=source), everywhere
    )


def cooled_bar(k, h):
    system = ref.assembled(
        ref.square_mesh([0, 0], [1, 1], 24), a=k, f=1, film=h, on_film=on_side(0, 1)
    )
    return ref.in_time(system, lambda x: 0 * x[0], 1, on_side(1, 0))


CORRELATION = 0.4 ** abs(np.subtract.outer(*[np.arange(8)] * 2))
COVARIANCE = CORRELATION * np.outer(*[np.linspace(0.15, 0.35, 8)] * 2)


def worst_of_put(x):
    return np.maximum(1 - np.exp(x.min(axis=1)), 0)


def worst_of_price(x, normals, t):
    steps = np.sqrt(1 - t) * normals @ np.linalg.cholesky(COVARIANCE).T
    return (
        np.exp(-0.03 * (1 - t))
        * worst_of_put(x + (0.03 - COVARIANCE.diagonal() / 2) * (1 - t) + steps).mean()
    )


TARGET = np.cos(np.arange(30))


def landing_cost(x):
    return np.sqrt(1 + squared(x - TARGET)) + 0.3 * np.sin(x.mean(axis=1) * 5)


def least_cost(x, normals, t):
    return -np.log(np.exp(-landing_cost(x + np.sqrt(0.5 - t) * normals)).mean())


def swirl(x):
    """It turns as it pulls inward, and runs down no potential."""
    return np.stack([x[:, 0] - x[:, 0] ** 3 - x[:, 1], x[:, 0] - 1.5 * x[:, 1]], axis=1)


def swirling_density(x):
    """Fourth-order differences on a wide grid, with one value fixed."""
    line = np.linspace(-4, 4, 241)
    h, eye = line[1] - line[0], sparse.eye_array(len(line))
    first, second = (
        sparse.diags_array(np.array(w) / 12, offsets=range(-2, 3), shape=eye.shape)
        for w in (np.array([1, -8, 0, 8, -1]) / h, np.array([-1, 16, -30, 16, -1]) / h**2)
    )
    b = swirl(np.stack(np.meshgrid(line, line, indexing="ij"), -1).reshape(-1, 2))
    matrix = -0.4 * (sparse.kron(second, eye) + sparse.kron(eye, second))
    matrix = (
        matrix + sparse.kron(first, eye) * b[:, 0] + sparse.kron(eye, first) * b[:, 1]
    ).tolil()
    load, middle = np.zeros(len(b)), len(b) // 2
    matrix[middle], load[middle] = 0, 1
    matrix[middle, middle] = 1
    p = spsolve(matrix.tocsc(), load).reshape(eye.shape)
    p /= integrate.trapezoid(integrate.trapezoid(p, line), line)
    return RectBivariateSpline(line, line, p, kx=5, ky=5).ev(*x.clip(-4, 4).T)


def pellet(thiele, order):
    def slopes(x, y):
        return np.array([y[1], thiele**2 * abs(y[0]) ** order])

    x = np.linspace(0, 1, 200)
    run = integrate.solve_bvp(
        slopes, lambda a, b: [a[1], b[0] - 1], x, [1 + 0 * x, 0 * x], tol=1e-10, max_nodes=10**5
    )
    return lambda points: run.sol(points[:, 0])[0]


UNSEEN = [
    FamilyCase(
        "coated plate",
        lambda: isn.Problem(
            isn.Box([0, 0], [2, 1]),
            isn.Elliptic(
                a=isn.Piecewise([(isn.Box([0, 0], [2, 0.25]), 0.1)], 1),
                f=lambda x: 20 * np.exp(-8 * (x[:, 0] - 1.3) ** 2),
            ),
            [isn.Dirichlet(0, "x0-"), isn.Robin(3, 1, 0, "x1+"), isn.Neumann(0)],
            time=(0, 2),
            initial=1,
        ),
        lazily(coated_plate),
        1e-4,
    ),
    FamilyCase(
        "invasion",
        lambda: isn.Problem(
            isn.Box([0], [20]),
            isn.Residual(lambda x, u: u.dt - 0.1 * u.laplacian - 2 * u.value * (1 - u.value)),
            [isn.Dirichlet(1, "x0-"), isn.Neumann(0)],
            time=(0, 6),
            initial=lambda x: np.exp(-2 * x[:, 0]),
        ),
        lazily(
            lambda: ref.on_a_line(
                lambda x, t, u, _, second: 0.1 * second + 2 * u * (1 - u),
                lambda x: np.exp(-2 * x),
                0,
                20,
                (0, 6),
                2001,
                (1, None),
            )
        ),
        1e-5,
    ),
    FamilyCase(
        "plucked string",
        lambda: isn.Problem(
            ROD,
            isn.Elliptic(a=2.25),
            ZERO,
            time=(0, 5),
            initial=lambda x: np.exp(-150 * (x[:, 0] - 0.4) ** 2),
            initial_rate=0,
        ),
        formula(plucked),
        1e-6,
    ),
    FamilyCase(
        "turning plume",
        lambda: isn.Problem(
            SQUARE,
            isn.Elliptic(
                b=lambda x, speed, angle: speed[:, None] * np.c_[np.cos(angle), np.sin(angle)],
                f=lambda x, place: np.exp(-40 * ((x[:, 0] - place) ** 2 + (x[:, 1] - 0.4) ** 2)),
            ),
            ZERO,
            parameters=[P("speed", 0, 20), P("angle", 0, PI / 2), P("place", 0.2, 0.6)],
        ),
        ref.by_members(plume, 40),
        1e-3,
    ),
    FamilyCase(
        "cooled bar",
        lambda: isn.Problem(
            SQUARE,
            isn.Elliptic(a=P("k", 0.2, 2), f=1),
            [
                isn.Dirichlet(0, "x1-"),
                isn.Robin(P("h", 0.5, 5), P("k", 0.2, 2), 0, "x0+"),
                isn.Neumann(0),
            ],
            time=(0, 1),
            initial=0,
            parameters=[P("k", 0.2, 2), P("h", 0.5, 5)],
        ),
        ref.by_members(cooled_bar, 12),
        1e-3,
    ),
    FamilyCase(
        "pellet",
        lambda: isn.Problem(
            ROD,
            isn.Residual(
                lambda x, u, thiele, order: thiele**2 * tf.abs(u.value) ** order - u.laplacian
            ),
            [isn.Neumann(0, "x0-"), isn.Dirichlet(1)],
            parameters=[P("thiele", 0.3, 10, log=True), P("order", 1.2, 3)],
        ),
        ref.by_members(pellet, 40, 50),
        1e-6,
    ),
    FamilyCase(
        "worst-of put",
        lambda: isn.Problem(
            isn.Space(np.zeros(8), 0.1),
            isn.Elliptic(a=COVARIANCE / 2, b=COVARIANCE.diagonal() / 2 - 0.03, c=0.03),
            time=(0, 1),
            terminal=worst_of_put,
        ),
        ref.by_normal_samples(worst_of_price, 8),
        3e-3,
    ),
    FamilyCase(
        "landing",
        lambda: isn.Problem(
            isn.Space(np.zeros(30), 0.5),
            isn.Residual(
                lambda x, u: u.dt + (u.laplacian - tf.reduce_sum(u.gradient**2, axis=1)) / 2
            ),
            time=(0, 0.5),
            terminal=landing_cost,
        ),
        ref.by_normal_samples(least_cost, 30, samples=2**15),
        1e-3,
    ),
    FamilyCase(
        "swirl",
        lambda: isn.Problem(
            isn.Space([0, 0], 1),
            isn.Elliptic(a=0.4, b=swirl, c=lambda x: -0.5 - 3 * x[:, 0] ** 2),
            isn.Integral(1),
        ),
        formula(swirling_density),
        1e-4,
    ),
    FamilyCase(
        "quenched disc",
        lambda: isn.Problem(
            isn.Ball([0, 0], 1),
            isn.Elliptic(b=lambda x: 8 * x[:, ::-1] * [-1, 1]),
            ZERO,
            time=(0, 0.3),
            initial=lambda x: 1 + x[:, 0],
        ),
        lazily(
            lambda: ref.in_time(
                ref.assembled(
                    skfem.MeshTri.init_circle(6),
                    b=lambda x: (-8 * x[1], 8 * x[0]),
                    element=skfem.ElementTriP2,
                ),
                lambda x: 1 + x[0],
                0.3,
                everywhere,
            ),
            2000,
        ),
        1e-3,
    ),
]
