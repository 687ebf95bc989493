"""infsup_tf beside DeepXDE on H1 and H2, at equal time on one core.

python -m benchmarks.peers.high_dimensions [CORE]
"""

import os
import sys

from benchmarks.high_dimensions import TARGETS
from benchmarks.peers.compare import (
    best_error,
    final_error,
    keep_reference,
    seconds_to_reach,
    tuned_runs,
)

SECONDS = 60
SETTINGS = {
    "infsup_tf": [{}],
    "deepxde": [
        {"layers": layers, "activation": activation, "boundary_weight": weight}
        | {"points": inside, "boundary_points": edge}
        for layers, activation, weight, inside, edge in [
            ([32, 32], "tanh", 100, 1000, 2000),
            ([64], "sin", 100, 300, 3000),
            ([128], "sin", 100, 50, 16_000),
        ]
    ],
}


def main(core=0):
    os.sched_setaffinity(0, {int(core)})
    print("| case | infsup_tf | DeepXDE | seconds to DeepXDE's error |")
    for case in TARGETS[:2]:
        keep_reference(case)
        ours, theirs = (tuned_runs(solver, case.name, SECONDS, SETTINGS) for solver in SETTINGS)
        errors = final_error(ours), best_error(theirs)
        cells = " | ".join(f"{error / case.spread():.1e}" for error in errors)
        print(f"| {case.name} | {cells} | {seconds_to_reach(ours, errors[1]):.1f} |")


if __name__ == "__main__":
    main(*sys.argv[1:])
