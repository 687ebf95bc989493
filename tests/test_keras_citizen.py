"""What users of Keras do with a model: further losses, freezing, own loops, Newton's method."""

import keras
import numpy as np
import pytest
import tensorflow as tf

import infsup_tf as isn
from infsup_tf.networks.jets import JetRequest
from infsup_tf.networks.keras_term import trainable_term
from tests.problems import error_of, parabola, quiet_solve
from tests.test_keras_model import SMALL, Gated, compiled, fit

X, RATE = np.linspace(0, 1, 9)[:, None], 2**-6


def chain(*between, seed=0, width=6, dim=1, dtype="float64", **settings):
    def dense(units, *activation, **more):
        start = keras.initializers.GlorotUniform(seed + units)
        return keras.layers.Dense(units, *activation, kernel_initializer=start, dtype=dtype, **more)

    layers = dense(width, "tanh", name="hidden", **settings), *between, dense(1, name="head")
    return keras.Sequential([keras.Input((dim,), dtype=dtype), *layers])


def copies(network):
    return [own.numpy() for own in network.weights]


def one_step(u=None, v=None, kind=isn.InfSupNet, prepare=lambda model: None):
    """Returns the first kernels of U and V before and after a plain gradient step."""
    model = kind(parabola(), u or chain(), v or chain(seed=9), **SMALL)
    prepare(model)
    model.compile(keras.optimizers.SGD(RATE), keras.optimizers.SGD(RATE))
    before = copies(model.u)[0], copies(model.v)[0]
    fit(model, epochs=1, steps=1)
    return np.array([before, (copies(model.u)[0], copies(model.v)[0])])


@pytest.fixture(scope="module")
def plain():
    return one_step()


def squared_kernel(network):
    return tf.reduce_sum(network.weights[0] ** 2)


class Penalised(keras.layers.Dense):
    def call(self, x):
        self.add_loss(tf.reduce_sum(self.kernel**2))
        return super().call(x)


def with_a_penalised_layer():
    u = chain()
    layer = Penalised(6, "tanh", name="penalised", dtype="float64")
    own = keras.Sequential([keras.Input((1,), dtype="float64"), layer, u.layers[1]])
    own.set_weights(u.get_weights())
    return own


class WithComputeLoss(isn.InfSupNet):
    def compute_loss(self, x=None, y=None, y_pred=None, sample_weight=None, training=True):
        assert y_pred.shape == (32, 1)
        return super().compute_loss(x, y, y_pred) + squared_kernel(self.u)


class WithALossInCall(isn.InfSupNet):
    def call(self, x, training=None):
        self.add_loss(squared_kernel(self.u))
        return super().call(x, training)


LOSSES = {
    "kernel_regularizer": lambda: {"u": chain(kernel_regularizer=keras.regularizers.L2(1.0))},
    "layer `penalised`": lambda: {"u": with_a_penalised_layer()},
    "compute_loss": lambda: {"kind": WithComputeLoss},
    "model's `add_loss`": lambda: {"kind": WithALossInCall},
    "`add_loss`": lambda: {"prepare": lambda m: m.add_loss(lambda: squared_kernel(m.u))},
}


@pytest.mark.parametrize("name", LOSSES)
def test_a_further_loss_adds_its_own_gradient_and_newton_refuses_it(name, plain):
    (u, _), (moved_u, moved_v) = one_step(**LOSSES[name]())
    np.testing.assert_allclose(moved_u, plain[1, 0] - 2 * RATE * u, atol=1e-12)
    np.testing.assert_allclose(moved_v, plain[1, 1], atol=1e-12)
    given = LOSSES[name]()
    model = given.get("kind", isn.InfSupNet)(parabola(), given.get("u"), **SMALL)
    given.get("prepare", id)(model)
    with pytest.raises(ValueError, match=name):
        model.compile("newton")


def test_a_regularizer_shrinks_v_though_v_ascends(plain):
    (_, v), (_, moved) = one_step(v=chain(seed=9, kernel_regularizer=keras.regularizers.L2(1.0)))
    np.testing.assert_allclose(moved, plain[1, 1] - 2 * RATE * v, atol=1e-12)


def test_an_activity_regularizer_counts(plain):
    (u, _), (moved, _) = one_step(chain(activity_regularizer=keras.regularizers.L2(1.0)))
    assert ((moved - plain[1, 0]) * u < 0).all()


def test_a_loss_that_could_have_no_gradient_is_named():
    with pytest.warns(UserWarning, match="add_loss.lambda"):
        compiled().add_loss(tf.constant(1.0))


class Logging(isn.InfSupNet):
    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.counter = keras.metrics.Sum(name="steps")

    def train_step(self, batch):
        self.counter.update_state(1.0)
        return super().train_step(batch) | {"done": self.steps_done + 0}


@pytest.mark.parametrize("optimizers", [(), ("newton",)])
def test_own_logs_and_metrics_come_through(optimizers):
    model = Logging(parabola(), **SMALL)
    model.compile(*optimizers, steps_per_execution=2)
    history = fit(model, epochs=2, steps=3)
    assert history["done"] == [3, 6] and history["steps"] == [3, 3]
    assert model.solution().history["done"] == [3, 6]


def test_a_step_of_ones_own_is_counted_and_gets_fresh_points():
    class Own(isn.InfSupNet):
        def train_step(self, batch):
            with tf.GradientTape() as tape:
                loss = self.lagrangian(batch)
            weights = self.u.trainable_variables
            self.u_optimizer.apply(tape.gradient(loss, weights), weights)
            return {"first": batch["interior"].x[0, 0]}

    model = Own(parabola(), **SMALL)
    model.compile()
    assert len(set(fit(model)["first"])) == 3 and int(model.steps_done) == 15


class WithAWeight(isn.InfSupNet):
    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.level = self.add_weight((), "zeros")

    def compute_loss(self, x, y, y_pred, sample_weight, training):
        return super().compute_loss(x) + (self.level - 1) ** 2


def test_a_subclasss_own_weight_is_trained_and_saved(tmp_path):
    model, other = (WithAWeight(parabola(), **SMALL) for _ in range(2))
    model.compile(keras.optimizers.SGD(0.25), "rmsprop")
    fit(model, epochs=1, steps=2)
    model.save_weights(tmp_path / "m.weights.h5")
    other.load_weights(tmp_path / "m.weights.h5")
    assert float(model.level) == float(other.level) == 0.75


def test_a_function_for_add_loss_may_penalise_v(plain):
    (_, v), (_, moved) = one_step(prepare=lambda m: m.add_loss(lambda: squared_kernel(m.v)))
    np.testing.assert_allclose(moved, plain[1, 1] - 2 * RATE * v, atol=1e-12)


def test_the_model_is_a_layer_of_another():
    model, points = compiled(), keras.Input((1,))
    np.testing.assert_allclose(keras.Model(points, model(points))(X), model(X), atol=1e-6)


@pytest.mark.slow
def test_newton_fits_the_head_to_the_trunk_that_the_solution_has():
    model = compiled(u=chain(width=16))
    fit(model, epochs=1, steps=100)
    model.u.layers[0].trainable = False
    model.compile("newton")
    fit(model, epochs=1, steps=2)
    trained = model._trial.field(model._newton._term)
    np.testing.assert_allclose(model.solution()(X), trained.values(X), atol=1e-12)


def test_a_frozen_u_beside_its_clone_is_saved_and_opened(tmp_path):
    model = compiled(u=(u := chain()), v=keras.models.clone_model(u))
    model.u.trainable = False
    model.save(tmp_path / "m.h5")
    loaded = keras.saving.load_model(tmp_path / "m.h5", {"problem": parabola()})
    assert not loaded.u.trainable_weights and np.array_equal(loaded(X), model(X))


def test_weights_with_other_frozen_layers_leave_the_models_losses(tmp_path):
    compiled(u=chain(trainable=False)).save_weights(tmp_path / "m.weights.h5")
    model = compiled(u=chain())
    model.add_loss(lambda: 1e6)
    model.load_weights(tmp_path / "m.weights.h5")
    assert fit(model, epochs=1, steps=1)["loss"][0] > 9e5


@pytest.mark.slow
def test_refused_weights_leave_the_layout_of_the_network(tmp_path):
    def model_of(decay):
        problem = isn.Problem(
            isn.Box([0] * 4, [1] * 4), isn.Elliptic(f=1, c=decay), isn.Dirichlet(0)
        )
        return compiled(problem, network="auto")

    model_of(1).save_weights(tmp_path / "m.weights.h5")
    model, x = model_of(900), np.full((1, 4), 0.1)
    fit(model, epochs=1)
    before = model.solution()(x)
    with pytest.raises(ValueError, match="another problem"):
        model.load_weights(tmp_path / "m.weights.h5")
    assert model.solution()(x) == before


def test_the_model_follows_its_weights():
    model = compiled(dtype="float64")
    fit(model, steps=20)
    live = model(X, training=True).numpy()
    assert not np.allclose(live, model(X), rtol=1e-4)
    for training in (False, True):
        with tf.GradientTape() as tape:
            total = tf.reduce_sum(model(X, training=training))
        of_bias = tape.gradient(total, model.u.trainable_variables)[-1]
        assert float(of_bias[0]) == pytest.approx(len(X) * model.fields()[0].unknowns.scale)
    kept, before, traced = model.get_weights(), model(X).numpy(), tf.function(model)
    traced(X)
    *others, bias = model.u.get_weights()
    model.u.set_weights([*others, bias + 1])
    expected = live + model.fields()[0].unknowns.scale
    for found in (model(X), traced(X), model.solution()(X)[:, None], model.predict(X)):
        np.testing.assert_allclose(found, expected, atol=1e-12)
    fit(model, epochs=1, steps=1)  # from which the average starts afresh
    np.testing.assert_allclose(model(X), expected, atol=0.03)
    model.set_weights(kept)
    np.testing.assert_array_equal(model(X), before)
    fit(model, epochs=1, steps=1)
    edited = zip(kept, model.weights, strict=True)
    model.set_weights([value + (own is model.u.weights[-1]) for value, own in edited])
    np.testing.assert_allclose(model(X), expected, atol=1e-12)


@pytest.mark.parametrize(
    "conditions",
    [[isn.Neumann(0)], [isn.Dirichlet(0), isn.Obstacle(lambda x: np.interp(x[:, 0], *TENT))]],
    ids=["a free constant", "an obstacle that is no formula"],
)
def test_the_model_equals_its_solution(conditions):
    source = isn.Poisson(lambda x: np.cos(np.pi * x[:, 0]))
    model = compiled(isn.Problem(isn.Box([0], [1]), source, conditions), dtype="float64")
    fit(model, epochs=1)
    with tf.GradientTape() as tape:
        total = tf.reduce_sum((values := model(X)) ** 2)
    np.testing.assert_allclose(values[:, 0], model.solution()(X), atol=1e-12)
    assert np.any(tape.gradient(total, model.u.trainable_variables[0]))


TENT = [0, 0.5, 1], [-1, 1, -1]


@pytest.mark.slow
@pytest.mark.parametrize("optimizers", [(), ("newton",)])
def test_a_layer_may_be_frozen_and_thawed_at_any_time(optimizers, tmp_path):
    model = compiled(optimizers=optimizers, u=chain())
    fit(model, epochs=1, steps=1)
    model.u.layers[0].trainable, before = False, copies(model.u)
    fit(model, epochs=1, steps=2)
    assert list(map(np.array_equal, before, copies(model.u))) == [True, True, False, False]
    np.testing.assert_allclose(model(X)[:, 0], model.solution()(X), atol=1e-12)
    model.save(tmp_path / "m.keras")
    loaded = keras.saving.load_model(tmp_path / "m.keras", {"problem": parabola()})
    assert fit(loaded, epochs=1, steps=1) == fit(model, epochs=1, steps=1)
    model.u.layers[0].trainable = True
    fit(model, epochs=1, steps=1)
    assert not np.array_equal(before[0], copies(model.u)[0])


def test_a_layer_that_was_frozen_from_the_start_needs_a_new_compile():
    u = chain(trainable=False)
    model, before = compiled(u=u), copies(u)
    fit(model, epochs=1)
    u.layers[0].trainable = True
    with pytest.raises(ValueError, match="Call it again"):
        fit(model)
    model.compile()
    fit(model, epochs=1)
    assert not np.array_equal(before[0], copies(u)[0])
    np.testing.assert_allclose(model(X), model(X, training=True), atol=1e-12)


@pytest.mark.parametrize("bare", [False, True])
@pytest.mark.parametrize("name", "uv")
def test_a_whole_network_may_be_frozen(name, bare):
    model = compiled(bare=bare)
    getattr(model, name).trainable = False
    before = {own: copies(getattr(model, own))[0] for own in "uv"}
    fit(model, epochs=1)
    assert [own for own in "uv" if (before[own] == copies(getattr(model, own))[0]).all()] == [name]
    np.testing.assert_allclose(model(X)[:, 0], model.solution()(X), atol=1e-6)
    model.trainable = False
    with pytest.raises(ValueError, match="nothing to train"):
        fit(model)


def test_an_earlier_solution_is_not_touched_by_freezing(tmp_path):
    u = chain(keras.layers.Dense(4, "silu", dtype="float64"))
    solution, u.layers[1].trainable = compiled(u=u).solution(), False
    expected = compiled(u=u)(X)[:, 0]
    solution.save(tmp_path / "u.isn")
    np.testing.assert_allclose(isn.load(tmp_path / "u.isn")(X), expected, atol=1e-12)


@pytest.mark.slow
def test_a_shared_trunk_descends_with_u(tmp_path):
    def heads(is_shared):
        u, v = chain(), chain(seed=9)
        v.layers[0].set_weights(u.layers[0].get_weights())
        v.layers[0].trainable = False
        start = keras.Input((1,), dtype="float64")
        return u, keras.Sequential([start, u.layers[0], v.layers[1]]) if is_shared else v

    np.testing.assert_allclose(one_step(*heads(True))[1, 0], one_step(*heads(False))[1, 0])
    model = compiled(**dict(zip("uv", heads(True), strict=True)))
    fit(model, epochs=1)
    model.save(tmp_path / "m.keras")
    loaded = keras.saving.load_model(tmp_path / "m.keras", {"problem": parabola()})
    assert loaded.u.layers[0] is loaded.v.layers[0] and fit(loaded) == fit(model)
    model.v.trainable = False
    with pytest.warns(UserWarning, match="shares with U"):
        fit(model, epochs=1, steps=1)


@pytest.mark.parametrize("in_a_graph", [False, True])
def test_a_loop_of_ones_own_takes_the_steps_of_fit(in_a_graph):
    options = SMALL | {"bare": True, "dtype": "float64"}
    ours, model = (isn.InfSupNet(parabola(), **options) for _ in range(2))
    ours.compile(keras.optimizers.SGD(RATE), keras.optimizers.SGD(RATE))
    fit(ours, epochs=1, steps=3)

    def step():
        batch = model.sample()
        for network, sign in ((model.v, 1), (model.u, -1)):
            with tf.GradientTape() as tape:
                loss = model.lagrangian(batch)
            slopes = tape.gradient(loss, network.trainable_variables)
            for weight, slope in zip(network.trainable_variables, slopes, strict=True):
                weight.assign_add(sign * RATE * slope)

    step = tf.function(step, autograph=False) if in_a_graph else step
    for _ in range(3):
        step()
    np.testing.assert_allclose(model.solution()(X), ours.solution()(X), atol=1e-12)


def test_keras_exports_the_model_and_a_solution(tmp_path):
    model = compiled()
    fit(model, epochs=1)
    for own, dtype in ((model, "float32"), (model.solution().as_keras(), "float64")):
        own.export(str(tmp_path / dtype), verbose=False)
        loaded = tf.saved_model.load(str(tmp_path / dtype))
        served = loaded.serve(X.astype(dtype))
        np.testing.assert_allclose(served[:, 0], model.solution()(X), atol=1e-6)


@pytest.mark.slow
def test_a_checkpoint_in_hdf5_holds_everything(tmp_path):
    model, path = compiled(), str(tmp_path / "m.h5")
    fit(model, keras.callbacks.ModelCheckpoint(path))
    (first := compiled(seed=1)).load_weights(path)
    second = keras.saving.load_model(path, {"problem": parabola()})
    assert fit(first) == fit(second) == fit(model)
    solution = quiet_solve(parabola(), callbacks=[keras.callbacks.ModelCheckpoint(path)])
    np.testing.assert_allclose(keras.saving.load_model(path)(X)[:, 0], solution(X), atol=1e-9)


def test_newton_gives_many_digits_and_resumes_exactly(tmp_path):
    problem = isn.catalog.nonlinear(1)
    model = compiled(problem, u=chain(width=12, dtype="float32"))
    fit(model, epochs=1)
    model.compile("newton")
    with pytest.warns(UserWarning, match="ReduceLROnPlateau is ignored"):
        history = fit(model, keras.callbacks.ReduceLROnPlateau("error"), epochs=2, steps=30)
    solution = model.solution()
    assert history["error"][-1] < 1e-5 and error_of(solution, problem.exact) < 1e-5
    assert not solution.multiplier(X).any() and "newton" in str(solution)
    model.save(tmp_path / "m.keras")
    model.save_weights(tmp_path / "m.weights.h5")
    first = keras.saving.load_model(tmp_path / "m.keras", {"problem": problem})
    second = compiled(problem, ["newton"], u=chain(width=12, seed=5, dtype="float32"))
    second.load_weights(tmp_path / "m.weights.h5")
    assert fit(first, steps=1) == fit(second, steps=1) == fit(model, steps=1)


@pytest.mark.parametrize(
    "build",
    [chain, lambda: chain(keras.layers.Dense(4, "silu"), dtype="float32"), Gated],
    ids=["dense", "other layers", "subclass"],
)
def test_solve_gives_the_trained_network_back(build, tmp_path):
    u = build()
    u(X)
    before = copies(u)
    solution = quiet_solve(parabola(), u=u, normalize=False, max_steps=4)
    network = solution.network
    assert network is not u and all(map(np.array_equal, before, copies(u)))
    assert type(network) is type(u) and not np.array_equal(before[0], copies(network)[0])
    np.testing.assert_allclose(network(X)[:, 0], solution(X), atol=1e-4)
    if build is not Gated:
        solution.save(tmp_path / "u.isn")
        np.testing.assert_allclose(isn.load(tmp_path / "u.isn").network(X), network(X), atol=1e-4)


def test_the_ridge_networks_stiff_directions_keep_its_gradient_and_its_inverse():
    payoff = lambda x: np.maximum(x.sum(axis=1), 0)  # noqa: E731
    problem = isn.Problem(isn.Space([0, 0], 1), isn.Poisson(), time=(0, 1), initial=payoff)
    model = isn.InfSupNet(problem, network="auto", dtype="float64", **SMALL)
    move, batch = np.random.default_rng(0).normal(size=model.u.changes.shape), model.sample()
    assert model.u.layout()["stiff"].size
    np.testing.assert_allclose(model.u.changes_for(model.u.as_term(move).parameters), move)
    with tf.GradientTape() as tape:
        loss = model.lagrangian(batch)
    slope = tape.gradient(loss, model.u.changes).numpy() @ move
    model.u.changes.assign(1e-7 * move)
    assert float(model.lagrangian(batch) - loss) == pytest.approx(1e-7 * slope, rel=1e-3)


def test_without_u_there_is_no_network():
    assert quiet_solve(parabola(), max_steps=1).network is None


def test_the_jacobian_of_a_model_does_not_depend_on_earlier_calls():
    network = chain()
    network.layers[0].trainable = False
    dim = network.input_shape[1]

    def last_jacobian(counts):
        term = trainable_term(network, np.ones(dim))
        for count in counts:
            y = np.linspace(-1, 1, count * dim).reshape(count, dim)
            jet, pullback = term.jet(y, JetRequest("laplacian", dim), {})
            pullback(np.ones_like(jet), jacobian := np.zeros((count, len(term.parameters))))
        return jacobian

    np.testing.assert_array_equal(last_jacobian([1501]), last_jacobian([7, 300, 1501]))
