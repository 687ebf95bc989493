"""The error estimate, the status and the report."""

import numpy as np
import pytest
import tensorflow as tf

import infsup_tf as isn
from benchmarks.cases import CASES
from tests.problems import SQUARE, error_of, parabola, quiet_solve, some_slow


@pytest.mark.parametrize("name", ["P1", "P4", "P6", "S1", "E7", "E8"])
@pytest.mark.parametrize("steps", some_slow([5, 40], 40))
def test_estimate_of_an_unfinished_solve(name, steps):
    if name == "P4":  # with more steps U is closer than its reference, which is good to 3e-8
        steps = min(steps, 24)
    solution = quiet_solve(CASES[name].state(), tol=0, max_steps=steps)
    error = CASES[name].plain_error(solution)
    assert error < 1e-11 or 1 / 3 < solution.error_estimate / error < 3


def bratu_past_its_fold():
    return isn.Problem(
        SQUARE, isn.Residual(lambda x, u: u.laplacian + 8 * tf.exp(u.value)), isn.Dirichlet(0)
    )


def resonance():
    boundary = [isn.Dirichlet(0, on="x0-"), isn.Dirichlet(1, on="x0+")]
    return isn.Problem(isn.Box([0], [1]), isn.Elliptic(c=-((6 * np.pi) ** 2)), boundary)


@pytest.mark.slow
@pytest.mark.parametrize("state", [bratu_past_its_fold, resonance])
@pytest.mark.parametrize("seed", [0, 1])
def test_a_problem_with_no_solution_never_converges(state, seed):
    with pytest.warns(isn.ConvergenceWarning):
        solution = quiet_solve(state(), tol=1e-2, seed=seed, max_steps=120)
    assert solution.status != "converged" and solution.error_estimate > 0.02


@pytest.mark.filterwarnings("ignore:The conditions fix u")
def test_the_estimate_includes_the_error_of_the_mean():
    domain = isn.Box([-1] * 3, [1] * 3) - isn.Ball([0] * 3, 0.5, name="hole")
    boundary = [
        isn.Neumann(lambda x: -2 * x[:, 0], on="hole"),
        isn.Neumann(lambda x: np.trunc(x[:, 0])),
    ]
    solution = quiet_solve(isn.Problem(domain, isn.Poisson(), boundary), max_steps=16)
    assert 1 / 10 < solution.error_estimate / error_of(solution, lambda x: x[:, 0]) < 10


def test_an_offset_does_not_inflate_the_estimate():
    def absolute_estimate(offset):
        problem = isn.Problem(isn.catalog.l_shape().domain, isn.Poisson(1), isn.Dirichlet(offset))
        solution = quiet_solve(problem, tol=0, max_steps=8)
        return solution.error_estimate * np.linalg.norm(
            solution(problem.domain.sample_interior(4096, 0))
        )

    assert absolute_estimate(300) == pytest.approx(absolute_estimate(0), rel=0.3)


def test_report_gives_norms_in_the_users_units():
    domain = isn.Box([0, 0], [3, 2])
    solution = quiet_solve(isn.Problem(domain, isn.Poisson(40), isn.Dirichlet(7)), max_steps=2)
    report, edge = solution.report(), domain.sample_boundary(2**14, 0)
    inside = np.sqrt(6 * np.mean(solution.residual(domain.sample_interior(2**15, 0)) ** 2))
    assert report.interior_residual == pytest.approx(inside, abs=4 * report.interior_standard_error)
    outside = np.sqrt(edge.weights @ (solution(edge.points) - 7) ** 2)
    assert report.boundary_residual == pytest.approx(
        outside, abs=4 * report.boundary_standard_error
    )
    assert 0 < report.interior_standard_error < 0.1 * inside and report.duality_gap > 0
    assert report.advice in str(report)


@pytest.mark.parametrize(
    ("limit", "options"),
    [
        ("training", {"max_steps": 1, "activation": "tanh"}),
        ("network size", {"max_steps": 60, "activation": "sine", "width": 2}),
        (
            "sampling",
            {
                "max_steps": 8,
                "activation": "sine",
                "width": 60,
                "interior_points": 20,
                "boundary_points": 12,
            },
        ),
    ],
)
def test_report_names_the_limit(limit, options):
    assert quiet_solve(isn.catalog.l_shape(), **options).report().limited_by == limit


def test_the_gap_falls_with_training():
    early, late = (
        quiet_solve(parabola(2), tol=0, activation="sine", max_steps=n).report().duality_gap
        for n in (1, 24)
    )
    assert 0 < late < 1e-4 * early


def test_print():
    solution = quiet_solve(parabola())
    text = str(solution)
    assert (
        "converged" in text
        and f"{solution.error_estimate:.1e}" in text
        and len(text.splitlines()) < 7
    )
