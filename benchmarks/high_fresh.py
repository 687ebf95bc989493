"""High-dimensional problems that played no part in the design or the defaults."""

import numpy as np
import tensorflow as tf

import infsup_tf as isn
from benchmarks.cases import PI, Case, cube, squared
from benchmarks.high_dimensions import ball, directions, dirichlet, normal, ridges


def cubic(d):
    weights = normal(d // 2)
    return (
        lambda x: (x[:, ::2] * x[:, 1::2]) @ weights + (x**3).sum(axis=1),
        lambda x: -6 * x.sum(axis=1),
    )


def three_body(d):
    weights = normal(d - 2)

    def u(x):
        return (1 - squared(x)) * (np.exp(x[:, :-2] * x[:, 1:-1] * x[:, 2:]) @ weights)

    def f(x):
        a, b, c = x[:, :-2], x[:, 1:-1], x[:, 2:]
        bend = (1 - squared(x))[:, None] * ((a * b) ** 2 + (b * c) ** 2 + (a * c) ** 2)
        return (np.exp(a * b * c) * (2 * d + 12 * a * b * c - bend)) @ weights

    return u, f


def ellipsoid(d):
    rates, centre = np.linspace(2, 20, d) / d, 0.5 + 0.2 * normal(d)

    def u(x):
        return np.exp(-((x - centre) ** 2) @ rates)

    return u, lambda x: u(x) * (2 * rates.sum() - 4 * (x - centre) ** 2 @ rates**2)


def modulated(d):
    a, b = directions(d, 2, 10).T

    def f(x):
        p, q = x @ a, x @ b
        return (a @ a * q**2 - 2 * b @ b) * np.sin(p) - 4 * a @ b * q * np.cos(p)

    return lambda x: np.sin(x @ a) * (x @ b) ** 2, f


def product(x):
    return (1 + 0.3 * np.sin(x)).prod(axis=1)


def product_source(x):
    return product(x) * (0.3 * np.sin(x) / (1 + 0.3 * np.sin(x))).sum(axis=1)


def conducting(d):
    def f(x):
        return (1 + squared(x) / d) * np.sin(x).sum(axis=1) - 2 * (x * np.cos(x)).mean(axis=1)

    def equation(f):
        return isn.Elliptic(a=lambda x: 1 + tf.reduce_mean(x**2, axis=1), f=f)

    return dirichlet("conducting", cube(-1, d), lambda x: np.sin(x).sum(axis=1), f, 1e-3, equation)


def insulated(d):
    def u(x):
        return np.exp(x[:, 0]) * np.cos(PI * x[:, 1]) * np.cos(PI * x[:, 2])

    boundary = [isn.Dirichlet(u, on=["x0-", "x0+"]), isn.Neumann(0)]
    equation = isn.Poisson(lambda x: (2 * PI**2 - 1) * u(x))
    return Case("insulated", lambda: isn.Problem(cube(0, d), equation, boundary), u, 1e-3, True)


def scattered_triples(x):
    return x[:, normal(60).argsort().reshape(20, 3)].prod(axis=2).sum(axis=1)


FRESH = [
    dirichlet("cubic", cube(-1, 200), *cubic(200)),
    dirichlet("three-body", ball(50), *three_body(50)),
    dirichlet("exponential", cube(0, 1000), *ridges(abs(directions(1000, 1, 2)), np.exp, np.exp)),
    dirichlet("ellipsoid", cube(0, 100), *ellipsoid(100)),
    dirichlet("modulated", ball(80), *modulated(80)),
    dirichlet("point-charge", cube(0, 10), lambda x: squared(x + 0.5) ** -4, 0),
    dirichlet("product", cube(-1, 30), product, product_source),
    conducting(300),
    insulated(40),
    dirichlet("scattered-triples", cube(-1, 60), scattered_triples, 0),
]
