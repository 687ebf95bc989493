"""Rebuilds the SavedModels of saved_models/, and prints the error of each for its README.

python -m benchmarks.paper.ship [NAME ...]
"""

import argparse
from pathlib import Path

import infsup_tf as isn
from benchmarks.paper.experiments import PROBLEMS

FOLDER = Path(__file__).parents[2] / "saved_models"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(PROBLEMS))
    names = parser.parse_args().names or list(PROBLEMS)
    if unknown := set(names) - set(PROBLEMS):
        parser.error(f"no model is called {sorted(unknown)}; choose from {list(PROBLEMS)}")
    for name in names:
        case = PROBLEMS[name].case
        solution = isn.solve(case.state(), tol=case.target, seed=0, verbose=0)
        solution.export(FOLDER / name)
        print(f"{name}: tol {case.target:.0e}, error {case.error(solution):.1e}, {solution!r}")


if __name__ == "__main__":
    main()
