"""Calls a TensorFlow function on arrays, as a graph once that pays."""

import weakref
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


def kept_by_its_graph(pullback: Callable[[Any], Any], result: Any) -> Callable[[Any], Any]:
    """Returns the pullback of a `tf.custom_gradient`, in a form that is freed with the graph of its
    `result`. TensorFlow registers each one for good, and would keep that whole graph with it."""
    if not tf.is_symbolic_tensor(result):
        return pullback
    graph = result.graph
    graph.infsup_tf_pullbacks = [*getattr(graph, "infsup_tf_pullbacks", ()), pullback]
    weak: Any = weakref.ref(pullback)
    return lambda cotangent: weak()(cotangent)
