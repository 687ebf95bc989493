import math
import tracemalloc

import numpy as np
import pytest
import tensorflow as tf

import infsup_tf as isn
from benchmarks.cases import cube, squared
from benchmarks.high_dimensions import (
    TARGETS,
    TUNING,
    ball,
    chain,
    crossed,
    directions,
    ridges,
)
from benchmarks.real.recipes import exit_time
from benchmarks.real.series import separable
from infsup_tf.geometry.shapes import LARGEST_DIMENSION
from infsup_tf.io.fingerprint import fingerprint
from infsup_tf.residuals.formulation import users_scale
from infsup_tf.residuals.interior import Interior
from infsup_tf.residuals.setting import Setting
from infsup_tf.results.history import Record
from tests.problems import error_of, quiet_solve

QUICK = ["even-ridges", "shuffled-pairs", "neumann", "nonlinear"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    TARGETS + [case for case in TUNING if case.name in QUICK],
    ids=lambda case: case.name,
)
def test_case_meets_its_target_and_knows_it(case):
    solution = quiet_solve(case.state(), tol=case.target * case.spread(), max_steps=200)
    error = case.plain_error(solution)
    assert solution.status == "converged" and error / case.spread() < case.target
    assert error < 1e-11 or 1 / 5 < solution.error_estimate / error < 5


def test_the_estimate_sees_an_error_that_lies_in_rare_points():
    """U lacks an exponential. A few points in 10,000, towards one corner, hold half of it."""
    dim, rate = 50, 0.47

    def problem(height):
        def rise(x):
            return height * np.exp(rate * x.sum(axis=1))

        equation = isn.Poisson(lambda x: -dim * (2 + rate**2 * rise(x)))
        return isn.Problem(cube(-1, dim), equation, isn.Dirichlet(lambda x: squared(x) + rise(x)))

    whole, u = problem(1e-4), quiet_solve(problem(0))._u
    solution = isn.Solution(whole.domain, u, u, Record("", "", {}), whole, fingerprint(whole))
    norm = ((dim / 3) ** 2 + 4 * dim / 45) ** 0.5
    error = 1e-4 * (math.sinh(2 * rate) / (2 * rate)) ** (dim / 2) / norm
    assert 1 / 4 < solution.error_estimate / error < 4


@pytest.mark.slow
def test_two_held_faces_among_a_thousand_are_not_overlooked():
    """A straight line meets the conditions, and leaves a residual that is tiny beside d·π²."""
    problem = isn.catalog.nonlinear(500)
    solution = quiet_solve(problem, tol=1e-2, max_steps=5)
    error = error_of(solution, problem.exact) * 0.45  # u's spread is 0.45 of its size
    assert 1 / 3 < solution.error_estimate / error < 3


@pytest.mark.slow
def test_a_function_of_two_directions_that_is_no_sum_of_ridges():
    u, f = crossed(24)
    solution = quiet_solve(isn.Problem(cube(-1, 24), isn.Poisson(f), isn.Dirichlet(u)), tol=5e-3)
    # Most of the error lies where one point in 10,000 does, so a small sample cannot measure it.
    assert solution.status == "converged" and error_of(solution, u, 2_000_000) < 5e-3


@pytest.mark.slow
def test_a_constant_solution_and_an_equation_that_is_nan_in_places():
    constant = quiet_solve(isn.Problem(ball(500), isn.Poisson(), isn.Dirichlet(300)))
    assert constant.status == "converged" and constant(np.zeros(500)) == pytest.approx(300)
    equation = isn.Residual(lambda x, u: u.laplacian + tf.sqrt(u.value + 2.9))
    problem = isn.Problem(cube(-1, 30), equation, isn.Dirichlet(lambda x: x[:, :4].sum(axis=1)))
    with pytest.warns(UserWarning, match="produced NaN"):
        solution = quiet_solve(problem, max_steps=24)
    assert solution.status != "converged" and np.isfinite(solution(np.zeros(30))).all()


@pytest.mark.slow
def test_layers_of_two_materials():
    a = isn.Piecewise([(isn.Box([0] * 30, [0.5] + [1] * 29), 1)], otherwise=4)
    boundary = [isn.Dirichlet(0, on="x0-"), isn.Dirichlet(1, on="x0+"), isn.Neumann(0)]
    solution = quiet_solve(
        isn.Problem(cube(0, 30), isn.Elliptic(a), boundary), tol=1e-4, max_steps=60
    )
    assert error_of(solution, lambda x: np.minimum(1.6 * x[:, 0], 0.6 + 0.4 * x[:, 0])) < 1e-3


def test_boundary_layers_that_are_not_yet_resolved_are_not_called_converged():
    recipe = exit_time(50)
    solution = quiet_solve(recipe.problem(), max_steps=1)
    x = np.vstack([np.zeros(50), solution.domain.sample_interior(2000, 0, sampling="random")])
    (centre, *u), (deep, *wrong) = separable(recipe, x), solution(x) - separable(recipe, x)
    error = max(np.linalg.norm(wrong) / np.linalg.norm(u), abs(deep / centre) / 3)
    assert solution.status == "step_limit" and 1 / 3 < solution.error_estimate / error < 3


@pytest.mark.slow
def test_small_batches_with_momentum_reach_the_same_solution(monkeypatch):
    for module in ("solver", "sizing", "candidate", "growth.growth"):
        monkeypatch.setattr(f"infsup_tf.solvers.newton.{module}.MOST_DENSE_PARAMETERS", 100)
    monkeypatch.setattr("infsup_tf.solvers.newton.sizing.BATCH", 512)
    form = np.random.default_rng(0).normal(size=(40, 40))

    def exact(x):
        return (x @ form * x).sum(axis=1)

    problem = isn.Problem(cube(-1, 40), isn.Poisson(-2 * form.trace()), isn.Dirichlet(exact))
    solution = quiet_solve(problem, tol=1e-4, max_steps=150)
    assert len(solution._u.parameters) > 512 and error_of(solution, exact) < 1e-4


@pytest.mark.slow
def test_saving_resuming_and_export_in_a_thousand_dimensions(tmp_path):
    u, f = chain(np.ones(999))
    problem = isn.Problem(ball(1000), isn.Poisson(f), isn.Dirichlet(0))
    solution = quiet_solve(problem, tol=5e-3, checkpoint=tmp_path / "run")
    x = problem.domain.sample_interior(50, 0)
    np.testing.assert_allclose(solution(x), u(x), rtol=1e-2)
    resumed = quiet_solve(problem, tol=5e-3, checkpoint=tmp_path / "run")
    assert resumed.history["step"] == solution.history["step"]
    resumed.save(tmp_path / "u.isn")
    loaded = isn.load(tmp_path / "u.isn", problem)
    np.testing.assert_array_equal(loaded(x), solution(x))
    loaded.export(tmp_path / "export")
    served = tf.saved_model.load(str(tmp_path / "export")).signatures
    np.testing.assert_allclose(served["serving_default"](x=tf.constant(x))["u"], solution(x))
    np.testing.assert_allclose(
        served["gradient"](x=tf.constant(x))["gradient"], solution.gradient(x)
    )
    assert math.isfinite(loaded.report().v_norm)  # the volume, 1e-886, is not


@pytest.mark.parametrize("dim", [1000, LARGEST_DIMENSION])
def test_geometry_stays_finite(dim):
    log_ball = dim / 2 * math.log(math.pi) - math.lgamma(dim / 2 + 1)
    shell = ball(dim) - isn.Ball([0] * dim, 0.5 ** (1 / dim))
    assert shell.log_volume == pytest.approx(log_ball - math.log(2), abs=1e-8)
    assert isn.Box([0] * dim, [10] * dim).log_volume == pytest.approx(dim * math.log(10))
    volume_inside = squared(shell.sample_interior(2000, 0)) ** (dim / 2)
    assert volume_inside.min() > 0.5 and volume_inside.mean() == pytest.approx(0.75, abs=0.02)


def test_what_is_too_large_is_refused_at_once():
    with pytest.raises(isn.ProblemError, match=f"at most {LARGEST_DIMENSION} dimensions"):
        ball(LARGEST_DIMENSION + 1)
    with pytest.raises(ValueError, match="1e-886.*normalize=True"):
        isn.InfSupNet(isn.Problem(ball(1000), isn.Poisson(1), isn.Dirichlet(0)), bare=True)


@pytest.mark.parametrize(
    "equation",
    [
        isn.Elliptic(a=lambda x: 1 + x.sum(axis=1)),
        isn.NonlinearDiffusion(lambda x, u: 1 + x.sum(axis=1) + u**2),
        isn.Residual(lambda x, u: u.laplacian + u.value),
    ],
)
def test_a_scalar_coefficient_needs_no_square_array(equation):
    dim, count = 300, 16
    problem = isn.Problem(cube(0, dim), equation, isn.Dirichlet(0))
    interior = Interior(Setting(problem, users_scale(problem)))
    x, jet = problem.domain.sample_interior(count, 0), np.ones((dim + 2, count, 1))
    tracemalloc.start()
    interior.linearise(interior.at(x, np.zeros(count, int)), jet)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * count * dim**2


def test_a_coefficient_in_tensorflow_is_taped_and_agrees_with_differences():
    def drift(a):
        problem = isn.Problem(cube(0, 12), isn.Elliptic(a), isn.Dirichlet(0))
        return problem.materials[0].needs_stencils, problem.materials[0].coefficients(
            x, problem.domain
        )[1]

    x = cube(0, 12).sample_interior(9, 0)
    half_numpy = lambda x: tf.reduce_sum(x**2, axis=1) / 2 + np.sum(np.square(x), axis=1) / 2  # noqa: E731
    for a, by_differences in [(lambda x: tf.reduce_sum(x**2, 1), False), (half_numpy, True)]:
        assert drift(a)[0] == by_differences
        np.testing.assert_allclose(drift(a)[1], -2 * x, atol=1e-8)


@pytest.mark.slow
def test_descent_ascent_in_a_hundred_dimensions():
    u, f = ridges(directions(100, 1, 3), np.sin, lambda m: -np.sin(m))
    problem = isn.Problem(cube(0, 100), isn.Poisson(f), isn.Dirichlet(u))
    model = isn.InfSupNet(problem, width=16, depth=1, interior_points=32, probes=1, seed=0)
    model.compile(steps_per_execution=100)
    model.fit(steps_per_epoch=1000, verbose=0)
    solution = model.solution()
    assert (
        error_of(solution, u) < 0.1 and 1 / 3 < solution.error_estimate / error_of(solution, u) < 3
    )
