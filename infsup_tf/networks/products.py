"""The term of U for real problems in many dimensions: a sum of products.

    U = ground + Σᵣ hᵣ(y) · ∏ⱼ φᵣⱼ(sⱼ(y))

Each s is a coordinate or the depth below a wall, and h is a small dense network with one output
for each product. A product whose φ vanish at the held walls keeps the Dirichlet values. Its
derivatives come from those of its logarithm, which is a sum, so they cost a multiple of d.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import tensorflow as tf

from infsup_tf.arguments import Array
from infsup_tf.networks.channels import Channels
from infsup_tf.networks.envelope import multiply_back
from infsup_tf.networks.factors import Factors
from infsup_tf.networks.perceptron import Perceptron
from infsup_tf.networks.term import Pullback, Term

# Derivatives divide by each factor, and the second ones lose digits as it shrinks.
LEAST_FACTOR, LEAST_FACTOR_OF_SECONDS = 1e-30, 1e-9


@dataclass(frozen=True, eq=False)
class ProductSum(Term):
    """For one region, and any channels but "hessian".

    `dense` has one hidden layer, which may be empty. `is_dense_free` marks its trained weights.
    """

    factors: tuple[Factors, ...]
    dense: Perceptron
    is_dense_free: Array
    ground: float = 0.0

    @property
    def amplitudes(self) -> Array:
        return self.dense.layers[-1].bias

    @cached_property
    def parameters(self) -> Array:
        dense = self.dense.parameters[self.is_dense_free]
        return np.concatenate([*(group.parameters for group in self.factors), dense])

    def with_parameters(self, parameters: Array) -> ProductSum:
        *parts, rest = np.split(parameters, np.cumsum([len(f.parameters) for f in self.factors]))
        factors = tuple(f.with_parameters(p) for f, p in zip(self.factors, parts, strict=True))
        weights = self.dense.parameters.copy()
        weights[self.is_dense_free] = rest
        return replace(self, factors=factors, dense=self.dense.with_parameters(weights))

    @property
    def _active(self) -> list[Factors]:
        return [group for group in self.factors if not group.is_idle]

    def floats_per_point(self, channels: Channels) -> int:
        scalars = max([channels.count, *(len(group.sites) for group in self._active)])
        return 3 * scalars * len(self.amplitudes)

    def jet(self, y: Array, channels: Channels, memo: dict[Any, Any]) -> tuple[Array, Pullback]:
        products, through_products = _products(self._active, len(self.amplitudes), y, channels)
        if not self.dense.width:
            jet = np.tensordot(self.amplitudes, products, 1)[:, :, None]
            jet[0] += self.ground

            def pull_plainly(cotangent: Array, out: Array) -> None:
                back = cotangent[:, :, 0]
                own = np.einsum("rcn,cn->rn", products, back)[self.is_dense_free]
                columns = through_products(self.amplitudes[:, None, None] * back)
                np.concatenate([*columns, own], out=out.T)

            return jet, pull_plainly

        weights, through_dense = self.dense.jet(y, channels, {})
        products = np.ascontiguousarray(products.transpose(1, 2, 0))
        jet = np.einsum("cnr,nr->cn", products, weights[0])
        jet[1:] += np.einsum("cnr,nr->cn", weights[1:], products[0])
        if channels.seconds:
            jet[-1] += 2 * channels.outer(weights[1:-1], products[1:-1])[0].sum(axis=1)
        jet[0] += self.ground

        def pullback(cotangent: Array, out: Array) -> None:
            back = np.repeat(cotangent, len(self.amplitudes), axis=2)
            own = np.empty((len(y), len(self.is_dense_free)))
            through_dense(multiply_back(products, back, channels), own)
            back = np.ascontiguousarray(multiply_back(weights, back, channels).transpose(2, 0, 1))
            np.concatenate([*through_products(back), own[:, self.is_dense_free].T], out=out.T)

        return jet[:, :, None], pullback

    def tensor(self, y: Any) -> Any:
        total = self.dense.tensor(y) if self.dense.width else self.amplitudes + 0 * y[:, :1]
        for group in self._active:
            total *= group.tensor(y)
        return self.ground + tf.reduce_sum(total, axis=1, keepdims=True)


def _products(
    groups: Sequence[Factors], count: int, y: Array, channels: Channels
) -> tuple[Array, Callable[[Array], list[Array]]]:
    """The products' jets (R, channels, n), and the way from their cotangent to the columns."""
    orders = 1 + bool(channels.firsts) + channels.seconds
    least = LEAST_FACTOR_OF_SECONDS if channels.seconds else LEAST_FACTOR
    # The jets over the products' values: one, the logarithm's gradient, and the second order.
    ratios = np.zeros((count, channels.count, len(y)))
    value, slope, second = (
        np.ones((count, len(y))),
        ratios[:, 1 : 1 + channels.firsts],
        ratios[:, -1],
    )
    ratios[:, 0], passes = 1, []
    for group in groups:
        reading = group.sites.read(y, channels)
        curves, columns = group.curves(reading.values, orders)
        factor = curves[:, 0]
        factor[abs(factor) < least] = least
        value *= factor.prod(axis=1)
        np.reciprocal(factor, out=factor)
        curves[:, 1:] *= curves[:, :1]
        if channels.firsts:
            reading.add_gradient(curves[:, 1], slope)
        if channels.seconds:
            second += np.einsum("rmn,mn->rn", curves[:, 2] - curves[:, 1] ** 2, reading.square)
            if reading.bend is not None:
                second += np.einsum("rmn,mn->rn", curves[:, 1], reading.bend)
        passes += [(reading, curves, columns)] * bool(len(group.parameters))
    lowered = slope
    if channels.kind == "metric":
        lowered = (channels.metric @ slope.transpose(2, 1, 0)).transpose(2, 1, 0)
    if channels.seconds:
        second += np.einsum("rdn,rdn->rn", slope, lowered)
    jets = ratios * value[:, None]

    def come_back(cotangent: Array) -> list[Array]:
        by_log = np.einsum("rcn,rcn->rn", cotangent, jets)[:, None]
        by_slope = cotangent[:, 1 : 1 + channels.firsts] * value[:, None]
        if channels.seconds:
            by_second = (cotangent[:, -1] * value)[:, None]
            by_slope += 2 * by_second * lowered
        found = []
        for reading, curves, columns in passes:
            back = np.empty_like(curves)
            back[:, 0] = by_log
            if channels.firsts:
                back[:, 1] = reading.along(by_slope)
            if channels.seconds:
                np.multiply(by_second, reading.square, out=back[:, 2])
                back[:, 1] -= 2 * curves[:, 1] * back[:, 2]
                if reading.bend is not None:
                    back[:, 1] += by_second * reading.bend
            back[:, 0] -= np.einsum("rcmn,rcmn->rmn", back[:, 1:], curves[:, 1:])
            back *= curves[:, :1]
            found += columns(back)
        return found

    return jets, come_back
