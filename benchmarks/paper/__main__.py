"""Reruns §5 of the paper, then prints the tables and draws the figures of docs/paper.md.

    python -m benchmarks.paper [EXPERIMENT ...] [--columns bare defaults solve]

It takes over two hours of one core. Every 500 steps are kept in benchmarks/runs/COMMIT/paper, and
a second call with the same code goes on from there. `table1` and `table2` stand for all of a
table's cells.
"""

import argparse
from pathlib import Path

import numpy as np

from benchmarks.accuracy import SUITES, read_runs, run_suite
from benchmarks.paper import figures
from benchmarks.paper.experiments import EXPERIMENTS, PROBLEMS
from benchmarks.paper.training import Run
from benchmarks.provenance import ROOT, runs_folder

COLUMNS = ("bare", "defaults", "solve")


def error_of(experiment, column, folder):
    """None until the run has finished."""
    if column != "solve":
        run = Run(experiment, column, folder)
        return run.history[-1]["error"] if run.is_done else None
    errors = [run["error"] for run in read_runs("targets") if run["case"] == experiment.case_name]
    return np.median(errors) if len(errors) == len(SUITES["targets"].seeds) else None


def table(folder):
    lines = ["| experiment | paper | " + " | ".join(COLUMNS) + " |", "|---" * 5 + "|"]
    for name, experiment in EXPERIMENTS.items():
        errors = [experiment.printed, *(error_of(experiment, c, folder) for c in COLUMNS)]
        cells = ["" if error is None else f"{error:.2e}" for error in errors]
        lines.append(f"| {name} | {' | '.join(cells)} |")
    return "\n".join(lines)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", metavar="EXPERIMENT", help=", ".join(EXPERIMENTS))
    parser.add_argument("--columns", nargs="*", choices=COLUMNS, default=COLUMNS)
    parser.add_argument("--runs", type=Path, default=runs_folder() / "paper")
    parser.add_argument("--images", type=Path, default=ROOT / "docs" / "images")
    arguments = parser.parse_args()
    known = {*EXPERIMENTS, "table1", "table2"}
    if unknown := set(arguments.names) - known:
        parser.error(f"no experiment is called {sorted(unknown)}; choose from {sorted(known)}")
    for name, experiment in EXPERIMENTS.items():
        if arguments.names and not {name, name.split("-")[0]} & set(arguments.names):
            continue
        for column in arguments.columns:
            if column == "solve":
                run_suite("targets", [experiment.case_name])
            else:
                Run(experiment, column, arguments.runs).train()
            print(f"{name}, {column}: {error_of(experiment, column, arguments.runs):.2e}")
    print(table(arguments.runs))
    runs = {
        name: {column: Run(experiment, column, arguments.runs) for column in COLUMNS[:2]}
        for name, experiment in PROBLEMS.items()
    }
    figures.draw_finished(runs, arguments.images)


if __name__ == "__main__":
    main()
