import math

import numpy as np
import pytest
import tensorflow as tf
from scipy.interpolate import RegularGridInterpolator

import infsup_tf as isn
from infsup_tf import Ball, Box, Dirichlet, Elliptic, Neumann, Piecewise, Poisson, Polygon
from infsup_tf.geometry.cube_points import CubePoints
from tests.problems import SQUARE


def state(equation=None, boundary=None, domain=SQUARE):
    return isn.Problem(domain, equation or Poisson(1), boundary or Dirichlet(0))


def step(x):
    return np.where(x[:, 0] < 0.4, 1.0, 3.0)


# What the message must say: the statement that is refused.
REFUSED = {
    "matches no part.*x0-": lambda: state(
        boundary=[Dirichlet(1, on=lambda x: x[:, 0] > 2), Dirichlet(0)]
    ),
    "named 'left'.*'x0-', 'x0\\+'": lambda: state(boundary=[Dirichlet(1, on="left"), Dirichlet(0)]),
    "no condition: 'x1-'.*without `on`": lambda: state(boundary=Dirichlet(0, on=["x0-", "x0+"])),
    "no condition: 'x0-'": lambda: state(
        boundary=Dirichlet(0, on=lambda x: x[:, 1] + x[:, 0] > 0.5)
    ),
    "same part.*both lack": lambda: state(boundary=[Dirichlet(0), Neumann(0)]),
    "same part.*'x0-'": lambda: state(
        boundary=[Dirichlet(0, on="x0-"), Neumann(0, on=lambda x: x[:, 0] < 0.5), Neumann(0)]
    ),
    "must return booleans": lambda: state(
        boundary=[Dirichlet(1, on=lambda x: x[:, 0]), Dirichlet(0)]
    ),
    "`on` must be": lambda: Dirichlet(0, on=3),
    "alpha = 0 and beta = 0": lambda: state(boundary=isn.Robin(0, 0, 1)),
    r"`f` returned shape \(\d+, 2\)": lambda: state(Poisson(lambda x: x)),
    r"`f` returned shape \((\d+), \1\)": lambda: state(Poisson(lambda x: x[:, 0] * x[:, :1])),
    r"`g` of.*returned shape \((\d+), \1\)": lambda: state(
        boundary=Dirichlet(lambda x: x[:, 0] + x[:, :1])
    ),
    r"`a` returned shape": lambda: state(Elliptic(a=lambda x: 1 + x)),
    r"`b` has the wrong shape.*\[1, 2, 3\]": lambda: state(Elliptic(b=[1, 2, 3])),
    "`f` must be numeric": lambda: state(Poisson("sin(x)")),
    "`f` failed.*all the points at once": lambda: state(Poisson(lambda x: math.sin(x[0]))),
    r"`f` is NaN at the point \(0\.": lambda: state(Poisson(lambda x: np.sqrt(x[:, 0] - 0.5))),
    r"is infinite at the point \(0, ": lambda: state(boundary=Dirichlet(lambda x: 1 / x[:, 0])),
    r"`c` is complex at the point": lambda: state(Elliptic(c=lambda x: 1j * x[:, 0])),
    "is empty. Subtract": lambda: SQUARE - Ball([0.5, 0.5], 1),
    "is empty. Let": lambda: SQUARE & Box([1, 0], [2, 1]),
    "axis 1, lower=2 is not below upper=2": lambda: Box([0, 2], [1, 2]),
    "must be positive. Received: -1": lambda: Ball([0, 0], -1),
    "finite numbers": lambda: Box([0, 0], [1, np.inf]),
    "different dimensions cannot": lambda: SQUARE | Ball([0, 0, 0], 1),
    "`lower` and `upper` have different": lambda: Box([0, 0], [1]),
    "crosses itself: edge 0": lambda: Polygon([(0, 0), (1, 1), (1, 0), (0, 1)]),
    "crosses itself": lambda: Polygon([(0, 0), (1, 0), (2, 0)]),
    "`a` is negative.*received -": lambda: state(Elliptic(a=lambda x: x[:, 0] - 0.1)),
    r"`a` is indefinite.*\[\[1.0, 2.0\]": lambda: state(Elliptic(a=[[1, 2], [2, 1]])),
    "does not balance.*∫f = 1 and": lambda: state(boundary=Neumann(0)),
    "does not balance.*= 4": lambda: state(Elliptic(a=2, f=-4), isn.Flux(1.02)),
    "`a` jumps from [13] to [13].*Piecewise": lambda: state(Elliptic(a=step)),
    "`a` jumps.*Piecewise": lambda: state(
        Elliptic(a=lambda x: 1 + 9.0 * (((x - 0.3) ** 2).sum(1) < 4e-4))
    ),
    "`a` jumps": lambda: state(Elliptic(a=lambda x: step(x)[:, None, None] * np.diag([1, 2]))),
    "`a` jumps from": lambda: state(Elliptic(a=lambda x: np.exp(3 * x[:, 0]) * (1 + step(x) / 50))),
    "`q` jumps": lambda: state(isn.NonlinearDiffusion(lambda x, u: step(x) + u**2)),
    "`q` applies NumPy.*tf.exp": lambda: state(isn.NonlinearDiffusion(lambda x, u: np.exp(u))),
    "`fn` applies NumPy.*tf.exp": lambda: state(
        isn.Residual(lambda x, u: u.laplacian + np.sin(u.value))
    ),
    "`fn` returned shape": lambda: state(isn.Residual(lambda x, u: u.laplacian + x[:, :1])),
    "Flux needs": lambda: state(isn.Residual(lambda x, u: u.laplacian + u.value), isn.Flux(0)),
    "Piecewise needs": lambda: Piecewise([(1, 2)], otherwise=1),
    "lies outside the domain": lambda: state(Poisson(Piecewise([(Ball([5, 5], 1), 1)], 0))),
    "shape of dimension 1": lambda: state(Poisson(Piecewise([(Box([0], [1]), 1)], 0))),
    "`equation` must be": lambda: isn.Problem(SQUARE, lambda x: 0, Dirichlet(0)),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refused(message):
    with pytest.raises(isn.ProblemError, match=message):
        REFUSED[message]()


ACCEPTED = {
    "a steep smooth a": lambda: state(Elliptic(a=lambda x: 2 + np.tanh(1e4 * (x[:, 0] - 0.4)))),
    "a kink in a": lambda: state(Elliptic(a=lambda x: 1 + abs(x[:, 0] - 0.4))),
    "a zero at a corner": lambda: isn.catalog.semilinear(3),
    "a undefined outside": lambda: state(Elliptic(a=lambda x: 1 + np.sqrt(x[:, 0]) ** 3)),
    "a jump inside a hole": lambda: state(
        Elliptic(a=step), domain=SQUARE - Box([0.3, -1], [0.5, 2])
    ),
    "balanced flux": lambda: state(Elliptic(a=2, f=-8), Neumann(1)),
    "Neumann with c": lambda: state(Elliptic(c=1, f=1), Neumann(0)),
    "TensorFlow data": lambda: state(Poisson(lambda x: tf.sin(x[:, :1]))),
    "a scalar function": lambda: state(Poisson(lambda x: 2)),
    "predicates that meet at corners": lambda: state(
        boundary=[
            Dirichlet(0, on=lambda x: np.isclose(abs(x[:, 0] - 0.5), 0.5)),
            Neumann(0, on=lambda x: np.isclose(abs(x[:, 1] - 0.5), 0.5)),
        ]
    ),
}


@pytest.mark.parametrize("name", ACCEPTED)
def test_accepted_and_runs(name):
    solution = isn.solve(ACCEPTED[name](), max_steps=1, seed=0, verbose=0)
    assert np.isfinite(solution(solution.domain.sample_boundary(50, 0).points)).all()


def test_a_face_name_means_the_body_and_not_its_hole():
    plate = Box([0, 0], [3, 3]) - Box([1, 1], [2, 2], name="hole")
    problem = state(
        boundary=[Dirichlet(1, on="x0-"), Dirichlet(2, on="hole.x0-"), Dirichlet(0)], domain=plate
    )
    x, _, _, pieces = problem.surface.draw(200, CubePoints(2, 0))
    np.testing.assert_array_equal(
        problem.boundary_map.data(x, pieces).g, 1 * (x[:, 0] == 0) + 2 * (x[:, 0] == 1)
    )


@pytest.mark.parametrize(
    "build",
    [
        lambda: state(isn.Poisson(lambda x: np.prod(np.sin(np.pi * x)))),
        lambda: state(isn.Poisson(lambda x: np.sum(x**2))),
        lambda: state(isn.Poisson(lambda x: x[:, 0] / np.linalg.norm(x))),
        lambda: state(isn.Elliptic(a=lambda x: 1 + np.max(x))),
        lambda: state(isn.Elliptic(b=lambda x: 10 * x[0])),
        lambda: state(isn.NonlinearDiffusion(lambda x, u: 1 + x[0, 0] + u**2)),
        lambda: state(isn.Residual(lambda x, u: u.laplacian + x[0][0])),
        lambda: state(isn.Residual(lambda x, u: u.laplacian + u.gradient[0, 0])),
        lambda: state(boundary=isn.Dirichlet(lambda x: np.linalg.norm(x))),
        lambda: state(boundary=[isn.Dirichlet(1, on=lambda x: x[0, 0] < 0.5), isn.Dirichlet(0)]),
    ],
)
def test_data_written_for_one_point(build):
    with pytest.raises(isn.ProblemError, match="axis=1"):
        build()


def test_a_function_that_returns_one_constant_is_still_accepted():
    assert state(isn.Poisson(lambda x: 2.0)).equation.f(None) == 2


@pytest.mark.parametrize(
    ("source", "advice"),
    [
        (lambda x: undefined(x), "Define or import"),  # noqa: F821
        (lambda x, y: x * y, "must take one argument"),
        (RegularGridInterpolator([[0, 0.5]] * 2, np.ones((2, 2))), "must cover the whole domain"),
        (lambda x: math.sin(x[:, 0]), "np.sin for math.sin"),
        (lambda x: np.ma.masked_less(x[:, 0], 0.5), "masked values"),
    ],
)
def test_the_advice_fits_the_fault_in_the_data(source, advice):
    with pytest.raises(isn.ProblemError, match=advice) as caught:
        state(isn.Poisson(source))
    assert ("math.sin" in str(caught.value)) == ("math.sin" in advice)


def test_a_complex_residual():
    with pytest.raises(isn.ProblemError, match="real"):
        state(isn.Residual(lambda x, u: u.laplacian + 1j * x[:, 0]))


def test_a_stated_problem_cannot_be_changed():
    equation, conditions = isn.Poisson(1), [isn.Dirichlet(0)]
    problem = state(equation, conditions)
    for change in (
        lambda: setattr(problem, "boundary", [isn.Dirichlet(5)]),
        lambda: setattr(problem.equation, "f", 10),
        lambda: setattr(problem.boundary[0], "g", 5),
        lambda: setattr(problem.domain, "upper", np.array([2, 2])),
        lambda: problem.boundary.append(isn.Neumann(0)),
    ):
        with pytest.raises(isn.ProblemError, match="Build a new Problem"):
            change()
    equation.f, conditions[0].g = 10, 5  # the user's own objects stay free, for the next problem
    assert (problem.equation.f, problem.boundary[0].g) == (1, 0)


def test_slips_with_shapes():
    with pytest.warns(UserWarning, match="removes nothing"):
        SQUARE - isn.Ball([5, 5], 0.1)
    with pytest.raises(isn.ProblemError, match=r"a \| b"):
        SQUARE + isn.Ball([1, 1], 0.5)
    angles = np.linspace(0, 2 * np.pi, 13)
    assert isn.Polygon(np.c_[np.cos(angles), np.sin(angles)]).volume == pytest.approx(3)
