"""From functions of one variable, each along its own direction, to the jet of their sum.

Derivatives by x cost a product with the directions, and form no array with an entry for each point,
axis and unit.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.networks.ridges.parts import Cotangent, Points


class Profiles(NamedTuple):
    """K functions φₖ(zₖ, t) at n points: their values, their first and second derivatives by z,
    and their derivatives by the time at a fixed x. Each is (n, K), or None if it is not needed.
    The same type holds a row's factors on those four, of which some may be (n, 1)."""

    value: Any
    slope: Any = None
    bend: Any = None
    rate: Any = None


class Projections:
    """The zₖ = wₖ·y for `directions` (Q, d, K), which turn with time if Q is above one.

    Attributes:
        z, rate: (n, K), the projections and their derivatives by the time.
        directions: (n, d, K), or (1, d, K) if they do not turn.
    """

    def __init__(self, at: Points, directions: Array, is_trained: bool) -> None:
        self._at, self._given, self._is_trained = at, directions, is_trained
        (size, *shape), basis = directions.shape, at.basis
        self.has_rate = at.request.firsts > at.request.dim
        each = at.y @ directions
        self.z = np.einsum("qnk,nq->nk", each, basis.values[:, :size])
        self.rate: Any = None
        if self.has_rate:
            self.rate = np.einsum("qnk,nq->nk", each, basis.rates[:, :size])
        self.directions = directions
        if size > 1 and at.request.firsts:
            self.directions = basis(directions.reshape(size, -1)).reshape(-1, *shape)

    @cached_property
    def _lowered(self) -> Array:
        metric = self._at.request.distinct_metric
        return self.directions if metric is None else metric @ self.directions

    @cached_property
    def _squares(self) -> Array:
        """(n or 1, K): the squared lengths of the directions, in the request's metric."""

        def compute() -> Array:
            return np.einsum("ndk,ndk->nk", self._lowered, self.directions)

        if self._is_trained or self._at.request.kind != "metric":
            return compute()
        return self._at.remembered("squares", self._given, compute)

    def summed(self, profiles: Profiles) -> Array:
        """Returns the jet (C, n) of Σ φₖ."""
        request, directions = self._at.request, self.directions
        jet = np.empty((request.count, len(self.z)))
        jet[0] = profiles.value.sum(axis=1)
        _, first, second = request.split(jet)
        if request.firsts:
            first[: request.dim] = _mixed(directions, profiles.slope).T
        if self.has_rate:
            first[request.dim] = profiles.rate.sum(axis=1)
        if request.kind == "hessian":
            hessians = (directions * profiles.bend[:, None]) @ directions.swapaxes(1, 2)
            second[...] = hessians[:, *np.triu_indices(request.dim)].T
        elif request.seconds:
            second[0] = (profiles.bend * self._squares).sum(axis=1)
        return jet

    def along(self, vectors: Array) -> Array:
        """Returns the products (n, K) of vectors (n, d) with the directions."""
        return _mixed(self.directions.swapaxes(1, 2), vectors)

    def factors(self, cotangent: Cotangent) -> Profiles:
        """The transpose of `summed`: returns a row's factors on the profiles."""
        request, slope, bend = self._at.request, None, None
        if request.firsts:
            slope = self.along(cotangent.gradient)
        if request.kind == "hessian":
            contracted = cotangent.matrices(request) @ self.directions
            bend = np.einsum("ndk,ndk->nk", contracted, self.directions)
        elif request.seconds:
            bend = cotangent.second * self._squares
        return Profiles(cotangent.value, slope, bend, cotangent.rate)

    def write(self, cotangent: Cotangent, profiles: Profiles, by: Profiles, out: Array) -> None:
        """Fills `out` (n, Q·d·K) with a row's derivatives by the directions. The `profiles` are
        those that were summed, and `by` has its derivatives by z and by the rate of z."""
        y, basis, request, _ = self._at
        by_direction, by_turning = y[:, :, None] * by.value[:, None], None
        if request.firsts:
            by_direction += cotangent.gradient[:, :, None] * profiles.slope[:, None]
        if request.kind == "hessian":
            contracted = cotangent.matrices(request) @ self.directions
            by_direction += contracted * (2 * profiles.bend)[:, None]
        elif request.seconds:
            by_direction += self._lowered * (2 * cotangent.second * profiles.bend)[:, None]
        if self.has_rate and len(self._given) > 1:
            by_turning = (y[:, :, None] * by.rate[:, None]).reshape(len(y), -1)
        basis.write(by_direction.reshape(len(y), -1), by_turning, out)


def _mixed(matrices: Array, vectors: Array) -> Array:
    """Returns the products (n, i) of matrices (n or 1, i, j) with vectors (n, j)."""
    if len(matrices) == 1:
        return vectors @ matrices[0].T
    return np.einsum("nij,nj->ni", matrices, vectors)
