"""The progress display of `solve`, whose number of epochs is not known beforehand."""

import math
import sys
import time
from typing import Any

import keras

_SHOWN = ("residual", "error_estimate", "error")
_WIDTH, _SECONDS_BETWEEN_LINES = 20, 5.0


class Progress(keras.callbacks.Callback):
    """A terminal gets one line that is redrawn, and a log file plain lines."""

    def __init__(self, tol: float, start: float, time_limit: float | None) -> None:
        super().__init__()
        self._tol, self._start, self._time_limit = tol, start, time_limit
        self._shown_at, self._length = -math.inf, 0

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        if sys.stdout.isatty():
            self._redraw(logs, end="")
        elif time.perf_counter() > self._shown_at + _SECONDS_BETWEEN_LINES:
            self._shown_at = time.perf_counter()
            print(self._line(logs), flush=True)

    def on_train_end(self, logs: Any = None) -> None:
        if logs and sys.stdout.isatty():
            self._redraw(logs, end="\n")
        elif logs:
            print(self._line(logs), flush=True)

    def _redraw(self, logs: dict[str, float], end: str) -> None:
        line = self._line(logs)
        print(f"\r{line:<{self._length}}", end=end, flush=True)
        self._length = len(line)

    def _line(self, logs: dict[str, float]) -> str:
        seconds = time.perf_counter() - self._start
        clock = f"{seconds:.0f} s"
        if self._time_limit:
            filled = round(_WIDTH * min(seconds / self._time_limit, 1))
            clock = f"[{'=' * filled:<{_WIDTH}}] {seconds:.0f}/{self._time_limit:g} s"
        figures = [f"{name} {logs[name]:.1e}" for name in _SHOWN if name in logs]
        return " - ".join([clock, f"step {logs['step']:.0f}", *figures, f"tol {self._tol:.1e}"])
