import os

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest  # noqa: E402

import infsup_tf as isn  # noqa: E402
from tests.problems import everything  # noqa: E402


@pytest.fixture(scope="session")
def rich_solution():
    """A roughly trained U with every kind of term: materials, corners, a hole, grown units."""
    return isn.solve(
        everything(), seed=0, max_steps=12, activation="mixed", multiplier=True, verbose=0
    )
