"""infsup_tf beside DeepXDE on R1 to R5, at equal time on one core.

    python -m benchmarks.peers.real [CORE [SOLVER]]

DeepXDE has u = 0 built into its network, keeps the best of its settings, and is credited with its
best iterate by the true error.
"""

import os
import sys

from benchmarks.peers.compare import best_error, final_error, tuned_runs
from benchmarks.real.cases import TARGETS

SECONDS = 40
SETTINGS = {
    "infsup_tf": [{}],
    "deepxde": [
        {"layers": layers, "activation": "tanh", "points": points, "built_in": factor}
        for layers, points, factor in [
            ([32, 32, 32], 1000, "product"),
            ([32, 32, 32], 1000, "distance"),
            ([32, 32], 300, "distance"),
        ]
    ],
}


def main(core=0, only=None):
    os.sched_setaffinity(0, {int(core)})
    print("| case | infsup_tf | DeepXDE | ratio |")
    for case in TARGETS[:5]:
        case.table()
        if only:
            tuned_runs(only, case.name, SECONDS, SETTINGS)
        else:
            ours, theirs = (tuned_runs(solver, case.name, SECONDS, SETTINGS) for solver in SETTINGS)
            error, best = final_error(ours), best_error(theirs)
            print(f"| {case.name} | {error:.1e} | {best:.1e} | {best / error:.0f} |")


if __name__ == "__main__":
    main(*sys.argv[1:])
