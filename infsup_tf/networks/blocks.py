"""Weighted sums of products of Legendre polynomials in a few coordinates.

The coordinates t are scaled to the spread of [-1, 1], so that on a box the products are
orthonormal. Arrays here have the points along their last axis.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, cached_property, reduce
from itertools import combinations
from operator import mul
from typing import Any

import numpy as np
import tensorflow as tf
from scipy.sparse import csc_array

from infsup_tf.common.arguments import Array
from infsup_tf.networks.jets import JetRequest


@cache
def _coefficients(degree: int, order: int) -> list[float]:
    """Of a Legendre polynomial's derivative, highest power first."""
    legendre = np.sqrt(2 * degree + 1) * np.polynomial.Legendre.basis(degree)
    return legendre.convert(kind=np.polynomial.Polynomial).deriv(order).coef[::-1].tolist()


def _legendre(t: Any, degree: int, order: int = 0) -> Any:
    """A constant comes back as a plain number."""
    value, *rest = _coefficients(degree, order)
    for coefficient in rest:
        value = value * t
        if coefficient:
            value += coefficient
    return value


class Coordinates:
    """t (d, n) at some points, with the polynomials that have been asked for."""

    def __init__(self, y: Array, stretch: Array, request: JetRequest) -> None:
        self.stretch, self.request = stretch, request
        self.t = np.multiply(y.T, stretch[:, None], order="C")
        self._known: dict[tuple[int, int], Any] = {}

    def legendre(self, axes: Any, degree: int, order: int) -> Any:
        if not isinstance(axes, slice) and len(axes) < len(self.t):
            return _legendre(self.t[axes], degree, order)
        if (degree, order) not in self._known:
            self._known[degree, order] = _legendre(self.t, degree, order)
        values = self._known[degree, order]
        return values[axes] if np.ndim(values) else values

    def metric(self, rows: Array, columns: Array) -> Array:
        """What the second-order channel takes of these entries of the Hessian by t."""
        size = (self.stretch[rows] * self.stretch[columns])[:, None]
        if self.request.kind == "metric":
            return size * self.request.metric[:, rows, columns].T
        return size


@dataclass(frozen=True, eq=False)
class Block:
    """One product for each column of `axes`: (factors, m), with a degree for each factor.

    With a `pattern` (m,) the products share one weight, and the pattern mixes them.
    """

    degrees: tuple[int, ...]
    axes: Array
    pattern: Array | None = None

    @property
    def size(self) -> int:
        """The number of weights."""
        return self.axes.shape[1] if self.pattern is None else 1

    def tied(self, pattern: Array | None = None) -> Block:
        """By default every product counts alike."""
        count = self.axes.shape[1]
        return replace(self, pattern=np.full(count, count**-0.5) if pattern is None else pattern)

    def spread(self, weights: Array) -> Array:
        """The factor on each product."""
        return weights if self.pattern is None else weights * self.pattern

    @cached_property
    def _selectors(self) -> list[Any]:
        """Slices where they will do, since they copy nothing."""
        return [
            slice(row[0], row[-1] + 1) if len(row) > 8 and (np.diff(row) == 1).all() else row
            for row in self.axes
        ]

    def _product(self, at: Coordinates, *differentiated: int) -> Any:
        """The products, with the factors listed differentiated once for each mention."""
        orders = [differentiated.count(factor) for factor in range(len(self.degrees))]
        return reduce(mul, map(at.legendre, self._selectors, self.degrees, orders))

    def _second(self, at: Coordinates) -> Any:
        total: Any = 0.0
        for factor, (degree, axes) in enumerate(zip(self.degrees, self.axes, strict=True)):
            if degree > 1:
                total = total + self._product(at, factor, factor) * at.metric(axes, axes)
        if at.request.kind == "metric":
            for i, j in combinations(range(len(self.degrees)), 2):
                total = total + 2 * self._product(at, i, j) * at.metric(self.axes[i], self.axes[j])
        return total

    def add_jet(self, at: Coordinates, weights: Array, jet: Array) -> None:
        """Adds to a jet (channels, n) whose gradient is by t."""
        factors = self.spread(weights)
        value, first, second = at.request.split(jet)
        value += _mixed(factors, self._product(at))
        for factor, axes in enumerate(self._selectors if len(first) else ()):
            slopes = factors[:, None] * self._product(at, factor)
            if isinstance(axes, slice):
                first[axes] += slopes
            else:
                used, gather = self._scatter[factor]
                first[used] += gather @ slopes
        if len(second):
            second += _mixed(factors, self._second(at))

    @cached_property
    def _scatter(self) -> list[tuple[Array, csc_array]]:
        """For each factor, the axes that it uses and the matrix that sums by axis."""
        count = self.axes.shape[1]
        pairs = (np.unique(row, return_inverse=True) for row in self.axes)
        return [(used, csc_array((np.ones(count), at, np.arange(count + 1)))) for used, at in pairs]

    def columns(self, at: Coordinates, cotangent: Array) -> Array:
        """The derivatives (size, n) by the weights, from a cotangent of `add_jet`'s jet."""
        value, first, second = at.request.split(cotangent)
        columns = np.empty((self.axes.shape[1], len(value)))
        np.multiply(self._product(at), value, out=columns)
        for factor, axes in enumerate(self._selectors if len(first) else ()):
            columns += self._product(at, factor) * first[axes]
        if len(second) and np.ndim(curvature := self._second(at)):
            columns += curvature * second
        return columns if self.pattern is None else (self.pattern @ columns)[None]

    def tensor(self, t: Any, weights: Array) -> Any:
        """The values (n,) at a tensor t (n, d)."""
        products = tf.ones_like(t[:, :1])
        for degree, axes in zip(self.degrees, self.axes, strict=True):
            products *= _legendre(tf.gather(t, axes, axis=1), degree)
        return tf.reduce_sum(products * self.spread(weights), axis=1)


def _mixed(factors: Array, products: Any) -> Any:
    return factors @ products if np.ndim(products) else factors.sum() * products


def full_block(degrees: tuple[int, ...], dim: int) -> Block:
    """The product at every coordinate, or at every run of neighbours. Degree 0 is the constant."""
    count = dim - len(degrees) + 1 if any(degrees) else 1
    return Block(degrees, np.add.outer(np.arange(len(degrees)), np.arange(count)))
