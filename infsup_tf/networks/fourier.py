"""A Fourier series as a term of U. It is linear in its weights, so one step fits it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import tensorflow as tf

from infsup_tf.common.arguments import Array
from infsup_tf.networks.activations import sine_and_cosine
from infsup_tf.networks.jets import JetRequest
from infsup_tf.networks.term import LINEAR_STEP, Pullback, Term


@dataclass(frozen=True, eq=False)
class FourierSeries(Term):
    """Σ a·cos(k·y) + b·sin(k·y) in one output, for `frequencies` (columns, m) and `weights` (2,
    m)."""

    frequencies: Array
    weights: Array
    output: int
    outputs: int

    @property
    def parameters(self) -> Array:
        return self.weights.ravel()

    def with_parameters(self, parameters: Array) -> FourierSeries:
        return replace(self, weights=parameters.reshape(2, -1))

    def floats_per_point(self, request: JetRequest) -> int:
        return self.weights.size

    def step_sizes(self, stretch: Array) -> Array:
        return np.full(self.weights.size, LINEAR_STEP)

    def jet(self, y: Array, request: JetRequest, memo: dict[Any, Any]) -> tuple[Array, Pullback]:
        (sine, cosine), (a, b) = sine_and_cosine(y @ self.frequencies), self.weights
        k = self.frequencies[: request.firsts]
        squares = request.outer(k[:, None], k[:, None])
        jet = np.zeros((request.count, len(y), self.outputs))
        value, first, second = request.split(jet[:, :, self.output])
        value[...], first[...] = cosine @ a + sine @ b, (k * b) @ cosine.T - (k * a) @ sine.T
        for waves, weights in ((cosine, a), (sine, b)):
            second -= np.einsum("...m,...m->...", squares * weights, waves)

        def pullback(cotangent: Array, out: Array) -> None:
            by_value, by_first, by_second = request.split(cotangent[:, :, self.output])
            even = by_value[:, None] - request.inner(by_second[:, :, None], squares)
            odd = by_first.T @ k
            np.subtract(even * cosine, odd * sine, out=out[:, : len(a)])
            np.add(even * sine, odd * cosine, out=out[:, len(a) :])

        return jet, pullback

    def tensor(self, y: Any) -> Any:
        phases, (a, b) = tf.matmul(y, self.frequencies), self.weights
        values = tf.reduce_sum(a * tf.cos(phases) + b * tf.sin(phases), axis=1, keepdims=True)
        return values * np.eye(self.outputs)[self.output]
