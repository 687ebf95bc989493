"""Jobs that need a process of their own, because TensorFlow's devices are fixed at its start.

    python -m tests.replicas JOB FOLDER

With TF_CONFIG the process is one worker; without, it has two logical CPU devices.
"""

import os
import signal
import sys
import warnings
from pathlib import Path

import keras
import numpy as np
import tensorflow as tf

import infsup_tf as isn
from tests.coupled import beam, fin, string
from tests.families import decaying, screened
from tests.problems import SQUARE, parabola, quiet_solve, stepped_source

NETWORKS = {"width": 6, "depth": 2, "interior_points": 64, "boundary_points": 32, "seed": 0}
NEWTON = {
    "dense": (lambda: parabola(2), {"activation": "tanh", "width": 4, "max_steps": 1}),
    "point-space": (
        lambda: parabola(2),
        {
            "activation": "sine",
            "width": 40,
            "interior_points": 60,
            "boundary_points": 40,
            "max_steps": 1,
        },
    ),
    "multiplier": (
        lambda: parabola(2),
        {"activation": "tanh", "width": 4, "multiplier": True, "max_steps": 2},
    ),
    "local": (stepped_source, {"max_steps": 2}),
    "marching": (decaying, {"max_steps": 2}),
    "members": (screened, {"max_steps": 2}),
    "grown": (lambda: parabola(30), {"max_steps": 5}),
}


def floating():
    """Its loss holds the square of a mean over all the replicas' points."""
    equation = isn.NonlinearDiffusion(lambda x, u: 1 + u**2, lambda x: np.cos(np.pi * x[:, 0]))
    return isn.Problem(SQUARE, equation, isn.Neumann(0))


def descent_model(problem):
    model = isn.InfSupNet(problem, dtype="float64", singular_terms=False, **NETWORKS)
    model.compile(steps_per_execution=2)
    return model


def newton_weights(name):
    state, options = NEWTON[name]
    solution = quiet_solve(state(), tol=0, **options)
    return np.r_[solution._u.parameters, solution(solution.domain.middle, **solution.problem.usual)]


def coupled_results():
    model = descent_model(fin())
    model.fit(steps_per_epoch=4, verbose=0)
    assert model.unknowns != fin().known
    fit, (mode,) = quiet_solve(fin(), tol=1e-3), isn.eigen(string(), seed=0, verbose=0)
    return [*quiet_solve(beam(), tol=1e-3)([0.5])[0], fit.unknowns["c"], mode.eigenvalue]


def updates(strategy):
    results = {}
    for name, problem in {"linear": parabola(2), "floating": floating()}.items():
        with strategy.scope():
            model = descent_model(problem)
        results[f"{name}-loss"] = model.fit(steps_per_epoch=3, verbose=0).history["loss"]
        results[name] = np.concatenate([value.ravel() for value in model.get_weights()])
    with strategy.scope():
        results["coupled"] = coupled_results()
        return results | {name: newton_weights(name) for name in NEWTON}


def resumable(strategy, folder, dies_in):
    """Three runs with checkpoints. In the one named, this process is killed after two epochs."""

    def killer(name):
        def on_epoch_begin(epoch, logs):
            results.setdefault(f"{name}-first-epoch", epoch)
            if name == dies_in and epoch == 2:
                os.kill(os.getpid(), signal.SIGKILL)

        return keras.callbacks.LambdaCallback(on_epoch_begin=on_epoch_begin)

    results = {}
    with strategy.scope():
        model = descent_model(parabola(2))
    backup = keras.callbacks.BackupAndRestore(str(folder / "backup"), delete_checkpoint=False)
    callbacks = [backup, keras.callbacks.CSVLogger(folder / "log.csv"), killer("fit")]
    callbacks.append(keras.callbacks.LearningRateScheduler(lambda epoch, rate: 1e-3 / (1 + epoch)))
    model.fit(epochs=4, steps_per_epoch=5, callbacks=callbacks, verbose=0)
    model.save_weights(folder / "last.weights.h5")
    results["fit"] = np.concatenate([value.ravel() for value in model.get_weights()])
    with strategy.scope():
        solution = quiet_solve(
            parabola(2), tol=0, max_steps=32, checkpoint=folder / "run", callbacks=[killer("solve")]
        )
        results["rmsprop"] = quiet_solve(parabola(2), method="rmsprop", max_steps=20)._u.parameters
    solution.save(folder / "u.isn")
    solution.export(folder / "export")
    return results | {"solve": solution._u.parameters}


def main(job, folder, dies_in=None):
    warnings.simplefilter("ignore")
    if "TF_CONFIG" in os.environ:
        strategy = tf.distribute.MultiWorkerMirroredStrategy()
    else:
        cpu = tf.config.list_physical_devices("CPU")[0]
        halves = [tf.config.LogicalDeviceConfiguration()] * 2
        tf.config.set_logical_device_configuration(cpu, halves)
        strategy = tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"])
    folder = Path(folder)
    folder.mkdir(exist_ok=True)
    results = updates(strategy) if job == "updates" else resumable(strategy, folder, dies_in)
    np.savez(folder.with_suffix(".npz"), **results)


if __name__ == "__main__":
    main(*sys.argv[1:])
