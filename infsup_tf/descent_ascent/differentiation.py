"""Ways to get the jet of a Keras network, in a form that a tape differentiates by the weights."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import keras
import tensorflow as tf

from infsup_tf.common.arguments import Array
from infsup_tf.networks.jets import JetRequest
from infsup_tf.networks.keras_models import dense_layers, variable_dtype
from infsup_tf.networks.propagation import Layer, SplitJet, activate, backward, forward
from infsup_tf.networks.tapes import taped_jet
from infsup_tf.numerics.threads import core_count
from infsup_tf.numerics.tracing import kept_by_its_graph

Backprop = Callable[[Any], list[Any]]
_CHUNK_BYTES = 600_000
_FEWEST_CHUNKS = 4  # up to here the plain graph is as fast, and needs no compiling


class Differentiator:
    """Gives the jet (C, n, F) at scaled points y (n, D) by nested tapes, for any model. The model
    reads those points times the `stretch` (D,)."""

    def __init__(self, model: keras.Model, stretch: Array) -> None:
        self.model, self.stretch = model, stretch.astype(variable_dtype(model))

    def __call__(self, y: Any, request: JetRequest) -> Any:
        return taped_jet(lambda points: self.model(points * self.stretch), y, request)


class OwnJet(Differentiator):
    """Uses the forward pass of a `TermModel`, where that covers the channels."""

    def __call__(self, y: Any, request: JetRequest) -> Any:
        if request.kind not in self.model.jet_kinds or request.directions is not None:
            return super().__call__(y, request)
        return self.model.jet(y, request)


class ForwardPropagation(Differentiator):
    """Carries the derivatives forward through a perceptron's layers, on chunks that stay in the
    cache. One pass back, written by hand, gives the gradient by the weights."""

    def __init__(self, model: keras.Model, stretch: Array) -> None:
        super().__init__(model, stretch)
        self.layers = dense_layers(model) or []

    def chunk_count(self, points: int, request: JetRequest) -> int:
        width = max(layer.bias.shape[0] for layer in self.layers)
        count = -(-points * request.count * width * self.stretch.itemsize // _CHUNK_BYTES)
        return min(count, points)

    def __call__(self, y: Any, request: JetRequest) -> Any:
        @tf.custom_gradient
        def jet_of(*weights: Any) -> tuple[Any, Backprop]:
            kernels, biases = (map(tf.stop_gradient, weights[k::2]) for k in (0, 1))
            activations = (layer.activation for layer in self.layers)
            layers = list(map(Layer, kernels, biases, activations))
            jet, pullback = self._propagated(layers, y, request)
            return jet, kept_by_its_graph(pullback, jet)

        variables = [own for layer in self.layers for own in (layer.kernel, layer.bias)]
        first, *others = map(tf.convert_to_tensor, variables)
        return jet_of(first * self.stretch[:, None], *others)

    def _propagated(self, layers: list[Layer], y: Any, request: JetRequest) -> tuple[Any, Backprop]:
        """Returns the jet, and the map from its cotangent to the gradients by the weights."""
        extras = {"metric": request.metric, "directions": request.directions}
        extras = {name: array for name, array in extras.items() if array is not None}
        points = {"y": y} | extras

        def channels_of(chunk: dict[str, Any]) -> JetRequest:
            return replace(request, **{name: chunk[name] for name in extras})

        def go(chunk: dict[str, Any]) -> tuple[Any, list[SplitJet]]:
            jet, stages = forward(layers, chunk["y"], channels_of(chunk))
            return jet, [stage.before for stage in stages]

        def come_back(chunk: dict[str, Any], kept: list[SplitJet], cotangent: Any) -> list[Any]:
            compiled = count > _FEWEST_CHUNKS
            return _gradients(layers, chunk["y"], kept, cotangent, channels_of(chunk), compiled)

        count = self.chunk_count(y.shape[0], request)
        if count <= _FEWEST_CHUNKS:
            jet, kept = go(points)
            return jet, lambda cotangent: come_back(points, kept, cotangent)
        return _in_chunks(go, come_back, points, count)


def _gradients(
    layers: list[Layer],
    y: Any,
    kept: list[SplitJet],
    cotangent: Any,
    request: JetRequest,
    compiled: bool,
) -> list[Any]:
    # Activations are cheaper to redo than to fetch from memory.
    stages = [activate(layer, z, request) for layer, z in zip(layers, kept, strict=False)]
    first, *later = backward(layers, stages, cotangent, request)
    kernel = tf.matmul(y, first.value, transpose_a=True)
    if request.directions is not None:
        directions = tf.transpose(request.directions, (1, 0, 2))
        kernel += _summed_over_points(directions, first.first, compiled)
    elif request.firsts:
        unread = y.shape[1] - request.firsts  # parameters, by which nothing is differentiated
        kernel += tf.pad(tf.reduce_sum(first.first, axis=1), [(0, unread), (0, 0)])
    gradients = [kernel, tf.reduce_sum(first.value, axis=0)]
    for stage, delta in zip(stages, later, strict=True):
        pairs = zip(stage.after, delta, strict=True)
        products = [_summed_over_points(a, b, compiled) for a, b in pairs if a.shape[0]]
        gradients += [tf.add_n(products), tf.reduce_sum(delta.value, axis=0)]
    return gradients


def _summed_over_points(inputs: Any, deltas: Any, compiled: bool) -> Any:
    inputs, deltas = (tf.reshape(part, (-1, part.shape[-1])) for part in (inputs, deltas))
    if compiled:
        # XLA's product with a transposed left side runs at half speed. The minimum changes no
        # value, and stops XLA from folding the transpose back in.
        return tf.matmul(tf.minimum(tf.transpose(inputs), inputs.dtype.max), deltas)
    return tf.matmul(inputs, deltas, transpose_a=True)


def _in_chunks(
    go: Callable[..., Any], come_back: Callable[..., Any], points: dict[str, Any], count: int
) -> tuple[Any, Backprop]:
    """Gives each core one compiled loop over its own chunks, so that the cores seldom meet."""
    total, lanes = points["y"].shape[0], min(core_count(), count)
    each = -(-count // lanes)
    size = -(-total // (lanes * each))

    def cut(array: Any) -> Any:
        padding = [(0, lanes * each * size - total)] + [(0, 0)] * (array.shape.rank - 1)
        return tf.reshape(tf.pad(array, padding), (lanes, each, size, *array.shape[1:]))

    def looped(function: Callable[..., Any], *stacks: Any) -> Any:
        one = tf.nest.map_structure(lambda a: tf.TensorSpec(a.shape[1:], a.dtype), stacks)
        outputs = (
            tf.function(function, autograph=False).get_concrete_function(*one).structured_outputs
        )
        dtypes = tf.nest.map_structure(lambda output: output.dtype, outputs)
        return tf.map_fn(lambda chunk: function(*chunk), stacks, fn_output_signature=dtypes)

    @tf.function(jit_compile=True, autograph=False)
    def forward_lane(chunks: Any) -> Any:
        return looped(go, chunks)

    @tf.function(jit_compile=True, autograph=False)
    def backward_lane(*stacks: Any) -> list[Any]:
        return [tf.reduce_sum(parts, axis=0) for parts in looped(come_back, *stacks)]

    stacked = tf.nest.map_structure(cut, points)
    chunks = [{name: array[lane] for name, array in stacked.items()} for lane in range(lanes)]
    jets, kept = zip(*map(forward_lane, chunks), strict=True)
    jet = tf.transpose(tf.concat(jets, axis=0), (1, 0, 2, 3))

    def pullback(cotangent: Any) -> list[Any]:
        parts = tf.transpose(cut(tf.transpose(cotangent, (1, 0, 2))), (0, 1, 3, 2, 4))
        by_lane = map(backward_lane, chunks, kept, tf.unstack(parts))
        return [tf.add_n(gradients) for gradients in zip(*by_lane, strict=True)]

    return tf.reshape(jet, (jet.shape[0], -1, jet.shape[3]))[:, :total], pullback


def choose_differentiator(
    name: str, model: keras.Model, stretch: Array, how: str
) -> Differentiator:
    if how != "tapes" and dense_layers(model):
        return ForwardPropagation(model, stretch)
    if how != "tapes" and hasattr(model, "as_term"):
        return OwnJet(model, stretch)
    if how == "forward":
        raise ValueError(
            f'derivatives="forward" needs `{name}` to be a chain of Dense layers with tanh, '
            'sigmoid or sine activations. Use derivatives="auto", which falls back to tapes.'
        )
    return Differentiator(model, stretch)
