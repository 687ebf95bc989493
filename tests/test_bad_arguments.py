"""Arguments of the wrong type or shape, each refused in words that name it."""

import copy
import sys

import keras
import numpy as np
import pytest
import tensorflow as tf

import infsup_tf as isn
from tests.problems import SQUARE, parabola, quiet_solve

LINE, ZERO, POINTS = isn.Box([0], [1]), isn.Dirichlet(0), [[0.2], [0.4]]
K = isn.Parameter("k", 1, 2)


def on_a_line(equation=None, boundary=ZERO, **others):
    return isn.Problem(LINE, equation or isn.Poisson(1), boundary, **others)


def pair(fn=lambda x, u, v: [u.laplacian - v.value, v.laplacian - 1]):
    return isn.System(fn, ["u", "v"])


def network(inputs=1, units=2, **options):
    layers = [keras.layers.Dense(units, "tanh", **options), keras.layers.Dense(1, **options)]
    return keras.Sequential([keras.Input((inputs,)), *layers])


def model(**options):
    return isn.InfSupNet(parabola(), **options)


def fit_by_newton(u, is_frozen=False):
    own = model(u=u)
    u.trainable = not is_frozen
    own.compile("newton")
    own.fit(verbose=0)


def ball(x):
    return (x**2).sum(axis=1) - 1


class Uncopyable(keras.Model):
    def __init__(self, layer):
        super().__init__()
        self.layer = layer

    def call(self, x):
        return self.layer(x)

    def get_config(self):
        return {}


class Lossless(isn.InfSupNet):
    def compute_loss(self, x=None, y=None, y_pred=None, sample_weight=None):
        pass


class Logless(isn.InfSupNet):
    def train_step(self, batch):
        super().train_step(batch)


def take_a_step(kind):
    own = kind(parabola(), width=2, depth=1)
    own.compile(run_eagerly=True)
    own.fit(steps_per_epoch=1, verbose=0)


def only_among_many(x, u):
    return u.laplacian + 0 * u.value[15]


def in_space(equation, dim=1, **others):
    return isn.Problem(isn.Space([0] * dim, 1), equation, **others)


RAGGED = [[1], [1, 2]]
SHARED = keras.optimizers.RMSprop()
BOTH = isn.Dirichlet(0, field=["u", "v"])
LAYERS = isn.Piecewise([(isn.Box([0], [0.5]), 1.0)], otherwise=2.0)
REFUSED = {
    "`domain` must be": lambda: isn.Problem([0, 1], isn.Poisson(1), ZERO),
    "three or more": lambda: isn.Polygon([(0, 0), (1, 0)]),
    "repeats vertex": lambda: isn.Polygon([(0, 0), (1, 0), (1, 0), (0, 1)]),
    "function of points": lambda: isn.Implicit(1.0, [-1], [1]),
    "`fn` failed on points": lambda: isn.Implicit(lambda x: x[:, 5], [-1, -1], [1, 1]),
    "no triangle": lambda: isn.Mesh((np.eye(4, 3), [[0, 0, 1]] * 4)),
    "Space has no boundary": lambda: isn.Space([0], 1).sample_boundary(4),
    "two different numbers": lambda: quiet_solve(parabola(3), max_steps=1).plot(axes=(0, 0)),
    "value of an Integral": lambda: isn.Integral(K),
    "function of \\(x, u\\)": lambda: isn.Residual(1.0),
    "complex values": lambda: on_a_line(
        isn.Residual(lambda x, u: tf.cast(u.laplacian, "complex128"))
    ),
    "function of \\(x, u, v\\)": lambda: pair(1.0),
    "function of \\(x, <fields>": lambda: isn.BoundaryEquation(1.0),
    "has 3 entries": lambda: on_a_line(pair(), BOTH, exact=[0, 0, 0]),
    "matches no part": lambda: on_a_line(
        pair(), [isn.Neumann(0, on=lambda x: x[:, 0] > 2, field="u"), BOTH]
    ),
    "alpha = 0 and beta = 0": lambda: on_a_line(
        pair(), [isn.Robin(lambda x: 0 * x[:, 0], 0, 0, field="u"), isn.Dirichlet(0, field="v")]
    ),
    "only with Elliptic": lambda: on_a_line(
        isn.NonlinearDiffusion(lambda x, u: 1 + u**2),
        [isn.BoundaryEquation(lambda x, u, normal: u.value, on="x0-"), isn.Flux(1)],
    ),
    "reads no field": lambda: on_a_line(pair(), isn.BoundaryEquation(lambda x, u, v, n: [x[:, 0]])),
    "never reads a field's .dt": lambda: on_a_line(pair(), BOTH, time=(0, 1), initial=0),
    "other than Free": lambda: quiet_solve(on_a_line(pair(), isn.Free())),
    "cannot be Piecewise": lambda: isn.FokkerPlanck(LAYERS, 1.0),
    "shape \\(n,\\)": lambda: isn.Measurements(POINTS, np.zeros((2, 2)), 0.1),
    "array of real numbers": lambda: isn.Measurements(POINTS, ["low", "high"], 0.1),
    "given once, or for each": lambda: isn.Measurements(POINTS, [1, 2], [0.1] * 3),
    "`measurements` must be": lambda: on_a_line(measurements=[1, 2]),
    "may have 200 `times`": lambda: isn.Obstacle(0, times=np.linspace(0, 1, 201)),
    "`times`": lambda: isn.Obstacle(0, times="monthly"),
    "`problem` must be a Problem": lambda: isn.solve(LINE),
    "must be a Problem. Received": lambda: isn.InfSupNet(LINE),
    "`guess` has the fields": lambda: quiet_solve(
        on_a_line(pair(), BOTH), guess=quiet_solve(parabola(), max_steps=1)
    ),
    "describe the default U": lambda: quiet_solve(parabola(), u=network(), width=4),
    "must be a keras.Model": lambda: model(u=np.sin),
    "two separate models": lambda: model(u=(own := network()), v=own),
    "all float32 or all float64": lambda: model(u=network(), v=network(dtype="float64")),
    "no trainable weights": lambda: quiet_solve(parabola(), u=network(trainable=False)),
    "below 1": lambda: model(averaging=1.0),
    "two separate optimizers": lambda: model().compile(u_optimizer=SHARED, v_optimizer=SHARED),
    "takes no `v_optimizer`": lambda: model().compile("newton", v_optimizer=SHARED),
    "at most 4,500": lambda: fit_by_newton(network(units=2000)),
    "all its weights are frozen": lambda: fit_by_newton(network(), is_frozen=True),
    "calling it failed": lambda: model(u=network(inputs=3)),
    "`v` has no trainable": lambda: model(v=keras.Sequential([keras.layers.Identity()])),
    "cannot be copied": lambda: isn.InfSupNet(
        on_a_line(isn.Elliptic(a=LAYERS, f=1)), u=Uncopyable(network())
    ),
    "Keras cannot copy": lambda: (
        quiet_solve(parabola(), u=Uncopyable(network()), max_steps=1).network
    ),
    "returned None": lambda: take_a_step(Lossless),
    "dictionary of logs": lambda: take_a_step(Logless),
    "list of \\(shape, value\\) pairs": lambda: isn.Piecewise(1.0, otherwise=2.0),
    "columns of x run from": lambda: on_a_line(isn.Poisson(lambda x: x[:, 3])),
    "must be numeric": lambda: on_a_line(isn.Poisson(lambda x: RAGGED)),
    "Grid's `values`": lambda: isn.Grid(RAGGED, [0], [1]),
    "`values` of Measurements": lambda: isn.Measurements(POINTS, RAGGED, 0.1),
    "must be positive numbers": lambda: isn.UnknownField("f", 1, spread="wide", length=1),
    "`fn` has masked values": lambda: on_a_line(
        isn.Residual(lambda x, u: np.ma.masked_all(len(x)))
    ),
    "`fn` failed on 3 points": lambda: on_a_line(isn.Residual(only_among_many)),
    "read only `.value` and `.gradient`": lambda: on_a_line(
        boundary=isn.BoundaryEquation(lambda x, u, normal: u.laplacian)
    ),
    "at least one, and no more": lambda: on_a_line(
        boundary=isn.BoundaryEquation(lambda x, u, normal: [u.value, u.value])
    ),
    "More conditions than fields": lambda: on_a_line(
        pair(),
        [
            isn.BoundaryEquation(lambda x, u, v, normal: [u.value, v.value], on="x0-"),
            isn.Dirichlet(0, on="x0-", field="u"),
            BOTH,
        ],
    ),
    "has no bounds|unbounded|Space": lambda: isn.Space([0], 1) - isn.Space([1], 1),
    "takes up too little": lambda: (
        isn.Implicit(lambda x: (x**2).sum(axis=1) - 0.03**2, [-1] * 3, [1] * 3).volume
    ),
    "`c` is lowest far out": lambda: isn.eigen(
        in_space(isn.Elliptic(c=lambda x: np.exp(-(x**2).sum(axis=1))))
    ),
    "all of the domain on one side": lambda: isn.eigen(
        isn.Problem(
            isn.Box([0] * 4, [2] * 4) - isn.Box([1, 1, 0, 0], [2] * 4), isn.Poisson(), ZERO
        ),
        2,
    ),
    "`normalize": lambda: quiet_solve(
        in_space(isn.Poisson(), time=(0, 1), initial=1), normalize=False
    ),
    "`model.sample\\(\\)`": lambda: model().lagrangian(np.zeros((4, 1))),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refused(message):
    with pytest.raises((ValueError, TypeError), match=message):
        REFUSED[message]()


def test_a_solution_refuses_what_it_cannot_answer(tmp_path):
    solution = quiet_solve(parabola(), max_steps=1)
    for message, call in {
        "masked values": lambda: solution(np.ma.masked_less(POINTS, 0.3)),
        "takes points alone": lambda: solution(POINTS, t=1),
        "from `eigen`": solution.eigenvalue_at,
        "must end in .vtu": lambda: solution.write_vtk(tmp_path / "u.txt"),
        "2-D or 3-D": lambda: solution.write_vtk(tmp_path / "u.vtu"),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()


def test_a_missing_extra_is_named(monkeypatch, tmp_path):
    (tmp_path / "part.stl").write_text("solid part")
    solution = quiet_solve(parabola(2), max_steps=1)
    for package, call in {
        "trimesh": lambda: isn.Mesh(tmp_path / "part.stl"),
        "meshio": lambda: solution.write_vtk(tmp_path / "u.vtu"),
    }.items():
        monkeypatch.setitem(sys.modules, package, None)
        with pytest.raises(ImportError, match=f"needs {package}"):
            call()


def test_a_system_refuses_what_only_one_field_or_only_all_can_do(tmp_path):
    heat = pair(lambda x, u, v: [u.dt - u.laplacian, v.dt - v.laplacian - 1])
    solution = quiet_solve(on_a_line(heat, BOTH, time=(0, 1), initial=0), tol=0.1)
    for message, call in {
        "animation is of one field": lambda: solution.plot(tmp_path / "u.gif"),
        "not supported for one field": lambda: solution["u"].residual(POINTS, t=0.5),
        "dictionary of .*Received": lambda: solution.as_keras().predict({"x": POINTS}, verbose=0),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()


def test_a_checkpoint_takes_the_place_of_a_backup(tmp_path):
    backup = keras.callbacks.BackupAndRestore(str(tmp_path / "backup"))
    with pytest.warns(UserWarning, match="BackupAndRestore is ignored"):
        quiet_solve(parabola(), max_steps=1, callbacks=[backup], checkpoint=tmp_path / "run")
    assert [path.name for path in tmp_path.iterdir()] == ["run"]


def compile_in_a_scope():
    with tf.distribute.OneDeviceStrategy("CPU:0").scope():
        model().compile(jit_compile=True)


@pytest.mark.parametrize(
    "message, call",
    {
        "ignored by the Newton": lambda: model().compile("newton", jit_compile=True),
        "ignored in the scope": compile_in_a_scope,
        "ignored without derivatives": lambda: isn.InfSupNet(
            in_space(isn.Elliptic(c=1, f=1)), network="auto"
        ).compile(jit_compile=True),
        "SwapEMAWeights is ignored": lambda: quiet_solve(
            parabola(), max_steps=1, callbacks=[keras.callbacks.SwapEMAWeights()]
        ),
        "`guess` is ignored": lambda: isn.eigen(on_a_line(isn.Poisson()), guess=1, verbose=0),
        "adds no points": lambda: model(near=[[0.5]], normalize=False),
    }.items(),
)
def test_an_argument_without_effect_draws_a_warning(message, call):
    with pytest.warns(UserWarning, match=message):
        call()


def test_a_problem_can_be_copied_but_not_changed():
    problem = on_a_line(boundary=[isn.Dirichlet(1, on="x0+"), ZERO])
    with pytest.raises(AttributeError, match="`domain`"):
        del problem.domain
    assert repr(copy.deepcopy(problem.boundary)) == repr(problem.boundary)


def test_objects_describe_themselves():
    angles = np.linspace(0, 6, 200)
    tetrahedron = np.eye(4, 3), [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]]
    for words, described in {
        "Polygon of 200 vertices": isn.Polygon(np.c_[np.cos(angles), np.sin(angles)]),
        "Polytope of 200 rows": isn.Polytope(np.c_[np.cos(angles), np.sin(angles)], np.ones(200)),
        "Mesh of 4 triangles": isn.Mesh(tetrahedron),
        "Implicit in Box": isn.Implicit(ball, [-2], [2]),
        "2 Measurements": isn.Measurements(POINTS, [1, 2], 0.1),
        "Obstacle(lower, at 2 times)": isn.Obstacle(0, times=[0.2, 0.4]),
        "k from 1 to 2": isn.Problem(SQUARE, isn.Elliptic(a=K, f=1), ZERO, parameters=[K]),
        "Solution in 1-D": quiet_solve(parabola(), max_steps=1),
    }.items():
        assert words in repr(described)
