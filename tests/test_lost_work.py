"""Exceptions, failed writes, odd paths and Ctrl-C."""

import os

import keras
import pytest

import infsup_tf as isn
from infsup_tf.io import archive
from tests.problems import error_of, parabola, quiet_solve


def raising(error, in_epoch):
    def hook(epoch, logs):
        if epoch == in_epoch:
            raise error

    return keras.callbacks.LambdaCallback(on_epoch_end=hook)


@pytest.mark.parametrize("method", ["newton", "rmsprop"])
def test_an_exception_in_a_callback_carries_the_solution(method):
    with pytest.raises(KeyError) as caught:
        quiet_solve(parabola(), method=method, tol=0, callbacks=[raising(KeyError("mine"), 0)])
    assert error_of(caught.value.solution, parabola().exact) < 0.1


def test_an_exception_in_the_data_carries_a_solution_that_can_be_saved(tmp_path):
    sound, broken = parabola(), []

    def source(x):
        return 1 / 0 if broken else sound.equation.f(x)

    problem = isn.Problem(sound.domain, isn.Poisson(source), sound.boundary)
    breaker = keras.callbacks.LambdaCallback(on_epoch_end=lambda *logs: broken.append(1))
    with pytest.raises(isn.ProblemError, match="ZeroDivisionError") as caught:
        quiet_solve(problem, tol=0, callbacks=breaker)
    caught.value.solution.save(tmp_path / "u.isn")
    assert error_of(isn.load(tmp_path / "u.isn", sound), sound.exact) < 1e-3


def test_a_failed_checkpoint_does_not_end_the_solve(tmp_path, monkeypatch):
    write, calls = archive.write, []

    def locked_for_a_while(*arguments):
        calls.append(1)
        if len(calls) > 1:
            raise PermissionError("the file is open in another program")
        write(*arguments)

    monkeypatch.setattr(archive, "write", locked_for_a_while)
    with pytest.warns(UserWarning, match="could not be written.*goes on"):
        assert quiet_solve(parabola(), checkpoint=tmp_path / "run").status == "converged"


@pytest.mark.slow
def test_exporting_into_the_working_folder(tmp_path, monkeypatch):
    solution = quiet_solve(parabola(), max_steps=1)
    monkeypatch.chdir(tmp_path)
    solution.export(".")
    (tmp_path / ".DS_Store").write_text("")
    solution.export(".")
    assert "saved_model.pb" in os.listdir()


@pytest.mark.slow
def test_addresses_are_refused(rich_solution, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for use in (
        rich_solution.export,
        rich_solution.save,
        isn.load,
        lambda path: quiet_solve(parabola(), checkpoint=path),
    ):
        with pytest.raises(ValueError, match="only local paths"):
            use("gs://bucket/u")
    assert not os.listdir()


def test_plot_expands_the_home_folder_and_makes_folders(rich_solution, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    rich_solution.plot("~/new/u.png", resolution=8)
    assert (tmp_path / "new" / "u.png").read_bytes().startswith(b"\x89PNG")


def test_ctrl_c_ends_a_loop_of_solves_and_keeps_what_it_has():
    solutions = []
    with pytest.raises(KeyboardInterrupt):
        for _ in range(3):
            callbacks = [raising(KeyboardInterrupt, 0)] * (not solutions)
            solutions.append(quiet_solve(parabola(), tol=0, max_steps=9, callbacks=callbacks))
    assert [solution.status for solution in solutions] == ["stopped"]
    assert quiet_solve(parabola()).status == "converged"
