"""A multilayer perceptron as a term of U."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import tensorflow as tf

from infsup_tf.common.arguments import Array
from infsup_tf.networks.activations import EXPONENT_RANGE
from infsup_tf.networks.jets import JetRequest
from infsup_tf.networks.propagation import (
    Layer,
    SplitJet,
    backward,
    forward,
    forward_from,
    offsets,
)
from infsup_tf.networks.term import LINEAR_STEP, Pullback, Term


class Perceptron(Term):
    """Dense layers. The first may have anchors and curvature; see `Layer`."""

    def __init__(self, layers: Sequence[Layer]) -> None:
        self.layers = list(layers)

    def _arrays(self) -> Iterator[tuple[int, str, Array]]:
        for index, layer in enumerate(self.layers):
            for name in ("kernel", "bias", "curvature"):
                if getattr(layer, name) is not None:
                    yield index, name, getattr(layer, name)

    def unflatten(self, flat: Array) -> list[Layer]:
        """Views of the last axis of `flat`, in the shapes of the layers' arrays."""
        layers, start = list(self.layers), 0
        for index, name, array in self._arrays():
            view = flat[..., start : start + array.size].reshape(*flat.shape[:-1], *array.shape)
            changed: dict[str, Any] = {name: view}
            layers[index] = layers[index]._replace(**changed)
            start += array.size
        return layers

    @cached_property
    def parameters(self) -> Array:
        return np.concatenate([array.ravel() for _, _, array in self._arrays()])

    @property
    def width(self) -> int:
        return len(self.layers[0].bias)

    def floats_per_point(self, request: JetRequest) -> int:
        carried = max(request.count, 1 if self.layers[0].curvature is None else request.dim)
        return carried * max(len(layer.bias) for layer in self.layers)

    def with_parameters(self, parameters: Array) -> Perceptron:
        return Perceptron(self.unflatten(parameters))

    def can_take(self, neurons: Layer) -> bool:
        return len(self.layers) == 2 and self.layers[0].kind == neurons.kind

    def widened(self, neurons: Layer) -> Perceptron:
        """The same function, with these neurons added to its one hidden layer."""
        hidden, output = self.layers
        kernel = np.pad(output.kernel, ((0, len(neurons.bias)), (0, 0)))
        return Perceptron([join_neurons(hidden, neurons), output._replace(kernel=kernel)])

    def step_sizes(self, stretch: Array) -> Array:
        sizes = np.ones(len(self.parameters))
        if len(self.layers) == 1:
            return LINEAR_STEP * sizes
        (first, *_, last), own = self.unflatten(sizes), self.layers[0]
        first.kernel[...], last.kernel[...] = np.sqrt(stretch[:, None]), 3
        if own.curvature is not None:
            sharpness = np.sqrt(np.linalg.norm(own.curvature / stretch[:, None], axis=0))
            first.kernel[...] = np.maximum(first.kernel * sharpness.clip(1), abs(own.kernel) / 3)
            first.curvature[...] = first.kernel**2
        return sizes

    def jet(self, y: Array, request: JetRequest, memo: dict[Any, Any]) -> tuple[Array, Pullback]:
        jet, stages = forward(self.layers, y, request)

        def pullback(cotangent: Array, out: Array) -> None:
            deltas = backward(self.layers, stages, cotangent, request)
            first, *later = self.unflatten(out)
            _write_first_layer(first, y, deltas[0], request)
            for columns, stage, delta in zip(later, stages, deltas[1:], strict=True):
                _write_later_layer(columns, stage.after, delta)

        return jet, pullback

    def jet_of(self, inputs: Array, request: JetRequest) -> tuple[Array, Pullback]:
        """Of inputs that are functions themselves, from their jet. It takes no anchors."""
        z = inputs @ self.layers[0].kernel
        z[0] += self.layers[0].bias
        jet, stages = forward_from(self.layers, SplitJet(*request.split(z)), request)

        def pullback(cotangent: Array, out: Array) -> None:
            deltas = backward(self.layers, stages, cotangent, request)
            before = [SplitJet(*request.split(inputs)), *(stage.after for stage in stages)]
            for parts in zip(self.unflatten(out), before, deltas, strict=True):
                _write_later_layer(*parts)

        return jet, pullback

    def tensor(self, y: Any) -> Any:
        for layer in self.layers:
            if layer.anchors is None:
                y = tf.matmul(y, layer.kernel) + layer.bias
            else:
                t = y[:, :, None] - layer.anchors
                slope = layer.kernel + (0 if layer.curvature is None else layer.curvature * t)
                y = tf.reduce_sum(t * slope, axis=1) + layer.bias
            if layer.activation == "exp":
                y = tf.clip_by_value(y, *EXPONENT_RANGE)
            y = getattr(tf, layer.activation)(y) if layer.activation else y
        return y


def quadratic(dim: int, outputs: int) -> Perceptron:
    """c + b·y + Σ aᵢ·yᵢ², starting from zero."""
    zeros = np.zeros((dim, outputs))
    return Perceptron([Layer(zeros, zeros[0], None, zeros, zeros)])


def with_zero_output(hidden: Layer, outputs: int = 1) -> Perceptron:
    return Perceptron([hidden, Layer(np.zeros((len(hidden.bias), outputs)), np.zeros(outputs))])


def join_neurons(first: Layer, second: Layer) -> Layer:
    pairs = zip(first, second, strict=True)
    return Layer(*(np.concatenate([a, b], -1) if np.ndim(a) else a for a, b in pairs))  # type: ignore[arg-type]


def _write_first_layer(columns: Layer, y: Array, delta: SplitJet, request: JetRequest) -> None:
    t = offsets(columns, y)
    columns.bias[...] = delta.value
    by_kernel = t * delta.value
    by_kernel[: request.firsts] += delta.first
    columns.kernel[...] = by_kernel.transpose(1, 0, 2)
    if columns.curvature is not None:
        by_kernel[: request.firsts] += delta.first
        by_curvature = t * by_kernel
        if seconds := request.in_space.seconds:
            by_curvature[: request.dim] += request.diagonal_adjoint(2 * delta.second[:seconds])
        if request.times == 2:
            by_curvature[request.dim] += 2 * delta.second[-1]
        columns.curvature[...] = by_curvature.transpose(1, 0, 2)


def _write_later_layer(columns: Layer, before: SplitJet, delta: SplitJet) -> None:
    inputs, outputs = (np.concatenate([p.value[None], *p[1:]]) for p in (before, delta))
    columns.bias[...] = delta.value
    if outputs.shape[2] == 1:
        columns.kernel[:, :, 0] = np.einsum("cni,cn->ni", inputs, outputs[:, :, 0])
    else:
        np.matmul(inputs.transpose(1, 2, 0), outputs.transpose(1, 0, 2), out=columns.kernel)
