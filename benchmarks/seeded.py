"""Short seeded runs of every kind, to check that a change in the code changed no result.

    python -m benchmarks.seeded [NAME ...]

The first run of each is recorded in benchmarks/runs/seeded.json, and later ones print their
distance from it. Rounding depends on the machine and its cores, so record before you start.
"""

import json
import sys
import warnings
from functools import partial
from pathlib import Path

import keras
import numpy as np

import infsup_tf as isn
from benchmarks.cases import CASES
from benchmarks.real.cases import REAL
from tests import problems

RECORD = Path(__file__).parent / "runs" / "seeded.json"


def floating():
    equation = isn.NonlinearDiffusion(lambda x, u: 2 + x[:, 1] + u**2, lambda x: x[:, 0] - 0.5)
    return isn.Problem(problems.SQUARE, equation, isn.Flux(0))


def anisotropic():
    a = np.array([[2, 0.5], [0.5, 1]])
    return isn.Problem(problems.SQUARE, isn.Elliptic(a=a, b=[30, 0], f=1), isn.Dirichlet(0))


def own_network():
    keras.utils.set_random_seed(0)
    return keras.Sequential(
        [keras.Input((1,)), keras.layers.Dense(6, "gelu"), keras.layers.Dense(1)]
    )


def solved(state, steps, **options):
    options = {name: value() if callable(value) else value for name, value in options.items()}
    return isn.solve(state(), seed=0, verbose=0, tol=0, max_steps=steps, **options)


def fitted(state, **options):
    model = isn.InfSupNet(state(), seed=0, width=8, depth=2, **options)
    model.compile()
    model.fit(steps_per_epoch=20, verbose=0)
    return model.solution()


RUNS = {
    "corners": partial(solved, CASES["P3"].state, 100),
    "nonlinear": partial(solved, CASES["S3"].state, 24),
    "floating": partial(solved, floating, 12),
    "materials": partial(solved, problems.everything, 20, activation="mixed", multiplier=True),
    "anisotropic": partial(solved, anisotropic, 24, activation="tanh"),
    "own": partial(solved, problems.parabola, 4, u=own_network),
    "edges": partial(solved, problems.notched_cube, 3),
    "products": partial(solved, REAL["R5"].state, 16),
    "factors": partial(solved, problems.pierced_cylinder, 6),
    "ridges": partial(solved, partial(problems.parabola, 12), 10),
    "forms": partial(solved, problems.enveloped, 14),
    "rmsprop": partial(solved, problems.everything, 30, method="rmsprop"),
    "auto": partial(solved, REAL["R1"].state, 10, method="rmsprop"),
    "model": partial(fitted, floating),
    "bare": partial(fitted, CASES["P4"].state, bare=True),
    "probes": partial(fitted, partial(problems.parabola, 3), probes=2),
}


def main():
    warnings.simplefilter("ignore")
    record = json.loads(RECORD.read_text()) if RECORD.exists() else {}
    for name in sys.argv[1:] or RUNS:
        solution = RUNS[name]()
        found = [solution.error_estimate, *solution(solution.domain.sample_interior(8, 0))]
        changes = abs(np.array(found) / record.setdefault(name, found) - 1)
        print(f"{name}: u {changes[1:].max():.0e}, estimate {changes[0]:.0e}", flush=True)
    RECORD.parent.mkdir(exist_ok=True)
    RECORD.write_text(json.dumps(record))


if __name__ == "__main__":
    main()
