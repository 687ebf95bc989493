"""infsup_tf beside DeepXDE on Y1 and Y2: at equal time, on one core.

    python -m benchmarks.peers.flows [CORE [CASE ...]]

DeepXDE keeps the best of its settings, and is credited with its best iterate by the true error.
"""

import os
import sys

from benchmarks.coupled.cases import COUPLED
from benchmarks.peers.compare import best_error, final_error, keep_reference, tuned_runs

SECONDS = 40
SETTINGS = {
    "infsup_tf": [{}],
    "deepxde_flow": [
        {"layers": [32, 32, 32], "activation": "tanh", "points": 1000, "weight": 10},
        {"layers": [32, 32], "activation": "sin", "points": 800, "weight": 10},
        {"layers": [24, 24, 24], "activation": "tanh", "points": 800, "weight": 1, "hard": True},
        {"layers": [32, 32], "activation": "sin", "points": 800, "weight": 1, "hard": True},
    ],
}


def main(core=0, *names):
    os.sched_setaffinity(0, {int(core)})
    print("| case | infsup_tf | DeepXDE | ratio |")
    for name in names or ["Y1", "Y2"]:
        keep_reference(COUPLED[name])
        ours, theirs = (tuned_runs(solver, name, SECONDS, SETTINGS) for solver in SETTINGS)
        error, other = final_error(ours), best_error(theirs)
        print(f"| {name} | {error:.1e} | {other:.1e} | {other / error:.0f} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
