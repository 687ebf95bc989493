"""The sweep of misleading problems.

    python -m benchmarks.traps [FIRST STOP]

Seeds below 10,000 may shape the design. Finished runs are kept in
benchmarks/runs/COMMIT/traps.jsonl.
"""

import json
import sys

from benchmarks.provenance import runs_folder
from benchmarks.traps.sweep import attempt, table

SECONDS, REPORTED = 8, range(10_000, 10_400)


def read_runs(seeds):
    path = runs_folder() / "traps.jsonl"
    lines = path.read_text().splitlines() if path.exists() else []
    return [run for run in map(json.loads, lines) if run["seed"] in seeds]


def main():
    seeds = range(*map(int, sys.argv[1:])) if sys.argv[1:] else REPORTED
    for seed in sorted(set(seeds) - {run["seed"] for run in read_runs(seeds)}):
        line = json.dumps(attempt(seed, time_limit=SECONDS))
        with open(runs_folder() / "traps.jsonl", "a") as file:
            print(line, file=file)
    print(table(read_runs(seeds)))


if __name__ == "__main__":
    main()
