import multiprocessing
import os
import signal
import time

import numpy as np
import pytest

import infsup_tf as isn
from infsup_tf.io import archive
from infsup_tf.residuals import formulation
from infsup_tf.solvers.checkpoints import Checkpoint
from tests.problems import SQUARE, parabola, quiet_solve

RUN = {"tol": 0, "max_steps": 96, "activation": "mixed"}


def steep():
    return isn.Problem(
        isn.Box([0], [1]), isn.Poisson(lambda x: abs(x[:, 0] - 0.3) ** 0.5), isn.Dirichlet(0)
    )


def doomed_run(path, started, dies_in_save):
    """Saves at the start and after every epoch. Dies halfway through its second save, or waits to
    be killed."""
    Checkpoint.is_due, pack, saves = True, archive.pack, []

    def half_pack(file, kind, state):
        pack(file, kind, state)
        saves.append(file)
        if len(saves) == 2:
            started.set()
            if dies_in_save:
                os.truncate(file, file.stat().st_size // 2)
                os.kill(os.getpid(), signal.SIGKILL)

    archive.pack = half_pack
    quiet_solve(steep(), checkpoint=path, **RUN)
    time.sleep(60)


@pytest.mark.slow
def test_twenty_kills_change_nothing(tmp_path):
    context, rng = multiprocessing.get_context("forkserver"), np.random.default_rng(0)
    context.set_forkserver_preload(["infsup_tf", "pytest"])
    unbroken, path = quiet_solve(steep(), **RUN), tmp_path / "run"
    epoch_seconds = np.diff(unbroken.history["seconds"])[:4].mean()
    for kill in range(20):
        started = context.Event()
        child = context.Process(target=doomed_run, args=(path, started, kill % 4 == 0))
        child.start()
        assert started.wait(120)
        if kill % 4:
            time.sleep(rng.uniform(0, 2 * epoch_seconds))
            child.kill()
        child.join()
        assert child.exitcode == -signal.SIGKILL
    assert archive.read(path, "checkpoint")["rows"]
    resumed = quiet_solve(steep(), checkpoint=path, **RUN)
    np.testing.assert_array_equal(resumed._u.parameters, unbroken._u.parameters)
    assert resumed.history["residual"] == unbroken.history["residual"]
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "steps"), [({"method": "rmsprop", "width": 8}, 500), ({"multiplier": True}, 16)]
)
def test_a_resumed_run_ends_on_the_same_weights(options, steps, tmp_path):
    def run(count, **more):
        return quiet_solve(parabola(2), tol=0, max_steps=count, **options, **more)

    run(steps, checkpoint=tmp_path / "run")
    resumed, unbroken = run(2 * steps, checkpoint=tmp_path / "run", seed=None), run(2 * steps)
    x = SQUARE.sample_interior(20, 0)
    np.testing.assert_array_equal(resumed(x), unbroken(x))
    np.testing.assert_array_equal(resumed.multiplier(x), unbroken.multiplier(x))
    assert resumed.history["step"] == unbroken.history["step"]


@pytest.mark.parametrize("kind", ["newton", "rmsprop", "fit"])
def test_resuming_keeps_the_stored_scaling(kind, tmp_path, monkeypatch):
    """Another machine or release may size u differently."""

    def run(steps):
        if kind != "fit":
            return quiet_solve(
                parabola(), method=kind, tol=0, max_steps=steps, checkpoint=tmp_path / "run"
            )
        model = isn.InfSupNet(parabola(), width=8, depth=1, seed=0)
        model.compile()
        if (path := tmp_path / "run.weights.h5").exists():
            model.load_weights(path)
        model.fit(steps_per_epoch=1, verbose=0)
        model.save_weights(path)
        return model.solution()

    steps = 8 if kind == "newton" else 300
    before = run(steps)([0.5])
    monkeypatch.setattr(
        formulation, "fitted_sizes", lambda rows, levels, sizes: (levels + 3 * sizes, 7 * sizes)
    )
    assert run(steps + 8)([0.5]) == pytest.approx(before, rel=0.02)


def poisson(domain=SQUARE, a=1.0, f=1.0, boundary=None):
    return isn.Problem(domain, isn.Elliptic(a=a, f=f), boundary or isn.Dirichlet(300))


@pytest.mark.parametrize(
    "change",
    [
        {"f": 1.001},
        {"a": lambda x: 1 + x[:, 0] / 100},
        {"boundary": isn.Dirichlet(300.001)},
        {"boundary": isn.Robin(1, 1, 300)},
        {"domain": SQUARE - isn.Ball([0.5, 0.5], 1e-3)},
    ],
)
def test_a_checkpoint_of_another_problem_is_refused(change, tmp_path):
    quiet_solve(poisson(), max_steps=1, checkpoint=tmp_path / "run")
    before = (tmp_path / "run").read_bytes()
    with pytest.raises(isn.ProblemError, match="another problem"):
        quiet_solve(poisson(**change), checkpoint=tmp_path / "run")
    assert (tmp_path / "run").read_bytes() == before


def test_a_checkpoint_of_other_settings_is_refused(tmp_path):
    quiet_solve(poisson(), max_steps=1, checkpoint=tmp_path / "run")
    with pytest.raises(ValueError, match="made with method='newton'"):
        quiet_solve(poisson(), method="rmsprop", checkpoint=tmp_path / "run")
    with pytest.raises(ValueError, match="holds a checkpoint"):
        isn.load(tmp_path / "run")
