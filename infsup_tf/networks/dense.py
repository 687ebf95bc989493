"""The dense network of a problem with time, parameters or the whole space."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
import tensorflow as tf

from infsup_tf.common.arguments import Array
from infsup_tf.networks.activations import ACTIVATIONS, EXPONENT_RANGE
from infsup_tf.networks.input_features import InputFeatures, Sums
from infsup_tf.networks.jets import JetRequest, chain, multiply_back
from infsup_tf.networks.perceptron import Perceptron
from infsup_tf.networks.term import Pullback, Term, parameter_columns


@dataclass(frozen=True, eq=False)
class DenseNetwork(Term):
    """The sum of the `networks` on the same `inputs`; or its exponential, if it `is_positive`.

    A fixed `fading` joins the sum first. It ends a density far out, whatever the networks do there.
    """

    inputs: InputFeatures
    networks: tuple[Perceptron, ...]
    is_positive: bool = False
    fading: Sums | None = None

    @cached_property
    def parameters(self) -> Array:
        return np.concatenate([network.parameters for network in self.networks])

    @cached_property
    def _columns(self) -> list[slice]:
        return parameter_columns(self.networks)

    def with_parameters(self, parameters: Array) -> DenseNetwork:
        pairs = zip(self.networks, self._columns, strict=True)
        return replace(self, networks=tuple(n.with_parameters(parameters[at]) for n, at in pairs))

    def step_sizes(self, stretch: Array) -> Array:
        parts = [np.full(len(network.parameters), 3.0) for network in self.networks]
        for sizes, network in zip(parts, self.networks, strict=True):
            for own, layer in zip(network.unflatten(sizes)[:-1], network.layers, strict=False):
                # A sharp neuron sharpens by a factor, and moves by its own width.
                is_sharp = layer.activation == "tanh"
                own.kernel[...] = np.maximum(abs(layer.kernel) / 2 * is_sharp, 1)
                own.bias[...] = np.maximum(abs(layer.bias) / 2 * is_sharp, 1)
        return np.concatenate(parts)

    def floats_per_point(self, request: JetRequest) -> int:
        return request.count * max(network.width for network in self.networks)

    def rescaled(self, y: Array) -> DenseNetwork:
        """The same function, with its inputs scaled to suit the points y."""
        inputs, networks = InputFeatures.over(y, self.inputs.features), []
        for first, *rest in (network.layers for network in self.networks):
            bias = (
                first.bias
                + ((inputs.middle - self.inputs.middle) * self.inputs.gain) @ first.kernel
            )
            kernel = (self.inputs.gain / inputs.gain)[:, None] * first.kernel
            networks.append(Perceptron([first._replace(kernel=kernel, bias=bias), *rest]))
        return replace(self, inputs=inputs, networks=tuple(networks))

    def jet(self, y: Array, request: JetRequest, memo: dict[Any, Any]) -> tuple[Array, Pullback]:
        if self.inputs not in memo:
            memo[self.inputs] = self.inputs.jets(y, request)
        passes = [network.jet_of(memo[self.inputs], request) for network in self.networks]
        jet = reduce(np.add, [jet for jet, _ in passes])
        if self.fading:
            if self.fading not in memo:
                memo[self.fading] = self.fading.jets(y, request)
            jet = jet + memo[self.fading]
        if self.is_positive:
            jet = chain(jet, *ACTIVATIONS["exp"](jet[0], np)[:3], request)

        def pullback(cotangent: Array, out: Array) -> None:
            if self.is_positive:
                cotangent = multiply_back(jet, cotangent, request)
            for (_, pull), columns in zip(passes, self._columns, strict=True):
                pull(cotangent, out[:, columns])

        return jet, pullback

    def tensor(self, y: Any) -> Any:
        seen = self.inputs.tensor(y)
        total = tf.add_n([network.tensor(seen) for network in self.networks])
        total += self.fading.tensor(y) if self.fading else 0
        return tf.exp(tf.clip_by_value(total, *EXPONENT_RANGE)) if self.is_positive else total
