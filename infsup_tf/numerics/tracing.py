"""Calls a TensorFlow function on arrays, as a graph once that pays."""

from collections.abc import Callable
from typing import Any

import tensorflow as tf

from infsup_tf.common.arguments import Array

_EAGER_CALLS = 12  # which take about as long as making a graph does


class TracedWhenHot:
    """Wraps a function of tensors, for many calls with arrays of the same shapes."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self._calls = function, 0

    def __call__(self, *arrays: Array) -> Array:
        tensors, self._calls = [tf.constant(array) for array in arrays], self._calls + 1
        if self._calls == _EAGER_CALLS:
            graph = tf.function(self._function, autograph=False)
            self._function = graph.get_concrete_function(*tensors)
        return self._function(*tensors).numpy()
