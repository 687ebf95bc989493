"""One pool of threads for the dense linear algebra."""

from __future__ import annotations

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

T = TypeVar("T")
_MOST_THREADS = 8  # beyond this the interpreter lock is the limit


def core_count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_THREADS)


class Workers:
    """Each thread takes whole chunks and calls BLAS single-threaded.

    NumPy, SciPy and TensorFlow each bring a pool that spins while idle; left on, they take the
    cores from one another. The limit is lifted when the last solve in the process ends.
    """

    _lock = threading.Lock()
    _users = 0
    _limits: Any = None

    def __enter__(self) -> Workers:
        self.count = core_count()
        self._pool = ThreadPoolExecutor(self.count, "infsup-worker")
        with Workers._lock:
            if not Workers._users:
                Workers._limits = threadpool_limits(1, user_api="blas")
            Workers._users += 1
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.shutdown(cancel_futures=True)
        with Workers._lock:
            Workers._users -= 1
            if not Workers._users:
                Workers._limits.restore_original_limits()

    def map(self, function: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
        """The caller works too: waking a thread can take longer than a small job does."""
        waiting = deque(enumerate(items))
        results: list[Any] = [None] * len(waiting)

        def work() -> None:
            while True:
                try:
                    index, item = waiting.popleft()
                except IndexError:
                    return
                results[index] = function(item)

        helpers = [self._pool.submit(work) for _ in range(min(self.count, len(results)) - 1)]
        try:
            work()
        finally:
            waiting.clear()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
        return results

    def blocks(self, length: int) -> list[slice]:
        """One run of indices for each thread."""
        size = max(1, -(-length // self.count))
        return [slice(start, start + size) for start in range(0, length, size)]
