"""The speed of the Newton method, as ratios in one run. Run it on an idle machine.

    python -m benchmarks.newton_speed cores
    python -m benchmarks.newton_speed COMMIT

"cores" times a step on one core and on two, beside a plain matrix product. With a commit, the P
and S cases are solved to their targets by that commit's package and by this one, in turn.
"""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

import infsup_tf as isn
from benchmarks.provenance import ROOT, extract
from benchmarks.step_speed import median_seconds
from infsup_tf.numerics.threads import THREADS
from infsup_tf.residuals.collocation import split_points
from infsup_tf.residuals.formulation import formulate
from infsup_tf.residuals.least_squares import LeastSquares
from infsup_tf.solvers.gauss_newton import damped_step
from infsup_tf.solvers.newton.architectures import first_terms

SEEDS, PARAMETERS = (0, 1, 2), (1000, 2000, 3000)
# It answers each line "CASE SEED" with the seconds to the target, or infinity.
SERVER = """
import sys, time, warnings
import infsup_tf as isn
from benchmarks.cases import CASES
warnings.simplefilter("ignore")
isn.solve(CASES["E7"].state(), tol=1e-3, verbose=0)
for line in sys.stdin:
    case, seed = CASES[line.split()[0]], int(line.split()[1])
    problem, tol, start = case.state(), case.target * case.spread(), time.perf_counter()
    solution = isn.solve(problem, tol=tol, time_limit=60, seed=seed, verbose=0)
    seconds = time.perf_counter() - start
    print(seconds if case.error(solution) <= case.target else "inf", flush=True)
"""


def against(commit):
    names = [f"P{k}" for k in range(1, 7)] + [f"S{k}" for k in range(1, 8)]
    with tempfile.TemporaryDirectory() as earlier:
        extract(commit, earlier)
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        servers = [
            subprocess.Popen([sys.executable, "-c", SERVER], cwd=f, **pipes)
            for f in (earlier, ROOT)
        ]

        def seconds(server, name, seed):
            print(name, seed, file=server.stdin, flush=True)
            return float(server.stdout.readline())

        ratios = []
        for name in names:
            before, now = np.median([[seconds(s, name, k) for s in servers] for k in SEEDS], axis=0)
            ratios.append(before / now)
            print(f"| {name} | {before:.1f} | {now:.1f} | {ratios[-1]:.1f} |", flush=True)
        for server in servers:
            server.communicate()
    print(f"geometric mean {np.exp(np.mean(np.log(ratios))):.2f}")


def timings(parameters):
    """Of a step in 3-D with three points a parameter, and of the product JᵀJ alone."""
    collocation, rng = formulate(isn.catalog.poisson(3)), np.random.default_rng(0)
    sample = collocation.draw(*split_points(3 * parameters, 3), rng)
    u = collocation.zero_u.plus(
        *first_terms("mixed", round(parameters / 6.5), collocation.neurons(rng, *sample.values()))
    )
    matrix = rng.normal(size=(3 * parameters, len(u.parameters)))
    found, copy, damping = {}, matrix.copy(), 1.0
    with THREADS.active():  # as in training, the damping suits the step, so one factor is enough
        for _ in range(2):
            u, damping, *_ = damped_step(LeastSquares(collocation, sample, u), u, damping)
    rounds = max(8000 // parameters - 1, 1)
    for cores in (1, 2, 1, 2):
        os.environ["LOKY_MAX_CPU_COUNT"] = str(cores)
        with threadpool_limits(cores, "blas"):
            product = median_seconds({"": lambda: matrix.T @ copy}, rounds)[""]
        time.sleep(0.3)  # until BLAS's threads have stopped spinning
        with THREADS.active():
            rows = LeastSquares(collocation, sample, u)
            step = median_seconds({"": partial(damped_step, rows, u, damping)}, rounds)[""]
        found[cores] = np.minimum(found.get(cores, np.inf), [step, product])
    return found


def cores():
    print(
        "| parameters | ms on two cores | gain of the step | of the product | share of its rate |"
    )
    for parameters in PARAMETERS:
        found = timings(parameters)
        (step, product), gains = found[2], found[1] / found[2]
        # JᵀJ is symmetric, so it takes half the product's operations; its factor takes p³/3.
        share = (1 / 2 + 1 / 18) * product / step
        print(
            f"| {parameters:,} | {1e3 * step:.0f} | {gains[0]:.2f} | {gains[1]:.2f} | {share:.0%} |"
        )


if __name__ == "__main__":
    cores() if sys.argv[1] == "cores" else against(sys.argv[1])
