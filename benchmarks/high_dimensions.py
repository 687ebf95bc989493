"""Problems in 10 to 1,000 dimensions. Errors are relative to u minus its mean.

TARGETS are H1 to H4, and TUNING shaped the design.
"""

import numpy as np
import tensorflow as tf

import infsup_tf as isn
from benchmarks.cases import PI, Case, cube, squared


def ball(d):
    return isn.Ball([0] * d, 1)


def dirichlet(name, domain, u, f, target=1e-3, equation=isn.Poisson):
    return Case(name, lambda: isn.Problem(domain, equation(f), isn.Dirichlet(u)), u, target, True)


def pairs(x):
    return (x[:, ::2] * x[:, 1::2]).sum(axis=1)


def chain(weights):
    """u = (1 - ‖x‖²)·Σ wᵢ sin(xᵢ + cos xᵢ₊₁ + xᵢ₊₁ cos xᵢ), and -Δu."""

    def u(x):
        a, b = x[:, :-1], x[:, 1:]
        return (1 - squared(x)) * (np.sin(a + np.cos(b) + b * np.cos(a)) @ weights)

    def f(x):
        a, b = x[:, :-1], x[:, 1:]
        angle = a + np.cos(b) + b * np.cos(a)
        by_a, by_b = 1 - b * np.sin(a), np.cos(a) - np.sin(b)
        sine, cosine = np.sin(angle), np.cos(angle)
        laplacian = -cosine * (b * np.cos(a) + np.cos(b)) - sine * (by_a**2 + by_b**2)
        inward = 2 * x.shape[1] * sine + 4 * cosine * (a * by_a + b * by_b)
        return (inward - (1 - squared(x))[:, None] * laplacian) @ weights

    return u, f


def ridges(directions, profile, bend):
    """u = Σₖ profile(mₖ) with m = (x - ½)·directions, and -Δu; `bend` is the second derivative."""
    return (
        lambda x: profile((x - 0.5) @ directions).sum(axis=1),
        lambda x: -bend((x - 0.5) @ directions) @ (directions**2).sum(axis=0),
    )


def normal(*shape):
    return np.random.default_rng(shape).normal(size=shape)


def directions(d, count, length=1):
    return length * normal(d, count) / np.linalg.norm(normal(d, count), axis=0)


def lorentzian(d, rate):
    """u = 1/s with s = 1 + rate·‖x‖², and -Δu."""

    def s(x):
        return 1 + rate * squared(x)

    return lambda x: 1 / s(x), lambda x: 2 * rate * (d / s(x) ** 2 - 4 * (s(x) - 1) / s(x) ** 3)


def cosines(x):
    return np.cos(PI * x).sum(axis=1)


def few(x):
    return np.sin(2 * x[:, 3]) * np.exp(x[:, 40]) * (1 + x[:, 77])


def sine_gordon(d):
    u, f = chain(normal(d - 1))

    def residual(x, w):
        return w.laplacian + tf.sin(w.value) + f(x) - np.sin(u(x))

    return Case(
        "sine-gordon",
        lambda: isn.Problem(ball(d), isn.Residual(residual), isn.Dirichlet(0)),
        u,
        1e-3,
        True,
    )


def catalogued(name, state):
    problem = state()
    return Case(
        name,
        lambda: isn.Problem(problem.domain, problem.equation, problem.boundary),
        problem.exact,
        1e-3,
        True,
    )


def radial(d, profile, slope, bend):
    """u = profile(‖x‖²), and -Δu."""
    return (
        lambda x: profile(squared(x)),
        lambda x: -2 * d * slope(squared(x)) - 4 * squared(x) * bend(squared(x)),
    )


def rosenbrock(x):
    return (10 * (x[:, 1:] - x[:, :-1] ** 2) ** 2 + (1 - x[:, :-1]) ** 2).sum(axis=1)


def rosenbrock_source(x):
    return -(120 * x[:, :-1] ** 2 - 40 * x[:, 1:] + 22).sum(axis=1)


def triples(x):
    return (x[:, :-2] * x[:, 1:-1] * x[:, 2:]).sum(axis=1)


def waves(d):
    rates, phases = 1 + abs(normal(d)), normal(d, 1)[:, 0]
    return lambda x: np.sin(rates * x + phases).sum(
        axis=1
    ), lambda x: np.sin(rates * x + phases) @ rates**2


def crossed(d):
    """u = exp(a·x)·sin(b·x), and -Δu."""
    a, b = (directions(d, 2) * [1, 3]).T

    def u(x):
        return np.exp(x @ a) * np.sin(x @ b)

    return u, lambda x: (b @ b - a @ a) * u(x) - 2 * a @ b * np.exp(x @ a) * np.cos(x @ b)


def drifting(d):
    (u, f), drift = waves(d), normal(d, 2)[:, 1]
    rates, phases = 1 + abs(normal(d)), normal(d, 1)[:, 0]

    def source(x):
        return f(x) + np.cos(rates * x + phases) @ (rates * drift) + 2 * u(x)

    return dirichlet(
        "drift", cube(0, d), u, source, 1e-3, lambda f: isn.Elliptic(b=drift, c=2, f=f)
    )


def allen_cahn(d):
    u, f = ridges(directions(d, 1, 3), np.tanh, lambda m: -2 * np.tanh(m) / np.cosh(m) ** 2)

    def equation(f):
        return isn.Residual(
            lambda x, w: w.laplacian + w.value - w.value**3 + f(x) - u(x) + u(x) ** 3
        )

    return dirichlet("allen-cahn", cube(0, d), u, f, 1e-3, equation)


def softplus(m):
    return np.logaddexp(0, m)


PARABOLA_AND_SINE = lambda m: m**2 + np.sin(m), lambda m: 2 - np.sin(m)  # noqa: E731
FORM = (normal(100, 100) + normal(100, 100).T) / 20
TARGETS = [
    dirichlet("H1", cube(0, 10), pairs, 0, 1e-5),
    dirichlet("H2", cube(0, 100), squared, -200),
    dirichlet("H3", ball(100), *chain(np.ones(99)), 1e-2),
    dirichlet(
        "H4", cube(0, 1000), *ridges(np.full((1000, 1), 1000**-0.5), *PARABOLA_AND_SINE), 1e-2
    ),
]
TUNING = [
    dirichlet("skew-ridge", cube(0, 1000), *ridges(directions(1000, 1), *PARABOLA_AND_SINE), 1e-2),
    dirichlet(
        "even-ridges", cube(0, 100), *ridges(directions(100, 2, 4), np.cos, lambda m: -np.cos(m))
    ),
    dirichlet("shuffled-pairs", cube(0, 100), lambda x: pairs(x[:, normal(100).argsort()]), 0),
    dirichlet(
        "quadratic-form", cube(-1, 100), lambda x: (x @ FORM * x).sum(axis=1), -2 * FORM.trace()
    ),
    dirichlet("lorentzian", cube(-1, 50), *lorentzian(50, 0.2)),
    dirichlet("three-axes", cube(0, 100), few, lambda x: 3 * few(x)),
    Case(
        "neumann",
        lambda: isn.Problem(
            cube(0, 50), isn.Elliptic(c=PI**2, f=lambda x: 2 * PI**2 * cosines(x)), isn.Neumann(0)
        ),
        cosines,
        1e-3,
        True,
    ),
    sine_gordon(100),
    catalogued("cosines", lambda: isn.catalog.poisson(12)),
    catalogued("semilinear", lambda: isn.catalog.semilinear(50)),
    catalogued("nonlinear", lambda: isn.catalog.nonlinear(50)),
    dirichlet("rosenbrock", cube(-1, 80), rosenbrock, rosenbrock_source),
    dirichlet("waves", cube(-1, 500), *waves(500)),
    dirichlet("crossed", cube(-1, 200), *crossed(200)),
    dirichlet("triples", cube(-1, 40), triples, 0),
    dirichlet(
        "gaussian",
        cube(-1, 15),
        *radial(15, *(lambda s, k=k: (-0.5) ** k * np.exp(-s / 2) for k in range(3))),
    ),
    dirichlet(
        "softplus-layer",
        cube(0, 60),
        *ridges(directions(60, 8, 5), softplus, lambda m: 0.25 / np.cosh(m / 2) ** 2),
    ),
    dirichlet("ball-chain", ball(400), *chain(normal(399))),
    dirichlet(
        "ball-ridge", ball(150), *ridges(directions(150, 1, 12), np.sin, lambda m: -np.sin(m))
    ),
    drifting(100),
    allen_cahn(300),
]
