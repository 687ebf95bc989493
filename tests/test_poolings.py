"""The ridge network on turned problems that need each of its poolings, and as a Keras model."""

import keras
import numpy as np
import pytest
from scipy import special, stats

import infsup_tf as isn
from benchmarks.families.cases import ZERO, cooling_rod
from infsup_tf.descent_ascent import keras_ridges
from infsup_tf.residuals.block import INTERIOR
from infsup_tf.residuals.formulation import formulate
from tests.families import PI, error_of, spreading
from tests.problems import quiet_solve, some_slow


def frame(dim):
    return stats.ortho_group.rvs(dim, random_state=1)


def cube(dim):
    return isn.Polytope(np.r_[frame(dim), -frame(dim)], np.r_[np.ones(dim), np.zeros(dim)])


def in_space(dim, exact):
    start = {"time": (0, 0.3), "initial": lambda x: exact(x, np.zeros(len(x)))}
    return isn.Problem(isn.Space(np.zeros(dim), 1), isn.Poisson(), exact=exact, **start)


def quenched_cube():
    def exact(x, t):
        return np.prod([cooling_rod(own, t + 1e-30) for own in frame(4) @ x.T], axis=0)

    return isn.Problem(cube(4), isn.Poisson(), ZERO, exact, time=(0, 0.03), initial=1)


def mode_of_a_cube():
    def exact(x, t):
        return np.sin(PI * x @ frame(4).T).prod(axis=1) * np.exp(-4 * PI**2 * t)

    start = {"time": (0, 0.02), "initial": lambda x: exact(x, 0)}
    return isn.Problem(cube(4), isn.Poisson(), ZERO, exact, **start)


def above_three_barriers():
    def exact(x, t):
        heights = (x @ frame(6)[:, :3] + 0.5) / np.sqrt(2 * t + 1e-30)[:, None]
        return special.ndtr(heights).prod(axis=1)

    return in_space(6, exact)


def hot_disc():
    def exact(x, t):
        variances, squares = 2 * t.clip(1e-5), (x**2).sum(axis=1)
        return np.where(t > 0, stats.ncx2.cdf(1 / variances, 2, squares / variances), squares < 1)

    return in_space(2, exact)


def best_of_four():
    def exact(x, t):
        """The mean of the largest of four independent normal numbers, by quadrature."""
        means, deviation = x @ frame(6)[:, :4], np.sqrt(2 * t + 1e-30)[:, None]
        top, (nodes, weights) = means.max(axis=1), special.roots_legendre(64)
        heights = (top[:, None] - means) / deviation
        below = special.ndtr(heights[:, None] + 8 * nodes[:, None]).prod(axis=2)
        return top + 8 * deviation[:, 0] * (1 - below @ weights)

    return in_space(6, exact)


SLOW = quenched_cube, mode_of_a_cube, hot_disc, best_of_four


@pytest.mark.parametrize("state", some_slow([above_three_barriers, *SLOW], *SLOW))
def test_a_turned_problem_against_its_formula(state):
    solution = quiet_solve(state(), tol=3e-3)
    assert solution.status == "converged" and error_of(solution) < 3e-3


@pytest.mark.slow
def test_a_turned_quadratic_of_fifty_axes_is_held_in_its_own_frame():
    form = frame(50) * np.linspace(0.5, 2, 50) @ frame(50).T

    def exact(x, t):
        return (x @ form * x).sum(axis=1) + 2 * t * form.trace()

    assert error_of(quiet_solve(in_space(50, exact), max_steps=16)) < 1e-6


@pytest.mark.slow
def test_a_ground_state_is_periodic_where_its_problem_is():
    ends = [isn.Periodic(0), isn.Neumann(0)]
    equation = isn.Elliptic(c=lambda x: 2 * np.cos(2 * x[:, 0] + 1))
    problem = isn.Problem(isn.Box([0] * 4, [PI, 1, 1, 1]), equation, ends)
    (mode,) = isn.eigen(problem, tol=1e-3, seed=0, verbose=0)
    assert mode.status == "converged"
    assert mode.eigenvalue == pytest.approx(special.mathieu_a(0, 1), rel=1e-3)


def test_a_residual_with_constant_factors_on_the_hessian_has_one_matrix_for_all_points():
    factors = frame(5) * np.arange(1, 6) @ frame(5).T

    def residual(x, u):
        return u.dt + keras.ops.sum(u.hessian * factors, axis=(1, 2)) - u.gradient[:, 0] ** 2

    start = {"time": (0, 1), "terminal": lambda x: x[:, 0]}
    rows = formulate(isn.Problem(isn.Space(np.zeros(5), 1), isn.Residual(residual), **start))
    inside = rows.draw(50, 1, 0)[INTERIOR]
    metric = rows.blocks[INTERIOR].request(inside).metric
    assert inside.metric is None and metric.strides[0] == 0
    assert rows.process(inside.x).diffusion.strides[0] == 0
    np.testing.assert_allclose(rows.process(inside.x).diffusion[7], factors)


def ridge_model(**options):
    options = {"interior_points": 32, "boundary_points": 16, "width": 4, "seed": 0} | options
    return isn.InfSupNet(spreading(4), network="auto", dtype="float64", **options)


@pytest.mark.slow
def test_the_keras_form_takes_the_same_step_by_tapes():
    def weights(how):
        model = ridge_model(derivatives=how)
        model.compile(run_eagerly=True)
        model.fit(steps_per_epoch=1, verbose=0)
        return model.u.get_weights()[0]

    np.testing.assert_allclose(weights("tapes"), weights("auto"), atol=1e-8)


@pytest.mark.slow
def test_the_keras_form_trains_and_its_weights_open_in_a_model_with_another_layout(
    tmp_path, monkeypatch
):
    model, x = ridge_model(interior_points=128), {"x": np.eye(4), "t": 0.5}
    before = error_of(model.solution())
    model.compile(steps_per_execution=100)
    model.fit(steps_per_epoch=1500, verbose=0)
    assert error_of(model.solution()) < min(before / 3, 3e-2)
    model.save(tmp_path / "u.keras")
    model.save_weights(tmp_path / "u.weights.h5")
    again = keras.saving.load_model(tmp_path / "u.keras", {"problem": model.problem})
    monkeypatch.setattr(keras_ridges, "_ROOM", 1)
    other = ridge_model()
    other.compile()
    assert other.u.count_params() != model.u.count_params()
    other.load_weights(tmp_path / "u.weights.h5")
    for own in (again, other):
        np.testing.assert_array_equal(own(x), model(x))
        assert own.u_optimizer.iterations.numpy() == 1500


@pytest.mark.slow
def test_a_steady_residual_that_is_linear_in_the_hessian_gets_a_ridge_network():
    factors, along = frame(12) * np.linspace(1, 3, 12) @ frame(12).T, frame(12)[0]

    def exact(x):
        return np.sin(x @ along)

    def residual(x, u):
        source = (along @ factors @ along + exact(x)) * exact(x)
        return keras.ops.sum(u.hessian * factors, axis=(1, 2)) - u.value**2 + source

    box = isn.Box([-1] * 12, [1] * 12)
    problem = isn.Problem(box, isn.Residual(residual), isn.Dirichlet(exact), exact)
    solution = quiet_solve(problem, tol=1e-4)
    assert problem.semilinear and solution.status == "converged" and error_of(solution) < 1e-4
