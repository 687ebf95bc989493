"""Lets the fits that prepare a solve know when its time limit leaves them no more room."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_DEADLINE = ContextVar("deadline", default=math.inf)


@contextmanager
def hurrying_after(deadline: float) -> Iterator[None]:
    """The `deadline` is on time.perf_counter's clock."""
    token = _DEADLINE.set(deadline)
    try:
        yield
    finally:
        _DEADLINE.reset(token)


def is_late() -> bool:
    """Says whether work that only improves a start should be left out."""
    return time.perf_counter() > _DEADLINE.get()
