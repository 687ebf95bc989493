"""The share of a solve that the checks beyond the residual take, with the search of the data.

    python -m benchmarks.cost_of_checks

It runs the cases P, S and E to their targets, and T1, T2 and K1, for at most 10 s each.
"""

import cProfile
import pstats
import warnings

import numpy as np

from benchmarks.cases import CASES
from benchmarks.families.cases import FAMILIES

# By file and function. None of them calls another.
CHECKS = {
    ("checks.py", "of_the_residual"),
    ("checks.py", "_in_the_tails"),
    ("checks.py", "_of_the_balance"),
    ("checks.py", "of_the_shapes"),
    ("characteristics.py", "open_inflow"),
    ("default.py", "_rare_places"),
    ("features.py", "find_features"),
}


def seconds(case):
    """Returns those of the checks, and those of the whole solve."""
    problem, tol = case.state(), case.target * case.spread()
    with cProfile.Profile() as profile:
        case.solve(problem, tol=tol, time_limit=10, seed=0, verbose=0)
    found = pstats.Stats(profile)
    calls = found.stats.items()
    spent = sum(own[3] for (path, _, name), own in calls if (path.split("/")[-1], name) in CHECKS)
    return spent, found.total_tt


def main():
    warnings.simplefilter("ignore")
    cases = [*CASES.values(), *(FAMILIES[name] for name in ("T1", "T2", "K1"))]
    checks, solves = np.transpose([seconds(case) for case in cases])
    print(f"Median {np.median(checks / solves):.1%}; in all {sum(checks) / sum(solves):.1%}.")
    print(f"At most {checks.max():.1f} s, and the median solve takes {np.median(solves):.1f} s.")


if __name__ == "__main__":
    main()
