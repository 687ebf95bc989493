"""Two ways to get a Keras network's jet and to pull a cotangent back to its weights."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Protocol

import keras
import tensorflow as tf

from infsup_tf.arguments import Array
from infsup_tf.networks.channels import Channels
from infsup_tf.networks.keras_models import dense_layers, variable_dtype
from infsup_tf.networks.propagation import Layer, Parts, activate, backward, forward
from infsup_tf.networks.tapes import taped_jet

Pullback = Callable[[Any], list[Any]]
_CHUNK_BYTES = 600_000


class Differentiator(Protocol):
    def __call__(self, y: Any, channels: Channels) -> tuple[Any, Pullback]:
        """The jet at y, and the map from its cotangent to gradients of the trainable weights."""


class NestedTapes:
    """Works for any model."""

    def __init__(self, model: keras.Model, stretch: Array) -> None:
        self.model, self.stretch = model, stretch.astype(variable_dtype(model))

    def __call__(self, y: Any, channels: Channels) -> tuple[Any, Pullback]:
        with tf.GradientTape() as tape:
            jet = taped_jet(lambda points: self.model(points * self.stretch), y, channels)
        variables = [variable.value for variable in self.model.trainable_variables]
        return jet, lambda cotangent: tape.gradient(jet, variables, cotangent, "zero")


class ForwardPropagation:
    """For perceptrons: one pass forward and one back, on chunks that stay in the cache."""

    def __init__(self, model: keras.Model, stretch: Array) -> None:
        self.layers = dense_layers(model) or []
        self.stretch = stretch.astype(variable_dtype(model))[:, None]

    def chunk_count(self, points: int, channels: Channels) -> int:
        width = max(layer.bias.shape[0] for layer in self.layers)
        return -(-points * channels.count * width * self.stretch.itemsize // _CHUNK_BYTES)

    def __call__(self, y: Any, channels: Channels) -> tuple[Any, Pullback]:
        layers = [
            Layer(tf.convert_to_tensor(layer.kernel), tf.convert_to_tensor(layer.bias), layer.activation)
            for layer in self.layers
        ]
        layers[0] = layers[0]._replace(kernel=layers[0].kernel * self.stretch)
        points = {"y": y} if channels.metric is None else {"y": y, "metric": channels.metric}

        def go(chunk: dict[str, Any]) -> tuple[Any, list[Parts]]:
            jet, stages = forward(layers, chunk["y"], replace(channels, metric=chunk.get("metric")))
            return jet, [stage.before for stage in stages]

        def come_back(chunk: dict[str, Any], kept: list[Parts], cotangent: Any) -> list[Any]:
            local = replace(channels, metric=chunk.get("metric"))
            return _gradients(layers, chunk["y"], kept, cotangent, local)

        count = self.chunk_count(y.shape[0], channels)
        if count <= 4:
            jet, kept = go(points)
            return jet, lambda cotangent: self._unstretch(come_back(points, kept, cotangent))
        jet, pullback = _in_chunks(go, come_back, points, count)
        return jet, lambda cotangent: self._unstretch(pullback(cotangent))

    def _unstretch(self, gradients: list[Any]) -> list[Any]:
        return [gradients[0] * self.stretch, *gradients[1:]]


def _gradients(
    layers: list[Layer], y: Any, kept: list[Parts], cotangent: Any, channels: Channels
) -> list[Any]:
    # Activations are cheaper to redo than to fetch from memory.
    stages = [activate(layer, z, channels) for layer, z in zip(layers, kept, strict=False)]
    first, *later = backward(layers, stages, cotangent, channels)
    kernel = tf.matmul(y, first.value, transpose_a=True)
    if channels.firsts:
        kernel += tf.reduce_sum(first.first, axis=1)
    gradients = [kernel, tf.reduce_sum(first.value, axis=0)]
    for stage, delta in zip(stages, later, strict=True):
        products = [
            tf.matmul(*(tf.reshape(part, (-1, part.shape[-1])) for part in pair), transpose_a=True)
            for pair in zip(stage.after, delta, strict=True)
            if pair[0].shape[0]
        ]
        gradients += [tf.add_n(products), tf.reduce_sum(delta.value, axis=0)]
    return gradients


def _in_chunks(
    go: Callable[..., Any], come_back: Callable[..., Any], points: dict[str, Any], count: int
) -> tuple[Any, Pullback]:
    """Runs both passes chunk by chunk, each compiled, with the cores on different chunks."""
    total = points["y"].shape[0]
    size = -(-total // count)

    def cut(array: Any) -> Any:
        padding = [(0, count * size - total)] + [(0, 0)] * (array.shape.rank - 1)
        return tf.reshape(tf.pad(array, padding), (count, size, *array.shape[1:]))

    go, come_back = (tf.function(f, jit_compile=True, autograph=False) for f in (go, come_back))
    chunks = tf.nest.map_structure(cut, points)

    def chunk(index: Any) -> dict[str, Any]:
        return {name: array[index] for name, array in chunks.items()}

    def loop(function: Callable[[Any], Any]) -> Any:
        """The function's results for each chunk, in TensorArrays, which copy nothing."""
        traced = tf.function(function, autograph=False).get_concrete_function(tf.TensorSpec([], tf.int32))
        stores = tf.nest.map_structure(
            lambda out: tf.TensorArray(out.dtype, count, element_shape=out.shape, clear_after_read=False),
            traced.structured_outputs,
        )

        def body(index: Any, stores: Any) -> tuple[Any, Any]:
            written = tf.nest.map_structure(lambda s, out: s.write(index, out), stores, function(index))
            return index + 1, written

        return tf.while_loop(lambda index, _: index < count, body, (0, stores), parallel_iterations=4)[1]

    jets, kept = loop(lambda index: go(chunk(index)))
    jet = tf.transpose(jets.stack(), (1, 0, 2, 3))
    jet = tf.reshape(jet, (jet.shape[0], count * size, -1))[:, :total]

    def pullback(cotangent: Any) -> list[Any]:
        parts = tf.transpose(cut(tf.transpose(cotangent, (1, 0, 2))), (0, 2, 1, 3))

        def one(index: Any) -> list[Any]:
            stored = tf.nest.map_structure(lambda store: store.read(index), kept)
            return come_back(chunk(index), stored, parts[index])

        return [tf.reduce_sum(store.stack(), axis=0) for store in loop(one)]

    return jet, pullback


def choose_differentiator(name: str, model: keras.Model, stretch: Array, how: str) -> Differentiator:
    if how != "tapes" and dense_layers(model):
        return ForwardPropagation(model, stretch)
    if how == "forward":
        raise ValueError(
            f'derivatives="forward" needs `{name}` to be a chain of Dense layers with tanh, sigmoid '
            'or sine activations. Use derivatives="auto", which falls back to tapes.'
        )
    return NestedTapes(model, stretch)
