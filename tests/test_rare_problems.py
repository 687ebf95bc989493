"""Uncommon ways to state a problem, and uncommon questions to its solution."""

import math

import keras
import numpy as np
import pytest
import tensorflow as tf

import infsup_tf as isn
from infsup_tf.common.pointwise import require_pointwise
from infsup_tf.estimates.conditioning import _barrier
from infsup_tf.estimates.corners import worst_corner
from infsup_tf.problem.differences import is_tapeable
from infsup_tf.problem.gaussian_fields import KarhunenLoeve
from infsup_tf.residuals.centring import _short_rule
from infsup_tf.residuals.far_data import data_beyond
from infsup_tf.residuals.field_sizes import sizes_from_the_data
from infsup_tf.residuals.formulation import formulate
from infsup_tf.residuals.process import Process
from infsup_tf.residuals.tails import rare_data
from infsup_tf.results import integrals
from infsup_tf.solvers import default
from infsup_tf.solvers.eigen.wells import Wells
from infsup_tf.solvers.marching.densities import WideLogarithm
from infsup_tf.solvers.marching.slab import Slab
from infsup_tf.solvers.ridges.directions import as_reading, walls_of
from infsup_tf.walks.diffusion import ScalarDynamics
from tests.coupled import LINE, PI, ZERO, X, noisy, string
from tests.families import K, double_well, mode
from tests.problems import SQUARE, parabola, quiet_solve

SMALL = {"width": 4, "depth": 1, "interior_points": 16, "boundary_points": 8, "seed": 0}
MATRIX = [[2, 0.5], [0.5, 1]]


def untrained(problem, **options):
    """A solution whose U is a random network."""
    model = isn.InfSupNet(problem, dtype="float64", **SMALL | options)
    rng = np.random.default_rng(0)
    model.u.set_weights([0.3 * rng.normal(size=own.shape) for own in model.u.get_weights()])
    return model.solution()


def cube(dim):
    return isn.Box([0] * dim, [1] * dim)


def squared(x):
    return (x**2).sum(axis=1)


def only_within(radius, function):
    """As a table does, it refuses the points that it does not cover."""

    def covered(x):
        if abs(x).max() > radius:
            raise ValueError("A point is out of bounds.")
        return function(x)

    return covered


# Each of these is solved by u = x(1 - x) along the first axis.
STATED = {
    "a column": lambda: isn.Problem(
        LINE, isn.Residual(lambda x, u: u.laplacian[:, None] + 2), ZERO
    ),
    "a constant q": lambda: isn.Problem(LINE, isn.NonlinearDiffusion(lambda x, u: 1.0, 2), ZERO),
    "a q that refuses NaN": lambda: isn.Problem(
        LINE, isn.NonlinearDiffusion(lambda x, u: 1 + 0 * np.asarray_chkfinite(x)[:, 0], 2), ZERO
    ),
    "a flux beside a BoundaryEquation": lambda: isn.Problem(
        LINE,
        isn.Poisson(2),
        [isn.BoundaryEquation(lambda x, u, normal: u.value, on="x0-"), isn.Flux(-1)],
    ),
    "a matrix beside a number": lambda: isn.Problem(
        SQUARE,
        isn.Elliptic(a=isn.Piecewise([(isn.Box([0, 0], [1, 0.5]), np.diag([1, 3]))], 1.0), f=2),
        [isn.BoundaryEquation(lambda x, u, normal: u.value, on=["x0-", "x0+"]), isn.Flux(0)],
    ),
}


@pytest.mark.parametrize("name", STATED)
@pytest.mark.slow
def test_a_parabola_stated_in_an_uncommon_way(name):
    solution = quiet_solve(problem := STATED[name](), tol=1e-4)
    x = X.repeat(problem.dim, axis=1)
    np.testing.assert_allclose(solution(x), X[:, 0] * (1 - X[:, 0]), atol=1e-4)
    assert abs(solution.residual(x[:3])).max() < 0.05


def test_a_system_whose_function_returns_columns_and_whose_leading_terms_vary():
    def columns(x, u, v):
        return tf.stack([(1 + v.value**2) * (u.laplacian + 2), v.laplacian], axis=1)

    problem = isn.Problem(LINE, isn.System(columns, ["u", "v"]), isn.Dirichlet(0, field=["u", "v"]))
    assert not problem.coupling.is_semilinear
    np.testing.assert_allclose(quiet_solve(problem, tol=1e-4)([0.5])[0], [0.25, 0], atol=1e-4)


def test_a_function_that_hides_its_arguments_is_called_anyway():
    class Compiled:
        __signature__ = property(lambda self: int("none"))

        def __call__(self, x, u, v):
            return [u.laplacian - v.value, v.laplacian - 1]

    problem = isn.Problem(
        LINE, isn.System(Compiled(), ["u", "v"]), isn.Dirichlet(0, field=["u", "v"])
    )
    assert problem.fields == ("u", "v")


def test_a_function_may_fail_on_one_point_alone_but_not_on_a_few():
    def failing_up_to(most):
        def values_at(rows):
            if len(rows) <= most:
                raise isn.ProblemError("It squeezed its points.")
            return np.ones(len(rows))

        return values_at

    require_pointwise("f", failing_up_to(9), X[:1])
    require_pointwise("f", failing_up_to(1), X)
    with pytest.raises(isn.ProblemError, match="squeezed"):
        require_pointwise("f", failing_up_to(3), X)


def test_a_function_without_a_gradient_is_not_taped():
    assert is_tapeable(lambda x: tf.sin(x[:, 0]), X)
    assert not is_tapeable(lambda x: tf.raw_ops.TruncateMod(x=x[:, 0], y=x[:, 0] + 1), X)


def test_a_condition_without_a_stable_level_starts_from_zero():
    problem = isn.Problem(LINE, isn.Poisson(), isn.Flux(lambda x, u: 1 + u**2))
    assert problem.typical_u == 0


def test_a_steady_residual_needs_a_condition_on_a_wall_of_space():
    space = isn.Space([1], 1, lower=[0])
    for sign in (1, -1):
        equation = isn.Residual(lambda x, u, s=sign: s * (u.value - u.laplacian))
        with pytest.raises(isn.ProblemError, match="noise across it"):
            isn.Problem(space, equation)


@pytest.mark.slow
def test_a_predicate_names_a_wall_of_space():
    wall = isn.Dirichlet(1, on=lambda x: x[:, 0] < 1e-6)
    problem = isn.Problem(isn.Space([1], 1, lower=[0]), isn.Elliptic(c=1), wall)
    assert quiet_solve(problem, tol=1e-3)([1]) == pytest.approx(math.exp(-1), rel=3e-3)


def test_a_constant_answer_to_a_source_function_is_doubted():
    with pytest.warns(UserWarning, match="narrow peak"):
        quiet_solve(isn.Problem(LINE, isn.Poisson(lambda x: 0 * x[:, 0]), isn.Dirichlet(1)))


def test_a_guess_picks_the_root_of_a_condition_beside_a_rough_grid():
    """u is a constant at which the flux vanishes."""
    a, flux = isn.Grid([1, 5, 2], [0], [1], "cells"), isn.Flux(lambda x, u: u - u**3)
    problem = isn.Problem(LINE, isn.Elliptic(a=a, f=1e-6), flux)
    for guess in (-0.8, 0.8):
        found = quiet_solve(problem, guess=guess, tol=1e-3)([0.5])
        assert found == pytest.approx(np.sign(guess), abs=1e-3)


@pytest.mark.slow
def test_splines_are_left_out_for_many_fields_and_for_one_periodic_field():
    names = [f"u{k}" for k in range(13)]
    many = isn.System(lambda x, *fields: [own.laplacian + 1 for own in fields], names)
    assert not default.suits_splines(isn.Problem(SQUARE, many, isn.Dirichlet(0, field=names)))
    two = isn.System(lambda x, u, v: [u.value - u.laplacian - v.value, v.laplacian + 1], ["u", "v"])
    ends = [isn.Periodic(0, field="u"), isn.Dirichlet(0, field="v")]
    assert not default.suits_splines(isn.Problem(LINE, two, ends))


def test_splines_go_first_among_many_holes(monkeypatch):
    problem = isn.Problem(SQUARE - isn.Ball([0.5, 0.5], 0.1), isn.Poisson(1), ZERO)
    assert not default._splines_go_first(problem, rows := formulate(problem))
    monkeypatch.setattr(default, "_FEW_HOLES", 0)
    assert default._splines_go_first(problem, rows)


@pytest.mark.slow
def test_a_wave_with_a_matrix_coefficient():
    equation = isn.Elliptic(a=np.diag([1, 2]) / (3 * PI**2))
    problem = isn.Problem(SQUARE, equation, ZERO, time=(0, 1), initial=mode, initial_rate=0)
    found = quiet_solve(problem, tol=1e-3)([0.5, 0.5], t=1)
    assert found == pytest.approx(math.cos(1), rel=2e-3)


FLAT = {"time": (0, 1), "initial": 0}
NO_WALKS = {
    "a condition that reads u": lambda: isn.Problem(
        LINE, isn.Poisson(1), isn.Flux(lambda x, u: -u), **FLAT
    ),
    "a density": double_well,
    "negative along some direction": lambda: isn.Problem(
        SQUARE, isn.Residual(lambda x, u: u.hessian[:, 0, 0] - 0.1 * u.hessian[:, 1, 1] + 1), ZERO
    ),
    "of first order": lambda: isn.Problem(
        LINE,
        isn.Residual(lambda x, u: u.gradient[:, 0] + u.value - 1),
        [isn.Dirichlet(0, "x0-"), isn.Free()],
    ),
    "a negative `c`": lambda: isn.Problem(LINE, isn.Elliptic(c=-1, f=1), ZERO),
    "two kinds of condition": lambda: isn.Problem(
        cube(3), isn.Poisson(1), [isn.Dirichlet(0, lambda x: x[:, 1] < 0.5), isn.Neumann(0)], **FLAT
    ),
    "no walk ends": lambda: isn.Problem(LINE, isn.Poisson(lambda x: x[:, 0] - 0.5), isn.Neumann(0)),
}


@pytest.mark.parametrize("reason", NO_WALKS)
def test_walks_say_what_hinders_them(reason):
    problem = NO_WALKS[reason]()
    assert reason in Process(problem, formulate(problem).zero_u).hindrance


def test_walks_on_spheres_say_what_hinders_them():
    rough = isn.Problem(LINE, isn.Elliptic(a=isn.Grid([1, 5, 2], [0], [1], "cells"), f=1), ZERO)
    assert "Grid" in ScalarDynamics(rough).hindrance
    union = isn.Ball([0] * 4, 1, name="held") | isn.Ball([1, 0, 0, 0], 1)
    walls = [isn.Dirichlet(0, "held"), isn.Neumann(0)]
    assert "union" in ScalarDynamics(isn.Problem(union, isn.Poisson(1), walls)).hindrance


def test_verify_gives_a_gradient_for_each_value_of_a_parameter():
    problem = isn.Problem(LINE, isn.Poisson(lambda x, k: 2 * k), ZERO, parameters=[K])
    found = untrained(problem).verify([0.25], k=[1, 2], gradient=True, walks=8000, seed=0)
    assert (abs(found.gradient[:, 0] - [0.5, 1]) < 4 * found.gradient_error[:, 0]).all()
    assert found.gradient_error.max() < 0.1


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_verify_does_without_a_network_that_has_kinks():
    keras.utils.set_random_seed(0)
    u = keras.Sequential([keras.layers.Dense(16, "relu"), keras.layers.Dense(1)])
    solution = isn.InfSupNet(isn.Problem(LINE, isn.Poisson(2), ZERO), u=u, seed=0).solution()
    found = solution.verify([0.5], walks=2000, seed=0)
    assert abs(found.value - 0.25) < 4 * found.standard_error < 0.04


def test_the_worst_corner_in_space_is_found_by_walks():
    """u = k, and U is about the same for every k."""
    problem = isn.Problem(
        isn.Space([0] * 4, 1),
        isn.Poisson(lambda x, k: k**4),
        parameters=[K],
        time=(0, 1),
        initial=1,
    )
    rows = formulate(problem)
    corner, error = worst_corner(rows, rows.zero_u, np.random.default_rng(0))
    assert corner == {"k": 2} and error > 1


def test_the_estimate_at_a_named_point_ignores_a_free_constant():
    problem = isn.Problem(LINE, isn.Poisson(lambda x: np.cos(PI * x[:, 0])), isn.Neumann(0))
    with pytest.warns(UserWarning, match="up to a constant"):
        solution = quiet_solve(problem, near=[[0.1]], width=8, tol=1e-4)
    assert solution.status == "converged"
    assert solution([0.1]) == pytest.approx(math.cos(0.1 * PI) / PI**2, rel=1e-4)


def test_a_named_point_counts_among_snapshots():
    problem = isn.Problem(LINE, isn.Elliptic(a=K, f=2), ZERO, parameters=[K])
    found = quiet_solve(problem, near=[[0.01]], tol=1e-4)([0.01], k=2)
    assert found == pytest.approx(0.01 * 0.99 / 2, rel=1e-3)


def test_a_report_on_a_u_without_any_residual():
    model = isn.InfSupNet(isn.Problem(LINE, isn.Poisson(), ZERO), **SMALL)
    model.u.set_weights([0 * own for own in model.u.get_weights()])
    assert model.solution().report().interior_residual == 0


def test_decay_shortens_the_stay_in_a_well():
    """Without decay the barrier is ∫ x/a from 0 to 1."""
    barriers = []
    for c in (0, 1e-3):
        equation = isn.Elliptic(a=0.02, b=lambda x: x, c=c, f=1)
        rows = formulate(problem := isn.Problem(isn.Box([-1], [1]), equation, ZERO))
        barriers.append(_barrier(Process(problem, rows.zero_u), rows)[0])
    np.testing.assert_allclose(barriers, [25, math.log(3**-0.5 / 1e-3)], rtol=0.05)


@pytest.mark.slow
def test_data_need_not_exist_far_out_in_space():
    bell = only_within(9, lambda x: np.exp(-squared(x)))
    problem = isn.Problem(isn.Space([0], 0.3), isn.Elliptic(a=0.1), time=(0, 1), initial=bell)
    assert quiet_solve(problem, tol=1e-3)([0], t=1) == pytest.approx(1.4**-0.5, rel=2e-3)


def test_a_drift_need_not_exist_in_a_hole():
    def drift(x):
        return np.where(squared(x)[:, None] > 0.2, 30 * x, np.nan)

    shell = isn.Ball([0] * 4, 1) - isn.Ball([0] * 4, 0.5)
    assert formulate(isn.Problem(shell, isn.Elliptic(b=drift, f=1), ZERO)).potential is None


def test_a_source_holds_a_string_off_its_obstacle():
    """The string lies on the floor but for a tent of half width 0.5 under the source."""
    problem = isn.Problem(
        isn.Box([-1], [1]),
        isn.Poisson(-2),
        [ZERO, isn.Obstacle(isn.Piecewise([(isn.Box([-0.2], [0.2]), -1.0)], 0.0))],
        sources=[isn.PointSource([0], 2)],
    )
    assert quiet_solve(problem, tol=1e-3)([0]) == pytest.approx(0.25, rel=3e-3)


def test_an_obstacle_beside_a_residual_that_reads_the_hessian():
    def membrane(x, u):
        return 1 - u.hessian[:, 0, 0] - u.hessian[:, 1, 1] - 0.5 * u.hessian[:, 0, 1]

    for sign in (1, -1):
        equation = isn.Residual(lambda x, u, s=sign: s * membrane(x, u))
        rows = formulate(isn.Problem(SQUARE, equation, [ZERO, isn.Obstacle(-0.03)]))
        assert rows.blocks["interior"].signs.tolist() == [sign]


def bermudan():
    dates = isn.Obstacle(lambda x: 0.8 * mode(x), times=[0.05])
    return isn.Problem(LINE, isn.Poisson(), [ZERO, dates], time=(0, 0.1), initial=mode)


@pytest.mark.slow
def test_a_problem_with_dates_takes_a_guess_and_a_time_limit_and_is_drawn(monkeypatch):
    first = quiet_solve(bermudan(), tol=1e-2)
    monkeypatch.setattr(Slab, "wants_room", True)
    solution = quiet_solve(bermudan(), guess=first, tol=1e-7, time_limit=60, max_steps=150)
    assert solution([0.5], t=0.1) == pytest.approx(0.8 * math.exp(-0.05 * PI**2), rel=1e-3)
    assert solution.bounds(np.zeros((0, 1)), t=0.1).lower.shape == (0,)
    figure = solution.plot()
    (frame,) = [frame for frame in figure.axes if frame.get_title().startswith("contact set")]
    assert frame.collections[0].get_array().any()


def test_the_flux_of_all_faces_falls_back_on_the_divergence_theorem():
    problem = isn.Problem(cube(12), isn.Poisson(3), ZERO)
    found = integrals.flux(problem, untrained(problem)._u, None, wanted=0)
    assert abs(found.value) == pytest.approx(3)


def test_no_residual_leaks_through_an_insulated_face_or_beside_an_obstacle():
    walls = [isn.Neumann(0, "x0-"), ZERO]
    for boundary, face in ((walls, 0), ([*walls, isn.Obstacle(-1)], 1)):
        problem = isn.Problem(cube(4), isn.Poisson(1), boundary)
        areas = np.eye(8)[face]
        assert integrals._leak(problem, formulate(problem).zero_u, areas, 64, 0) == 0


@pytest.mark.slow
def test_an_integral_over_space_with_its_error():
    equation = isn.Elliptic(a=0.1, c=1, f=lambda x: np.exp(-squared(x)))
    solution = quiet_solve(isn.Problem(isn.Space([0], 1), equation), tol=1e-3)
    value, error = solution.integral(error=True)
    assert value == pytest.approx(PI**0.5, rel=3e-3) and error < 0.02


def test_a_mode_and_a_family_of_splines_state_an_error_without_a_correction():
    (ground,) = isn.eigen(string(), seed=0, verbose=0)
    family = quiet_solve(isn.Problem(LINE, isn.Elliptic(a=K, f=12), ZERO, parameters=[K]), tol=1e-4)
    for (value, error), truth in [
        (ground.integral(error=True), 8**0.5 / PI),
        (family.integral(error=True, k=2), 0.5),
    ]:
        assert abs(abs(value) - truth) <= max(3 * error, 1e-12) < 1e-3
    assert family.network is None


def test_only_the_chief_writes_files(tmp_path):
    solution = untrained(isn.Problem(SQUARE, isn.Poisson(1), ZERO, **FLAT))
    solution.writes_files = False
    solution.save(tmp_path / "u.isn")
    solution.write_vtk(tmp_path / "u.pvd")
    solution.plot(tmp_path / "u.gif", frames=2)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_field_without_measurements_is_drawn_without_any():
    def residuals(x, u, v, c):
        return [u.laplacian + c, v.laplacian + u.value]

    c, readings = isn.Unknown("c", 1), noisy(X[:, 0] * (1 - X[:, 0]), 0.01, field="u")
    stated = {"parameters": [c], "measurements": readings}
    system, ends = isn.System(residuals, ["u", "v"]), isn.Dirichlet(0, field=["u", "v"])
    figure = quiet_solve(isn.Problem(LINE, system, ends, **stated), tol=1e-3).plot()
    assert [len(frame.containers) for frame in figure.axes[:2]] == [1, 0]


def test_a_potential_without_a_round_well_has_none_on_record():
    space = isn.Space([0, 0], 1)
    for c in (lambda x: x[:, 0], lambda x: np.maximum(abs(x - 5).max(axis=1), 1)):
        assert not Wells(isn.Problem(space, isn.Elliptic(c=c))).found


def test_a_mode_far_narrower_than_the_spread_of_space():
    well = isn.Elliptic(c=lambda x: 1e4 * x[:, 0] ** 2)
    (ground,) = isn.eigen(isn.Problem(isn.Space([0], 3), well), tol=1e-5, seed=0, verbose=0)
    assert ground.eigenvalue == pytest.approx(100, rel=1e-5)


def test_a_short_rule_in_many_dimensions_has_even_weights():
    x, weights = _short_rule(parabola(4), 0)
    assert weights @ squared(x) == pytest.approx(4 / 3, rel=1e-3)


@pytest.mark.slow
def test_a_matrix_diffusion_of_a_density_in_space():
    """The stationary covariance of dX = -X dt + σ dW is σσᵀ/2."""
    equation = isn.FokkerPlanck(lambda x: -x, np.array(MATRIX))
    solution = quiet_solve(isn.Problem(isn.Space([0, 0], 1), equation, isn.Integral(1)), tol=1e-3)
    assert solution([0, 0]) == pytest.approx(1 / (PI * 1.75**0.5), rel=3e-3)


def test_a_number_beside_a_matrix_stands_for_a_multiple_of_the_identity():
    a = isn.Piecewise([(isn.Box([0, 0], [1, 0.5]), MATRIX)], otherwise=3.0)
    found = isn.Elliptic(a=a).conductivity(np.array([[0.5, 0.2], [0.5, 0.8]]))
    np.testing.assert_array_equal(found, [MATRIX, 3 * np.eye(2)])


def test_a_field_tells_apart_points_whose_coordinates_mix_to_the_same_number():
    terms = KarhunenLoeve.over(np.zeros(3), np.full(3, 2.0), np.full(3, 2.0))
    x = np.array([[0.5, 2**0.5, 0], [0.5, 0, 1]])
    np.testing.assert_allclose(terms(x), np.vstack([terms(x[:1]), terms(x[1:])]), atol=1e-13)


def test_a_density_without_mass_is_left_as_it_is():
    rows = formulate(double_well())
    assert rows.mean.imposed_on(rows.zero_u) is rows.zero_u


def test_paths_and_directions_do_without_data_that_does_not_exist_far_out():
    start = {"time": (0, 1), "initial": only_within(6, lambda x: np.exp(-squared(x)))}
    space, box = isn.Space([0], 0.3), isn.Box([-3], [3])
    problem = isn.Problem(space, isn.Elliptic(a=9), **start)
    rows = formulate(problem.within(box, [ZERO]))
    assert not rare_data(problem).size
    assert not len(data_beyond(problem, rows.zero_u, box))
    assert np.isnan(as_reading(rows, only_within(1e-3, squared))(np.full((2, 1), 0.5))).all()


def test_a_ridge_network_has_no_layer_for_a_wall_that_is_neither_flat_nor_round():
    egg = isn.Implicit(lambda x: squared(x * [1, 2]) - 1, [-2, -2], [2, 2])
    rows = formulate(isn.Problem(egg, isn.Poisson(), ZERO, time=(0, 1), initial=1))
    assert walls_of(rows, rows.spread_points(np.random.default_rng(0))) == []


def test_a_source_that_only_clustered_points_meet_sets_the_size_of_u():
    """Its integral is 2,356, and evenly spread points find none of it."""
    source = isn.Poisson(lambda x: 1e9 * np.exp(-squared(x - 0.5) / 1e-6))
    rows = formulate(isn.Problem(SQUARE - isn.Box([0.5, 0.5], [1, 1]), source, ZERO))
    assert 100 < sizes_from_the_data(rows, np.zeros(1))[0] < 2356


def test_a_density_without_particles_is_fitted_at_its_usual_points():
    equation = isn.FokkerPlanck(lambda x: -x, 1.0)
    rows = formulate(isn.Problem(LINE, equation, isn.Flux(0), time=(0, 1), initial=1))
    drawn = WideLogarithm(rows).draw(32, np.random.default_rng(0), 1)
    assert LINE.contains(drawn.x[:, :1]).all()
