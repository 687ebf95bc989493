"""Two logical devices, and two workers on loopback, against one plain process."""

import signal
import subprocess
import sys

import numpy as np
import pytest
import tensorflow as tf

import infsup_tf as isn
from benchmarks.loopback import ROOT, workers
from infsup_tf.descent_ascent.batches import Batches
from infsup_tf.numerics.replicas import Replicas
from infsup_tf.residuals.block import INTERIOR
from tests import replicas
from tests.coupled import bent
from tests.problems import error_of, parabola

JOB = ["-m", "tests.replicas"]
PATIENCE = 400  # seconds; only a deadlock takes this long


@pytest.fixture(autouse=True)
def threads_for_collectives(monkeypatch):
    """With one, a replica that waits would block the other."""
    monkeypatch.delenv("TF_NUM_INTEROP_THREADS", raising=False)


def both_replicas():
    """Draws the points of two replicas, with no strategy and so with no collective."""
    both = Replicas()
    both.size, both.local = 2, [0, 1]
    return both


def plain_descent(problem):
    model = replicas.descent_model(problem)
    batches = Batches(model.collocation, None, model.options, "float64", both_replicas())
    (first, second), losses = batches.locate(int(model.sampler_seed), 0)[0], []
    batches.close()
    assert not np.allclose(first[INTERIOR].y, second[INTERIOR].y)
    for step in range(3):
        joined = {
            name: rows.map(lambda a, b, k=step: tf.concat([a[k], b[k]], 0), second[name])
            for name, rows in first.items()
        }
        losses.append(model.train_step(joined)["loss"])
    return np.concatenate([value.ravel() for value in model.get_weights()]), [np.mean(losses)]


def run_workers(job, folder):
    with workers(*([*JOB, job, folder / name] for name in ("chief", "other"))) as started:
        assert [process.wait(PATIENCE) for process in started] == [0, 0]
    return [dict(np.load(folder / f"{name}.npz")) for name in ("chief", "other")]


@pytest.mark.filterwarnings("ignore:The conditions fix u")
@pytest.mark.slow
def test_two_workers_and_two_devices_update_as_one_process(tmp_path, monkeypatch):
    command = [sys.executable, *JOB, "updates", tmp_path / "mirrored"]
    subprocess.run(command, check=True, cwd=ROOT, timeout=PATIENCE)
    found = [*run_workers("updates", tmp_path), np.load(tmp_path / "mirrored.npz")]
    expected = {}
    for name, problem in {"linear": parabola(2), "floating": replicas.floating()}.items():
        expected[name], expected[f"{name}-loss"] = plain_descent(problem)
    monkeypatch.setattr(Replicas, "current", both_replicas)
    expected |= {name: replicas.newton_weights(name) for name in replicas.NEWTON}
    for results in found:
        truth = [*bent(np.full((1, 1), 0.5))[0], 9, np.pi**2]
        assert (abs(results["coupled"] / truth - 1) < [1e-3, 1e-3, 0.03, 1e-8]).all()
        for name, values in expected.items():
            np.testing.assert_allclose(results[name], values, rtol=1e-8, atol=1e-9, err_msg=name)


@pytest.mark.slow
def test_killed_workers_resume_and_only_the_chief_writes(tmp_path):
    broken, unbroken = tmp_path / "broken", tmp_path / "unbroken"
    broken.mkdir(), unbroken.mkdir()
    for run in ("fit", "solve"):
        jobs = [*JOB, "resumable", broken / "chief"], [*JOB, "resumable", broken / "other", run]
        with workers(*jobs) as (_, other):
            assert other.wait(PATIENCE) == -signal.SIGKILL
    chief, other = run_workers("resumable", broken)
    expected = run_workers("resumable", unbroken)[0]
    assert chief["solve-first-epoch"] > 0 and "fit-first-epoch" not in chief
    for name in ("fit", "solve", "rmsprop"):
        np.testing.assert_array_equal(chief[name], expected[name])
        np.testing.assert_array_equal(other[name], expected[name])
    assert not list((broken / "other").iterdir())
    written = {path.name for path in (broken / "chief").iterdir() if path.name[0] != "."}
    assert written == {"backup", "export", "last.weights.h5", "log.csv", "run", "u.isn"}
    assert error_of(isn.load(broken / "chief" / "u.isn"), parabola(2).exact) < 1e-4


@pytest.mark.slow
def test_the_example(tmp_path):
    with workers(*[[ROOT / "examples/distributed/train.py"]] * 2, folder=tmp_path) as started:
        assert [process.wait(PATIENCE) for process in started] == [0, 0]
    assert (tmp_path / "output/u/saved_model.pb").exists()
