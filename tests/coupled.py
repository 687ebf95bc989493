"""Small systems, fits and eigenproblems, with their answers."""

import numpy as np

import infsup_tf as isn

PI, LINE, ZERO = np.pi, isn.Box([0], [1]), isn.Dirichlet(0)
X = np.linspace(0.03, 0.97, 21)[:, None]


def beam(load=2e4, boundary=None, **more):
    """A deflection in metres beside a moment in newton metres, on two supports."""

    def residuals(x, w, m):
        return [3e7 * w.laplacian + m.value, m.laplacian + (load(x) if callable(load) else load)]

    boundary = boundary or isn.Dirichlet(0, field=["w", "m"])
    return isn.Problem(LINE, isn.System(residuals, ["w", "m"]), boundary, **more)


def bent(x):
    return 2e4 * np.c_[(x - 2 * x**3 + x**4) / 24 / 3e7, x * (1 - x) / 2]


def exchange(rate=None, **more):
    """u turns into v at the rate k."""

    def residuals(x, u, v, k):
        return [u.dt - 0.1 * u.laplacian + k * u.value, v.dt - 0.1 * v.laplacian - k * u.value]

    return isn.Problem(
        LINE,
        isn.System(residuals, ["u", "v"]),
        isn.Dirichlet(0, field=["u", "v"]),
        time=(0, 1),
        initial={"u": lambda x: np.sin(PI * x[:, 0]), "v": 0},
        parameters=[rate or isn.Parameter("k", 0.5, 2)],
        **more,
    )


def exchanged(x, t, k):
    both = np.sin(PI * x[:, 0]) * np.exp(-0.1 * PI**2 * t)
    return np.c_[both * np.exp(-k * t), both * (1 - np.exp(-k * t))]


def noisy(values, sigma, x=X, **where):
    noise = sigma * np.random.default_rng(0).normal(size=len(x))
    return isn.Measurements(x, values + noise, sigma, **where)


def finned(x, c, g):
    return g * np.sinh(c**0.5 * (1 - x[:, 0])) / np.sinh(c**0.5)


def fin(measurements=None):
    """Its cooling is 9 and its base is at 2."""
    c, g = isn.Unknown("c", 3), isn.Unknown("g", 1)
    return isn.Problem(
        LINE,
        isn.Elliptic(c=c),
        [isn.Dirichlet(g, on="x0-"), ZERO],
        parameters=[c, g],
        measurements=measurements or noisy(finned(X, 9, 2), 0.01),
    )


def string():
    return isn.Problem(LINE, isn.Poisson(), ZERO)


def stiffening():
    """In 4-D, with a cube's walls and a potential."""
    return isn.Problem(isn.Box([0] * 4, [1] * 4), isn.Elliptic(c=lambda x: 9 * x[:, 0]), ZERO)


def kinked_beam():
    """Local units solve it."""
    return beam(lambda x: 2e4 * abs(x[:, 0] - 0.37))


# By the names of their fixtures.
STORED = {
    "beam": kinked_beam,
    "exchange": exchange,
    "fin": fin,
    "string": string,
    "stiffening": stiffening,
}


def burning():
    """Format 3 solved it in splines over space and time."""
    equation = isn.Residual(lambda x, u: u.dt - 1e-3 * u.laplacian - 8 * u.value * (1 - u.value))
    start = {"time": (0, 1), "initial": lambda x: np.exp(-400 * x[:, 0] ** 2)}
    return isn.Problem(isn.Box([0], [1]), equation, isn.Neumann(0), **start)
