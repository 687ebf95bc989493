import gc
import os
import warnings

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest  # noqa: E402

import infsup_tf as isn  # noqa: E402
from infsup_tf.problem import features  # noqa: E402
from tests.problems import everything  # noqa: E402


@pytest.fixture(scope="session")
def rich_solution():
    """A roughly trained U with every kind of term: materials, corners, a hole, grown units."""
    options = {"seed": 0, "max_steps": 12, "activation": "mixed", "multiplier": True}
    with warnings.catch_warnings():  # the first test to ask for it may take warnings as errors
        warnings.simplefilter("ignore", isn.ConvergenceWarning)
        return isn.solve(everything(), verbose=0, **options)


@pytest.fixture
def two_threads(monkeypatch):
    """`make test` otherwise gives each process one."""
    monkeypatch.setattr("infsup_tf.numerics.threads.core_count", lambda: 2)


def pytest_collection_finish():
    """TensorFlow and Keras bring so many objects that each full collection takes a while."""
    gc.freeze()
    gc.set_threshold(20_000, 20, 50)


@pytest.fixture(autouse=True)
def coarse_search_of_the_data(request, monkeypatch):
    """It would take a third of a second in each of hundreds of quick solves. The slow tests, and
    those of the search itself, run it as it is shipped."""
    is_of_the_search = request.path.name in ("test_doubts.py", "test_blind_spots.py")
    is_slow = request.node.get_closest_marker("slow")
    if not (is_slow or is_of_the_search or "narrow_initial" in request.node.name):
        monkeypatch.setattr(features, "_MOST_SECONDS", 0)
