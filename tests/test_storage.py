import json
import resource
import signal
import zipfile
from contextlib import contextmanager
from pathlib import Path

import keras
import numpy as np
import pytest
import tensorflow as tf

import infsup_tf as isn
from infsup_tf.io.retired_terms import FourierSeries
from tests.problems import (
    cut_ball,
    enveloped,
    everything,
    implicit_ball,
    notched_cube,
    parabola,
    pierced_cylinder,
    quiet_solve,
    radiating_shapes,
    some_slow,
    stepped_source,
    wells_in_a_rock,
)

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.fixture
def saved(rich_solution, tmp_path):
    rich_solution.save(tmp_path / "u.isn")
    return tmp_path / "u.isn"


@pytest.mark.slow
def test_round_trip(rich_solution, saved, tmp_path):
    loaded, x = isn.load(saved), rich_solution.domain.sample_interior(50, 0)
    for name in ("__call__", "gradient", "multiplier"):
        np.testing.assert_array_equal(getattr(loaded, name)(x), getattr(rich_solution, name)(x))
    assert str(loaded) == str(rich_solution)
    np.testing.assert_equal(loaded.history, rich_solution.history)
    with pytest.raises(ValueError, match=r"load\(path, problem\)"):
        loaded.residual(x)
    loaded.save(tmp_path / "again.isn")
    assert (tmp_path / "again.isn").read_bytes() == saved.read_bytes()
    np.testing.assert_array_equal(
        isn.load(saved, everything()).residual(x), rich_solution.residual(x)
    )
    with pytest.raises(isn.ProblemError, match="another problem"):
        isn.load(saved, parabola(2))


def rewrite(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    change(members)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def test_damaged_files(saved):
    whole = saved.read_bytes()
    flipped = bytearray(whole)
    flipped[200] ^= 1
    for content in [
        flipped,
        *(whole[:size] for size in (0, 3, 100, len(whole) // 2, len(whole) - 5)),
    ]:
        saved.write_bytes(content)
        with pytest.raises(ValueError, match="truncated or damaged"):
            isn.load(saved)


def test_foreign_files(tmp_path):
    (tmp_path / "notes.txt").write_text("hello")
    np.savez(tmp_path / "arrays.npz", a=1)
    for name in ("notes.txt", "arrays.npz", "."):
        with pytest.raises(ValueError, match="not an infsup_tf file"):
            isn.load(tmp_path / name)


def test_newer_version(saved):
    def bump(members):
        members["infsup_tf.json"] = json.dumps(
            json.loads(members["infsup_tf.json"]) | {"version": 99}
        )

    rewrite(saved, bump)
    with pytest.raises(ValueError, match="version 99.*Upgrade"):
        isn.load(saved)


def test_a_pickled_array_is_not_loaded(saved, tmp_path):
    np.save(tmp_path / "object.npy", np.array([{}], object))
    rewrite(
        saved, lambda members: members.update({"0.npy": (tmp_path / "object.npy").read_bytes()})
    )
    with pytest.raises(ValueError, match="allow_pickle"):
        isn.load(saved)


@pytest.mark.slow
def test_other_peoples_folders_are_left_alone(tmp_path):
    solution = quiet_solve(parabola(), max_steps=1)
    solution.export(tmp_path / "ours")
    solution.export(tmp_path / "ours")
    (tmp_path / "ours" / "thesis.tex").write_text("years of work")
    with pytest.raises(FileExistsError):
        solution.export(tmp_path / "ours")
    with pytest.raises(FileExistsError):
        solution.export(tmp_path)
    with pytest.raises(IsADirectoryError):
        solution.save(tmp_path / "ours")
    with pytest.raises(ValueError, match="not an infsup_tf file"):
        quiet_solve(parabola(), checkpoint=tmp_path / "ours" / "thesis.tex")
    assert (tmp_path / "ours" / "thesis.tex").read_text() == "years of work"


@contextmanager
def full_disk():
    """Every write beyond a file's first kilobyte fails."""
    limits, handler = (
        resource.getrlimit(resource.RLIMIT_FSIZE),
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN),
    )
    resource.setrlimit(resource.RLIMIT_FSIZE, (1024, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


@pytest.mark.slow
def test_a_full_disk_leaves_the_previous_files_whole(rich_solution, saved, tmp_path):
    def contents():
        return {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    rich_solution.export(tmp_path / "export")
    other = quiet_solve(parabola(), max_steps=8, tol=0, checkpoint=tmp_path / "run")
    before = contents()
    for write in (
        lambda: other.save(saved),
        lambda: other.export(tmp_path / "export"),
        lambda: quiet_solve(parabola(), checkpoint=tmp_path / "first"),
    ):
        with pytest.raises((OSError, tf.errors.OpError)), full_disk():
            write()
    with pytest.warns(UserWarning, match="could not be written"), full_disk():
        quiet_solve(parabola(), tol=0, max_steps=16, checkpoint=tmp_path / "run")
    assert contents() == before


def test_solution_of_format_1():
    expected = json.loads((FIXTURES / "expected-1.json").read_text())
    solution = isn.load(FIXTURES / "solution-1.isn", everything())
    np.testing.assert_allclose(solution(expected["x"]), expected["u"], rtol=1e-10)
    np.testing.assert_allclose(solution.gradient(expected["x"]), expected["gradient"], atol=1e-7)
    assert (
        solution.error_estimate == expected["error_estimate"]
        and solution.status == expected["status"]
    )
    assert isn.load(FIXTURES / "own-network-1.isn")([0.5]) == pytest.approx(
        np.exp(0.5) + 0.25, rel=1e-5
    )


def test_keras_model_of_format_1():
    model = keras.saving.load_model(
        FIXTURES / "model-1.keras", custom_objects={"problem": isn.catalog.l_shape()}
    )
    assert float(model([[-0.5, 0.2]])[0, 0]) == pytest.approx(0.03682027, rel=1e-4)
    model.fit(steps_per_epoch=1, verbose=0)
    assert int(model.u_optimizer.iterations) == 16


@pytest.mark.filterwarnings("error::UserWarning")  # Keras only warns when it drops state
def test_keras_weights_of_format_1():
    model = isn.InfSupNet(parabola(), width=4, depth=1, interior_points=32, boundary_points=16)
    model.compile()
    model.load_weights(FIXTURES / "model-1.weights.h5")
    assert float(model([[0.5]])[0, 0]) == pytest.approx(2.1806505, rel=1e-5)
    model.fit(steps_per_epoch=1, verbose=0)
    assert int(model.u_optimizer.iterations) == 16


@pytest.mark.parametrize(("method", "steps"), [("newton", 8), ("rmsprop", 500)])
def test_checkpoint_of_format_1(method, steps, tmp_path):
    (tmp_path / "run").write_bytes((FIXTURES / f"{method}-1.checkpoint").read_bytes())
    solution = quiet_solve(
        parabola(), method=method, tol=0, max_steps=2 * steps, checkpoint=tmp_path / "run"
    )
    assert solution.history["step"] == [steps, 2 * steps]
    assert solution([0.5]) == pytest.approx(np.exp(0.5) + 0.25, rel=1e-2)


def test_checkpoint_of_format_1_whose_rows_weighed_less(tmp_path):
    """Its stored residual is lower than any that is measured now, and must not block progress."""
    (tmp_path / "run").write_bytes((FIXTURES / "newton-high-1.checkpoint").read_bytes())
    options = {"activation": "tanh", "width": 4, "tol": 0, "checkpoint": tmp_path / "run"}
    history = quiet_solve(isn.catalog.nonlinear(10), max_steps=24, **options).history
    assert history["step"] == [8, 16, 24] and history["error"][2] < history["error"][1]


@pytest.mark.slow
def test_solution_and_checkpoint_of_format_2(tmp_path):
    expected = json.loads((FIXTURES / "expected-2.json").read_text())
    solution = isn.load(FIXTURES / "solution-2.isn", enveloped())
    np.testing.assert_allclose(solution(expected["x"]), expected["u"], rtol=1e-10)
    np.testing.assert_allclose(solution.gradient(expected["x"]), expected["gradient"], atol=1e-10)
    (tmp_path / "run").write_bytes((FIXTURES / "newton-2.checkpoint").read_bytes())
    resumed = quiet_solve(enveloped(), tol=0, max_steps=14, checkpoint=tmp_path / "run")
    # Its sums are no longer trained, so the stored U stands until a new network beats it.
    steps, errors = resumed.history["step"], resumed.history["error"]
    assert steps == [*expected["steps"], 14] and errors[-1] <= 1.001 * errors[-2]


def test_subspace_network_of_format_2():
    solution = isn.load(FIXTURES / "subspace-2.isn")
    assert solution(np.linspace(-0.5, 0.6, 24)) == pytest.approx(-0.9507311270895507, rel=1e-10)


@pytest.mark.slow
def test_a_file_of_format_2_knows_its_problem_though_a_face_was_lost():
    solution = isn.load(FIXTURES / "cut-ball-2.isn", cut_ball())
    assert solution(np.zeros(10)) == pytest.approx(0.05, rel=1e-3)  # the whole ball's, as stored
    assert solution.verify(np.zeros(10), seed=0).value == pytest.approx(0.04846, rel=0.01)
    with pytest.raises(isn.ProblemError, match="another problem"):
        isn.load(FIXTURES / "cut-ball-2.isn", cut_ball(source=2))


@pytest.mark.slow
def test_a_descent_checkpoint_of_format_2_keeps_its_perceptron(tmp_path):
    (tmp_path / "run").write_bytes((FIXTURES / "rmsprop-2.checkpoint").read_bytes())
    for steps in (40, 60):
        options = {
            "method": "rmsprop",
            "tol": 0,
            "max_steps": steps,
            "checkpoint": tmp_path / "run",
        }
        history = quiet_solve(parabola(4), **options).history
    assert history["step"] == [20, 40, 60]


@pytest.mark.parametrize(
    ("name", "state"),
    [("products", pierced_cylinder), ("edges", notched_cube), ("fourier", everything)],
)
def test_solutions_of_format_3(name, state):
    expected = json.loads((FIXTURES / "expected-3.json").read_text())[name]
    solution = isn.load(FIXTURES / f"{name}-3.isn", state())
    np.testing.assert_allclose(solution(expected["x"]), expected["u"], rtol=1e-8)
    np.testing.assert_allclose(solution.gradient(expected["x"]), expected["gradient"], atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "state"), [("newton", cut_ball), ("rmsprop", pierced_cylinder)])
def test_checkpoints_of_format_3(method, state, tmp_path):
    expected = json.loads((FIXTURES / "expected-3.json").read_text())[method]
    (tmp_path / "run").write_bytes((FIXTURES / f"{method}-3.checkpoint").read_bytes())
    options = {"method": method, "tol": 0, "checkpoint": tmp_path / "run"}
    history = quiet_solve(state(), max_steps=int(expected["step"][-1]) + 1, **options).history
    assert history["step"] == [*expected["step"], expected["step"][-1] + 1]
    assert history["residual"][-1] < 1.5 * expected["residual"][-1]


@pytest.mark.parametrize(
    "state", some_slow([wells_in_a_rock, radiating_shapes, implicit_ball], radiating_shapes)
)
def test_later_solutions_of_format_3(state):
    expected = json.loads((FIXTURES / "expected-3-shapes.json").read_text())[state.__name__]
    path = FIXTURES / f"{state.__name__.replace('_', '-')}-3.isn"
    for solution in (isn.load(path), isn.load(path, state())):
        np.testing.assert_allclose(solution(expected["x"]), expected["u"], rtol=1e-8)


def test_a_checkpoint_of_format_3_with_local_units(tmp_path):
    (tmp_path / "run").write_bytes((FIXTURES / "local-3.checkpoint").read_bytes())
    history = quiet_solve(stepped_source(), tol=0, max_steps=2, checkpoint=tmp_path / "run").history
    assert history["step"] == [1, 2] and history["residual"][1] < history["residual"][0]


def test_keras_model_of_format_3():
    expected = json.loads((FIXTURES / "expected-3.json").read_text())["keras"]
    model = keras.saving.load_model(FIXTURES / "model-3.keras", {"problem": pierced_cylinder()})
    np.testing.assert_allclose(model(expected["x"])[:, 0], expected["u"], rtol=1e-5)


@pytest.mark.slow
def test_a_checkpoint_of_format_3_with_a_fourier_series(tmp_path):
    (tmp_path / "run").write_bytes((FIXTURES / "fourier-3.checkpoint").read_bytes())
    options = {"problem": isn.catalog.mixed(), "checkpoint": tmp_path / "run"}
    kept = quiet_solve(tol=0, max_steps=17, **options)
    assert kept.history["step"] == [8, 16, 17] and kept._u.split(FourierSeries)[0]
    later = quiet_solve(tol=1e-4, **options)
    assert later.status == "converged" and later.history["step"][:3] == [8, 16, 17]
