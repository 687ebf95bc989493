"""The replicas of a tf.distribute strategy, for code that works on NumPy arrays."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from infsup_tf.common.arguments import Array
from infsup_tf.io.archive import as_array, from_array

_WRITERS = (
    keras.callbacks.BackupAndRestore,
    keras.callbacks.CSVLogger,
    keras.callbacks.ModelCheckpoint,
    keras.callbacks.TensorBoard,
)


class Replicas:
    """`local` are the replicas of this process, out of `size`. Every process must make the same
    calls in the same order; in a single process they return what they are given."""

    def __init__(self, strategy: Any = None) -> None:
        self.strategy, self.size, self.local = strategy, 1, [0]
        if strategy and strategy.num_replicas_in_sync > 1:
            self.size = strategy.num_replicas_in_sync
            self.local = list(strategy.experimental_local_results(self.per_replica(int)))
        self.is_chief, self.is_spread = 0 in self.local, len(self.local) < self.size

    @classmethod
    def current(cls) -> Replicas:
        """That of the strategy in whose scope this is called."""
        return cls(tf.distribute.get_strategy() if tf.distribute.has_strategy() else None)

    @property
    def has_scope(self) -> bool:
        """Even one replica's variables can be updated only through its strategy."""
        return self.strategy is not None

    def per_replica(self, function: Callable[[int], Any]) -> Any:
        return self.strategy.experimental_distribute_values_from_function(
            lambda context: function(context.replica_id_in_sync_group)
        )

    def portion(self, counts: tuple[int, int]) -> tuple[int, int]:
        """The points that one replica draws."""
        return -(-counts[0] // self.size), -(-counts[1] // self.size)

    def callbacks(self, given: Sequence[keras.callbacks.Callback]) -> list[Any]:
        """Only the chief writes files."""
        return [c for c in given if self.is_chief or not isinstance(c, _WRITERS)]

    def sum(self, value: Any) -> Any:
        """Over the processes."""
        if not self.is_spread:
            return value
        array = np.asarray(value)
        parts = self.per_replica(
            lambda replica: tf.constant(array if replica == self.local[0] else np.zeros_like(array))
        )
        return np.array(self.strategy.reduce("SUM", parts, axis=None))[()]

    def any(self, flag: bool) -> bool:
        return bool(self.sum(int(flag)))

    def agree(self, value: Any) -> Any:
        """The chief's number or array. Clocks and rounding differ between machines."""
        return self.sum(value if self.is_chief else np.zeros_like(value))

    def stack(self, rows: Array) -> Array:
        """The rows of all the processes."""
        if not self.is_spread:
            return rows
        counts = self.sum(len(rows) * (np.arange(self.size) == self.local[0]))
        before, after = counts[: self.local[0]].sum(), counts[self.local[0] + 1 :].sum()
        return self.sum(np.pad(rows, [(before, after)] + [(0, 0)] * (rows.ndim - 1)))

    def gather(self, items: list[Any]) -> list[Any]:
        """The items of all the processes, whose shapes the others need not know."""
        if not self.is_spread:
            return items
        content = as_array("message", {"state": items})
        lengths = self.stack(np.array([len(content)]))
        words = self.stack(np.resize(content, len(content) + -len(content) % 8).view(np.int64))
        messages = np.split(words.view(np.uint8), np.cumsum(lengths + -lengths % 8)[:-1])
        pairs = zip(messages, lengths, strict=True)
        return [item for own, size in pairs for item in from_array(own[:size], "message")["state"]]

    def share(self, state: Any) -> Any:
        """The chief's state, whose shapes the others need not know."""
        if not self.is_spread:
            return state
        content = as_array("message", {"state": state if self.is_chief else None})
        length = int(self.agree(len(content)))
        words = np.resize(content, length + -length % 8).view(np.int64)
        return from_array(self.agree(words).view(np.uint8)[:length], "message")["state"]


ALONE = Replicas()
