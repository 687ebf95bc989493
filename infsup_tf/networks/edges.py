"""Fixed functions that are singular along a straight edge in 3-D, and at its two ends."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorflow as tf

from infsup_tf.arguments import Array
from infsup_tf.networks.channels import Channels

_CORE = 1e-12  # of the edge's length; a point closer to its line is moved out to here


@dataclass(frozen=True, eq=False)
class EdgePowers:
    """Real and imaginary parts of W^p · conj(W)^q · r₀^μ · r₁^ν.

    In the `frame` (3, 3) the edge runs from s = 0 to L, its `length`; z is complex across it, and
    r₀ and r₁ are the distances from its ends. W = 1 / (`bend` + (r₀ + s)(r₁ + L - s) / 2Lz) is like
    z beside the edge and smooth along the rest of its line; its branch cut is a lens where z < 0.
    `table` has rows (p, q, μ, ν); `kept` (terms, 2) marks the parts in use.
    """

    region: int
    start: Array
    frame: Array
    length: float
    bend: float
    table: Array
    kept: Array

    @property
    def count(self) -> int:
        return int(self.kept.sum())

    def jets(self, y: Array, channels: Channels) -> Array:
        local = np.zeros((3, channels.count, len(y), 1))
        local[:, 0, :, 0] = self.frame @ (y - self.start).T
        local[:, 1 : 1 + channels.firsts, :, 0] = self.frame[:, : channels.firsts, None]
        s, z = local[0], local[1] + 1j * local[2]
        z[0] = np.where(abs(z[0]) < _CORE, _CORE, z[0])
        rest = -s
        rest[0] += self.length
        square, log_ratio, logs = _times(z, z.conj(), channels).real, 0 * s, []
        for along in (s, rest):
            logs.append(_log(square + _times(along, along, channels), channels) / 2)
            # Beyond an end r + s is |z|² / (r - s), which loses no digits.
            sign = np.where(along[0] < 0, -1, 1)
            log_ratio += sign * _log(_exp(logs[-1], channels) + sign * along, channels)
        inverse = _chain(z, 1 / z[0], -1 / z[0] ** 2, 2 / z[0] ** 3, channels)
        across = np.where((s[0] < 0) | (rest[0] < 0), z.conj(), inverse)
        below = _times(across, _exp(log_ratio, channels), channels) / (2 * self.length)
        below[0] += self.bend
        log_w = -_log(below, channels)
        terms = _exp(np.dstack([log_w, log_w.conj(), *logs]) @ self.table.T, channels)
        return terms.view(float)[:, :, self.kept.ravel()]

    def tensor(self, y: Any) -> Any:
        s, real, imaginary = tf.unstack(tf.matmul(y - self.start, self.frame.T), axis=1)
        real = tf.where(real**2 + imaginary**2 < _CORE**2, tf.constant(_CORE, tf.float64), real)
        z, ratio, logs = tf.complex(real, imaginary), 0.5 / self.length, []
        for along in (s, self.length - s):
            r = tf.sqrt(real**2 + imaginary**2 + along**2)
            ratio *= tf.where(along < 0, 1 / (r - tf.minimum(along, 0)), r + along)
            logs.append(tf.cast(tf.math.log(r), tf.complex128))
        across = tf.where((s < 0) | (s > self.length), tf.math.conj(z), 1 / z)
        log_w = -tf.math.log(self.bend + across * tf.cast(ratio, tf.complex128))
        logs = tf.stack([log_w, tf.math.conj(log_w), *logs], axis=1)
        terms = tf.exp(tf.matmul(logs, self.table.T.astype(complex)))
        pairs = tf.stack([tf.math.real(terms), tf.math.imag(terms)], axis=2)
        return tf.gather(tf.reshape(pairs, (-1, self.kept.size)), np.flatnonzero(self.kept), axis=1)


def _chain(jet: Array, value: Array, slope: Array, bend: Array, channels: Channels) -> Array:
    """The jet of a function of `jet`, from that function's value and two derivatives."""
    result, first = slope * jet, channels.split(jet)[1]
    result[0] = value
    if channels.seconds:
        result[-channels.seconds :] += bend * channels.outer(first, first)
    return result


def _exp(jet: Array, channels: Channels) -> Array:
    value = np.exp(jet[0])
    return _chain(jet, value, value, value, channels)


def _log(jet: Array, channels: Channels) -> Array:
    return _chain(jet, np.log(jet[0]), 1 / jet[0], -1 / jet[0] ** 2, channels)


def _times(a: Array, b: Array, channels: Channels) -> Array:
    product, firsts = a[0] * b, (channels.split(a)[1], channels.split(b)[1])
    product[1:] += b[0] * a[1:]
    if channels.seconds:
        product[-channels.seconds :] += channels.outer(*firsts) + channels.outer(*firsts[::-1])
    return product
