"""Fixed functions that are singular at a corner or inside a hole, and the term that sums them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import tensorflow as tf
from scipy.sparse import csr_array

from infsup_tf.arguments import Array
from infsup_tf.networks.channels import Channels
from infsup_tf.networks.term import Pullback, Term

_POLE_GUARD = 1e-6
_FEW_REGIONS = 24  # beyond, a sparse product is the quicker


@dataclass(frozen=True, eq=False)
class Powers:
    """Real and imaginary parts of w^p · conj(w)^q · (a·log w + b·log conj(w) + c), in 2-D.

    Here z = (y - center)·axes is complex, and w = z / (1 + bend·z) has its branch cut on
    -1/bend < z < 0. `table` has rows (p, q, a, b, c); `kept` (terms, 2) marks the parts in use.
    Where |z| < `core`, z is replaced by `core`, which keeps the functions finite.
    """

    region: int
    center: Array
    axes: Array
    bend: float
    core: float
    table: Array
    kept: Array

    @property
    def count(self) -> int:
        return int(self.kept.sum())

    @cached_property
    def _mixtures(self) -> Array:
        """Map derivatives of s = log w to those of the terms: the parts in 1, s and conj(s)."""
        p, q, a, b, c = self.table.T
        one, zero = np.ones_like(p), np.zeros_like(p)
        by_power = np.array([one, p, q, p * p, p * q, q * q])
        by_log = np.array([zero, a, b, 2 * p * a, q * a + p * b, 2 * q * b])
        return np.array([c * by_power + by_log, a * by_power, b * by_power], complex)

    def jets(self, y: Array, channels: Channels) -> Array:
        z = (y - self.center) @ self.axes
        z = np.where(abs(z) < self.core, self.core, z)
        below = 1 + self.bend * z
        below = np.where(abs(below) < _POLE_GUARD, _POLE_GUARD, below)
        w = z / below
        s = np.log(abs(w)) + 1j * np.angle(w)  # ten times as fast as NumPy's complex logarithm
        slope = 1 / (z * below)
        gradient = (self.axes[:, None] * slope)[:, :, None]
        mirror = gradient.conj()

        basis = np.zeros((channels.count, len(y), 6), complex)
        value, first, second = channels.split(basis)
        value[:, 0] = 1
        first[:, :, 1] = gradient[: channels.firsts, :, 0]
        if channels.seconds:
            square = channels.outer(gradient, gradient)[:, :, 0]
            mixed = channels.outer(gradient, mirror)[:, :, 0]
            second[:, :, 1] = -(2 * below - 1) * square
            second[:, :, 3], second[:, :, 4], second[:, :, 5] = (
                square,
                2 * mixed.real,
                square.conj(),
            )
        basis[:, :, 2] = basis[:, :, 1].conj()
        plain, by_log, by_mirror = self._mixtures
        flat, shape = basis.reshape(-1, 6), (channels.count, len(y), -1)
        terms = (flat @ plain).reshape(shape)
        for mixture, factor in ((by_log, s), (by_mirror, s.conj())):
            if mixture.any():
                terms += (flat @ mixture).reshape(shape) * factor[:, None]

        p, q = self.table.T[:2]
        half = np.tan(np.outer(s.imag / 2, p - q))  # a quick route to exp(i·angle)
        size = np.exp(np.outer(s.real, p + q)) / (1 + half * half)
        terms *= size * (1 - half * half) + 2j * (size * half)
        return terms.view(float)[:, :, self.kept.ravel()]

    def tensor(self, y: Any) -> Any:
        def guarded(z: Any, least: float) -> Any:
            return tf.where(tf.abs(z) < least, tf.constant(least, tf.complex128), z)

        shift = y - self.center
        parts = (tf.reduce_sum(shift * axes, axis=1) for axes in (self.axes.real, self.axes.imag))
        z = guarded(tf.complex(*parts), self.core)[:, None]
        s = tf.math.log(z / guarded(1 + self.bend * z, _POLE_GUARD))
        p, q, a, b, c = self.table.T.astype(complex)
        terms = tf.exp(s * p + tf.math.conj(s) * q) * (s * a + tf.math.conj(s) * b + c)
        pairs = tf.stack([tf.math.real(terms), tf.math.imag(terms)], axis=2)
        return tf.gather(tf.reshape(pairs, (-1, self.kept.size)), np.flatnonzero(self.kept), axis=1)


@dataclass(frozen=True, eq=False)
class Sources:
    """Fundamental solutions of Laplace's equation, at `centers` (d, h) that lie `radii` (h,)
    outside the region: -log(r / radius) in 2-D, and (radius / r)^(d - 2) above."""

    region: int
    centers: Array
    radii: Array

    @property
    def count(self) -> int:
        return len(self.radii)

    def _values(self, square: Any, log: Any) -> Any:
        ratio, dim = self.radii**2 / square, len(self.centers)
        return log(ratio) / 2 if dim == 2 else ratio ** (dim / 2 - 1)

    def jets(self, y: Array, channels: Channels) -> Array:
        t = y.T[:, :, None] - self.centers[:, None]
        square = np.maximum(channels.inner(t, t), self.radii**2 / 16)
        value = self._values(square, np.log)
        slope = (-1 if channels.dim == 2 else (2 - channels.dim) * value) / square
        second = (
            channels.diagonal(np.ones_like(t[:, :1])) - channels.dim * channels.outer(t, t) / square
        )
        return np.concatenate([value[None], slope * t[: channels.firsts], slope * second])

    def tensor(self, y: Any) -> Any:
        square = tf.reduce_sum((y[:, :, None] - self.centers) ** 2, axis=1)
        return self._values(tf.maximum(square, self.radii**2 / 16), tf.math.log)

    def take(self, index: Any) -> Sources:
        return Sources(self.region, self.centers[:, index], self.radii[index])


class Family(Protocol):
    @property
    def region(self) -> int: ...

    @property
    def count(self) -> int: ...

    def jets(self, y: Array, channels: Channels) -> Array: ...

    def tensor(self, y: Any) -> Any: ...


class SingularTerm(Term):
    """A weighted sum of fixed functions, each of which counts in one region only."""

    def __init__(self, families: Sequence[Family], regions: int, weights: Array | None = None):
        self.families, self.regions = tuple(families), regions
        self._owners = np.repeat([f.region for f in families], [f.count for f in families])
        self.weights = np.zeros(len(self._owners)) if weights is None else weights

    @cached_property
    def placement(self) -> Array:
        """(p, regions), with a one in each function's own."""
        return np.eye(self.regions)[self._owners]

    @property
    def parameters(self) -> Array:
        return self.weights

    def with_parameters(self, parameters: Array) -> SingularTerm:
        return SingularTerm(self.families, self.regions, parameters)

    def features(self, y: Array, channels: Channels) -> Array:
        """The jets of the fixed functions, (channels, n, p)."""
        if channels.needed is None:
            return np.concatenate([family.jets(y, channels) for family in self.families], axis=2)
        features, start = np.zeros((channels.count, len(y), len(self._owners))), 0
        rows = [np.flatnonzero(column) for column in channels.needed.T]
        for family in self.families:
            columns, own = slice(start, start := start + family.count), rows[family.region]
            if len(own):
                features[:, own, columns] = family.jets(y[own], channels.at(own))
        return features

    def jet(self, y: Array, channels: Channels, memo: dict[Any, Any]) -> tuple[Array, Pullback]:
        if self.families not in memo:
            memo[self.families] = self.features(y, channels)
        features = memo[self.families]

        def pullback(cotangent: Array, out: Array) -> None:
            if self.regions == 1:
                np.einsum("cnp,cn->np", features, cotangent[:, :, 0], out=out)
            else:
                np.einsum("cnp,cnp->np", features, cotangent.take(self._owners, axis=2), out=out)

        if self.regions <= _FEW_REGIONS:
            return features @ (self.placement * self.weights[:, None]), pullback
        places = self._owners, np.arange(len(self._owners) + 1)
        by_region = csr_array((self.weights, *places), (len(self._owners), self.regions))
        jet = features.reshape(-1, len(self._owners)) @ by_region
        return jet.reshape(channels.count, len(y), self.regions), pullback

    def tensor(self, y: Any, weights: Any = None) -> Any:
        features = tf.concat([family.tensor(y) for family in self.families], axis=1)
        return tf.matmul(features * (self.weights if weights is None else weights), self.placement)
