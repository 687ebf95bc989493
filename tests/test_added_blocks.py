"""Residual blocks that a contributor adds, beyond the one in docs/contributing.md."""

import numpy as np
import pytest

import infsup_tf as isn
from infsup_tf import solving
from infsup_tf.residuals import collocation
from infsup_tf.residuals.block import ResidualBlock
from infsup_tf.residuals.places import Region
from infsup_tf.solvers.default import SplinesAlone
from tests.problems import quiet_solve

LINE, X = isn.Box([0], [1]), np.linspace(0.05, 0.95, 7)[:, None]


class Pinned(ResidualBlock):
    """u(0.5) = 3."""

    name, region = "pinned", Region.POINTS

    def points(self):
        return np.array([[0.5]])

    def rows_at(self, places):
        ones = np.ones(len(places.z))
        return self.rows(places.z, np.zeros(len(ones), int), ones[:, None, None], 3 * ones, ones)


class HeatCapacity(ResidualBlock):
    """u + ∂u/∂n + u_t = 2 + 2t + u_t of the solution (1 + t)·x, at the right end."""

    name, region, order, times = "capacity", Region.BOUNDARY, "gradient", 1

    def holds(self, places):
        return places.normals[:, 0] > 0

    def rows_at(self, places):
        ones = np.ones(len(places.z))
        coefficients = np.ones((len(ones), self.request().count, 1))
        target = (2 + self.times + 2 * self.parts(places.z)[1].get("t", 0)) * ones
        return self.rows(places.z, np.zeros(len(ones), int), coefficients, target, ones)


@pytest.fixture(autouse=True)
def splines_as_a_method(monkeypatch):
    monkeypatch.setitem(solving.SOLVERS, "splines", SplinesAlone)


@pytest.mark.parametrize("method", ["newton", "splines"])
@pytest.mark.parametrize("parameters", [[], [isn.Parameter("k", 1, 2)]], ids=["one", "family"])
def test_a_block_that_sees_a_constant_fixes_it(method, parameters, monkeypatch):
    def wave(x):
        return np.cos(np.pi * x[:, 0])

    monkeypatch.setattr(collocation, "BLOCKS", [Pinned])
    equation = isn.Elliptic(a=parameters[0] if parameters else 1, f=wave)
    problem = isn.Problem(LINE, equation, isn.Neumann(0), parameters=parameters)
    solution = isn.solve(problem, method=method, tol=1e-5, seed=0, verbose=0)
    found = solution(X, **{own.name: 1 for own in parameters})
    np.testing.assert_allclose(found, 3 + wave(X) / np.pi**2, rtol=1e-4)


@pytest.mark.parametrize("method", ["newton", "splines"])
@pytest.mark.parametrize("has_time", [False, True])
def test_a_block_that_reads_the_rate_serves_a_steady_problem_too(method, has_time, monkeypatch):
    monkeypatch.setattr(collocation, "BLOCKS", [HeatCapacity])
    time = {"time": (0, 1), "initial": lambda x: x[:, 0]} if has_time else {}
    ends = [isn.Free("x0+"), isn.Dirichlet(0)]
    problem = isn.Problem(LINE, isn.Poisson(lambda x: has_time * x[:, 0]), ends, **time)
    solution = quiet_solve(problem, method=method, tol=1e-5)
    found = solution(X, t=1) / 2 if has_time else solution(X)
    np.testing.assert_allclose(found, X[:, 0], rtol=1e-4)
