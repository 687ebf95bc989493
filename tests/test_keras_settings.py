"""What Keras and TensorFlow document is honoured, or draws a warning that names it."""

import os
import subprocess
import sys

import keras
import numpy as np
import pytest
import tensorflow as tf
from threadpoolctl import threadpool_info

import infsup_tf as isn
from infsup_tf.numerics import threads
from infsup_tf.numerics.normal_equations import gram_matrix
from infsup_tf.numerics.threads import THREADS
from tests.problems import error_of, parabola, quiet_solve
from tests.test_keras_model import SMALL, compiled, fit


def network(*between, **settings):
    hidden = keras.layers.Dense(4, "tanh", **settings)
    inner = keras.Sequential([keras.Input((1,)), hidden, *between])
    return keras.Sequential([keras.Input((1,)), inner, keras.layers.Dense(1)])


@pytest.mark.parametrize(
    ("misuse", "advice"),
    [
        (lambda model: model.evaluate(), "error_estimate"),
        (lambda model: model.compile(optimizer="adam"), "u_optimizer"),
        (lambda model: model.compile(loss="mse"), "no `loss`"),
        (lambda model: model.fit(np.ones((4, 1)), np.ones(4)), "draws its own points"),
        (lambda model: model.fit(batch_size=4), "no `batch_size`"),
        (lambda model: model.train_on_batch(np.ones((4, 1))), "draws its own points"),
        (lambda model: model.fit(callbacks=[print]), "list of Keras callbacks"),
    ],
)
def test_calls_that_mean_nothing_here_say_what_to_write(misuse, advice):
    with pytest.raises(TypeError, match=advice):
        misuse(compiled())


def test_half_precision_is_refused():
    with pytest.raises(ValueError, match="mixed_float16"):
        isn.InfSupNet(parabola(), network(dtype="mixed_float16"))


def test_dropout_is_named():
    with pytest.warns(UserWarning, match="Dropout"):
        isn.InfSupNet(parabola(), network(keras.layers.Dropout(0.5)))


@pytest.mark.parametrize("name", ["kernel_regularizer", "activity_regularizer"])
def test_solve_names_a_regularizer_that_it_ignores(name):
    with pytest.warns(UserWarning, match=name):
        quiet_solve(parabola(), u=network(**{name: "l2"}), max_steps=1)


@pytest.mark.slow
def test_a_constraint_holds_under_descent_and_is_named_under_newton():
    u = network(kernel_constraint="non_neg")
    fit(compiled(u=u), epochs=1, steps=20)
    assert u.get_weights()[0].min() >= 0
    with pytest.warns(UserWarning, match="kernel_constraint"):
        quiet_solve(parabola(), u=u, max_steps=1)


def test_use_ema_is_named():
    with pytest.warns(UserWarning, match="`use_ema` of `u_optimizer`"):
        compiled(optimizers=[keras.optimizers.RMSprop(use_ema=True)])


def test_set_random_seed_makes_runs_repeat():
    def run(seed):
        keras.utils.set_random_seed(seed)
        solution = quiet_solve(parabola(), seed=None, max_steps=1)
        return solution([0.3])[0], float(compiled(seed=None)([[0.3]])[0, 0])

    assert run(1) == run(1) and np.not_equal(run(1), run(2)).all()


def test_predict_keeps_the_digits_of_a_box_far_away():
    far = isn.Problem(isn.Box([1e7], [1e7 + 1]), isn.Poisson(1), isn.Dirichlet(0))
    model, x = compiled(far), 1e7 + np.linspace(0, 1, 7)[:, None]
    expected = model.solution()(x)[:, None]
    np.testing.assert_allclose(model.predict(x), expected, rtol=1e-5)
    np.testing.assert_allclose(model.predict(x, 2, 0, steps=3), expected[:6], rtol=1e-4)


@pytest.mark.parametrize("state", [tf.distribute.MirroredStrategy, tf.distribute.OneDeviceStrategy])
def test_a_strategy_with_one_device_trains_as_none_does(state):
    with state(["CPU:0"] if state is tf.distribute.MirroredStrategy else "CPU:0").scope():
        model = isn.InfSupNet(parabola(), **SMALL)
        model.compile()
        history = fit(model)
    np.testing.assert_allclose(history["loss"], fit(compiled())["loss"], rtol=1e-4)


def test_another_backend_is_refused_at_once():
    command = [sys.executable, "-c", "import infsup_tf"]
    done = subprocess.run(command, env=os.environ | {"KERAS_BACKEND": "jax"}, capture_output=True)
    assert done.returncode and b"KERAS_BACKEND=tensorflow" in done.stderr


@pytest.mark.slow
def test_so_is_one_that_only_the_settings_file_names(tmp_path):
    (tmp_path / "keras.json").write_text('{"backend": "jax"}')
    settings = {name: value for name, value in os.environ.items() if name != "KERAS_BACKEND"}
    command = [sys.executable, "-c", "import infsup_tf"]
    done = subprocess.run(command, env=settings | {"KERAS_HOME": tmp_path}, capture_output=True)
    assert done.returncode and b"KERAS_BACKEND=tensorflow" in done.stderr


@pytest.mark.parametrize("method", ["newton", "rmsprop"])
def test_batch_hooks_are_paired_and_count_steps(method, tmp_path):
    calls, saved = [], tmp_path / "{batch}.weights.h5"
    hooks = keras.callbacks.LambdaCallback(
        on_train_batch_begin=lambda batch, logs: calls.append("begin"),
        on_train_batch_end=lambda batch, logs: calls.append("end"),
    )
    steps = 12 if method == "newton" else 120
    saver = keras.callbacks.ModelCheckpoint(saved, save_weights_only=True, save_freq=steps - 2)
    quiet_solve(parabola(), method=method, tol=0, max_steps=steps, callbacks=[hooks, saver])
    assert calls == ["begin", "end"] * (len(calls) // 2) and len(os.listdir(tmp_path)) == 1


def test_restore_best_weights_reaches_the_solution():
    def first_epoch(**more):
        return quiet_solve(isn.catalog.nonlinear(1), tol=0, activation="sine", **more)

    stopper = keras.callbacks.EarlyStopping(
        "step", patience=1, mode="min", restore_best_weights=True
    )
    restored, first = first_epoch(callbacks=stopper), first_epoch(max_steps=8)
    assert restored.history["step"] == [8, 16] and restored([0.3]) == first([0.3])
    assert restored.error_estimate == pytest.approx(first.error_estimate, rel=0.5)


def test_backup_and_restore_continues_a_solve(tmp_path):
    def crash(epoch, logs):
        epochs.append(epoch)
        if epochs == [0, 1]:
            raise MemoryError

    def run():
        callbacks = [keras.callbacks.BackupAndRestore(tmp_path), crasher]
        return quiet_solve(parabola(2), tol=0, max_steps=24, callbacks=callbacks)

    epochs, crasher = [], keras.callbacks.LambdaCallback(on_epoch_end=crash)
    with pytest.raises(MemoryError):
        run()
    assert os.listdir(tmp_path) and error_of(run(), parabola(2).exact) < 1e-3
    assert not os.listdir(tmp_path)


def test_a_callback_of_the_learning_rate_is_named_under_newton():
    with pytest.warns(UserWarning, match="ReduceLROnPlateau is ignored"):
        quiet_solve(parabola(), callbacks=[keras.callbacks.ReduceLROnPlateau("residual")])


def test_what_is_printed_is_plain_ascii(capsys):
    solution = quiet_solve(parabola(), time_limit=600, verbose=1)
    print(solution, solution.report())
    printed = capsys.readouterr().out
    assert printed.isascii() and "/600 s, at most" in printed and not set("\x1b\b\r") & set(printed)


def test_more_cores_get_the_same_points_and_the_same_answer(monkeypatch):
    def run(cores):
        monkeypatch.setattr(threads, "core_count", lambda: cores)
        with pytest.raises(ValueError, match="points fit") as refusal:
            quiet_solve(parabola(3), activation="sine", width=800, interior_points=10**6)
        return str(refusal.value), quiet_solve(parabola(2), max_steps=4)([0.3, 0.3])

    (few, first), (many, second) = run(1), run(8)
    assert few == many and first == pytest.approx(second, rel=1e-7)


@pytest.mark.parametrize("is_local", [False, True])
def test_every_way_to_the_gram_matrix_agrees(is_local, monkeypatch):
    monkeypatch.setattr(threads, "core_count", lambda: 3)
    matrix = np.random.default_rng(0).normal(size=(2000, 900))
    if is_local:
        matrix *= abs(np.arange(2000)[:, None] / 8 - np.arange(900)) < 20
    with THREADS.active():
        np.testing.assert_allclose(gram_matrix(matrix), matrix.T @ matrix, atol=1e-10)


def test_a_limit_on_the_cores_is_kept_and_each_thread_has_one_of_blas(monkeypatch):
    def most_threads(_):
        return max(info["num_threads"] for info in threadpool_info() if info["user_api"] == "blas")

    with THREADS.active():
        assert set(THREADS.map(most_threads, range(8))) == {1}
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")  # which joblib reads beside a container's quota
    assert threads.core_count() == 1
