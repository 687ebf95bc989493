"""The first layer of a ridge network: functions of x, each of which is added to one channel.

Derivatives by x cost a product with the directions, and form no array with an entry for each point,
axis and unit.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import tensorflow as tf

from infsup_tf.common.arguments import Array
from infsup_tf.networks.jets import JetRequest
from infsup_tf.networks.ridges.basis import BasisValues
from infsup_tf.networks.ridges.ramps import ramp_derivatives, ramp_tensor


class Weights:
    """A dataclass whose arrays that are named in `trained` are its parameters, end to end. Those in
    `in_basis` have a first axis for the polynomials of the `Basis`."""

    in_basis: ClassVar[tuple[str, ...]]

    @property
    def trained(self) -> tuple[str, ...]:
        raise NotImplementedError

    @cached_property
    def parameters(self) -> Array:
        return np.concatenate([getattr(self, name).ravel() for name in self.trained])

    def by_name(self, columns: Array) -> dict[str, Array]:
        """Returns views of an array (..., p), one for each array of weights."""
        ends = np.cumsum([getattr(self, name).size for name in self.trained])
        return dict(zip(self.trained, np.split(columns, ends[:-1], axis=-1), strict=True))

    def with_parameters(self, parameters: Array) -> Self:
        pairs = self.by_name(parameters).items()
        arrays = {name: own.reshape(getattr(self, name).shape) for name, own in pairs}
        return replace(self, **arrays)  # type: ignore[type-var]

    @property
    def polynomials(self) -> int:
        """How many of the basis it reads."""
        return max(len(getattr(self, name)) for name in self.in_basis)


class Cotangent(NamedTuple):
    """The factors of a row on a channel's value (n, 1), gradient (n, d), rate (n, 1) and
    second-order terms (n, s). Those that the row does not read are None. `whole` (C, n) has
    them all."""

    whole: Array
    value: Array
    gradient: Any
    rate: Any
    second: Any

    @classmethod
    def of(cls, cotangent: Array, request: JetRequest) -> Cotangent:
        """From an array (C, n)."""
        value, first, second = request.split(cotangent)
        return cls(
            cotangent,
            value[:, None],
            first[: request.dim].T if request.firsts else None,
            first[-1][:, None] if request.firsts > request.dim else None,
            second.T if request.seconds else None,
        )

    def matrices(self, request: JetRequest) -> Array:
        """Returns the symmetric matrices (n, d, d) with which the row contracts the Hessian."""
        if request.kind == "hessian":
            halves = np.zeros((len(self.second), request.dim, request.dim))
            halves[:, *np.triu_indices(request.dim)] = self.second / 2
            return halves + halves.swapaxes(1, 2)
        metric = request.metric if request.kind == "metric" else np.eye(request.dim)
        return self.second[:, :, None] * metric


PartPullback = Callable[[Cotangent, Array], None]  # fills the Jacobian's columns (n, p)


class Part(Weights, ABC):
    """A scalar function that is added to the network's `channel`."""

    channel: int

    @abstractmethod
    def jet(self, y: Array, basis: BasisValues, request: JetRequest) -> tuple[Array, PartPullback]:
        """Returns the jet (C, n) at scaled coordinates (n, d)."""

    @abstractmethod
    def tensor(self, y: Any, basis: BasisValues) -> Any:
        """Returns the values (n,) in TensorFlow operations."""

    @abstractmethod
    def step_sizes(self, stretch: Array) -> Array:
        """Returns the change (p,) in each parameter that alters the shape by about one."""


@dataclass(frozen=True, eq=False)
class QuadraticForm(Part):
    """Σ weight·ŷᵢŷⱼ over some `pairs` (2, m) with i ≤ j, where ŷ is y with a one before it. So it
    may be affine, diagonal or full. `weights` is (Q, m)."""

    channel: int
    pairs: Array
    weights: Array
    in_basis = ("weights",)
    trained = ("weights",)

    def _matrices(self, dim: int) -> Array:
        """Returns the Hessians (Q, 1 + d, 1 + d) by ŷ."""
        halves = np.zeros((len(self.weights), dim + 1, dim + 1))
        halves[:, *self.pairs] = self.weights
        return halves + halves.swapaxes(1, 2)

    def jet(self, y: Array, basis: BasisValues, request: JetRequest) -> tuple[Array, PartPullback]:
        (count, dim), (left, right) = y.shape, self.pairs
        padded, matrices = np.c_[np.ones(count), y], self._matrices(dim)
        polynomials, hessians = basis.values[:, : len(matrices)], matrices[:, 1:, 1:]
        slopes = padded @ matrices
        values = np.einsum("qni,ni->nq", slopes, padded) / 2
        jet = np.zeros((request.count, count))
        jet[0] = np.einsum("nq,nq->n", values, polynomials)
        _, first, second = request.split(jet)
        if request.firsts:
            first[:dim] = np.einsum("qni,nq->in", slopes[:, :, 1:], polynomials)
            first[dim:] = np.einsum("nq,nq->n", values, basis.rates[:, : len(matrices)])
        is_curved = bool(request.seconds and left.any())
        if is_curved and request.kind == "hessian":
            second[...] = basis(hessians[:, *np.triu_indices(dim)]).T
        elif is_curved and request.kind == "metric":
            traces = request.metric.reshape(count, -1) @ hessians.reshape(len(hessians), -1).T
            second[0] = np.einsum("nq,nq->n", traces, polynomials)
        elif is_curved:
            second[0] = basis(np.einsum("qii->q", hessians))

        def pullback(cotangent: Cotangent, out: Array) -> None:
            of_left, of_right = padded[:, left], padded[:, right]
            products = of_left * of_right
            by_value = cotangent.value * products
            if request.firsts:
                along = np.c_[np.zeros(count), cotangent.gradient]
                by_value += along[:, left] * of_right + along[:, right] * of_left
            if is_curved and request.kind == "laplacian":
                by_value += cotangent.second * (2 * (left == right) * (left > 0))
            elif is_curved:
                by_value += cotangent.matrices(request)[:, left - 1, right - 1] * (2 * (left > 0))
            by_rate = None if cotangent.rate is None else cotangent.rate * products
            basis.write(by_value, by_rate, out)

        return jet, pullback

    def tensor(self, y: Any, basis: BasisValues) -> Any:
        padded = tf.concat([tf.ones_like(y[:, :1]), y], axis=1)
        forms = [tf.reduce_sum(padded @ own * padded, 1) for own in self._matrices(y.shape[1]) / 2]
        return tf.reduce_sum(tf.stack(forms, axis=1) * basis.values[:, : len(forms)], axis=1)

    def step_sizes(self, stretch: Array) -> Array:
        return np.tile(3 * np.r_[1, stretch][self.pairs].prod(axis=0), len(self.weights))


@dataclass(frozen=True, eq=False)
class RidgeSum(Part):
    """Σ weight·ρ(direction·y − knot, h₀² + h₁²·age) over U units, which share K directions.

    Attributes:
        directions: (Q, d, K). With Q above one they turn with time.
        is_trained: whether the directions are parameters.
        owners: (U,), each unit's direction.
        knots, weights: (Q, U) each.
        widths: (2, U), for h₀ and h₁; or (1, U) without time.
    """

    channel: int
    directions: Array
    is_trained: bool
    owners: Array
    knots: Array
    widths: Array
    weights: Array
    in_basis = ("directions", "knots", "weights")

    @property
    def trained(self) -> tuple[str, ...]:
        return ("knots", "widths", "weights", *["directions"] * self.is_trained)

    @cached_property
    def _pooling(self) -> Array:
        """(U, K): sums the units of each direction."""
        return np.eye(self.directions.shape[2])[self.owners]

    def directions_at(self, basis: BasisValues) -> Array:
        """Returns them as (n, d, K), or as (1, d, K) if they do not turn."""
        size, *shape = self.directions.shape
        if size == 1:
            return self.directions
        return basis(self.directions.reshape(size, -1)).reshape(-1, *shape)

    def jet(self, y: Array, basis: BasisValues, request: JetRequest) -> tuple[Array, PartPullback]:
        dim, pooling, has_rate = y.shape[1], self._pooling, request.firsts > y.shape[1]
        projections, size = y @ self.directions, len(self.directions)
        z = np.einsum("qnk,nq->nk", projections, basis.values[:, :size])
        a, weights = z[:, self.owners] - basis(self.knots), basis(self.weights)
        variances, growth = basis.variances(self.widths)
        later = ramp_derivatives(a, variances)
        ramps = list(islice(later, 3 if request.firsts else 1))
        jet = np.empty((request.count, len(y)))
        jet[0] = np.einsum("nu,nu->n", weights, ramps[0])
        _, first, second = request.split(jet)
        if request.firsts:
            directions, slopes = self.directions_at(basis), (weights * ramps[1]) @ pooling
            first[:dim] = _mixed(directions, slopes).T
        if has_rate:
            z_rate = np.einsum("qnk,nq->nk", projections, basis.rates[:, :size])
            a_rate = z_rate[:, self.owners] - basis.rate(self.knots)
            weights_rate, blurring = basis.rate(self.weights), growth / 2
            ramps_rate = a_rate * ramps[1] + blurring * ramps[2]
            first[dim] = (weights_rate * ramps[0] + weights * ramps_rate).sum(axis=1)
        if request.seconds:
            bends = (weights * ramps[2]) @ pooling
            lowered = request.metric @ directions if request.kind == "metric" else directions
            if request.kind == "hessian":
                hessians = (directions * bends[:, None]) @ directions.swapaxes(1, 2)
                second[...] = hessians[:, *np.triu_indices(dim)].T
            else:
                squares = np.einsum("ndk,ndk->nk", lowered, directions)
                second[0] = (bends * squares).sum(axis=1)

        def pullback(cotangent: Cotangent, out: Array) -> None:
            # The row is Σ factors[m]·(the m-th derivative of ρ), summed over the units.
            ramps.extend(islice(later, 2))
            columns, on = self.by_name(out), [cotangent.value]
            if request.firsts:
                along = _mixed(directions.swapaxes(1, 2), cotangent.gradient)
                on += [along[:, self.owners], np.zeros_like(a)]
            if request.kind == "hessian":
                contracted = cotangent.matrices(request) @ directions
                on[2] += np.einsum("ndk,ndk->nk", contracted, directions)[:, self.owners]
            elif request.seconds:
                on[2] += (cotangent.second * squares)[:, self.owners]
            if has_rate:
                on[1] += cotangent.rate * a_rate
                on[2] += cotangent.rate * blurring
            factors = [weights * own for own in on]
            rate = cotangent.rate if has_rate else None
            if has_rate:
                factors[0] += rate * weights_rate
            by_a, by_variance = (_paired(factors, ramps[shift:]) for shift in (1, 2))
            basis.write(_paired(on, ramps), _times(rate, ramps[0]), columns["weights"])
            basis.write(-by_a, _times(rate, -weights * ramps[1]), columns["knots"])
            by_first, *by_second = np.hsplit(columns["widths"], len(self.widths))
            by_first[...] = self.widths[0] * by_variance
            for own in by_second:
                by_growth = by_variance * basis.age + (rate * weights * ramps[2] if has_rate else 0)
                own[...] = self.widths[1] * by_growth
            if not self.is_trained:
                return
            by_direction = y[:, :, None] * (by_a @ pooling)[:, None]
            if request.firsts:
                by_direction += cotangent.gradient[:, :, None] * slopes[:, None]
            if request.kind == "hessian":
                by_direction += contracted * (2 * bends)[:, None]
            elif request.seconds:
                by_direction += lowered * (2 * cotangent.second * bends)[:, None]
            by_turning = None
            if has_rate and size > 1:
                by_turning = (y[:, :, None] * (rate * slopes)[:, None]).reshape(len(y), -1)
            basis.write(by_direction.reshape(len(y), -1), by_turning, columns["directions"])

        return jet, pullback

    def tensor(self, y: Any, basis: BasisValues) -> Any:
        turned = (basis.values[:, q, None] * (y @ own) for q, own in enumerate(self.directions))
        a = tf.gather(tf.add_n(list(turned)), self.owners, axis=1) - basis(self.knots)
        ramps = ramp_tensor(a, basis.variances(self.widths)[0])
        return tf.reduce_sum(basis(self.weights) * ramps, axis=1)

    def step_sizes(self, stretch: Array) -> Array:
        sizes = np.full(len(self.parameters), 0.5)
        named = self.by_name(sizes)
        named["weights"][...] = 3
        if self.is_trained:
            named["directions"].reshape(self.directions.shape)[...] = stretch[:, None]
        return sizes


def _mixed(matrices: Array, vectors: Array) -> Array:
    """Returns the products (n, i) of matrices (n or 1, i, j) with vectors (n, j)."""
    if len(matrices) == 1:
        return vectors @ matrices[0].T
    return np.einsum("nij,nj->ni", matrices, vectors)


def _paired(factors: list[Array], ramps: list[Array]) -> Array:
    total = factors[0] * ramps[0]
    for factor, ramp in zip(factors[1:], ramps[1:], strict=False):
        total += factor * ramp
    return total


def _times(factor: Array | None, values: Array) -> Array | None:
    return None if factor is None else factor * values
