"""`InfSupNet` on O1 and O2.

python -m benchmarks.multiplier.keras_model [SEEDS [CASE ...]]
"""

import sys
import time

import numpy as np

import infsup_tf as isn
from benchmarks.multiplier.obstacles import TARGETS

CASES = {case.name: case for case in TARGETS}
RUNS = {"O1": (16_000, {}), "O2/101": (4000, {"network": "auto"})}


def measure(name, seed):
    (steps, options), start = RUNS[name], time.perf_counter()
    model = isn.InfSupNet(CASES[name].state(), seed=seed, **options)
    model.compile(steps_per_execution=100)
    model.fit(steps_per_epoch=steps, verbose=0)
    seconds = time.perf_counter() - start
    return CASES[name].error(model.solution()), seconds


def main(seeds=3, *names):
    for name in names or RUNS:
        error, seconds = np.median([measure(name, seed) for seed in range(int(seeds))], axis=0)
        print(f"{name}: {error:.1e} in {seconds:.0f} s", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
