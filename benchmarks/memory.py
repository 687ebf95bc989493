"""Resident memory over thirty solves, and while evaluating ten million points (Linux).

python -m benchmarks.memory [newton|rmsprop]
"""

import re
import sys
import warnings
from pathlib import Path

import numpy as np

import infsup_tf as isn


def gigabytes(name):
    return int(re.search(rf"{name}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) / 1e6


warnings.simplefilter("ignore", isn.ConvergenceWarning)
method = sys.argv[1] if len(sys.argv) > 1 else "newton"
problems = [isn.catalog.l_shape, isn.catalog.nonlinear, isn.catalog.poisson]
sizes = []
for run in range(30):
    solution = isn.solve(problems[run % 3](), method=method, max_steps=24, seed=run, verbose=0)
    sizes.append(gigabytes("VmRSS"))
print(f"{method}: {sizes[2]:.2f} GB after 3 solves, {sizes[-1] / sizes[2] - 1:+.1%} after 30")

x = np.random.default_rng(0).uniform(-1, 1, (10**7, 5))
before = gigabytes("VmRSS")
values = solution(x)
print(f"ten million points: {gigabytes('VmHWM') - before:.2f} GB at most, 0.08 of it the result")

del x, values
if method == "newton":
    isn.solve(isn.catalog.l_shape(), activation="mixed", width=780, max_steps=1, verbose=0)
    print(f"a step and an estimate at the largest network: {gigabytes('VmHWM'):.2f} GB peak")
