"""What V and walks are worth in training, at equal time on one core.

    python -m benchmarks.real.variants [CASE ...]

"smooth V" is a few polynomials, eliminated from the saddle system, so that the residual's moments
against them vanish. "walks" gives half the time to `solve`, and half to regression on walks.
"""

import json
import os
import sys
import time
import warnings
from unittest.mock import patch

import numpy as np

import infsup_tf as isn
from benchmarks.provenance import SEEDS, runs_folder
from benchmarks.real.cases import REAL
from infsup_tf.estimates.estimator import Estimate
from infsup_tf.estimates.feynman_kac import sample_errors
from infsup_tf.numerics.threads import THREADS
from infsup_tf.residuals.block import INTERIOR
from infsup_tf.residuals.least_squares import LeastSquares
from infsup_tf.solvers.judge import Judge
from infsup_tf.walks.diffusion import ScalarDynamics
from infsup_tf.walks.walker import Pace, Walker

SECONDS, CASES = 10, ("R2", "R5", "R7", "R10")
_FIRMNESS = 30  # how many times more a moment counts than the rest of the residual


class WithSmoothV(LeastSquares):
    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        t = self.sample[INTERIOR].y * self.collocation.inputs.stretch
        polynomials = np.c_[np.ones(len(t)), t, (t**2).mean(axis=1), (t**4).mean(axis=1)]
        self._basis = np.linalg.qr(self.roots[self.interior, None] * polynomials)[0]

    def _firmed(self, rows):
        rows[self.interior] += _FIRMNESS * self._basis @ (self._basis.T @ rows[self.interior])
        return rows

    def __call__(self, field):
        return self._firmed(super().__call__(field))

    def linearise(self, field, remember=True):
        return tuple(map(self._firmed, super().linearise(field, remember)))


def plain(problem, seed, seconds=SECONDS, **options):
    with (
        patch.object(Judge, "estimate", lambda judge, u: Estimate(0.1, 0.1)),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore")
        return isn.solve(problem, tol=0, time_limit=seconds, seed=seed, verbose=0, **options)


def smooth_v(problem, seed):
    """The held-out rows, which another module makes, stay the plain residual."""
    newton = "infsup_tf.solvers.newton"
    with (
        patch(f"{newton}.solver.LeastSquares", WithSmoothV),
        patch(f"{newton}.growth.growth.LeastSquares", WithSmoothV),
    ):
        return plain(problem, seed)


def walk_targets(problem, seed):
    """One Gauss-Newton step toward the walks' values, damped as held-out walks prefer."""
    stop, rng = time.perf_counter() + SECONDS, np.random.default_rng(seed)
    u, sums = plain(problem, seed, SECONDS / 2)._u, [0, 0]
    walker = Walker(
        ScalarDynamics(problem), Pace(reach=0.4, least=0.1, most_steps=10_000, rough=True)
    )
    batch = 0
    with THREADS.active():
        while batch < 2 or time.perf_counter() < stop:
            x = problem.domain.sample_interior(1024, rng, sampling="random")
            rows = np.empty((len(x), len(u.parameters) + 1))
            rows[:, -1] = sample_errors(walker, u, x, 2, rng).samples.mean(axis=1)
            rows[:, :-1] = u.unknowns.scale * u.value_jacobian(x)
            sums[batch % 4 == 1], batch = sums[batch % 4 == 1] + rows.T @ rows, batch + 1
    gram, pull = sums[0][:-1, :-1], sums[0][:-1, -1]
    ridges = gram.diagonal().mean() * np.geomspace(1e-6, 1e4, 11)
    steps = [np.r_[np.linalg.solve(gram + r * np.eye(len(gram)), pull), -1] for r in ridges]
    best = min(steps, key=lambda step: step @ sums[1] @ step)
    return u.with_parameters(u.parameters + best[:-1]).values


VARIANTS = {
    "default": plain,
    "smooth V": smooth_v,
    "multiplier=True": lambda problem, seed: plain(problem, seed, multiplier=True),
    "walks": walk_targets,
}


def read_runs():
    path = runs_folder() / "variants.jsonl"
    return list(map(json.loads, path.read_text().splitlines())) if path.exists() else []


def main(*names):
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    done = {(run["case"], run["variant"], run["seed"]) for run in read_runs()}
    for seed in SEEDS:
        for name in names or CASES:
            for variant, method in VARIANTS.items():
                if (name, variant, seed) not in done:
                    error = REAL[name].error(method(REAL[name].state(), seed))
                    run = {"case": name, "variant": variant, "seed": seed, "error": error}
                    with open(runs_folder() / "variants.jsonl", "a") as file:
                        print(json.dumps(run), file=file)
    runs = read_runs()
    print(f"| | {' | '.join(CASES)} |")
    for variant in VARIANTS:
        own = [
            [r["error"] for r in runs if (r["case"], r["variant"]) == (n, variant)] for n in CASES
        ]
        print(f"| {variant} | {' | '.join(f'{np.median(errors):.1e}' for errors in own)} |")


if __name__ == "__main__":
    main(*sys.argv[1:])
