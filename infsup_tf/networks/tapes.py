"""Jets of any differentiable function, by nested GradientTapes."""

from collections.abc import Callable
from typing import Any

import tensorflow as tf

from infsup_tf.networks.jets import JetRequest


def taped_jet(function: Callable[[Any], Any], y: Any, request: JetRequest) -> Any:
    """The jet of a function from points (n, d) to values (n, outputs), point by point."""
    if not request.firsts:
        return function(y)[None]
    if request.directions is None:
        return _along_axes(function, y, request)
    return _along_axes(
        lambda steps: function(y + tf.einsum("nk,nkd->nd", steps, request.directions)),
        tf.zeros_like(request.directions[:, :, 0]),
        request,
    )


def _along_axes(function: Callable[[Any], Any], y: Any, request: JetRequest) -> Any:
    with tf.GradientTape(persistent=True, watch_accessed_variables=False) as outer:
        outer.watch(y)
        with tf.GradientTape(persistent=True, watch_accessed_variables=False) as inner:
            inner.watch(y)
            values = tf.unstack(function(y), axis=1)
        slopes = [
            tf.unstack(_gradient(inner, value, y), axis=1)[: request.firsts] for value in values
        ]
    jets = []
    for value, slope in zip(values, slopes, strict=True):
        parts = slope[: request.dim] if request.in_space.seconds else []
        seconds = _contract(
            [_gradient(outer, part, y)[:, : request.dim] for part in parts], request
        )
        if request.times == 2:
            seconds.append(_gradient(outer, slope[-1], y)[:, request.dim])
        jets.append(tf.stack([value, *slope, *seconds]))
    return tf.stack(jets, axis=2)


def _gradient(tape: tf.GradientTape, values: Any, y: Any) -> Any:
    return tape.gradient(values, y, unconnected_gradients="zero")


def _contract(rows: list[Any], request: JetRequest) -> list[Any]:
    if request.kind == "hessian":
        return [entry for i, row in enumerate(rows) for entry in tf.unstack(row, axis=1)[i:]]
    if request.kind == "metric":
        return [tf.reduce_sum(tf.stack(rows, axis=1) * request.metric, axis=(1, 2))]
    diagonal = [row[:, i] for i, row in enumerate(rows)][request.directions is not None :]
    return [tf.add_n(diagonal)] if rows else []


def product_by_halves(factors: Any) -> Any:
    """Over the last axis, by halves: nested tapes through `reduce_prod` divide by each factor."""
    while (count := factors.shape[-1]) > 1:
        half = count // 2
        pairs = factors[..., :half] * factors[..., half : 2 * half]
        factors = tf.concat([pairs, factors[..., 2 * half :]], axis=-1) if count % 2 else pairs
    return factors[..., 0]
