"""Conditions that read u or the normal, joined and free ends, and point sources."""

import numpy as np
import pytest
import tensorflow as tf

import infsup_tf as isn
from benchmarks.reports import cases, tuning
from tests.problems import SQUARE, assert_survives, error_of, error_of_model, quiet_solve, some_slow

CASES = {case.name: case for case in cases.TARGETS + tuning.TUNING}
LINE, D = isn.Box([0], [1]), isn.Dirichlet


def assert_meets(case, target=None):
    target, spread = target or case.target, case.spread()
    solution = quiet_solve(case.state(), tol=target * spread, guess=case.guess)
    error = case.error(solution)
    assert solution.status == "converged" and error < target
    assert error < 5 * solution.error_estimate / spread + 1e-12
    return solution


@pytest.mark.parametrize(
    "name", some_slow(["U1", "U3", "U4", "U5", "U6", "U7", "U10", "screened point"], "U3", "U7")
)
def test_reported_problem(name):
    assert_meets(CASES[name])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["U1", "U2", "U5", "U10"])
def test_the_keras_model_solves_them(name):
    assert error_of_model(CASES[name].state(), CASES[name].truth, 1500) < 2e-2


def test_radiation_alone_holds_u():
    """All of the source leaves by radiation, which fixes the ends' temperature."""
    glow = isn.Flux(lambda x, u: -5e-8 * (u**4 - 300**4))
    solution = quiet_solve(isn.Problem(LINE, isn.Elliptic(a=40, f=6e4), glow), tol=1e-9)
    end = (3e4 / 5e-8 + 300**4) ** 0.25
    np.testing.assert_allclose(solution([0, 0.5]), [end, end + 6e4 / 320], rtol=1e-8)
    assert solution.flux(on="x0+") == pytest.approx(-3e4)


@pytest.mark.parametrize("exp", [np.exp, tf.exp])
@pytest.mark.parametrize("kind", ["g", "alpha", "beta"])
def test_any_datum_may_apply_numpy_to_u(kind, exp):
    """u = s·x, where s + exp(s) = 3, in three spellings."""
    condition = {
        "g": isn.Neumann(lambda x, u: 3 - exp(u)),
        "alpha": isn.Robin(lambda x, u: exp(u) / u, 1, 3),
        "beta": isn.Robin(0, lambda x, u: 1 + exp(u) / u, 3),
    }[kind]
    problem = isn.Problem(
        isn.Box([0.5], [1]), isn.Poisson(0), [D(0.396029984215, on="x0-"), condition]
    )
    assert quiet_solve(problem, tol=1e-8)([1]) == pytest.approx(0.79205996843, rel=1e-7)


@pytest.mark.parametrize("half", [0.2, 1e-3])
@pytest.mark.parametrize("a", [1, isn.Grid([1], [0], [1], "cells")], ids=["dense", "local"])
def test_no_step_jumps_over_a_pole_of_the_kinetics(half, a):
    """The wall's value w solves 1 - w = 3w/(half + w), whose other root is below -2."""
    uptake = isn.Flux(lambda x, u: -3 * u / (half + u))
    solution = quiet_solve(isn.Problem(LINE, isn.Elliptic(a=a), [D(1, on="x0-"), uptake]))
    assert solution([1]) == pytest.approx(np.roots([1, 2 + half, -half]).max(), abs=1e-6)


def test_only_arguments_without_a_default_are_filled():
    problem = isn.Problem(
        LINE, isn.Poisson(0), D(lambda x, u=2.0, normal=3.0: u * normal * x[:, 0])
    )
    assert problem.is_linear and quiet_solve(problem)([0.5]) == pytest.approx(3)


def test_the_normal_points_out_of_a_hole_and_reaches_piecewise_data():
    def slope(x, *, normal):
        return normal[:, 0]

    given = isn.Piecewise([(isn.Box([0, 0], [1, 0.5]), slope)], otherwise=slope)
    plate = SQUARE - isn.Ball([0.5, 0.5], 0.2)
    problem = isn.Problem(plate, isn.Poisson(0), [D(0, on="x0-"), isn.Neumann(given)])
    assert error_of(quiet_solve(problem, tol=1e-5), lambda x: x[:, 0]) < 1e-4


def test_periodic_ends_join_different_materials():
    """Against the flux, integrated by a fine sum."""
    a = isn.Piecewise([(isn.Box([0], [0.5]), 1.0)], otherwise=4.0)
    problem = isn.Problem(
        LINE, isn.Elliptic(a=a, f=lambda x: np.cos(2 * np.pi * x[:, 0])), isn.Periodic(0)
    )
    with pytest.warns(UserWarning, match="up to a constant"):
        solution = quiet_solve(problem, tol=1e-7)
    x = np.linspace(0, 1, 200_001)
    flux, a = np.sin(2 * np.pi * x) / (2 * np.pi), np.where(x < 0.5, 1, 4)
    u = np.cumsum((np.average(flux, weights=1 / a) - flux) / a) / len(x)
    np.testing.assert_allclose(solution(x[::999]), (u - u.mean())[::999], atol=1e-4 * np.ptp(u))


def test_periodic_square(tmp_path):
    solution = assert_meets(CASES["U2"], 1e-5)
    assert abs(solution.flux(on="x0-") + solution.flux(on="x0+")) < 1e-5
    assert_survives(solution, tmp_path)


@pytest.mark.parametrize("dim", [1, 2, 3, 5])
def test_a_point_source_gives_its_strength_to_the_boundary(dim, tmp_path):
    a = np.diag(np.arange(1.0, dim + 1)) + 0.3 if dim in (2, 3) else 2.0
    source = isn.PointSource([0.1] * dim, 3.0)
    problem = isn.Problem(isn.Ball([0] * dim, 1), isn.Elliptic(a=a), D(0), sources=[source])
    solution = quiet_solve(problem, tol=2e-2, max_steps=24)
    x, normals, weights = problem.domain.sample_boundary(2**13, seed=0)
    assert weights @ (np.dot(solution.gradient(x), a) * normals).sum(1) == pytest.approx(
        -3, rel=2e-2
    )
    assert abs(solution(x)).max() < 0.1 * solution([0.4] + [0.1] * (dim - 1))
    if dim == 3:
        assert_survives(solution, tmp_path)


def test_a_source_and_a_sink_must_balance():
    wells = [isn.PointSource([0.2, 0.3], 1), isn.PointSource([0.8, 0.7], -1)]
    assert isn.Problem(SQUARE, isn.Poisson(0), isn.Flux(0), sources=wells).has_free_constant
    with pytest.raises(isn.ProblemError, match="does not balance"):
        isn.Problem(SQUARE, isn.Poisson(0), isn.Flux(0), sources=wells[:1])


def test_files_tell_such_problems_apart(tmp_path):
    def stated(power=4, strength=1):
        conditions = [D(1, on="x0-"), isn.Flux(lambda x, u: -(u**power))]
        return isn.Problem(
            LINE, isn.Poisson(0), conditions, sources=[isn.PointSource([0.5], strength)]
        )

    quiet_solve(stated(), tol=1e-2).save(tmp_path / "u.isn")
    isn.load(tmp_path / "u.isn", stated())
    for other in (stated(power=3), stated(strength=2)):
        with pytest.raises(isn.ProblemError, match="another problem"):
            isn.load(tmp_path / "u.isn", other)


def stating(*conditions, domain=SQUARE, equation=None, **keywords):
    return lambda: isn.Problem(domain, equation or isn.Poisson(0), list(conditions), **keywords)


@pytest.mark.parametrize(
    "state, words",
    [
        (lambda: isn.Periodic("x"), "must be an axis"),
        (lambda: isn.Periodic([0, 0]), "distinct"),
        (stating(isn.Periodic(2), D(0)), "axis 2"),
        (stating(isn.Periodic(0), D(0), domain=isn.Ball([0, 0], 1)), "flat face"),
        (stating(isn.Periodic(0), D(0), domain=SQUARE - isn.Ball([0, 0.5], 0.2)), "same shape"),
        (stating(isn.Periodic(0), D(0, on="x0-"), D(1)), "Two conditions"),
        (stating(D(lambda x, temperature: temperature)), "only `u` and `normal`"),
        (stating(D(0), equation=isn.Poisson(lambda x, u: u)), "Only a condition's data"),
        (stating(D(lambda x, normal: normal[0])), "shape|one point"),
        (
            stating(D(0, on="x0-"), isn.Flux(lambda x, u: np.log(u - 5))),
            "NaN or infinite.*for u = ",
        ),
        (stating(D(0, on="x0-"), isn.Flux(lambda x, u: np.sum(u) + 0 * u)), "one point"),
        (stating(D(0), sources=[([0.5, 0.5], 1)]), "list of PointSource"),
        (stating(D(0), sources=[isn.PointSource([0.5], 1)]), "2 coordinates"),
        (stating(D(0), sources=[isn.PointSource([0, 0.5], 1)]), "on its boundary"),
        (lambda: isn.PointSource([0, 0], np.nan), "finite number"),
        (
            stating(
                D(0),
                equation=isn.NonlinearDiffusion(lambda x, u: 1 + u**2),
                sources=[isn.PointSource([0.5, 0.5], 1)],
            ),
            "not supported with NonlinearDiffusion",
        ),
    ],
)
def test_refusals(state, words):
    with pytest.raises(isn.ProblemError, match=words):
        state()


@pytest.mark.parametrize(
    "condition",
    [isn.Periodic(1), isn.Free("x1+"), isn.Flux(lambda x, u: -(u**3), on="x1+")],
    ids=repr,
)
def test_walks_refuse_what_they_would_take_for_a_mirror(condition):
    solution = quiet_solve(stating(condition, D(1), equation=isn.Poisson(1))(), max_steps=1)
    with pytest.raises(isn.ProblemError, match="does not cover"):
        solution.verify([0.5, 0.5])
