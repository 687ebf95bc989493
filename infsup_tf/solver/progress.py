"""The progress display of `solve`, whose number of epochs is not known beforehand."""

from __future__ import annotations

import sys
from typing import Any

import keras

_SHOWN = ("residual", "error_estimate", "error")


class Progress(keras.callbacks.Callback):
    def on_train_begin(self, logs: Any = None) -> None:
        interval = 0.1 if sys.stdout.isatty() else 2.0  # a log file gets a line for each update
        self._bar = keras.utils.Progbar(None, interval=interval, stateful_metrics=_SHOWN)

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        self._show(logs, finalize=False)

    def on_train_end(self, logs: Any = None) -> None:
        if logs:
            self._show(logs, finalize=True)

    def _show(self, logs: dict[str, float], finalize: bool) -> None:
        values = [(name, logs[name]) for name in _SHOWN if name in logs]
        self._bar.update(int(logs["step"]), values, finalize=finalize)
