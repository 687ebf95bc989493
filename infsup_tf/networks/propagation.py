"""Value, gradient and second-order terms of a perceptron in one forward pass, and the matching
backward pass. The descent-ascent step runs this on tensors and the Newton step on NumPy arrays."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from infsup_tf.networks.activations import ACTIVATIONS, Slopes
from infsup_tf.networks.channels import Channels


class Layer(NamedTuple):
    """An affine map and an activation; the last layer of a perceptron has none.

    A first layer may measure each unit's input from its own point, t = y - anchor, and add
    curvature·t². Such a unit can be a bump or a shell as well as a ridge.
    """

    kernel: Any
    bias: Any
    activation: str | None = None
    anchors: Any = None
    curvature: Any = None


class Parts(NamedTuple):
    """A jet in three arrays: (n, h), (d, n, h) and (s, n, h). An axis n may have length 1."""

    value: Any
    first: Any
    second: Any


class Stage(NamedTuple):
    """A hidden layer before and after its activation."""

    before: Parts
    after: Parts
    slopes: Slopes
    square: Any


def offsets(layer: Layer, y: Any) -> Any:
    """Each point as seen by each unit of a first layer, (d, n, h or 1)."""
    return y.T[:, :, None] - (0 if layer.anchors is None else layer.anchors[:, None])


def enter(layer: Layer, y: Any, channels: Channels) -> Parts:
    """The first layer, before its activation."""
    slope = layer.kernel[:, None]
    if channels.directions is not None:
        slope = channels.xp.transpose(channels.directions, (1, 0, 2)) @ layer.kernel
    if layer.curvature is None:
        value = y @ layer.kernel + layer.bias
        if layer.anchors is not None:
            value -= channels.inner(layer.anchors, layer.kernel)
        flat = channels.xp.repeat(0 * slope[:1], max(channels.seconds, 1), axis=0)
        return Parts(value, slope[: channels.firsts], flat[: channels.seconds])
    t, curvature = offsets(layer, y), layer.curvature[:, None]
    bend = curvature * t
    slope = slope + bend
    value = channels.inner(slope, t) + layer.bias
    return Parts(value, (slope + bend)[: channels.firsts], channels.diagonal(2 * curvature))


def activate(layer: Layer, z: Parts, channels: Channels) -> Stage:
    slopes = ACTIVATIONS[str(layer.activation)](z.value, channels.xp)
    square = channels.outer(z.first, z.first)
    after = Parts(slopes[0], slopes[1] * z.first, slopes[2] * square + slopes[1] * z.second)
    return Stage(z, after, slopes, square)


def _times(parts: Parts, matrix: Any) -> Parts:
    return Parts(*(part @ matrix for part in parts))


def forward(layers: Sequence[Layer], y: Any, channels: Channels) -> tuple[Any, list[Stage]]:
    """The jet at points y (n, d), and the stages that `backward` needs."""
    z, stages = enter(layers[0], y, channels), []
    for layer, following in zip(layers, layers[1:], strict=False):
        stages.append(activate(layer, z, channels))
        z = _times(stages[-1].after, following.kernel)
        z = z._replace(value=z.value + following.bias)
    full = channels.xp.zeros_like(z.value)
    return channels.xp.concatenate([z.value[None], z.first + full, z.second + full], axis=0), stages


def backward(
    layers: Sequence[Layer], stages: Sequence[Stage], cotangent: Any, channels: Channels
) -> list[Parts]:
    """The derivative of sum(cotangent * jet) with respect to each layer's affine output.

    Nothing is summed over points, so this gives gradients and per-point Jacobians alike.
    """
    deltas = [Parts(*channels.split(cotangent))]
    for layer, (z, _, slopes, square) in zip(layers[:0:-1], stages[::-1], strict=True):
        transposed = channels.xp.transpose(layer.kernel)
        if layer.kernel.shape[1] == 1:
            back = Parts(*(part * transposed for part in deltas[0]))
        else:
            back = _times(deltas[0], transposed)
        value, first = slopes[1] * back.value, slopes[1] * back.first
        if channels.firsts:
            value += slopes[2] * channels.inner(back.first, z.first)
        if channels.seconds:
            value += channels.inner(back.second, slopes[2] * z.second + slopes[3] * square)
            first += channels.outer_adjoint(z.first, slopes[2] * back.second)
        deltas.insert(0, Parts(value, first, slopes[1] * back.second))
    return deltas
