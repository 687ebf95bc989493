"""Uncommon turns that a run may take."""

import gc
import math
import sys
from contextlib import closing
from types import SimpleNamespace

import keras
import numpy as np
import pytest
import tensorflow as tf

import infsup_tf as isn
from infsup_tf.descent_ascent.solver import DescentSolver
from infsup_tf.estimates import by_walks, error_equation
from infsup_tf.estimates.estimator import Estimator
from infsup_tf.estimates.fallback import constant_like
from infsup_tf.geometry.cell_tree import CellTree
from infsup_tf.networks.time_slabs import TimeSlabs
from infsup_tf.networks.trained_copy import trained_copy
from infsup_tf.numerics.levenberg_marquardt import levenberg_marquardt_step
from infsup_tf.numerics.replicas import Replicas
from infsup_tf.numerics.threads import THREADS
from infsup_tf.problem import features
from infsup_tf.residuals.formulation import formulate
from infsup_tf.residuals.least_squares import LeastSquares
from infsup_tf.solvers import adaptive_loop, product_layout, responses, truncation
from infsup_tf.solvers.eigen import by_networks
from infsup_tf.solvers.eigen.well_by_well import WellByWell
from infsup_tf.solvers.eigen.wells import Well
from infsup_tf.solvers.judge import Witness
from infsup_tf.solvers.loop import solve_within
from infsup_tf.solvers.marching import solver as marching
from infsup_tf.solvers.marching.networks import first_ridges, kind_of
from infsup_tf.solvers.newton.candidate import PRODUCTS, RIDGES, Candidate
from infsup_tf.solvers.newton.growth.growth import Growth
from infsup_tf.solvers.newton.growth.kinds import TermKinds
from infsup_tf.solvers.newton.growth.products import grow_products
from infsup_tf.solvers.newton.options import NewtonOptions
from infsup_tf.solvers.newton.spring import spring_steps
from infsup_tf.solvers.regression_portfolio import RegressionPortfolio
from infsup_tf.solvers.ridges import offers
from infsup_tf.solvers.ridges import start as ridge_start
from infsup_tf.solvers.solver import Task
from infsup_tf.splines import adaptation, least_squares, refinement, time_adaptation, time_steps
from infsup_tf.splines.adaptation import Adaptation, form_in
from infsup_tf.splines.discretisation import Discretisation
from infsup_tf.splines.eigenpairs import Pair
from infsup_tf.splines.forcing import Forcing
from infsup_tf.splines.junctions import Junctions
from infsup_tf.splines.layout import lay_out
from infsup_tf.splines.reduced_basis import solved_again
from infsup_tf.splines.snapshots import Resolution, Snapshots
from tests.coupled import LINE, PI, ZERO, X, fin, noisy
from tests.families import K, decaying, mode, quenched, spreading
from tests.problems import SQUARE, parabola, quiet_solve
from tests.test_breakdowns import failing
from tests.test_rare_problems import cube, squared, untrained
from tests.test_rare_shapes import simplex

SMALL = {"width": 4, "depth": 1, "interior_points": 16, "boundary_points": 8, "seed": 0}


def own_network(inputs, **options):
    keras.utils.set_random_seed(0)
    layers = [keras.layers.Dense(12, "tanh", **options), keras.layers.Dense(1)]
    return keras.Sequential([keras.Input((inputs,)), *layers])


@pytest.mark.slow
def test_a_network_of_ones_own_is_marched_in_time():
    solution = quiet_solve(decaying(), u=own_network(3), max_steps=40, tol=1e-2)
    truth = decaying().exact(X, 0.05, 1)
    np.testing.assert_allclose(solution(X, t=0.05, k=1), truth, atol=0.03)


@pytest.mark.slow
def test_a_network_without_biases_is_trained_through_keras():
    solution = quiet_solve(parabola(), u=own_network(1, use_bias=False), max_steps=3)
    assert len(solution.network.get_weights()) == 3


def test_newton_is_named_by_the_keyword_of_keras_too():
    model = isn.InfSupNet(parabola(), **SMALL)
    assert model.get_compile_config() == {}
    model.compile(optimizer="newton")
    assert model.get_compile_config()["optimizers"] == ["newton"]


def test_several_replicas_refuse_xla(monkeypatch):
    model = isn.InfSupNet(parabola(), **SMALL)
    monkeypatch.setattr(model.replicas, "size", 2)
    with pytest.raises(ValueError, match="several replicas"):
        model.compile(jit_compile=True)


@pytest.mark.slow
def test_weights_from_another_model_bring_their_averages():
    first, second = (isn.InfSupNet(parabola(), **SMALL) for _ in range(2))
    first.compile()
    first.fit(steps_per_epoch=20, verbose=0)
    second.compile()
    second.set_weights(first.get_weights())
    np.testing.assert_array_equal(second.solution()(X), first.solution()(X))


@pytest.mark.slow
def test_the_keras_model_has_terms_for_a_cavity_and_for_a_systems_hole():
    cavity = isn.Box([-1] * 3, [1] * 3) - isn.Ball([0] * 3, 0.1)
    pair = isn.System(lambda x, u, v: [u.laplacian + 1, v.laplacian + u.value], ["u", "v"])
    plate, both = SQUARE - isn.Ball([0.5, 0.5], 0.1), isn.Dirichlet(0, field=["u", "v"])
    for problem in (isn.Problem(cavity, isn.Poisson(1), ZERO), isn.Problem(plate, pair, both)):
        terms = (isn.InfSupNet(problem, singular_terms=own, **SMALL) for own in (True, False))
        with_them, without = (model.count_params() for model in terms)
        assert with_them > without


def test_a_large_factorisation_borrows_both_threads(two_threads):
    from threadpoolctl import threadpool_info

    def most():
        return max(own["num_threads"] for own in threadpool_info() if own["user_api"] == "blas")

    with THREADS.active():
        with THREADS.lent_to_blas(True):
            assert most() == 2
        assert most() == 1


def test_a_terminal_gets_one_line_that_is_redrawn(monkeypatch, capsys):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    isn.solve(parabola(), seed=0, max_steps=1)
    assert "\r" in capsys.readouterr().out


class Rewinding(keras.callbacks.Callback):
    """Puts back the weights of the first epoch, after each later one or only at the end."""

    def __init__(self, at_once=False, interrupts=False):
        super().__init__()
        self.at_once, self.interrupts = at_once, interrupts

    def on_epoch_end(self, epoch, logs=None):
        if not epoch:
            self.weights, self.values = self.model.get_weights(), self.model.fields()[0].values(X)
        elif self.at_once:
            self.on_train_end()
        elif self.interrupts:
            raise KeyboardInterrupt

    def on_train_end(self, logs=None):
        self.model.set_weights(self.weights)


def test_weights_that_are_set_in_a_run_do_not_steer_newton():
    with pytest.warns(UserWarning, match="does not steer"):
        quiet_solve(parabola(), width=4, tol=0, max_steps=40, callbacks=[Rewinding(at_once=True)])


def test_weights_are_restored_after_an_interrupt():
    callback = Rewinding(interrupts=True)
    solution = quiet_solve(parabola(), width=4, tol=0, callbacks=[callback])
    assert solution.status == "stopped" and (solution(X) == callback.values).all()


def test_splines_stall_when_there_is_no_room_for_more_cells(monkeypatch):
    rough = isn.Problem(LINE, isn.Elliptic(a=isn.Grid([1, 5, 2], [0], [1]), f=1), ZERO)
    monkeypatch.setattr(refinement, "_LEAST_ROOM", np.inf)
    solution = quiet_solve(rough, tol=0)
    assert solution.status == "stalled" and solution.history["step"] == [1]


def test_a_round_that_would_overrun_halves_fewer_cells(monkeypatch):
    """On this clock the first round takes 10 s of 20."""
    rough = isn.Problem(
        SQUARE, isn.Elliptic(a=isn.Grid([[1, 5], [2, 9]], [0, 0], [1, 1]), f=1), ZERO
    )
    cells, fit = [], adaptive_loop.AdaptiveLoop._fit_the_next_round_into_the_time

    def with_little_time(self):
        left = self.task.deadline - adaptive_loop.time.perf_counter()
        cells.append(len(self._last.tree.leaves))
        self._seconds = left / self._growth(self._last)
        fit(self)
        cells.append(len(self._last.tree.leaves))

    monkeypatch.setattr(
        adaptive_loop.AdaptiveLoop, "_fit_the_next_round_into_the_time", with_little_time
    )
    quiet_solve(rough, tol=0, max_steps=1, time_limit=1000)
    assert cells[1] < cells[0]


@pytest.mark.slow
def test_a_fit_with_a_parameter_in_a_nonlinear_equation():
    """With u = c·k·x(1 - x) the reaction vanishes."""
    c = isn.Unknown("c", 1.5)

    def equation(x, u, c, k):
        return u.laplacian + 2 * c * k + (u.value - c * k * x[:, 0] * (1 - x[:, 0])) ** 2

    readings = noisy(2 * X[:, 0] * (1 - X[:, 0]), 1e-3, parameters={"k": 1})
    problem = isn.Problem(
        LINE, isn.Residual(equation), ZERO, parameters=[c, K], measurements=readings
    )
    solution = quiet_solve(problem, tol=1e-3)
    assert solution.unknowns["c"] == pytest.approx(2, abs=5e-3)
    source = Snapshots(problem.knowing(solution.unknowns), solution._u.with_terms([]), None)
    source.solved = lambda *arguments: [None]
    with pytest.raises(np.linalg.LinAlgError, match="snapshot has no solution"):
        solved_again(source, solution._u)


@pytest.mark.slow
def test_a_field_beside_a_free_constant_is_fitted_without_adjoints():
    field = isn.UnknownField("a", 1.2, spread=0.2, length=2.0)
    equation = isn.Elliptic(a=field, f=lambda x: PI**2 * np.cos(PI * x[:, 0]))
    stated = {"parameters": [field], "measurements": noisy(np.cos(PI * X[:, 0]), 1e-3)}
    problem = isn.Problem(LINE, equation, [isn.Neumann(0), isn.Integral(0)], **stated)
    for options in ({}, {"width": 8}):
        found = quiet_solve(problem, tol=1e-3, **options).unknowns["a"](X[10:11])
        assert found == pytest.approx(1, abs=0.01)


@pytest.mark.slow
def test_a_nonlinear_density_in_space():
    """The drift -(1 + 0·u)·x is linear in all but name."""
    equation = isn.Residual(
        lambda x, u: -u.laplacian - x[:, 0] * u.gradient[:, 0] - u.value + 1e-9 * u.value**2
    )
    solution = quiet_solve(isn.Problem(isn.Space([0], 1), equation, isn.Integral(1)), tol=1e-3)
    assert solution([0]) == pytest.approx((2 * PI) ** -0.5, rel=3e-3)


@pytest.mark.slow
def test_a_dense_network_for_a_density_knows_its_error():
    problem = isn.Problem(isn.Space([0], 1), isn.FokkerPlanck(lambda x: -x, 2.0), isn.Integral(1))
    solution = quiet_solve(problem, width=4, tol=1e-3)
    assert solution.status == "converged"
    assert solution([0]) == pytest.approx((2 * PI) ** -0.5, rel=1e-3)


def test_no_wider_box_is_tried_for_space_once_a_solve_has_stalled(monkeypatch):
    def stalling(kind, task, share):
        u, estimate, _, findings = solve_within(kind, task._replace(tol=1e-3), share)
        return u, estimate, "stalled", findings

    monkeypatch.setattr(truncation, "solve_within", stalling)
    start = {"time": (0, 1), "initial": lambda x: np.exp(-(x[:, 0] ** 2)), "initial_rate": 0}
    problem = isn.Problem(isn.Space([0], 1), isn.Poisson(), **start)
    solution = quiet_solve(problem, tol=1e-9)
    assert solution.status == "stalled" and solution.history["step"] == [1, 2]


def test_splines_of_a_guess_are_not_continued_at_another_scale():
    def stated(size):
        return isn.Problem(
            LINE, isn.Elliptic(c=4000, f=isn.Grid([size, 5 * size], [0], [1], "cells")), ZERO
        )

    guess = quiet_solve(stated(1), tol=1e-4)
    assert quiet_solve(stated(1e4), guess=guess, tol=1e-4)([0.75]) == pytest.approx(12.5, rel=1e-3)


def fitted_rate():
    """Its diffusivity is 0.1, and its span is too long for one slab of a small network."""
    a = isn.Unknown("a", 0.1)
    times = np.linspace(0.1, 1, len(X))
    readings = noisy(mode(X) * np.exp(-0.1 * PI**2 * times), 1e-3, t=times)
    stated = {"time": (0, 1), "initial": mode, "parameters": [a], "measurements": readings}
    return isn.Problem(LINE, isn.Elliptic(a=a), ZERO, **stated)


@pytest.fixture(scope="module")
def two_slabs():
    """The problem of `fitted_rate` at its true value, as two networks in a row."""
    problem = fitted_rate().knowing({"a": 0.1})
    u = quiet_solve(problem, width=8, tol=1e-3)._u
    return problem, u.with_terms([TimeSlabs(u.dim, np.zeros(1), (u.terms[0], u.terms[0]))])


def test_several_slabs_respond_to_a_coefficient(two_slabs):
    problem, u = two_slabs
    response, z = responses.response_of(problem, u), np.array([[0.5, 1.0]])
    change = response(fitted_rate().knowing({"a": 0.1 + 1e-7})).values(z) - response(
        problem
    ).values(z)
    assert change == pytest.approx(-1e-7 * PI**2 * np.exp(-0.1 * PI**2), rel=0.05)
    assert not response.adjoint(fitted_rate().readings, np.ones(len(X))).terms
    assert response._by_adjoints(None, fitted_rate().readings) is None
    assert trained_copy(u, None) is None


def test_each_slab_has_its_own_correction(two_slabs):
    problem, u = two_slabs
    z, rng = np.c_[X, np.linspace(0, 1, len(X))], np.random.default_rng(0)
    error = error_equation.LinearisedError(formulate(problem, u), u, rng)
    truth = mode(X) * np.exp(-0.1 * PI**2 * z[:, 1]) - u.values(z)
    assert abs(error.values(z)[:, 0] - truth).max() < 0.3 * abs(truth).max()


def test_no_adjoint_comes_from_too_few_rows(monkeypatch):
    problem = fin().knowing({"c": 9, "g": 2})
    u = quiet_solve(problem, width=8, tol=1e-3)._u
    monkeypatch.setattr(responses, "_FEWEST_ROWS", 32)
    monkeypatch.setattr(responses, "_MOST_ROWS", 32)
    response = responses.response_of(problem, u)
    assert response.corrections(fin().readings) == 0
    assert not response.adjoint(fin().readings, np.ones(len(X))).terms


def test_splines_by_least_squares_have_no_adjoint():
    equation = isn.Residual(lambda x, u: u.gradient[:, 0] + u.value - 1)
    problem = isn.Problem(LINE, equation, [isn.Dirichlet(0, "x0-"), isn.Free()])
    setup = Discretisation(problem, formulate(problem).zero_u)
    u = Adaptation(setup)(setup.first_tree([]), None).u
    response = responses.response_of(problem, u)
    assert not response.adjoint(fin().readings, np.ones(len(X))).terms
    assert response._by_adjoints(None, fin().readings) is None


@pytest.mark.slow
def test_an_estimate_with_little_time_holds_us_own_weights_fixed():
    problem = parabola(2)
    u, rng = quiet_solve(problem, width=60, max_steps=2)._u, np.random.default_rng(0)
    x = problem.domain.sample_interior(1000, seed=0)
    error = np.linalg.norm(u.values(x) - problem.exact(x)) / np.linalg.norm(problem.exact(x))
    assert error / 10 < Estimator(formulate(problem, u))(u, rng, seconds=1e-4).error < 100 * error


def test_walks_that_do_not_end_leave_the_estimate_to_the_error_equation(monkeypatch):
    solution, rng = untrained(parabola(4)), np.random.default_rng(0)
    monkeypatch.setattr(by_walks, "_MOST_UNFINISHED", -1)
    dynamics = formulate(solution.problem).dynamics(solution._u)
    assert not by_walks.estimate_by_walks(dynamics, solution._u, np.zeros((0, 4)), rng).is_complete


def test_a_solver_that_judges_itself_vouches_for_no_other_weights():
    solver = SimpleNamespace(task=None)
    assert Witness(solver, 1e-3, None).estimate(formulate(parabola()).zero_u).error == math.inf


def test_a_late_start_of_the_ridge_network_skips_its_final_fits(monkeypatch):
    monkeypatch.setattr(ridge_start, "is_late", lambda: True)
    fits = failing(monkeypatch, ridge_start, "_fitted", ())
    rows = formulate(spreading(4))
    u = rows.zero_u.plus(first_ridges(rows, np.random.default_rng(0)))
    assert len(fits) <= 2 and kind_of(u) == (0, 0)


def test_a_regression_that_trails_waits_for_its_share_of_the_work():
    networks = SimpleNamespace(work=100.0, best=lambda: SimpleNamespace(loss=1.0))
    portfolio = SimpleNamespace(_record=[(100.0, 0.1)], networks=networks, _leader=networks)
    for work, is_due in ((1.0, True), (100.0, False)):
        rival = SimpleNamespace(work=work, epochs=99, best=lambda: SimpleNamespace(loss=0.2))
        assert RegressionPortfolio._is_turn_of(portfolio, rival) == is_due


def test_a_batch_that_is_a_setback_brings_more_damping():
    rows = formulate(problem := parabola())
    u = quiet_solve(problem, width=4, max_steps=3)._u
    weights = (1.0, 1e4, 1e4)
    batches = [LeastSquares(rows, rows.draw(32, 2, k), u, own) for k, own in enumerate(weights)]
    losses = [loss for _, _, loss in spring_steps(batches, u, 1e-6)]
    assert losses[1] > 2 * losses[0] and losses[2] < losses[1]


@pytest.fixture(scope="module")
def in_a_cube():
    """The rows of a problem that both ridges and products may solve, and a U with products."""
    rows = formulate(isn.Problem(cube(10), isn.Poisson(1), ZERO))
    kinds = TermKinds(rows)
    return rows, kinds, kinds.ready_to_grow(rows.zero_u, PRODUCTS)


def test_a_network_that_is_full_offers_each_kind_of_term_a_turn(in_a_cube):
    rows, kinds, u = in_a_cube
    candidate = Candidate(PRODUCTS, True, u, u, 1.0, waiting=[RIDGES])
    grow = Growth(
        **dict.fromkeys(Growth._fields) | {"options": NewtonOptions(), "replicas": Replicas()}
    )
    assert grow(candidate, u, 10**6, np.random.default_rng(0)) == (u, None)
    assert candidate.architecture == RIDGES


def test_products_get_ridges_beside_them_that_change_nothing(in_a_cube):
    rows, kinds, u = in_a_cube
    both, x = kinds.ready_to_grow(u, RIDGES), rows.problem.domain.sample_interior(9, seed=0)
    assert len(both.terms[0].parts) > len(u.terms[0].parts)
    np.testing.assert_allclose(both.values(x), u.values(x))


def test_ridges_that_missed_the_data_make_way_for_products(in_a_cube):
    rows, kinds, _ = in_a_cube
    u = kinds.ready_to_grow(rows.zero_u, RIDGES)
    candidate = Candidate(RIDGES, True, u, u, 1.0, waiting=[PRODUCTS], grown_at=1, record=[(1, 1)])
    candidate.start_growth()
    assert candidate.architecture == PRODUCTS and not candidate.field.terms


def test_products_do_not_grow_on_a_jacobian_that_is_not_finite(in_a_cube):
    rows, kinds, u = in_a_cube
    objective = LeastSquares(rows, rows.draw(32, 32, 0), u)
    objective.linearise = lambda u, remember: (np.ones(2), np.full((2, 1), np.nan))
    assert grow_products(u, kinds.layout, 9, objective, 1.0, np.random.default_rng(0)) is u


def test_very_many_slanted_walls_get_no_factors(monkeypatch):
    rows = formulate(isn.Problem(simplex(4), isn.Poisson(1), ZERO))
    assert product_layout.ProductLayout(rows)._flat_walls()
    monkeypatch.setattr(product_layout, "_MOST_SLANTED_WALLS", -8)
    assert not product_layout.ProductLayout(rows)._flat_walls()


def test_no_channel_is_offered_beyond_the_most():
    assert not list(
        offers.Offers._channels(
            SimpleNamespace(
                _spare_channels=0, _network=SimpleNamespace(head=SimpleNamespace(units=2))
            )
        )
    )


def test_a_well_that_no_mode_fills_spoils_the_estimate():
    wells = [Well(np.array([at]), np.ones(1), 0.0, at / 1e9, np.array([2.0])) for at in (0, 9.0)]
    method = SimpleNamespace(_low=wells, _heads=wells[:1], _count=1)
    u = SimpleNamespace(values=lambda x: np.exp(-(x[:, 0] ** 2)))
    (pair,) = WellByWell._with_empty_wells(method, [Pair(u, 1.0, 0.0, 0.0)])
    assert (pair.value_error, pair.error) == (2, 1)


@pytest.mark.slow
def test_eigen_in_many_dimensions_ends_when_its_network_is_full_or_cannot_fade(monkeypatch):
    well = isn.Problem(isn.Space([0] * 4, 1), isn.Elliptic(c=lambda x: squared(x) + x[:, 0] ** 4))
    monkeypatch.setattr(by_networks, "_MOST_PARAMETERS", 1)
    (ground,) = isn.eigen(well, tol=0, seed=0, verbose=0)
    assert ground.status == "stalled" and ground.history["step"] == [1]
    monkeypatch.setattr(by_networks.ByNetworks, "_fades", lambda *arguments: False)
    with pytest.raises(isn.ProblemError, match="None fades"):
        isn.eigen(well, seed=0, verbose=0)


def test_splines_that_are_not_finite_end_as_diverged(monkeypatch):
    monkeypatch.setattr(adaptation.Comparison, "distances", lambda *arguments: np.full(1, np.nan))
    rough = isn.Problem(LINE, isn.Elliptic(a=isn.Grid([1, 5, 2], [0], [1]), f=1), ZERO)
    assert quiet_solve(rough).status == "diverged"


def test_least_squares_end_where_no_step_helps_or_nothing_is_finite(monkeypatch):
    equation = isn.Residual(lambda x, u: u.gradient[:, 0] - tf.sqrt(1 + u.value))
    problem = isn.Problem(LINE, equation, [isn.Dirichlet(0, "x0-"), isn.Free()])
    setup = Discretisation(problem, formulate(problem).zero_u)
    form = form_in(setup, setup.space(setup.first_tree([])))
    with pytest.raises(np.linalg.LinAlgError, match="not finite"):
        form.solve(constant_like(setup.zero_u, np.array([-5.0])), 9, 1e-9)

    def stuck(objective, x, damping, tries):
        steps.append(x)
        return levenberg_marquardt_step(objective, x, damping, tries)._replace(x=x, moved=False)

    steps = []
    monkeypatch.setattr(least_squares, "levenberg_marquardt_step", stuck)
    form.solve(setup.zero_u, 9, 0.0)
    assert len(steps) <= 2


def test_refinement_keeps_within_its_room():
    slit = isn.Problem(
        SQUARE - isn.Polygon([(0.3, 0.4), (1.1, 0.6), (1.1, 0.604), (0.3, 0.404)]),
        isn.Poisson(1),
        ZERO,
    )
    layout = lay_out(slit)
    own = refinement.Refinement(slit, layout, Junctions(slit, layout))
    own._most_splines = 1
    tree = own.first_tree([])
    assert len(own.ties(tree)[0]) and not tree.levels.any()
    own._most_splines, leaves = 10**6, np.flatnonzero(tree.levels == 0)
    own._halved = lambda tree, marked: tree.halved(leaves)
    assert own.next_tree(tree, leaves, [np.ones(len(leaves))], 1, most_growth=2) is None


def test_snapshots_on_uneven_cells_do_without_the_terms_of_a_junction():
    """A board whose contrast is one in the middle of the range has no junction there."""
    k, cells = (
        isn.Parameter("k", 0.01, 100, log=True),
        [isn.Box([0, 0], [0.5, 0.5]), isn.Box([0.5, 0.5], [1, 1])],
    )
    board = isn.Elliptic(a=isn.Piecewise([(own, k) for own in cells], 1.0), f=1)
    problem = isn.Problem(SQUARE, board, ZERO, parameters=[k])
    source = Snapshots(problem, formulate(problem).zero_u, None)
    cells = Resolution(CellTree.between(source.setup.layout.lines), 0.0)
    assert all(source.solved(cells, np.array([[0.0], [1.0]]), None))


def test_data_that_is_all_pulses_is_seen_at_any_times():
    forcing = SimpleNamespace(_is_calm=np.zeros(8, bool), _tried=np.ones((8, 2)))
    assert Forcing.is_seen_at(forcing, np.zeros(1))


def test_a_slab_is_no_longer_than_what_the_one_before_could_resolve():
    cuts, slabs = (
        [],
        [
            SimpleNamespace(start=-1, stop=-0.8),
            SimpleNamespace(start=-0.8, stop=1, epochs=0, loss=9.0),
        ],
    )
    solver = SimpleNamespace(
        slabs=slabs, _index=1, _most_slabs=9, _cut=lambda time, rng: cuts.append(time)
    )
    marching.Marching._enter(solver, None)
    assert cuts == pytest.approx([-0.5])


def test_time_steps_stop_at_their_deadline():
    problem = quenched()
    setup = Discretisation(problem, formulate(problem).zero_u)
    with pytest.raises(time_steps.OutOfTime):
        time_adaptation.adaptation_for(setup)._round(setup.first_tree([]), None, 0.0)


def test_a_search_along_time_stops_at_its_deadline():
    def read(at, labels):
        return at, at[:, 0]

    labels = np.zeros((4 * features._FEWEST_LINES, 3))
    assert len(list(features._lines_until(0.0, read, labels))) == 1
    assert len(list(features._lines_until(math.inf, read, labels))) == 4


@pytest.mark.slow
def test_a_float32_export_refuses_a_branch(tmp_path):
    class Branching(keras.layers.Layer):
        def call(self, x):
            return tf.cond(tf.size(x) > 0, lambda: x, lambda: 2 * x)

    u = keras.Sequential([keras.Input((1,)), Branching(), *own_network(1).layers])
    solution = isn.InfSupNet(parabola(), u=u).solution()
    with pytest.raises(ValueError, match="a loop, a branch"):
        solution.export(tmp_path / "u", dtype="float32")


def test_a_model_keeps_its_own_metric_when_a_file_rebuilds_it(tmp_path):
    class Counting(isn.InfSupNet):
        def __init__(self, *arguments, **options):
            super().__init__(*arguments, **options)
            self.count = keras.metrics.Mean(name="count")

    first = Counting(parabola(), u=own_network(1, trainable=False))
    first.save_weights(tmp_path / "u.weights.h5")
    second = Counting(parabola(), u=own_network(1))
    metric = second.count
    second.load_weights(tmp_path / "u.weights.h5")
    assert any(own is metric for own in second.metrics)
    np.testing.assert_array_equal(second.solution()(X), first.solution()(X))


@pytest.mark.slow
def test_descent_takes_its_own_loss_where_a_checkpoint_weighed_the_rows_otherwise():
    task = Task(parabola(), {"width": 4, "depth": 1}, None, 0, Replicas())
    with closing(DescentSolver.for_task(task)) as solver:
        list(solver.run_epoch(2))
        state, loss = solver.get_state(), solver.best().loss
        solver.set_state(state | {"loss": loss / 10})
        assert solver.best().loss == pytest.approx(loss)


def test_the_chief_tells_the_workers_of_a_fault_before_it_raises_it():
    def advance():
        raise isn.ProblemError("`f` failed.")

    sent = []
    replicas = SimpleNamespace(
        is_chief=True, is_spread=True, share=lambda own: sent.extend(own) or own
    )
    solver = SimpleNamespace(task=SimpleNamespace(replicas=replicas), steps=0, _seconds=0.0)
    solver._advance, solver.get_state, solver.set_state = advance, dict, dict
    with pytest.raises(isn.ProblemError, match="`f` failed"):
        next(adaptive_loop.AdaptiveLoop.run_epoch(solver, 1))
    assert "`f` failed." in sent


@pytest.mark.slow
@pytest.mark.parametrize(
    "state, options", [(parabola, {"derivatives": "forward"}), (spreading, {"network": "auto"})]
)
def test_the_graph_of_a_step_is_freed_with_its_model(state, options):
    def live_graphs():
        gc.collect()
        return sum(isinstance(own, tf.Graph) for own in gc.get_objects())

    counts = []
    for _ in range(2):
        model = isn.InfSupNet(state(2), **SMALL | options)
        model.compile()
        model.fit(steps_per_epoch=1, verbose=0)
        del model
        counts.append(live_graphs())
    assert counts[1] == counts[0]
