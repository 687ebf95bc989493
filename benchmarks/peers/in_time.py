"""infsup_tf beside DeepXDE on T1 to T3, and beside a Deep BSDE solver on T4 and T5: at equal time,
on one core.

    python -m benchmarks.peers.in_time [CORE [CASE ...]]

Each peer keeps the best of its settings. DeepXDE is credited with its best iterate by the true
error, and so is Deep BSDE on T5. On T4 one number is judged, and an iterate that crosses it by
chance would seem exact, so there the mean of the last iterates counts.
"""

import os
import sys

import numpy as np

from benchmarks.cases import REFERENCES
from benchmarks.families.cases import FAMILIES, UNEVEN, control_cost
from benchmarks.peers.compare import best_error, final_error, tuned_runs

SECONDS = 40
SETTINGS = {
    "infsup_tf": [{}],
    "deepxde_in_time": [
        {"layers": [20, 20, 20], "activation": "tanh", "points": 2500, "weight": 1},
        {"layers": [32, 32, 32], "activation": "tanh", "points": 1200, "weight": 100},
        {"layers": [32, 32], "activation": "sin", "points": 1200, "weight": 100},
        {"layers": [24, 24, 24], "activation": "tanh", "points": 1500, "weight": 100, "hard": True},
        {"layers": [32, 32], "activation": "sin", "points": 1200, "weight": 100, "hard": True},
    ],
    "deep_bsde": [
        {"steps": 20, "width": 110, "batch": 64, "rate": 1e-2},
        {"steps": 5, "width": 64, "batch": 256, "rate": 1e-2},
        {"steps": 5, "width": 128, "batch": 256, "rate": 3e-3},
    ],
}


def keep_reference(name):
    """Deep BSDE gives u at t = 0 alone, so both are judged there."""
    x, given, values = FAMILIES[name].reference()
    if name == "T4":
        x = np.zeros((1, 100))
        given = {"t": np.zeros(1)}
        values = np.array([FAMILIES[name].point[2]])
    elif name == "T5":
        given = {"t": np.zeros(len(x))}
        values = control_cost(UNEVEN)(x, given["t"])
    REFERENCES.mkdir(parents=True, exist_ok=True)
    np.savez(REFERENCES / f"{name}-peers.npz", points=np.c_[x, given["t"]], values=values)


def main(core=0, *names):
    os.sched_setaffinity(0, {int(core)})
    print("| case | infsup_tf | peer | ratio |")
    for name in names or ["T1", "T2", "T3", "T4", "T5"]:
        keep_reference(name)
        solvers = "infsup_tf", "deep_bsde" if name in ("T4", "T5") else "deepxde_in_time"
        ours, theirs = (tuned_runs(solver, name, SECONDS, SETTINGS) for solver in solvers)
        error, other = final_error(ours), (final_error if name == "T4" else best_error)(theirs)
        print(f"| {name} | {error:.1e} | {other:.1e} | {other / error:.0f} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
