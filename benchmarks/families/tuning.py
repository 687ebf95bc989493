"""Further problems that the design was tried on. None is built from a formula for u."""

import numpy as np
import skfem
import tensorflow as tf

import infsup_tf as isn
from benchmarks.cases import PI, squared
from benchmarks.families import references as ref
from benchmarks.families.cases import ROD, SQUARE, ZERO, FamilyCase, formula

LINE, K = isn.Box([-1], [1]), isn.Parameter("k", 0.05, 1, log=True)


def everywhere(x):
    return x[0] < np.inf


def lazily(make, count=3000):
    return formula(lambda x, t: make()(x, t), count)


def l_mesh():
    mesh = skfem.MeshTri.init_lshaped().refined(4)
    for radius in 2.0 ** -np.arange(2, 12):
        mesh = mesh.refined(
            np.flatnonzero(np.linalg.norm(mesh.p[:, mesh.t].mean(1), axis=0) < radius)
        )
    return mesh


def basket(x, normals, t):
    ends = np.exp(x - 0.02 * (1 - t) + 0.2 * np.sqrt(1 - t) * normals)
    return np.maximum(ends.mean(axis=1) - 1, 0).mean()


RATES = np.linspace(0.5, 3, 20)


def relaxing(x, normals, t):
    ends = x * np.exp(-RATES * t) + np.sqrt(-np.expm1(-2 * RATES * t) / RATES) * normals
    return np.exp(-squared(ends) / 8).mean()


def discounted(x):
    """The discounted mean of exp(-‖X‖²/4) along a Brownian path in 6-D."""
    t, weights = np.polynomial.laguerre.laggauss(120)
    return (weights / 2 / (1 + t / 2) ** 3 * np.exp(-squared(x)[:, None] / (4 + 2 * t))).sum(axis=1)


TUNING = [
    FamilyCase(
        "allen-cahn",
        lambda: isn.Problem(
            LINE,
            isn.Residual(lambda x, u: u.dt - 1e-3 * u.laplacian + 5 * (u.value**3 - u.value)),
            isn.Periodic(0),
            time=(0, 1),
            initial=lambda x: x[:, 0] ** 2 * np.cos(PI * x[:, 0]),
        ),
        lazily(
            lambda: ref.on_a_line(
                lambda x, t, u, _, second: 1e-3 * second + 5 * (u - u**3),
                lambda x: x**2 * np.cos(PI * x),
                -1,
                1,
                (0, 1),
                is_periodic=True,
            )
        ),
        1e-4,
    ),
    FamilyCase(
        "hot patch",
        lambda: isn.Problem(
            SQUARE,
            isn.Poisson(),
            isn.Neumann(0),
            time=(0, 0.1),
            initial=lambda x: 1.0 * (abs(x - [0.375, 0.5]).max(axis=1) < 0.125),
        ),
        lazily(
            lambda: ref.in_time(
                ref.assembled(ref.square_mesh([0, 0], [1, 1], 32)),
                lambda x: 1.0 * (abs(x[0] - 0.375) < 0.125) * (abs(x[1] - 0.5) < 0.125),
                0.1,
            )
        ),
        1e-3,
    ),
    FamilyCase(
        "heated L",
        lambda: isn.Problem(
            isn.Box([-1, -1], [1, 1]) - isn.Box([0, 0], [1, 1]),
            isn.Poisson(1),
            ZERO,
            time=(0, 0.5),
            initial=0,
        ),
        lazily(
            lambda: ref.in_time(ref.assembled(l_mesh(), f=1), lambda x: 0 * x[0], 0.5, everywhere)
        ),
        1e-3,
    ),
    FamilyCase(
        "drum",
        lambda: isn.Problem(
            SQUARE,
            isn.Poisson(),
            ZERO,
            time=(0, 1.5),
            initial=lambda x: np.exp(-60 * squared(x - [0.45, 0.55])),
            initial_rate=0,
        ),
        lazily(
            lambda: ref.in_time(
                ref.assembled(ref.square_mesh([0, 0], [1, 1], 40)),
                lambda x: np.exp(-60 * ((x[0] - 0.45) ** 2 + (x[1] - 0.55) ** 2)),
                1.5,
                everywhere,
                True,
            )
        ),
        1e-3,
    ),
    FamilyCase(
        "long forcing",
        lambda: isn.Problem(
            isn.Ball([0.5], 0.5),
            isn.Elliptic(a=0.1, f=lambda x, t: np.sin(t + 3 * x[:, 0]) * np.sin(PI * x[:, 0])),
            ZERO,
            time=(0, 100),
            initial=0,
        ),
        lazily(
            lambda: ref.on_a_line(
                lambda x, t, u, _, second: 0.1 * second + np.sin(t + 3 * x) * np.sin(PI * x),
                lambda x: 0 * x,
                0,
                1,
                (0, 100),
                401,
            )
        ),
        1e-5,
    ),
    FamilyCase(
        "logistic rod",
        lambda: isn.Problem(
            ROD,
            isn.Residual(lambda x, u, k, r: u.dt - k * u.laplacian - r * u.value * (1 - u.value)),
            [isn.Dirichlet(1, "x0-"), isn.Neumann(0)],
            time=(0, 1),
            initial=0,
            parameters=[K, isn.Parameter("r", 0, 4)],
        ),
        ref.by_members(
            lambda k, r: ref.on_a_line(
                lambda x, t, u, _, second: k * second + r * u * (1 - u),
                lambda x: 0 * x,
                0,
                1,
                (0, 1),
                801,
                (1, None),
            ),
            20,
            100,
        ),
        1e-4,
    ),
    FamilyCase(
        "basket",
        lambda: isn.Problem(
            isn.Space(np.zeros(20), 0.1),
            isn.Elliptic(a=0.02, b=np.full(20, 0.02)),
            time=(0, 1),
            terminal=lambda x: np.maximum(np.exp(x).mean(axis=1) - 1, 0),
        ),
        ref.by_normal_samples(basket, 20),
        1e-3,
    ),
    FamilyCase(
        "relaxing",
        lambda: isn.Problem(
            isn.Space(np.zeros(20), 0.7),
            isn.Elliptic(b=lambda x: RATES * x),
            time=(0, 1),
            initial=lambda x: tf.exp(-squared(x) / 8),
        ),
        ref.by_normal_samples(relaxing, 20),
        1e-3,
    ),
    FamilyCase(
        "discounted",
        lambda: isn.Problem(
            isn.Space(np.zeros(6), 1), isn.Elliptic(c=2, f=lambda x: np.exp(-squared(x) / 4))
        ),
        formula(discounted),
        1e-5,
    ),
]
