"""Grows a ridge network where the residual says.

Many enlargements are offered at once. Each brings columns of the Jacobian, and those are chosen
whose columns remove the most residual for their number.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np

from infsup_tf.analysis.directions import standardised
from infsup_tf.common.arguments import Array
from infsup_tf.networks.field import Field
from infsup_tf.networks.jets import JetRequest
from infsup_tf.networks.ridges.enlargements import (
    AFFINE,
    HEAD,
    PAIRS,
    RIDGES,
    complete,
    first_units,
    layer_of,
    pairs_of,
    place_of,
    pruned,
    with_channel,
    with_degree,
    with_direction,
    with_head_units,
    with_part,
    with_units,
)
from infsup_tf.networks.ridges.network import RidgeNetwork
from infsup_tf.networks.ridges.parts import RidgeSum
from infsup_tf.numerics.norms import finite
from infsup_tf.numerics.selection import most_useful_groups
from infsup_tf.residuals.least_squares import LeastSquares

Offer = Callable[[RidgeNetwork], RidgeNetwork]

_OFFERED_UNITS, _OFFERED_IN_THE_HEAD = 40, 12
_MOST_OFFERED, _MIXED, _RANDOM = 30, 40, 6  # directions, to each channel
_MOST_IN_ALL = 180  # directions, to all the channels together
_MOST_PAIRED = 24  # directions
_MOST_CHANNELS = 6  # beside the outputs
_SAME = 0.995  # the correlation of two projections, above which their directions count as one
_FEWEST_ROWS = 3500  # on which offers are judged
_TAG = 1e100  # marks the weights that a network had before an offer


class Offers:
    """Draws enlargements of a `complete` network. New units bend at the scaled points y, half of
    them where the `importance` (n,) is. `directions` (d, K) may join any channel."""

    def __init__(
        self,
        network: RidgeNetwork,
        y: Array,
        importance: Array,
        directions: Array,
        rng: np.random.Generator,
    ) -> None:
        chances = finite(importance) / (finite(importance).sum() or 1) + 1 / len(y)
        self._network, self._rng, self._directions = network, rng, directions
        self._y = y[rng.choice(len(y), 512, p=chances / chances.sum())]
        self._x, self._basis = network.basis_at(self._y)
        self._step = network.basis.degrees.shape[1]  # the polynomials that one offer adds
        # With time, a new function must be able to vanish at the initial data.
        self._fewest = 1 + (bool(network.basis.span is not None) and bool(np.ptp(self._basis.age)))

    def of_degrees(self) -> Iterator[Offer]:
        """Yields those that add weights to the units that there are."""
        yield from self._degrees()
        yield from self._pairs()
        if self._network.head.kernel.size:
            yield from self._channels()

    def of_units(self) -> Iterator[Offer]:
        """Yields those that add units."""
        for channel in range(self._network.channels):
            yield from self._units(place_of(channel, RIDGES))
            yield from self._new_directions(place_of(channel, RIDGES))
        if self._network.head.kernel.size:
            yield from self._head_units()

    def _degrees(self) -> Iterator[Offer]:
        for index in [*range(len(self._network.parts)), HEAD]:
            layer = layer_of(self._network, index)
            for name in layer.in_basis:
                weights = getattr(layer, name)
                if not np.prod(weights.shape[1:]):
                    continue
                more = max(len(weights) + self._step, self._fewest)
                yield partial(with_degree, index=index, name=name, polynomials=more)

    def _pairs(self) -> Iterator[Offer]:
        ridges, pairs = (layer_of(self._network, kind) for kind in (RIDGES, PAIRS))
        if 1 < ridges.directions.shape[2] <= _MOST_PAIRED and not pairs.weights.size:
            part = pairs_of(ridges, self._x, self._basis, self._fewest)
            yield partial(with_part, index=PAIRS, part=part)

    def _widths(self, deviations: Array) -> Array:
        """Returns widths (1 or 2, U) for units whose arguments spread by that much."""
        shape = len(self._network.head.widths), len(deviations)
        return deviations * self._rng.uniform(0.15, 0.6, shape)

    def _units(self, index: int) -> Iterator[Offer]:
        """Each is either near a unit that is there, or anywhere along a direction."""
        part, rng = layer_of(self._network, index), self._rng
        if not (count := part.directions.shape[2]):
            return
        z = np.einsum("nd,ndk->nk", self._x, part.directions_at(self._basis))
        for turn in range(max(_OFFERED_UNITS, 2 * count)):
            owner = turn % count
            if turn // count % 2:
                near = rng.choice(np.flatnonzero(part.owners == owner), 1)
                knots, widths = part.knots[:, near], part.widths[:, near] * 2 ** rng.uniform(-1, 1)
                knots = knots + _shifts(widths, len(knots), self._network, rng)
            else:
                knots = rng.choice(z[:, owner], (1, 1))
                widths = self._widths(z[:, [owner]].std(axis=0))
            yield partial(
                with_units, index=index, owners=np.array([owner]), knots=knots, widths=widths
            )

    def _new_directions(self, index: int) -> Iterator[Offer]:
        """Those that were given, and those of the other channels, and some mixtures."""
        sums = [part for part in self._network.parts if isinstance(part, RidgeSum)]
        own = standardised(np.hstack([part.directions[0] for part in sums]), self._x)
        found = self._rng.permutation(np.hstack([self._directions, own]).T)[:_MOST_OFFERED].T
        offered = np.hstack([found, self._mixtures(own)])
        known = standardised(layer_of(self._network, index).directions[0], self._x)
        centred = self._x - self._x.mean(axis=0)
        most = _MOST_IN_ALL // self._network.channels
        for direction in standardised(offered, self._x).T[:most]:
            z = centred @ direction
            if abs(z @ centred @ known).max(initial=0) > _SAME * len(z) or not z.any():
                continue
            known = np.c_[known, direction]
            knots, widths = first_units(self._x @ direction, len(self._network.head.widths))
            yield partial(self._with_direction, index, direction, knots, widths)

    def _mixtures(self, directions: Array) -> Array:
        """Returns sums and differences of two directions (d, K), along which products of their
        functions vary; and a few at random."""
        rng, count = self._rng, directions.shape[1]
        random = rng.normal(size=(len(directions), _RANDOM)) / (self._x.std(axis=0)[:, None] + 1e-9)
        if count < 2:
            return random
        first, second = (directions[:, rng.integers(count, size=_MIXED)] for _ in range(2))
        return np.hstack([random, first + rng.choice([-1, 1], _MIXED) * second])

    def _with_direction(
        self, index: int, direction: Array, knots: Array, widths: Array, network: RidgeNetwork
    ) -> RidgeNetwork:
        network = with_direction(network, index, direction, knots, widths)
        return with_degree(network, index, "weights", self._fewest)

    def _head_units(self) -> Iterator[Offer]:
        """Each is either near a unit that is there, or reads a random mixture of the channels."""
        network, rng, head = self._network, self._rng, self._network.head
        request = JetRequest("value", self._x.shape[1])
        channels = pruned(network).channel_jets(self._y, request)[0, :, network.outputs :]
        for turn in range(_OFFERED_IN_THE_HEAD):
            if turn % 2:
                near = rng.integers(head.kernel.shape[2], size=1)
                kernel, blur = head.kernel[:, :, near], head.blur[:, :, near]
                widths = head.widths[:, near] * 2 ** rng.uniform(-1, 1)
                kernel[:, 0] += _shifts(widths, len(kernel), network, rng)
            else:
                fading = rng.random() ** np.arange(channels.shape[1])  # the first matter most
                mixture = standardised((fading * rng.normal(size=len(fading)))[:, None], channels)
                kernel = np.vstack([-rng.choice(channels) @ mixture, mixture])[None]
                blur, widths = kernel[:0], self._widths(np.ones(1))
            yield partial(with_head_units, kernel=kernel, blur=blur, widths=widths)

    def _channels(self) -> Iterator[Offer]:
        """One that blurs all the units of the head alike, and one that shifts each its own way."""
        network, units = self._network, self._network.head.kernel.shape[2]
        if network.channels - network.outputs >= _MOST_CHANNELS:
            return
        none = np.zeros((0, units))
        yield partial(with_channel, kernel=none, blur=np.ones((1, units)))
        if units > 1:
            yield partial(self._with_shifts, self._rng.normal(size=(1, units)))

    def _with_shifts(self, kernel: Array, network: RidgeNetwork) -> RidgeNetwork:
        network = with_channel(network, kernel, kernel[:0])
        index = place_of(network.channels - 1, AFFINE)
        return with_degree(network, index, "weights", self._fewest)


def _shifts(
    widths: Array, polynomials: int, network: RidgeNetwork, rng: np.random.Generator
) -> Array:
    """Returns random changes (Q, U) in knots, of about the units' widths at each time."""
    shifts, span = np.zeros((polynomials, widths.shape[1])), network.basis.span
    if span is None or polynomials == 1:
        shifts[0] = abs(widths[0])
    else:
        first, last = np.sqrt(widths[0] ** 2 + (span[:, None] + 1) * widths[1] ** 2)
        shifts[:2] = (last + first) / 2, (last - first) / 2
    return shifts * rng.normal(size=widths.shape[1])


def _owners(network: RidgeNetwork, offers: list[Offer]) -> Array:
    """Returns the offer (p,) that brings each parameter, once all are taken; or -1."""
    owners = np.full(len(network.parameters), -1)
    for index, offer in enumerate(offers):
        network = offer(network.with_parameters(_TAG * (owners + 2.0)))
        tags = np.round(network.parameters / _TAG).astype(int)
        owners = np.where(tags, tags - 2, index)
    return owners


def _taken(network: RidgeNetwork, offers: list[Offer]) -> RidgeNetwork:
    return pruned(reduce(lambda own, offer: offer(own), offers, network))


def _with_fixed_directions(network: RidgeNetwork) -> RidgeNetwork:
    parts = (replace(p, is_trained=False) if isinstance(p, RidgeSum) else p for p in network.parts)
    return replace(network, parts=tuple(parts))


def _trial_columns(
    u: Field, network: RidgeNetwork, offers: list[Offer], objective: LeastSquares
) -> tuple[Array, Array]:
    """Returns the columns that the offers bring, as rows (q, m), and the offer (q,) of each."""
    owners = _owners(network, offers)
    jacobian = objective.linearise(u.with_terms([_taken(network, offers)]), False)[1]
    # The knots and the widths of a unit that has no weight yet have columns of zeros.
    is_trial = (owners >= 0) & jacobian.any(axis=0)
    return finite(jacobian.T[is_trial]), owners[is_trial]


def _thinned(objective: LeastSquares, u: Field, rng: np.random.Generator) -> LeastSquares:
    """Returns as many of its rows as the choice needs, which bounds the memory."""
    is_noisy = objective.collocation.request.kind == "value"  # and cheap: it is a regression
    share = ((1 + 2 * is_noisy) * _FEWEST_ROWS + 2 * len(u.parameters)) / len(objective.roots)
    if share >= 1:
        return objective
    sample = {}
    for name, rows in objective.sample.items():
        kept = rows.take(rng.permutation(len(rows.y))[: math.ceil(share * len(rows.y))])
        sample[name] = kept._replace(weight=kept.weight * len(rows.y) / len(kept.y))
    return LeastSquares(objective.collocation, sample, u, objective.augmentation, remember=False)


def grown(
    u: Field, extra: int, objective: LeastSquares, directions: Array, rng: np.random.Generator
) -> Field:
    """Returns the same function with about `extra` more parameters, if so many are of use. It may
    take up any of the `directions` (d, K)."""
    term: Any = u.terms[0]
    network, objective = complete(term, u.dim), _thinned(objective, u, rng)
    residual, known = map(finite, objective.linearise(u, False))
    y = np.vstack([own.y for own in objective.sample.values()])
    drawn = Offers(network, y, residual**2, directions, rng)
    degrees, units = list(drawn.of_degrees()), list(drawn.of_units())
    # Tried together, the two kinds would also bring higher degrees of units that nobody chose.
    first, of_first = _trial_columns(u, network, degrees, objective)
    second, of_second = _trial_columns(u, _with_fixed_directions(network), units, objective)
    offers, size = degrees + units, len(network.parameters)
    costs = np.array([len(offer(network).parameters) - size for offer in offers])
    trials, owners = np.vstack([first, second]).T, np.r_[of_first, len(degrees) + of_second]
    chosen = most_useful_groups(known, trials, residual, owners, costs, extra)
    return u.with_terms([_taken(network, [offers[index] for index in sorted(chosen)])])
