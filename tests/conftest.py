import os

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")
os.environ.setdefault("MPLBACKEND", "Agg")

# Test processes that share cores take twice as long, because their thread pools spin.
if (worker := os.environ.get("PYTEST_XDIST_WORKER")) and hasattr(os, "sched_setaffinity"):
    cores, count = sorted(os.sched_getaffinity(0)), int(os.environ["PYTEST_XDIST_WORKER_COUNT"])
    os.sched_setaffinity(0, cores[int(worker.removeprefix("gw")) :: count] or cores)

import pytest  # noqa: E402

import infsup_tf as isn  # noqa: E402
from tests.problems import everything  # noqa: E402


@pytest.fixture(scope="session")
def rich_solution():
    """A roughly trained U with every kind of term: materials, corners, a hole, grown units."""
    return isn.solve(
        everything(), seed=0, max_steps=12, activation="mixed", multiplier=True, verbose=0
    )
