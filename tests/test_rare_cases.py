"""Uncommon uses of each feature, against formulas."""

import os
import subprocess
import sys

import keras
import meshio
import numpy as np
import pytest
import tensorflow as tf
from scipy.special import gammaln

import infsup_tf as isn
from infsup_tf.common import atomic
from infsup_tf.geometry.extrusions import Disc
from infsup_tf.networks.expansion import Expansion, FixedNeurons
from infsup_tf.networks.jets import JetRequest
from infsup_tf.networks.propagation import Layer
from infsup_tf.networks.term import FixedTerm
from infsup_tf.results.quantities import _Mixture
from infsup_tf.solvers.loop import Loop
from tests.families import decaying, spreading
from tests.problems import SQUARE, parabola, quiet_solve

LINE, ZERO, K = isn.Box([0], [1]), isn.Dirichlet(0), isn.Parameter("k", 1, 2)
X = np.linspace(0.1, 0.9, 9)[:, None]
SMALL = {"width": 4, "depth": 1, "interior_points": 16, "boundary_points": 8, "seed": 0}


def test_the_draft_of_a_dead_process_is_removed_and_that_of_a_live_one_kept(tmp_path):
    with subprocess.Popen([sys.executable, "-c", ""]) as ended:
        pass
    dead, live = (tmp_path / f".u.{process}.00.draft" for process in (ended.pid, os.getpid()))
    dead.touch(), live.touch()
    with atomic.replacing_file(tmp_path / "u") as draft:
        draft.write_text("whole")
    assert set(tmp_path.iterdir()) == {live, tmp_path / "u"}


def test_folders_are_exchanged_without_the_call_of_linux(tmp_path, monkeypatch):
    for name in ("new", "old"):
        (tmp_path / name).mkdir()
        (tmp_path / name / name).touch()
    monkeypatch.setattr(atomic.sys, "platform", "darwin")
    atomic._exchange(tmp_path / "new", tmp_path / "old")
    assert {str(path.relative_to(tmp_path)) for path in tmp_path.glob("*/*")} == {
        "old/new",
        "new/old",
    }


@pytest.mark.parametrize(
    "equation",
    [
        isn.Elliptic(a=[[2, 0.5], [0.5, 1]], f=1),
        isn.Residual(lambda x, u: u.laplacian + u.hessian[:, 0, 1] * u.value + 1),
    ],
    ids=["matrix", "hessian"],
)
def test_tapes_give_the_mixed_derivatives_that_the_forward_pass_does(equation):
    problem, values = isn.Problem(SQUARE, equation, ZERO), []
    for derivatives in ("tapes", "forward"):
        model = isn.InfSupNet(problem, derivatives=derivatives, bare=True, **SMALL)
        rng = np.random.default_rng(0)
        for network in (model.u, model.v):
            network.set_weights([rng.normal(size=own.shape) for own in network.get_weights()])
        values.append(float(model.lagrangian(model.sample())))
    assert values[0] == pytest.approx(values[1], rel=1e-4)


@pytest.mark.slow
def test_a_few_fixed_points_are_blamed():
    options = SMALL | {"width": 16, "interior_points": 4, "boundary_points": 4}
    model = isn.InfSupNet(parabola(2), resample=False, **options)
    model.compile(steps_per_execution=100)
    model.fit(steps_per_epoch=1000, verbose=0)
    assert model.solution().report().limited_by == "sampling"


def test_the_chosen_network_is_rebuilt_from_its_config():
    u = isn.InfSupNet(parabola(4), network="auto", seed=0).u
    u.set_weights([own + 0.1 for own in u.get_weights()])
    rebuilt, y = type(u).from_config(u.get_config()), np.full((1, 4), 0.3)
    rebuilt.set_weights(u.get_weights())
    assert float(rebuilt(y)[0, 0]) == float(u(y)[0, 0]) != 0


@pytest.mark.slow
def test_bounds_at_an_insulated_wall():
    """U is all but untrained, so its slope at the walls is far from zero."""
    walls = [isn.Neumann(0), isn.Obstacle(lower=-5)]
    start = {"time": (0, 0.1), "initial": lambda x: np.cos(np.pi * x[:, 0])}
    model = isn.InfSupNet(isn.Problem(LINE, isn.Poisson(), walls, **start), **SMALL)
    model.u.set_weights([own + 0.5 for own in model.u.get_weights()])
    found = model.solution().bounds([0.1], t=0.1, walks=4000, seed=0)
    truth, margin = np.exp(-0.1 * np.pi**2) * np.cos(0.1 * np.pi), 3 * found.standard_error
    assert found.lower - margin < truth < found.lower + margin and margin < 0.15
    assert truth < found.upper + margin


@pytest.mark.slow
def test_a_free_constant_is_taken_out_at_each_time():
    """Like a pressure, p has no initial value and no level. Both fields are exp(-t)·cos(πx)."""

    def equations(x, u, p):
        return [u.dt - u.laplacian / np.pi**2, p.laplacian + np.pi**2 * u.value]

    start = {"time": (0, 1), "initial": {"u": lambda x: np.cos(np.pi * x[:, 0])}}
    walls = isn.Neumann(0, field=["u", "p"])
    problem = isn.Problem(LINE, isn.System(equations, ["u", "p"]), walls, **start)
    with pytest.warns(UserWarning, match="`p` only up to a constant"):
        p = quiet_solve(problem, tol=1e-4)["p"]
    for t in (0.2, 1):
        np.testing.assert_allclose(p(X, t=t), np.exp(-t) * np.cos(np.pi * X[:, 0]), atol=3e-4)


@pytest.mark.slow
def test_a_guess_picks_the_branch_for_each_parameter():
    """-u″ = k·u³ has the solution zero, and one whose peak is Γ(¼)²/(2√(πk))."""
    equation = isn.Residual(lambda x, u, k: -u.laplacian - k * u.value**3)
    problem = isn.Problem(LINE, equation, ZERO, parameters=[K])
    solution = quiet_solve(problem, tol=1e-3, guess=lambda x: 3 * np.sin(np.pi * x[:, 0]))
    peak = np.exp(2 * gammaln(0.25)) / (2 * np.sqrt(np.pi * 1.5))
    assert solution([0.5], k=1.5) == pytest.approx(peak, rel=2e-3)


def test_a_flux_beside_a_boundary_equation_takes_each_materials_conductivity():
    a = isn.Piecewise([(isn.Box([0], [0.5]), 2.0)], otherwise=4.0)
    ends = [isn.BoundaryEquation(lambda x, u, normal: u.value, on="x0-"), isn.Flux(1)]
    solution = quiet_solve(isn.Problem(LINE, isn.Elliptic(a=a), ends))
    np.testing.assert_allclose(solution([[0.5], [1]]), [0.25, 0.375], rtol=1e-5)


@pytest.mark.slow
def test_an_obstacle_that_depends_on_a_parameter_is_stored_and_integrated(tmp_path):
    """The string lies on the floor at depth k/8, where |x| < 1 - √(k/8)."""
    floor = isn.Obstacle(lambda x, k: -k / 8 + 0 * x[:, 0])
    problem = isn.Problem(isn.Box([-1], [1]), isn.Poisson(-2), [ZERO, floor], parameters=[K])
    quiet_solve(problem, tol=1e-2).save(tmp_path / "u.isn")
    solution = isn.load(tmp_path / "u.isn")
    assert solution([0], k=2) == pytest.approx(-0.25, abs=2e-3)
    assert solution.integral(k=2) == pytest.approx(2 * (0.5**3 / 3 - 0.25), rel=2e-2)


def test_the_contact_set_is_drawn_in_two_colours():
    problem = isn.Problem(SQUARE, isn.Poisson(-1), [ZERO, isn.Obstacle(-0.03)])
    figure = quiet_solve(problem, tol=1e-2).plot()
    (frame,) = [frame for frame in figure.axes if frame.get_title().startswith("contact set")]
    touches = frame.collections[0].get_array()
    assert touches[len(touches) // 2, len(touches) // 2] == 1 and touches[1, 1] == 0


@pytest.mark.slow
def test_space_with_two_materials_is_integrated_and_written(tmp_path):
    """Integrating -∇·(a∇u) + u = f shows that u has the integral of f."""
    a = isn.Piecewise([(isn.Box([-1], [1]), 0.2)], otherwise=0.1)
    equation = isn.Elliptic(a=a, c=1, f=lambda x, k: k * np.exp(-(x**2).sum(axis=1)))
    solution = quiet_solve(isn.Problem(isn.Space([0], 1), equation, parameters=[K]), tol=1e-3)
    assert solution.integral(k=1.5) == pytest.approx(1.5 * np.pi**0.5, rel=5e-3)
    plane = quiet_solve(spreading(2), tol=3e-2)
    plane.write_vtk(tmp_path / "u.vtu", points=400, t=0.5)
    mesh = meshio.read(tmp_path / "u.vtu")
    np.testing.assert_allclose(mesh.point_data["u"], plane(mesh.points[:, :2], t=0.5), atol=1e-9)


@pytest.mark.slow
def test_the_flux_through_many_faces_comes_from_the_divergence_theorem():
    solution = quiet_solve(parabola(12), max_steps=2)
    assert abs(solution.flux()) == pytest.approx(np.e - 1 + 24, rel=1e-4)


def test_a_disc_has_its_nearest_points_and_its_reach():
    disc = Disc(np.array([0.0, 0, 2]), 1.0, np.array([0.0, 0, 1]))
    points, normals = disc.nearest(np.array([[0.5, 0, 5], [0, 3, 0]]))
    np.testing.assert_allclose(points, [[0.5, 0, 2], [0, 1, 2]])
    assert (normals == disc.normal).all() and disc.reach(np.ones(3)) == 1


def test_a_union_with_an_implicit_ball_in_many_dimensions_is_sampled_evenly():
    left = isn.Implicit(lambda x: (x**2).sum(axis=1) - 1, [-1.5] * 10, [1.5] * 10)
    right = isn.Ball([3] + [0] * 9, 1)
    x = (left | right).sample_interior(4000, seed=0)
    assert np.mean(x[:, 0] < 1.5) == pytest.approx(0.5, abs=0.05)


def test_a_field_that_is_too_fine_for_its_degrees_of_freedom_says_so():
    field = isn.UnknownField("f", 1.0, spread=1.0, length=1e-5)
    readings = isn.Measurements(X, X[:, 0] * (1 - X[:, 0]) / 2, 0.01)
    problem = isn.Problem(LINE, isn.Poisson(field), ZERO, parameters=[field], measurements=readings)
    with pytest.warns(UserWarning, match="`length` of `f` is too short"):
        quiet_solve(problem, tol=0.5, max_steps=1)


@pytest.mark.slow
@pytest.mark.parametrize("state", [lambda: parabola(4), lambda: spreading(4), decaying])
def test_a_clock_that_runs_out_between_epochs_leaves_a_solution(state, monkeypatch):
    def is_out_of_time(loop, starts_epoch):
        return starts_epoch and len(loop.logs) >= 2

    monkeypatch.setattr(Loop, "_is_out_of_time", is_out_of_time)
    solution = quiet_solve(state(), tol=0)
    assert solution.status == "time_limit" and len(solution.history["step"]) == 2
    assert solution.error_estimate < 1


def test_a_callback_stops_a_solve_within_an_epoch():
    class Stop(keras.callbacks.Callback):
        def on_train_batch_end(self, batch, logs=None):
            self.model.stop_training = True

    solution = quiet_solve(parabola(4), tol=0, callbacks=[Stop()])
    assert solution.status == "stopped" and solution.history["step"] == [1]


def test_terms_that_wrap_others_have_the_same_values_in_numpy_and_tensorflow():
    layer = Layer(np.array([[1.0], [2.0]]), np.array([0.5]), "tanh")
    neuron = Expansion([FixedNeurons(0, layer)], 1).with_parameters(np.array([3.0]))
    y = np.c_[X, np.full(len(X), 0.25)]
    for term, points, factor in [
        (FixedTerm(neuron), y, 3),
        (neuron.snapshot(np.array([0.25])), X, 3),
        (_Mixture([(2.0, neuron), (-0.5, neuron)]).with_parameters(np.zeros(0)), y, 4.5),
    ]:
        values = term.jet(points, JetRequest("value", points.shape[1]), {})[0][0]
        for found in (values, term.tensor(tf.constant(points))):
            np.testing.assert_allclose(found, factor * np.tanh(X + 1))


@pytest.mark.slow
def test_cells_are_refined_for_the_narrowest_mode_of_a_family():
    """The lowest eigenvalue of -u″ + k²x²u is k."""
    k = isn.Parameter("k", 1, 30)
    well = isn.Elliptic(c=lambda x, k: (k * x[:, 0]) ** 2)
    problem = isn.Problem(isn.Box([-5], [5]), well, ZERO, parameters=[k])
    (mode,) = isn.eigen(problem, tol=1e-4, seed=0, verbose=0)
    np.testing.assert_allclose(mode.eigenvalue_at(k=[1, 30]), [1, 30], rtol=1e-4)
