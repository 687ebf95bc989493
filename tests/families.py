"""Small problems with time, parameters or the whole space, each with its solution as `exact`."""

import numpy as np

import infsup_tf as isn
from benchmarks.families.cases import ROD, SQUARE, ZERO, cooling_rod, drawn

PI, K = np.pi, isn.Parameter("k", 0.5, 2)


def mode(x):
    return np.sin(PI * x).prod(axis=1)


def decaying():
    """With time and a parameter."""
    return isn.Problem(
        ROD,
        isn.Elliptic(a=K),
        ZERO,
        lambda x, t, k: mode(x) * np.exp(-k * PI**2 * t),
        time=(0, 0.1),
        initial=mode,
        parameters=[K],
    )


def quenched(dim=1):
    def exact(x, t):
        return np.prod([cooling_rod(column, t + 1e-30) for column in x.T], axis=0)

    return isn.Problem([ROD, SQUARE][dim - 1], isn.Poisson(), ZERO, exact, time=(0, 0.2), initial=1)


def screened():
    def exact(x, k, wall):
        return wall * np.cosh(k * x[:, 0]) / np.cosh(k)

    wall = isn.Parameter("wall", 1, 100, log=True)
    boundary = [isn.Dirichlet(wall, "x0+"), isn.Neumann(0)]
    return isn.Problem(
        ROD, isn.Elliptic(c=lambda x, k: k**2), boundary, exact, parameters=[K, wall]
    )


def spreading(dim=3):
    def exact(x, t):
        return np.exp(-(x**2).sum(axis=1) / (4 + 4 * t)) / (1 + t) ** (dim / 2)

    space = isn.Space(np.zeros(dim), 1)
    return isn.Problem(
        space, isn.Poisson(), exact=exact, time=(0, 1), initial=lambda x: exact(x, 0)
    )


def best_of_three():
    start = {"time": (0, 1), "terminal": lambda x: np.maximum(x.max(axis=1), 0.1)}
    return isn.Problem(isn.Space([0] * 3, 0.5), isn.Elliptic(a=K), parameters=[K], **start)


def double_well():
    equation = isn.Elliptic(b=lambda x: x - x**3, c=lambda x: 1 - 3 * x[:, 0] ** 2)
    return isn.Problem(isn.Space([0], 1), equation, isn.Integral(1))


def steepening():
    equation = isn.Residual(lambda x, u: u.dt + u.value * u.gradient[:, 0] - 0.05 * u.laplacian)
    return isn.Problem(ROD, equation, ZERO, time=(0, 1), initial=mode)


def swinging():
    return isn.Problem(ROD, isn.Poisson(), ZERO, time=(0, 9), initial=mode, initial_rate=0)


# Between them, their files hold every kind of term and of input feature.
STORED = {
    state.__name__: state
    for state in (
        decaying,
        screened,
        quenched,
        spreading,
        best_of_three,
        double_well,
        steepening,
        swinging,
    )
}


def error_of(solution, problem=None):
    problem = problem or solution.problem
    x, given = drawn(problem, 8000, np.random.default_rng(5))
    roots = 1.0
    if problem.evolution:  # evenly drawn times would miss the layers of the first moments
        time, draws = problem.variables[0], np.linspace(0, 1, len(x) + 1)[1:]
        given["t"], roots = time.start + (time.stop - time.start) * draws**3, draws
    truth = problem.exact(x, **given)
    return np.linalg.norm(roots * (solution(x, **given) - truth)) / np.linalg.norm(roots * truth)


def call_on_the_best():
    """In format 3 its Keras model had fixed neurons for the maximum and for the strike."""
    start = {"time": (0, 1), "terminal": lambda x: np.maximum(x.max(axis=1) - 0.1, 0)}
    return isn.Problem(isn.Space([0] * 3, 0.5), isn.Elliptic(a=0.1), **start)


def tent_on_an_l():
    """In format 3 its Keras model had fixed neurons for the kink and for the corner."""
    domain = isn.Box([-1, -1], [1, 1]) - isn.Box([0, 0], [1, 1])
    start = {"time": (0, 0.1), "initial": lambda x: np.maximum(-x[:, 0] - x[:, 1] - 0.5, 0)}
    return isn.Problem(domain, isn.Poisson(1), isn.Dirichlet(0), **start)


def _in_space(dim, equation, initial, **more):
    return isn.Problem(isn.Space([0] * dim, 0.5), equation, time=(0, 1), initial=initial, **more)


def _radius_squared(x):
    return (x**2).sum(axis=1)


# The data of each made format 3 choose its fixed neurons in another way.
WITH_FIXED_NEURONS = {
    "call_on_the_best": call_on_the_best,
    "tent_on_an_l": tent_on_an_l,
    "ridge_source": lambda: _in_space(
        2, isn.Elliptic(a=[[1, 0.5], [0.5, 1]], f=lambda x: np.tanh(x[:, 0] + 2 * x[:, 1])), 0
    ),
    "largest_entry": lambda: _in_space(2, isn.Poisson(), lambda x: x.max(axis=1)),
    "middle_entry": lambda: _in_space(3, isn.Poisson(), lambda x: np.median(x, axis=1)),
    "carried": lambda: _in_space(
        2,
        isn.Residual(lambda x, u: u.dt + u.gradient[:, 0]),
        lambda x: np.exp(-_radius_squared(x)),
    ),
    "half_disc": lambda: isn.Problem(
        isn.Ball([0, 0], 1, name="rim") & isn.Box([-2, 0], [2, 2]),
        isn.Poisson(),
        [isn.Dirichlet(0, on="rim"), isn.Free()],
        time=(0, 0.1),
        initial=lambda x: abs(x[:, 1] - 0.5 - 0.2 * np.sin(5 * x[:, 0])),
    ),
}
