"""What a solution with time or parameters answers, stores and draws."""

import os
from xml.etree import ElementTree

import keras
import meshio
import numpy as np
import pytest
import tensorflow as tf
from PIL import Image

import infsup_tf as isn
from infsup_tf.estimates.verification import Plan, verify
from infsup_tf.networks.dense import DenseNetwork
from infsup_tf.networks.input_features import InputFeatures, PlainColumns, Sums
from infsup_tf.networks.jets import JetRequest
from infsup_tf.networks.perceptron import Perceptron
from infsup_tf.networks.propagation import Layer
from infsup_tf.networks.tapes import taped_jet
from infsup_tf.residuals.formulation import users_scale
from tests.families import PI, ROD, ZERO, K, decaying, error_of, mode, quenched, screened, spreading
from tests.problems import quiet_solve, some_slow

X = np.array([[0.2], [0.5], [0.9]])


@pytest.fixture(scope="module")
def decay():
    return quiet_solve(decaying(), tol=1e-4)


@pytest.fixture(scope="module")
def fin():
    return quiet_solve(screened(), tol=1e-6)


@pytest.fixture(scope="module")
def plate():
    return quiet_solve(quenched(2), tol=1e-3)


def test_values_are_numbers_or_one_for_each_point(decay):
    t, exact = np.array([0, 0.05, 0.1]), decay.problem.exact
    np.testing.assert_allclose(decay(X, t=t, k=1), exact(X, t, 1), atol=5e-4)
    np.testing.assert_allclose(decay(0.5, t=t, k=2), exact(X[[1, 1, 1]], t, 2), atol=5e-4)
    np.testing.assert_allclose(
        decay.hessian(X, t=t, k=1)[:, 0, 0], -(PI**2) * exact(X, t, 1), rtol=0.02
    )
    assert decay.gradient(X.reshape(3, 1, 1), t=0, k=1).shape == (3, 1, 1)
    assert abs(decay.residual(X, t=0.05, k=1)).max() < 0.05
    assert decay(np.zeros((0, 1)), t=0, k=1).shape == (0,)


def test_integrals_and_fluxes(decay, fin):
    size = np.exp(-2 * PI**2 * 0.05)
    assert decay.integral(t=0.05, k=2) == pytest.approx(2 / PI * size, rel=1e-3)
    assert decay.flux(t=0.05, k=2) == pytest.approx(-4 * PI * size, rel=3e-3)
    assert fin.flux("x0+", k=1.5, wall=10) == pytest.approx(15 * np.tanh(1.5), rel=1e-4)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"t": 0}, r"needs `k` \(from 0.5 to 2\)"),
        ({"t": 0, "kk": 1}, "does not depend on `kk`. Did you mean `k`"),
        ({"t": np.nan, "k": 1}, "`t` must be a finite number"),
        ({"t": "0", "k": 1}, "`t` must be a finite number"),
        ({"t": [0, 0.1], "k": 1}, r"one for each point, \(3,\)"),
        ({"t": np.zeros((3, 1)), "k": 1}, "one for each point"),
    ],
)
def test_wrong_values(decay, values, message):
    with pytest.raises(isn.ProblemError, match=message):
        decay(X, **values)


def test_values_out_of_range(decay, fin):
    with pytest.warns(UserWarning, match="`k` = 3 lies outside the range .* 0.5 to 2"):
        decay(X, t=0, k=[1, 3, 1])
    with pytest.warns(UserWarning, match="`t` = 0.2 lies outside"):
        decay.integral(t=0.2, k=1)
    with pytest.raises(ValueError, match="must be positive"):
        fin(X, k=1, wall=0)
    with pytest.raises(ValueError, match="`t` must be one number"):
        decay.flux(t=[0, 0.1], k=1)


@pytest.mark.parametrize("name", ["decay", "fin"])
def test_files_and_exports(name, request, tmp_path):
    solution = request.getfixturevalue(name)
    given = {v.name: v.unscaled(np.array([-1, 0.3, 1.0])) for v in solution.problem.variables}
    solution.save(tmp_path / "u.isn")
    for problem in (None, solution.problem):
        np.testing.assert_array_equal(
            isn.load(tmp_path / "u.isn", problem)(X, **given), solution(X, **given)
        )
    solution.export(tmp_path / "u")
    served = tf.saved_model.load(str(tmp_path / "u")).signatures
    inputs = served["serving_default"].structured_input_signature[1]
    assert inputs.keys() == {"x", *given} and inputs["k"] == tf.TensorSpec([None], tf.float64, "k")
    np.testing.assert_allclose(
        served["serving_default"](x=X, **given)["u"], solution(X, **given), atol=1e-11
    )
    np.testing.assert_allclose(
        served["gradient"](x=X, **given)["gradient"], solution.gradient(X, **given), atol=1e-9
    )


@pytest.mark.parametrize(
    "change", [{"time": (0, 0.2)}, {"initial": lambda x: 2 * mode(x)}, {"a": lambda x, k: 2.5 - k}]
)
def test_a_file_knows_its_family(decay, tmp_path, change):
    decay.save(tmp_path / "u.isn")
    options = {"time": (0, 0.1), "initial": mode, "parameters": [K], "a": K} | change
    with pytest.raises(isn.ProblemError, match="another problem"):
        isn.load(
            tmp_path / "u.isn", isn.Problem(ROD, isn.Elliptic(options.pop("a")), ZERO, **options)
        )


def test_keras_gives_derivatives_by_time_and_parameters(decay, fin):
    t, k = tf.constant([0.05] * 3, tf.float64), tf.constant([1.5] * 3, tf.float64)
    with tf.GradientTape(persistent=True) as tape:
        tape.watch([t, k])
        u = decay.as_keras()({"x": X, "t": t, "k": k})
        other = fin.as_keras()({"x": X, "k": k, "wall": 2.0})
    np.testing.assert_allclose(
        tape.gradient(u, [t, k]), -(PI**2) * np.outer([1.5, 0.05], u), rtol=5e-3
    )
    slope = other[:, 0] * (X[:, 0] * np.tanh(1.5 * X[:, 0]) - np.tanh(1.5))
    np.testing.assert_allclose(tape.gradient(other, k), slope, rtol=1e-3)
    np.testing.assert_allclose(decay.as_keras().predict(np.c_[X, t, k]), u, atol=1e-12)
    inputs = {
        name: keras.Input(shape, dtype="float64", name=name)
        for name, shape in {"x": (1,), "t": (), "k": ()}.items()
    }
    outer = keras.Model(inputs, decay.as_keras()(inputs))
    np.testing.assert_allclose(outer({"x": tf.constant(X), "t": t, "k": k}), u, atol=1e-12)
    with pytest.raises(ValueError, match="dictionary of"):
        decay.as_keras()(X)


def test_the_report_names_the_worst_corner():
    solution = quiet_solve(decaying(), tol=0, max_steps=4)
    x, t = np.random.default_rng(0).uniform(size=(2, 2000)) * [[1], [0.1]]
    errors = {}
    for k in (0.5, 2):
        truth = solution.problem.exact(x[:, None], t, k)
        errors[k] = np.linalg.norm(solution(x, t=t, k=k) - truth) / np.linalg.norm(truth)
    report = solution.report()
    assert report.worst_corner == {"k": max(errors, key=errors.get)} and "worst corner k =" in str(
        report
    )
    assert report.worst_error == pytest.approx(max(errors.values()), rel=0.4)


def insulated():
    def exact(x, t):
        return np.cos(PI * x[:, 0] / 2) * np.exp(-(PI**2 / 4 + 1) * t)

    boundary = [isn.Neumann(0, "x0-"), ZERO]
    return isn.Problem(
        ROD, isn.Elliptic(c=1), boundary, exact, time=(0, 0.3), initial=lambda x: exact(x, 0)
    )


@pytest.mark.parametrize("state", [decaying, insulated, spreading, screened])
def test_verify_mends_a_poor_solution(state):
    problem = state()
    model = isn.InfSupNet(problem, seed=0, width=4, depth=1, singular_terms=False)
    solution, x = model.solution(), np.full((2, problem.dim), 0.4)
    given = {v.name: v.unscaled(np.array([0.5, 1])) for v in problem.variables}
    found, truth = solution.verify(x, walks=1500, seed=0, **given), problem.exact(x, **given)
    assert (abs(found.value - truth) < 4 * found.standard_error).all()
    assert (found.standard_error < abs(solution(x, **given) - truth) / 2).any()


def growing_between_mirrors():
    def exact(x, t):
        return np.cos(np.pi * x[:, 0]) * np.exp((4 - np.pi**2 / 2) * t) + np.expm1(4 * t) / 4

    equation, rod = isn.Elliptic(a=0.5, c=-4, f=1), isn.Box([0], [1])
    start = {"time": (0, 0.3), "initial": lambda x: exact(x, 0)}
    return isn.Problem(rod, equation, isn.Neumann(0), exact, **start)


def correlated_between_walls():
    def exact(x, t):
        return np.exp(x[:, 0] - 2 * x[:, 1] + 0.6 * t)

    equation, square = isn.Elliptic(a=[[1, 0.6], [0.6, 0.5]]), isn.Box([0, 0], [1, 1])
    start = {"time": (0, 0.3), "initial": lambda x: exact(x, 0)}
    return isn.Problem(square, equation, isn.Dirichlet(exact), exact, **start)


@pytest.mark.slow
@pytest.mark.parametrize("state", [growing_between_mirrors, correlated_between_walls])
def test_walks_in_time_give_u_with_no_control_variate(state):
    problem = state()
    x = np.full((3, problem.dim), 0.2)
    t = np.array([0, 0.02, 0.3])
    found = verify(problem, users_scale(problem), np.c_[x, t], Plan.checked(8000, None, 0), False)
    assert (abs(found.value - problem.exact(x, t=t)) <= 4 * found.standard_error + 1e-12).all()
    assert (found.standard_error < 0.03 * found.value).all()


def test_verify_sees_a_point_source_among_the_members():
    load = isn.Parameter("function", 1, 2)  # also the name of one of the package's own arguments
    problem = isn.Problem(
        ROD,
        isn.Poisson(lambda x, function: function),
        ZERO,
        sources=[isn.PointSource([0.3], load)],
        parameters=[load],
    )
    found = quiet_solve(problem, max_steps=2).verify(0.5, function=2, seed=0)
    assert abs(found.value - 0.55) < 4 * found.standard_error < 0.05


def test_verify_refuses_by_name():
    wave = isn.Problem(ROD, isn.Poisson(), ZERO, time=(0, 1), initial=mode, initial_rate=0)
    with pytest.raises(isn.ProblemError, match="a wave equation"):
        quiet_solve(wave, max_steps=1).verify(X, t=1)


@pytest.mark.parametrize("state", some_slow([decaying, screened, quenched], decaying, quenched))
def test_a_checkpoint_continues_exactly(state, tmp_path):
    steps = {decaying: (32, 64), screened: (2, 4), quenched: (2, 4)}[state]
    whole = quiet_solve(state(), tol=0, max_steps=steps[1])
    for most in steps:
        resumed = quiet_solve(state(), tol=0, max_steps=most, checkpoint=tmp_path / "run")
    assert resumed.history["residual"] == pytest.approx(whole.history["residual"], rel=1e-6)


@pytest.mark.slow
def test_networks_go_on_from_a_guess(monkeypatch):
    monkeypatch.setattr("infsup_tf.solvers.default.suits_splines", lambda problem: False)
    decay = quiet_solve(decaying(), tol=1e-4)
    started = quiet_solve(decaying(), guess=decay, near=[0.9], tol=0, max_steps=1)
    assert error_of(started) < 1e-4 < 3e-3 < error_of(quiet_solve(decaying(), tol=0, max_steps=1))
    with pytest.raises(isn.ProblemError, match="`guess` depends on `t`"):
        isn.solve(isn.Problem(ROD, isn.Poisson(1), ZERO), guess=decay)


@pytest.mark.slow
@pytest.mark.parametrize("writes", [1, 4])
def test_a_crash_leaves_one_whole_series(plate, writes, tmp_path, monkeypatch):
    """The second series takes six writes: two frames, an index, two copies and the index again."""

    def frames():
        entries = ElementTree.parse(tmp_path / "u.pvd").iter("DataSet")
        return [(own.get("timestep"), (tmp_path / own.get("file")).read_bytes()) for own in entries]

    series = []
    for times in ([0.15, 0.2], [0.05, 0.1]):
        plate.write_vtk(tmp_path / "u.pvd", 50, t=times)
        series.append(frames())
    assert sorted(own.name for own in (tmp_path / "u_frames").iterdir()) == ["0000.vtu", "0001.vtu"]
    left, replace = list(range(writes)), os.replace
    monkeypatch.setattr(os, "replace", lambda *pair: (left.pop(), replace(*pair)))
    with pytest.raises(IndexError):
        plate.write_vtk(tmp_path / "u.pvd", 50, t=[0.15, 0.2])
    assert frames() == series[writes < 3]


def test_pictures(plate, fin, tmp_path):
    assert "t = 0.2" in plate.plot(tmp_path / "u.png", resolution=20).get_suptitle()
    assert "k = 2, wall = 10" in fin.plot(tmp_path / "u.png", k=2, resolution=20).get_suptitle()
    plate.plot(tmp_path / "u.gif", frames=3, resolution=20)
    fin.plot(tmp_path / "fin.gif", k=[0.5, 2], resolution=20)
    assert [Image.open(tmp_path / name).n_frames for name in ("u.gif", "fin.gif")] == [3, 2]
    with pytest.raises(ValueError, match="given as a list"):
        fin.plot(tmp_path / "fin.gif")


def test_a_series_for_paraview(plate, tmp_path):
    plate.write_vtk(tmp_path / "run.pvd", 200, t=[0.01, 0.1])
    entries = ElementTree.parse(tmp_path / "run.pvd").findall("Collection/DataSet")
    assert [float(entry.get("timestep")) for entry in entries] == [0.01, 0.1]
    mesh = meshio.read(tmp_path / entries[1].get("file"))
    np.testing.assert_allclose(
        mesh.point_data["u"], plate.problem.exact(mesh.points[:, :2], 0.1), atol=2e-3
    )


@pytest.mark.parametrize(
    ("dim", "kind", "times", "is_positive"),
    [
        (2, "hessian", 1, False),
        (2, "laplacian", 2, True),
        (3, "gradient", 1, False),
        (13, "metric", 1, True),
    ],
)
def test_dense_networks_match_tapes(dim, kind, times, is_positive):
    rng = np.random.default_rng(1)
    y, root = rng.uniform(-0.8, 0.8, (5, dim + 2)), rng.normal(size=(5, dim, dim))
    request = JetRequest(
        kind, dim, root @ root.swapaxes(1, 2) if kind == "metric" else None, times=times
    )
    inputs = InputFeatures.over(
        y, [PlainColumns(np.arange(dim + 2)), Sums(rng.normal(size=(4, dim, 2)))]
    )
    hidden = Layer(rng.normal(size=(len(inputs.gain), 3)) / 3, rng.normal(size=3), "tanh")
    network = Perceptron([hidden, Layer(rng.normal(size=(3, 1)), np.zeros(1))])
    term = DenseNetwork(inputs, (network,), is_positive)
    jet, pullback = term.jet(y, request, {})
    np.testing.assert_allclose(
        jet, taped_jet(term.tensor, tf.constant(y), request), rtol=1e-8, atol=1e-9
    )
    cotangent, step = rng.normal(size=jet.shape), 1e-6 * rng.normal(size=len(term.parameters))
    pullback(cotangent, rows := np.empty((5, len(step))))
    ahead, behind = (
        term.with_parameters(term.parameters + s * step).jet(y, request, {})[0] for s in (1, -1)
    )
    np.testing.assert_allclose(
        rows @ step, (cotangent * (ahead - behind)).sum(axis=(0, 2)) / 2, rtol=1e-5
    )
    np.testing.assert_allclose(term.rescaled(y / 2).jet(y, request, {})[0], jet, atol=1e-9)
