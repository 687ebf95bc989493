"""Fixed functions of scaled points, which a network reads in place of the points or beside them.

Time is the column after the coordinates, and the *age* is how far it has run, from 0 to 2. Where
parameters change the diffusion, a `pace` reads them, and the age counts by its exponential.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import tensorflow as tf
from scipy.special import erf

from infsup_tf.common.arguments import Array
from infsup_tf.networks.expansion import Family
from infsup_tf.networks.jets import JetRequest, chain, multiply
from infsup_tf.networks.tapes import product_by_halves

_LEAST_AGE = 1e-20  # at the very start a layer is a step


class Summary(ABC):
    """Some functions with no parameters."""

    @abstractmethod
    def jets(self, y: Array, request: JetRequest) -> Array:
        """(channels, n, count)."""

    @abstractmethod
    def tensor(self, y: Any) -> Any:
        """The values (n, count)."""


def _from_space(jet: Array, request: JetRequest) -> Array:
    """Adds zeros for the derivatives in time."""
    if not request.times:
        return jet
    whole = np.zeros((request.count, *jet.shape[1:]))
    whole[~request.is_in_time] = jet
    return whole


def _power_of_age(
    y: Array, dim: int, power: float, request: JetRequest, pace: Sums | None = None
) -> Array:
    age = np.maximum(y[:, dim : dim + 1] + 1, 0) + _LEAST_AGE
    rate = power * age ** (power - 1)
    factor = np.exp(power * pace.jets(y, JetRequest("value", dim))[0]) if pace else 1
    return factor * chain(
        PlainColumns(np.array([dim])).jets(y, request),
        age**power,
        rate,
        (power - 1) * rate / age,
        request,
    )


def _root_of_age(y: Any, dim: int, pace: Sums | None = None) -> Any:
    root = tf.sqrt(tf.maximum(y[:, dim : dim + 1] + 1, 0) + _LEAST_AGE)
    return root * tf.exp(pace.tensor(y) / 2) if pace else root


@dataclass(frozen=True, eq=False)
class PlainColumns(Summary):
    """Some of the columns, as they are."""

    indices: Array

    def jets(self, y: Array, request: JetRequest) -> Array:
        jet = np.zeros((request.count, len(y), len(self.indices)))
        jet[0] = y[:, self.indices]
        request.split(jet)[1][...] = np.arange(request.firsts)[:, None, None] == self.indices
        return jet

    def tensor(self, y: Any) -> Any:
        return tf.matmul(y, np.eye(y.shape[1])[:, self.indices])


@dataclass(frozen=True, eq=False)
class RootOfAge(Summary):
    """The distance that a diffusion has come. `dim` is the column of time."""

    dim: int

    def jets(self, y: Array, request: JetRequest) -> Array:
        return _power_of_age(y, self.dim, 0.5, request)

    def tensor(self, y: Any) -> Any:
        return _root_of_age(y, self.dim)


@dataclass(frozen=True, eq=False)
class Sums(Summary):
    """Sums of one polynomial in each of the first columns. `powers` is (degree + 1, columns,
    count), and takes in time if it has that column."""

    powers: Array

    def jets(self, y: Array, request: JetRequest) -> Array:
        (size, columns, count), space = self.powers.shape, request.in_space
        table = np.polynomial.polynomial.polyvander(y[:, :columns].T, size - 1)
        jet = np.zeros((request.count, len(y), count))
        jet[0] = table.transpose(1, 2, 0).reshape(len(y), -1) @ self.powers.reshape(-1, count)
        _, first, second = request.split(jet)
        for order, rows in (
            (1, min(request.firsts, columns)),
            (2, space.dim * bool(space.seconds)),
        ):
            derived = np.polynomial.polynomial.polyder(self.powers, order).swapaxes(0, 1)
            along = table[:rows, :, : derived.shape[1]] @ derived[:rows]
            if order == 1:
                first[:rows] = along
            elif rows:
                second[: space.seconds] = space.diagonal(along)
        if request.times == 2 and columns > space.dim:
            second[-1] = table[space.dim, :, : size - 2] @ derived[space.dim]
        return jet

    def tensor(self, y: Any) -> Any:
        own, power = y[:, : self.powers.shape[1]], 1
        total = self.powers[0].sum(axis=0)
        for coefficients in self.powers[1:]:
            total = total + tf.matmul(power := power * own, coefficients)
        return total


@dataclass(frozen=True, eq=False)
class Logarithms(Summary):
    """Of positive sums, which lets a network follow them over several decades."""

    sums: Sums

    def jets(self, y: Array, request: JetRequest) -> Array:
        jet = self.sums.jets(y, request)
        size = np.maximum(jet[0], _LEAST_AGE)
        return chain(jet, np.log(size), 1 / size, -1 / size**2, request)

    def tensor(self, y: Any) -> Any:
        return tf.math.log(tf.maximum(self.sums.tensor(y), _LEAST_AGE))


@dataclass(frozen=True, eq=False)
class HeatLayers(Summary):
    """What diffusion makes of a jump or a kink on the surfaces where the `depths` are zero.

    With ξ = depth / √age, each surface gives erf ξ and √age·exp(-ξ²), of which every smoother
    layer is a smooth function. Those that are `pooled` also give the product of the first and the
    sum of the second, which hold the layers of a corner; only those that are `shown` count singly.
    """

    depths: Sums
    shown: Array
    pooled: Array
    pace: Sums | None = None

    def jets(self, y: Array, request: JetRequest) -> Array:
        dim = self.depths.powers.shape[1]
        inverse = _power_of_age(y, dim, -0.5, request, self.pace)
        ratio = multiply(self.depths.jets(y, request), inverse, request)
        at = ratio[0].clip(-25, 25)
        bell = np.exp(-(at**2))
        slope = 2 / np.sqrt(np.pi) * bell
        steps = chain(ratio, erf(at), slope, -2 * at * slope, request)
        bells = chain(ratio, bell, -2 * at * bell, (4 * at**2 - 2) * bell, request)
        bells = multiply(bells, _power_of_age(y, dim, 0.5, request, self.pace), request)
        parts = [steps[:, :, self.shown], bells[:, :, self.shown]]
        if self.pooled.any():
            factors = (steps[:, :, [k]] for k in np.flatnonzero(self.pooled))
            parts.append(reduce(lambda a, b: multiply(a, b, request), factors))
            parts.append(bells[:, :, self.pooled].sum(axis=2, keepdims=True))
        return np.concatenate(parts, axis=2)

    def tensor(self, y: Any) -> Any:
        root = _root_of_age(y, self.depths.powers.shape[1], self.pace)
        at = tf.clip_by_value(self.depths.tensor(y) / root, -25, 25)
        both = tf.math.erf(at), root * tf.exp(-(at**2))
        parts = [tf.gather(part, np.flatnonzero(self.shown), axis=1) for part in both]
        if self.pooled.any():
            steps, bells = (tf.gather(part, np.flatnonzero(self.pooled), axis=1) for part in both)
            parts += [product_by_halves(steps)[:, None], tf.reduce_sum(bells, 1, keepdims=True)]
        return tf.concat(parts, axis=1)


@dataclass(frozen=True, eq=False)
class BlurredMaxima(Summary):
    """s·log Σ exp(entry / s), where s is each of the `widths` times √age, so that all start as the
    largest entry. The entries are the coordinates `axes` times their `signs`, plus `shifts`."""

    dim: int
    axes: Array
    signs: Array
    shifts: Array
    widths: Array
    pace: Sums | None = None

    def jets(self, y: Array, request: JetRequest) -> Array:
        entries = (y[:, self.axes] * self.signs + self.shifts).T[:, :, None]
        root, top = _power_of_age(y, self.dim, 0.5, request, self.pace), entries.max(axis=0)
        blur = root[0] * self.widths
        shares = np.exp(np.maximum(below := (entries - top) / blur, -200))
        shares /= (total := shares.sum(axis=0))
        jet = np.zeros((request.count, len(y), len(self.widths)))
        jet[0] = top + blur * np.log(total)
        if not request.firsts:
            return jet
        (_, first, second), space = request.split(jet), request.in_space
        placement = (np.arange(self.dim)[:, None] == self.axes) * self.signs
        first[: self.dim] = slopes = np.tensordot(placement, shares, 1)
        if request.times:
            entropy = np.log(total) - request.inner(shares, below.clip(-200))
            first[-1] = entropy * self.widths * root[1 + self.dim]
        if space.seconds:
            bends = space.diagonal(np.tensordot(abs(placement), shares, 1))
            second[: space.seconds] = (bends - space.outer(slopes, slopes)) / blur
        return jet

    def tensor(self, y: Any) -> Any:
        entries = tf.matmul(y, np.eye(y.shape[1])[:, self.axes] * self.signs) + self.shifts
        blur = _root_of_age(y, self.dim, self.pace) * self.widths
        top = tf.stop_gradient(tf.reduce_max(entries, axis=1, keepdims=True))
        return top + blur * tf.reduce_logsumexp((entries - top)[:, :, None] / blur[:, None], axis=1)


@dataclass(frozen=True, eq=False)
class OfSpace(Summary):
    """The singular functions of a corner or a hole, which read the first `dim` columns."""

    dim: int
    family: Family

    def jets(self, y: Array, request: JetRequest) -> Array:
        jets = self.family.jets(y[:, : self.dim], replace(request, times=0, needed=None))
        return _from_space(jets, request)

    def tensor(self, y: Any) -> Any:
        return self.family.tensor(y[:, : self.dim])
