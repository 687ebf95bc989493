"""Answers whose residual is small, and that are wrong all the same; and the advice on failure."""

import keras
import numpy as np
import pytest
from scipy.special import erfi

import infsup_tf as isn
from benchmarks.traps import sweep
from infsup_tf.estimates.error_equation import SlabError
from infsup_tf.problem.features import find_features
from tests.problems import SQUARE, parabola, quiet_solve

DISC, LINE = isn.Ball([0, 0], 1), isn.Box([0], [1])


@pytest.mark.slow
@pytest.mark.parametrize("first", range(3))
def test_most_converge_and_converged_means_right(first):
    """Together the three have one problem of each kind."""
    runs = [sweep.attempt(seed, max_steps=64) for seed in range(first, len(sweep.KINDS), 3)]
    assert not list(filter(sweep.is_converged_and_wrong, runs))
    assert not list(filter(sweep.is_too_low_in_silence, runs))
    assert np.mean(list(map(sweep.has_converged, runs))) >= 0.75


def spike(sigma, background):
    def source(x):
        square = ((x - [0.3, 0.2]) ** 2).sum(axis=1)
        return background + np.exp(-square / (2 * sigma**2)) / (2 * np.pi * sigma**2)

    return isn.Problem(DISC, isn.Poisson(source), isn.Dirichlet(0))


@pytest.mark.parametrize("background", [0, 1])
def test_a_source_that_no_point_meets_is_named(background):
    """A width of the user's rules out the local units that would resolve it."""
    with pytest.warns(isn.ConvergenceWarning, match=r"`f` has a feature.* at \(0\.(3|29)"):
        solution = quiet_solve(spike(1e-4, background), max_steps=24, width=20)
    assert solution.status != "converged" and solution.error_estimate > 0.1


def test_a_peak_between_the_searched_points_is_found():
    source = isn.Poisson(lambda x: np.exp(-((x - 0.4) ** 2).sum(axis=1) / 5e-5))
    (feature,) = find_features(isn.Problem(isn.Box([0] * 3, [1] * 3), source, isn.Dirichlet(0)))
    np.testing.assert_allclose(feature.point, 0.4, atol=1e-4)


def test_a_well_that_the_residual_barely_sees():
    def exact(x):
        return 1.5 + erfi(5 * x) / erfi(5) / 2

    ends = [isn.Dirichlet(1, on="x0-"), isn.Dirichlet(2, on="x0+")]
    problem = isn.Problem(isn.Box([-1], [1]), isn.Elliptic(a=0.02, b=lambda x: x), ends)
    with pytest.warns(isn.ConvergenceWarning, match="magnifies any error"):
        solution = quiet_solve(problem, max_steps=120)
    x = np.linspace(-1, 1, 400)
    assert solution.error_estimate > np.linalg.norm(solution(x) - exact(x)) / 30 / 3


def test_the_trivial_solution_says_that_there_may_be_others():
    def lane_emden(x, u):
        return u.laplacian + 2 * u.gradient[:, 0] / x[:, 0] + u.value**3

    ends = [isn.Neumann(0, on="x0-"), isn.Dirichlet(0, on="x0+")]
    with pytest.warns(UserWarning, match="constant 0.*may have other solutions"):
        quiet_solve(isn.Problem(isn.Box([1e-9], [6.897]), isn.Residual(lane_emden), ends))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:`u` has a piecewise linear")
@pytest.mark.parametrize("activation", ["relu", keras.ops.abs])
def test_a_network_with_kinks_never_converges(activation):
    keras.utils.set_random_seed(0)
    bend = {"bias_initializer": keras.initializers.RandomUniform(-1, 1)}
    layers = [keras.layers.Dense(8, activation, **bend), keras.layers.Dense(8, "tanh")]
    u = keras.Sequential([keras.Input((1,)), *layers, keras.layers.Dense(1)])
    with pytest.warns(isn.ConvergenceWarning, match="kinks"):
        problem = isn.Problem(LINE, isn.Poisson(1), isn.Dirichlet(0))
        solution = quiet_solve(problem, u=u, tol=1e-2, max_steps=16)
    x = np.linspace(0, 1, 400)
    error = np.linalg.norm(solution(x) - x * (1 - x) / 2) / np.linalg.norm(x * (1 - x) / 2)
    assert solution.status != "converged" and solution.error_estimate > error / 3
    assert solution.verify([0.5], seed=0).value == pytest.approx(0.125, rel=0.05)


def test_a_nan_estimate_still_warns(monkeypatch):
    unknown = SlabError((-1, 1), (), np.full(1, np.nan), np.full(1, np.nan))
    monkeypatch.setattr("infsup_tf.estimates.error_equation._solve", lambda *arguments: unknown)
    with pytest.warns(isn.ConvergenceWarning, match="error is unknown"):
        assert quiet_solve(parabola(), max_steps=8).status == "step_limit"


def test_nothing_worse_than_a_constant_is_returned():
    def exact(x):
        return np.arctan(1000 * (np.linalg.norm(x + 0.05, axis=1) - 0.7))

    def source(x):
        r = np.linalg.norm(x + 0.05, axis=1)
        z = 1000 * (r - 0.7)
        return 2e6 * z / (1 + z**2) ** 2 - 1000 / (1 + z**2) / r

    with pytest.warns(UserWarning, match="a constant is returned"):
        problem = isn.Problem(SQUARE, isn.Poisson(source), isn.Dirichlet(exact))
        solution = quiet_solve(problem, max_steps=24)
    x = SQUARE.sample_interior(4000, 0)
    assert np.linalg.norm(solution(x) - exact(x)) < 1.05 * np.linalg.norm(exact(x))


def test_more_time_is_not_advised_when_the_run_is_stuck():
    with pytest.warns(isn.ConvergenceWarning, match="More would hardly help"):
        quiet_solve(isn.catalog.l_shape(), activation="sine", width=2, max_steps=64)
    with pytest.warns(isn.ConvergenceWarning, match="more `max_steps`"):
        quiet_solve(isn.catalog.l_shape(), activation="sine", max_steps=4)


def test_points_outside_the_domain_draw_a_warning(rich_solution):
    with pytest.warns(UserWarning, match=r"1 of the 2 points, such as \(11, 1\), lie outside"):
        rich_solution([[11, 1], [12, 1]])
    with pytest.raises(TypeError, match="np.stack"):
        rich_solution(*np.meshgrid([12, 13], [0, 1]))


@pytest.mark.filterwarnings("error")
def test_the_boundary_is_not_outside_even_in_float32(rich_solution):
    edge = rich_solution.domain.sample_boundary(200, 0).points
    assert np.isfinite(rich_solution(edge.astype("float32"))).all()


def test_the_problem_is_stamped_when_it_is_solved(tmp_path):
    def stated(k):
        return isn.Problem(LINE, isn.Poisson(lambda x: k[0] + 0 * x[:, 0]), isn.Dirichlet(0))

    k = [1]
    solution = quiet_solve(stated(k))
    k[0] = 2
    solution.save(tmp_path / "u.isn")
    assert abs(isn.load(tmp_path / "u.isn", stated([1])).residual([0.5])) < 1e-6
    with pytest.raises(isn.ProblemError, match="another problem"):
        isn.load(tmp_path / "u.isn", stated([2]))
    with pytest.raises(isn.ProblemError, match="data has changed"):
        solution.residual([0.5])
