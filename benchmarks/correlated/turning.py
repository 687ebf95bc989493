"""What it costs to turn a problem by a random frame: the same draws, turned and along the axes.

    python -m benchmarks.correlated.turning [SECONDS [DRAW ...]]

Both have the kind's target as `tol`. An error below the target counts as the target, since a run
stops there.
"""

import sys

import numpy as np

from benchmarks.accuracy import measure
from benchmarks.correlated.cases import KINDS

SEPARABLE = "G3", "G6", "G10-cube", "G11-wells", "G12-wells"


def main(seconds="60", *draws):
    print("| kind | along the axes | turned | ratio | seconds along the axes | turned |")
    for kind in SEPARABLE:
        columns = []
        for is_turned in (False, True):
            cases = [KINDS[kind](int(draw), turned=is_turned) for draw in draws or ["101"]]
            runs = [measure(c, 0, {"time_limit": float(seconds)}, c.target) for c in cases]
            columns.append(np.median([(run["error"], run["seconds"]) for run in runs], axis=0))
        errors, times = np.transpose(columns)
        aligned, turned = np.maximum(errors, cases[0].target)
        cells = [f"{errors[0]:.1e}", f"{errors[1]:.1e}", f"{turned / aligned:.1f}"]
        print(f"| {kind} | {' | '.join(cells)} | {times[0]:.0f} | {times[1]:.0f} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
