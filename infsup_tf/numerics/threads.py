"""One pool of threads for the dense linear algebra."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import joblib
import numpy as np
from threadpoolctl import ThreadpoolController

T = TypeVar("T")
_MOST_THREADS = 8  # beyond this the interpreter lock is the limit


def core_count() -> int:
    """Within the process's affinity, and its container's quota."""
    return min(joblib.cpu_count(), _MOST_THREADS)


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


def _start_a_worker() -> None:
    _blas().limit(limits=1)
    np.seterr(all="ignore")  # for this thread alone


class Threads:
    """While `active`, each thread takes whole chunks and calls BLAS single-threaded.

    NumPy, SciPy and TensorFlow each bring a pool that spins while idle; left on, they take the
    cores from one another. The limit is lifted when the last solve in the process ends. A BLAS that
    cannot be limited, as Apple's Accelerate, keeps its own threads and gets no others.

    NumPy's warnings are silenced meanwhile. A trial step may overflow, and results are checked.
    """

    count, _users, _lock, _lending = 1, 0, threading.Lock(), threading.Lock()

    @contextmanager
    def active(self) -> Iterator[None]:
        # MKL keeps a limit for each thread, and the others one for the process.
        others = [info["filepath"] for info in _blas().info() if info["internal_api"] != "mkl"]
        with self._lock:
            if not self._users:
                self.count = core_count() if _blas().info() else 1
                self._pool = ThreadPoolExecutor(self.count, "infsup-worker", _start_a_worker)
                self._limits = _blas().select(filepath=others).limit(limits=1)
            self._users += 1
        try:
            with _blas().select(internal_api="mkl").limit(limits=1), np.errstate(all="ignore"):
                yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self.count = 1
                    self._pool.shutdown(cancel_futures=True)
                    self._limits.restore_original_limits()

    @contextmanager
    def lent_to_blas(self, is_large: bool) -> Iterator[None]:
        """For one call so large that the spinning afterwards is a small price."""
        if not is_large or self.count == 1:
            yield
            return
        with self._lending, _blas().limit(limits=self.count):
            yield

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


THREADS = Threads()
