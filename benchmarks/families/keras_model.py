"""InfSupNet on T2, T4 and K1, with its default networks and with network="auto".

python -m benchmarks.families.keras_model [CASE ...]
"""

import sys
import time
from itertools import product

import numpy as np

import infsup_tf as isn
from benchmarks.families.cases import FAMILIES
from benchmarks.provenance import SEEDS

STEPS = {"T2": 4000, "T4": 1000, "K1": 4000}
NETWORKS = {"default": {}, "auto": {"network": "auto"}}


def measure(case, seed, **options):
    start, model = time.perf_counter(), isn.InfSupNet(case.state(), seed=seed, **options)
    model.compile(steps_per_execution=50)
    model.fit(epochs=STEPS[case.name] // 1000, verbose=0)
    seconds, solution = time.perf_counter() - start, model.solution()
    return case.error(solution), case.details(solution)["overall"], solution.error_estimate, seconds


if __name__ == "__main__":
    print("| case | U | error | under its distribution | estimate | seconds |")
    for name, (label, options) in product(sys.argv[1:] or STEPS, NETWORKS.items()):
        runs = [measure(FAMILIES[name], seed, **options) for seed in SEEDS]
        *errors, seconds = np.median(runs, axis=0)
        cells = [name, label, *(f"{error:.1e}" for error in errors), f"{seconds:.0f}"]
        print("|", " | ".join(cells), "|", flush=True)
