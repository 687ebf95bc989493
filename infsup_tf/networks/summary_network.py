"""The term of U for time, parameters and the whole space: dense networks that read summaries."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from infsup_tf.common.arguments import Array
from infsup_tf.networks.activations import ACTIVATIONS, EXPONENT_RANGE
from infsup_tf.networks.expansion import Family
from infsup_tf.networks.jets import JetRequest, chain, multiply_back
from infsup_tf.networks.perceptron import Perceptron
from infsup_tf.networks.propagation import Layer
from infsup_tf.networks.summaries import Summary, Sums
from infsup_tf.networks.term import Pullback, Term, parameter_columns

_FLATTEST = 1e-3  # of its size: a summary that varies less is not magnified further


@dataclass(frozen=True, eq=False)
class View:
    """Summaries, each less its `middle` and times its `gain`, which bring it to about [-1, 1]."""

    summaries: tuple[Summary, ...]
    middle: Array
    gain: Array

    @classmethod
    def over(cls, summaries: Sequence[Summary], y: Array) -> View:
        """Scaled to suit the points y."""
        values = np.hstack([summary.jets(y, JetRequest("value", 0))[0] for summary in summaries])
        low, high = np.quantile(values, [0.002, 0.998], axis=0)
        half = np.maximum((high - low) / 2, _FLATTEST * np.maximum(abs(low), abs(high)))
        return cls(tuple(summaries), (low + high) / 2, 1 / np.where(half > 1e-12, half, 1))

    def jets(self, y: Array, request: JetRequest) -> Array:
        jets = np.concatenate([summary.jets(y, request) for summary in self.summaries], axis=2)
        jets[0] -= self.middle
        return np.multiply(jets, self.gain, out=jets)

    def tensor(self, y: Any) -> Any:
        values = tf.concat([summary.tensor(y) for summary in self.summaries], axis=1)
        return (values - self.middle) * self.gain


@dataclass(frozen=True, eq=False)
class SummaryNeurons(Family):
    """Fixed neurons that read a view. Without an activation, they are mixtures of it."""

    view: View
    layer: Layer

    @property
    def count(self) -> int:
        return len(self.layer.bias)

    def jets(self, y: Array, request: JetRequest) -> Array:
        z = self.view.jets(y, request) @ self.layer.kernel
        z[0] += self.layer.bias
        if not self.layer.activation:
            return z
        return chain(z, *ACTIVATIONS[self.layer.activation](z[0], np)[:3], request)

    def tensor(self, y: Any) -> Any:
        return Perceptron([self.layer]).tensor(self.view.tensor(y))


@dataclass(frozen=True, eq=False)
class SummaryNetwork(Term):
    """The sum of the `networks` on one view; or its exponential, if it `is_positive`.

    A fixed `fading` joins the sum first. It ends a density far out, whatever the networks do there.
    """

    view: View
    networks: tuple[Perceptron, ...]
    is_positive: bool = False
    fading: Sums | None = None

    @cached_property
    def parameters(self) -> Array:
        return np.concatenate([network.parameters for network in self.networks])

    @cached_property
    def _columns(self) -> list[slice]:
        return parameter_columns(self.networks)

    def with_parameters(self, parameters: Array) -> SummaryNetwork:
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
        count, width = len(self.view.gain), max(network.width for network in self.networks)
        return max(min(request.count, count + 2) * width, request.count * count // 2)

    def rescaled(self, y: Array) -> SummaryNetwork:
        """The same function, with its view scaled to suit the points y."""
        view, networks = View.over(self.view.summaries, y), []
        for first, *rest in (network.layers for network in self.networks):
            bias = first.bias + ((view.middle - self.view.middle) * self.view.gain) @ first.kernel
            kernel = (self.view.gain / view.gain)[:, None] * first.kernel
            networks.append(Perceptron([first._replace(kernel=kernel, bias=bias), *rest]))
        return replace(self, view=view, networks=tuple(networks))

    def jet(self, y: Array, request: JetRequest, memo: dict[Any, Any]) -> tuple[Array, Pullback]:
        if self.view not in memo:
            memo[self.view] = _Seen.of(self.view.jets(y, request), request)
        seen = memo[self.view]
        passes = [seen.through(network) for network in self.networks]
        jet = seen.outward(reduce(np.add, [jet for jet, _ in passes]))
        if self.fading:
            if self.fading not in memo:
                memo[self.fading] = self.fading.jets(y, request)
            jet = jet + memo[self.fading]
        if self.is_positive:
            jet = chain(jet, *ACTIVATIONS["exp"](jet[0], np)[:3], request)

        def pullback(cotangent: Array, out: Array) -> None:
            if self.is_positive:
                cotangent = multiply_back(jet, cotangent, request)
            cotangent = seen.inward(cotangent)
            for (_, pull), columns in zip(passes, self._columns, strict=True):
                pull(cotangent, out[:, columns])

        return jet, pullback

    def tensor(self, y: Any) -> Any:
        seen = self.view.tensor(y)
        total = tf.add_n([network.tensor(seen) for network in self.networks])
        total += self.fading.tensor(y) if self.fading else 0
        return tf.exp(tf.clip_by_value(total, *EXPONENT_RANGE)) if self.is_positive else total


class _Seen(NamedTuple):
    """A view's jets. With fewer summaries than axes, a network is differentiated by the summaries,
    as `inner` asks, and the chain rule does the rest: its cost then does not grow with d."""

    jets: Array
    request: JetRequest
    inner: JetRequest | None

    @classmethod
    def of(cls, jets: Array, request: JetRequest) -> _Seen:
        count = jets.shape[2]
        if count >= request.firsts or request.seconds > 1 or request.times == 2:
            return cls(jets, request, None)
        if not request.seconds:
            return cls(jets, request, JetRequest("gradient", count))
        slopes = jets[1 : 1 + request.dim].swapaxes(0, 1)
        lowered = slopes if request.metric is None else request.metric @ slopes
        return cls(jets, request, JetRequest("metric", count, slopes.swapaxes(1, 2) @ lowered))

    def through(self, network: Perceptron) -> tuple[Array, Pullback]:
        if self.inner:
            return network.jet(self.jets[0], self.inner, {})
        return network.jet_of(self.jets, self.request)

    def outward(self, jet: Array) -> Array:
        if not self.inner:
            return jet
        value, first, second = self.inner.split(jet)
        whole = (self.jets.swapaxes(0, 1) @ first.swapaxes(0, 1)).swapaxes(0, 1)
        whole[0] = value
        whole[1 + self.request.firsts :] += second
        return whole

    def inward(self, cotangent: Array) -> Array:
        if not self.inner:
            return cotangent
        first = (self.jets[1:].transpose(1, 2, 0) @ cotangent[1:].swapaxes(0, 1)).swapaxes(0, 1)
        return np.concatenate([cotangent[:1], first, self.request.split(cotangent)[2]])
