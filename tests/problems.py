"""Problems and measures that several test files use."""

import warnings

import numpy as np
import pytest
import tensorflow as tf

import infsup_tf as isn

SQUARE = isn.Box([0, 0], [1, 1])


def everything():
    plate = isn.Box([10, 0], [14, 2]) - isn.Ball([11, 1], 0.3, name="hole")
    a = isn.Piecewise([(isn.Polygon([(12.5, 0.5), (13.5, 0.5), (13, 1.5)]), 8.0)], otherwise=2.0)
    boundary = [isn.Dirichlet(310, on="hole"), isn.Dirichlet(300, on="x0+"), isn.Neumann(0)]
    return isn.Problem(plate, isn.Elliptic(a=a, f=lambda x: np.cos(x[:, 1])), boundary)


def parabola(dim=1):
    def exact(x):
        return np.exp(x[:, 0]) + (x**2).sum(axis=1)

    equation = isn.Poisson(lambda x: -np.exp(x[:, 0]) - 2 * dim)
    return isn.Problem(isn.Box([0] * dim, [1] * dim), equation, isn.Dirichlet(exact), exact)


def error_of(solution, exact, points=4000):
    """Relative to u minus its mean."""
    x = solution.domain.sample_interior(points, seed=99, sampling="random")
    return np.sqrt(np.mean((solution(x) - exact(x)) ** 2)) / exact(x).std()


def quiet_solve(problem, **options):
    return isn.solve(problem, **({"seed": 0, "verbose": 0} | options))


def cut_ball(source=1):
    """Format 2 was written by a release that lost the flat face."""
    domain = isn.Box([-0.5] + [-2] * 9, [2] * 10) & isn.Ball([0] * 10, 1)
    return isn.Problem(domain, isn.Poisson(source), isn.Dirichlet(lambda x: x[:, 1]))


def pierced_cylinder():
    """In 5-D, where the products need every kind of factor."""
    domain = isn.Ball([0] * 3, 1) * isn.Box([0, 0], [1, 2]) - isn.Ball([0, 0, 0, 0.5, 1], 0.3)
    equation = isn.Elliptic(b=lambda x: 4 * x[:, ::-1], f=lambda x: np.exp(x[:, 0]))
    return isn.Problem(domain, equation, isn.Dirichlet(lambda x: x.max(axis=1)))


def notched_cube():
    domain = isn.Box([-1] * 3, [1] * 3) - isn.Box([0] * 3, [1] * 3)
    return isn.Problem(domain, isn.Poisson(1), isn.Dirichlet(0))


def enveloped():
    """In 24-D. Its files of format 2 have envelopes, profiles, and shared and separate weights."""

    def exact(x):
        return np.sin(5 * x[:, 0] + 3 * x[:, 1]) + (1 - (x**2).sum(axis=1)) * x[:, 2]

    def source(x):
        return 34 * np.sin(5 * x[:, 0] + 3 * x[:, 1]) + 52 * x[:, 2]

    return isn.Problem(isn.Ball([0] * 24, 1), isn.Poisson(source), isn.Dirichlet(exact), exact)


def wells_in_a_rock():
    a = isn.Grid([1, 5, 2], [0], [3], "cells")
    return isn.Problem(
        isn.Box([0], [3]),
        isn.Elliptic(a=a, c=9),
        isn.Dirichlet(0),
        sources=[isn.PointSource([1.3], 2)],
    )


def stepped_source():
    source = isn.Grid([1, 5, 2], [0], [3], "cells")
    return isn.Problem(isn.Box([0], [3]), isn.Elliptic(c=4000, f=source), isn.Dirichlet(0))


def radiating_shapes():
    """In 5-D: a mesh times an implicit disc, less a spline's cylinder, around a point source."""
    tetrahedron = isn.Mesh((np.eye(4, 3) * 3, [(0, 1, 2), (0, 1, 3), (0, 2, 3), (1, 2, 3)]))
    disc = isn.Implicit(lambda x: (x**2).sum(axis=1) - 1, [-9, -9], [9, 9])
    notch = isn.Polygon([(0.5, 0), (1.5, -0.5), (1.5, 0.5)], smooth=True)
    source, glow = isn.PointSource([0.6, 0.6, 0.6, -0.2, 0], 1), isn.Flux(lambda x, u: 1 - u**4)
    return isn.Problem(tetrahedron * (disc - notch), isn.Poisson(0), glow, sources=[source])


def implicit_ball():
    ball = isn.Implicit(lambda x: (x**2).sum(axis=1) - 1, [-1] * 3, [1] * 3)
    return isn.Problem(ball, isn.Poisson(6), isn.Dirichlet(0))


def error_of_model(problem, exact, steps, **options):
    model = isn.InfSupNet(problem, seed=0, **options)
    model.compile(steps_per_execution=50)
    model.fit(steps_per_epoch=steps, verbose=0)
    return error_of(model.solution(), exact)


def assert_survives(solution, tmp_path, tolerance=1e-9):
    """Saved and exported, it gives the same values and slopes without the problem."""
    x = solution.domain.sample_interior(200, seed=5)
    solution.save(tmp_path / "u.isn")
    solution.export(tmp_path / "u")
    loaded, served = isn.load(tmp_path / "u.isn"), tf.saved_model.load(tmp_path / "u").signatures
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        values = loaded(x), served["serving_default"](x=tf.constant(x))["u"]
    slopes = loaded.gradient(x), served["gradient"](x=tf.constant(x))["gradient"]
    for found, true in ((values, solution(x)), (slopes, solution.gradient(x))):
        np.testing.assert_allclose(found, [true] * 2, atol=tolerance * abs(true).max())
    assert isn.load(tmp_path / "u.isn", solution.problem).problem is solution.problem


def some_slow(values, *slow):
    """Parameters of a test, of which these are left to `make test-slow`."""
    marks = {value: [pytest.mark.slow] for value in slow}
    return [
        pytest.param(value, marks=marks.get(getattr(value, "name", value), [])) for value in values
    ]
