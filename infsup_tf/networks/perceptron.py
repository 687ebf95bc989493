"""A multilayer perceptron as a term of U."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import tensorflow as tf

from infsup_tf.arguments import Array
from infsup_tf.networks.activations import EXPONENT_RANGE
from infsup_tf.networks.channels import Channels
from infsup_tf.networks.propagation import Layer, Parts, Stage, backward, forward, offsets
from infsup_tf.networks.term import Pullback, Term


class Perceptron(Term):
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

    def floats_per_point(self, channels: Channels) -> int:
        carried = max(channels.count, 1 if self.layers[0].curvature is None else channels.dim)
        return carried * max(len(layer.bias) for layer in self.layers)

    def with_parameters(self, parameters: Array) -> Perceptron:
        return Perceptron(self.unflatten(parameters))

    def jet(self, y: Array, channels: Channels, memo: dict[Any, Any]) -> tuple[Array, Pullback]:
        jet, stages = forward(self.layers, y, channels)

        def pullback(cotangent: Array, out: Array) -> None:
            deltas = backward(self.layers, stages, cotangent, channels)
            first, *later = self.unflatten(out)
            _write_first_layer(first, y, deltas[0], channels)
            for columns, stage, delta in zip(later, stages, deltas[1:], strict=True):
                _write_later_layer(columns, stage, delta)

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


def _write_first_layer(columns: Layer, y: Array, delta: Parts, channels: Channels) -> None:
    t = offsets(columns, y)
    columns.bias[...] = delta.value
    by_kernel = t * delta.value
    if channels.firsts:
        by_kernel += delta.first
    columns.kernel[...] = by_kernel.transpose(1, 0, 2)
    if columns.curvature is not None:
        by_curvature = t * (by_kernel + delta.first if channels.firsts else by_kernel)
        if channels.seconds:
            by_curvature += channels.diagonal_adjoint(2 * delta.second)
        columns.curvature[...] = by_curvature.transpose(1, 0, 2)


def _write_later_layer(columns: Layer, stage: Stage, delta: Parts) -> None:
    inputs, outputs = (np.concatenate([p.value[None], *p[1:]]) for p in (stage.after, delta))
    columns.bias[...] = delta.value
    if outputs.shape[2] == 1:
        columns.kernel[:, :, 0] = np.einsum("cni,cn->ni", inputs, outputs[:, :, 0])
    else:
        np.matmul(inputs.transpose(1, 2, 0), outputs.transpose(1, 0, 2), out=columns.kernel)
