"""The enlargements that a ridge network is offered when it grows."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from infsup_tf.analysis.directions import standardised
from infsup_tf.analysis.surfaces import Plane, Quadric
from infsup_tf.common.arguments import Array
from infsup_tf.networks.jets import JetRequest
from infsup_tf.networks.ridges.enlargements import (
    AFFINE,
    HEAD,
    MAXIMUM,
    PAIRS,
    PRODUCT,
    QUADRATIC,
    RIDGES,
    Units,
    changed,
    first_units,
    layer_of,
    pairs_of,
    place_of,
    pruned,
    with_channel,
    with_degree,
    with_direction,
    with_head_units,
    with_level_set,
    with_maxima,
    with_part,
    with_units,
)
from infsup_tf.networks.ridges.maximum import RidgeMaximum
from infsup_tf.networks.ridges.network import RidgeNetwork
from infsup_tf.networks.ridges.pairs import RidgePairs
from infsup_tf.networks.ridges.sums import RidgeSum
from infsup_tf.numerics.norms import finite
from infsup_tf.solvers.ridges.directions import Wall

Offer = Callable[[RidgeNetwork], RidgeNetwork]

_OFFERED_UNITS, _OFFERED_IN_THE_HEAD = 40, 24
_MOST_OFFERED, _MIXED, _RANDOM = 30, 40, 6  # directions, to each channel
_THIN = 0.05  # of the largest singular value of some directions
_MOST_IN_ALL = 180  # directions, to all the channels together
_MOST_WALLS_OFFERED = 48  # one by one
_MOST_PAIRED = 24  # directions
_MOST_CHANNELS = 6  # beside the outputs
_SAME = 0.995  # the correlation of two projections, above which their directions count as one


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
        if self._network.head.units:
            yield from self._channels()

    def of_units(self) -> Iterator[Offer]:
        """Yields those that add units."""
        for channel in range(self._network.channels):
            yield from self._units(place_of(channel, RIDGES))
            yield from self._new_directions(place_of(channel, RIDGES))
            yield from self._units(place_of(channel, PRODUCT))
        yield from self._maxima()
        yield from self._functions_of_forms()
        if self._network.head.units:
            yield from self._head_units()

    def of_walls(self, walls: list[Wall]) -> Iterator[Offer]:
        """Yields a layer at each wall, and the product of those at the flat ones."""
        network = self._network
        flat = [(own.normal, units) for own, units in walls if isinstance(own, Plane)]
        for output in range(network.outputs):
            for index in self._rng.permutation(len(flat))[:_MOST_WALLS_OFFERED]:
                yield partial(self._with_direction, place_of(output, RIDGES), *flat[index])
            if len(flat) > 1 and not layer_of(network, place_of(output, PRODUCT)).owners.size:
                yield partial(self._with_layers, place_of(output, PRODUCT), flat)
        forms = [wall for wall in walls if not isinstance(wall.surface, Plane)]
        for surface, units in forms[: max(self._spare_channels, 0)]:
            yield partial(with_level_set, form=surface.form, units=units)

    def _with_layers(
        self, index: int, layers: list[tuple[Array, Units]], network: RidgeNetwork
    ) -> RidgeNetwork:
        """Adds a product that vanishes on each wall: 1 − 2·step is the error function."""
        for normal, (knots, widths, _) in layers:
            network = with_direction(
                network, index, normal, Units(knots[:, :1], widths[:, :1], (0,))
            )
        weights, amplitude = np.full((1, len(layers)), -2.0), np.zeros((self._fewest, 1))
        network = changed(network, index, weights=weights, amplitude=amplitude)
        return with_degree(network, index, "weights", self._fewest)

    @property
    def _spare_channels(self) -> int:
        return _MOST_CHANNELS - self._network.channels + self._network.outputs

    def _functions_of_forms(self) -> Iterator[Offer]:
        """Each is a function of an output's own quadratic form, which gets a channel."""
        network, (count, dim) = self._network, self._x.shape
        for output in range(network.outputs if self._spare_channels > 0 else 0):
            parts = [layer_of(network, place_of(output, kind)) for kind in (AFFINE, QUADRATIC)]
            if not parts[-1].weights.any() or any(part.frame is not None for part in parts):
                continue
            form, padded = np.zeros((1 + dim, 1 + dim)), np.c_[np.ones(count), self._x]
            for part in parts:
                form[*part.pairs] = self._basis(part.weights).mean(axis=0)
            form = Quadric.over(form, self._x).form
            units = first_units((padded @ form * padded).sum(axis=1), len(network.head.widths))
            yield partial(with_level_set, form=form, units=units)

    def _maxima(self) -> Iterator[Offer]:
        """Each has the entries of one that is there and another blur, in any channel or in a new
        one."""
        network, rng = self._network, self._rng
        known = [p for p in network.parts if isinstance(p, RidgeMaximum) and p.offsets.size]
        for part in known[:1]:
            for channel in 2 * list(range(network.channels + (self._spare_channels > 0))):
                widths = rng.permutation(part.widths.T)[0, :, None] * 3 ** rng.uniform(-1, 1, 2)
                kernel = rng.normal(size=(1, network.head.units))
                yield partial(self._with_maxima, channel, part, widths, kernel)

    def _with_maxima(
        self, channel: int, like: RidgeMaximum, widths: Array, kernel: Array, network: RidgeNetwork
    ) -> RidgeNetwork:
        if channel == self._network.channels:
            channel, network = network.channels, with_channel(network, kernel)
        network = with_maxima(network, channel, like.directions, like.offsets, widths)
        return with_degree(network, place_of(channel, MAXIMUM), "weights", self._fewest)

    def _degrees(self) -> Iterator[Offer]:
        for index in [*range(len(self._network.parts)), HEAD]:
            layer = layer_of(self._network, index)
            for name in layer.in_basis:
                weights = getattr(layer, name)
                if not np.prod(weights.shape[1:]) * layer.weights.shape[1]:
                    continue
                if isinstance(layer, RidgePairs) and name not in layer.trained:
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
            owner, steps = turn % count, tuple[int, ...]()
            if turn // count % 2:
                near = rng.choice(np.flatnonzero(part.owners == owner), 1)
                knots, widths = part.knots[:, near], part.widths[:, near] * 2 ** rng.uniform(-1, 1)
                knots = knots + _shifts(widths, len(knots), self._network, rng)
                steps = (0,) * (near[0] in part.steps)
            else:
                knots = rng.choice(z[:, owner], (1, 1))
                widths = self._widths(z[:, [owner]].std(axis=0))
            owners = np.array([owner])
            yield partial(with_units, index=index, owners=owners, units=Units(knots, widths, steps))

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
            units = first_units(self._x @ direction, len(self._network.head.widths))
            yield partial(self._with_direction, index, direction, units)

    def _mixtures(self, directions: Array) -> Array:
        """Returns sums and differences of two directions (d, K), along which products of their
        functions vary; and a few at random, of which some lie in their span if that is small."""
        rng, count = self._rng, directions.shape[1]
        random = rng.normal(size=(len(directions), _RANDOM)) / (self._x.std(axis=0)[:, None] + 1e-9)
        if count < 2:
            return random
        first, second = (directions[:, rng.integers(count, size=_MIXED)] for _ in range(2))
        if 2 * np.linalg.matrix_rank(directions, _THIN * np.linalg.norm(directions, 2)) <= len(
            directions
        ):
            random = np.hstack([random, directions @ rng.normal(size=(count, 2 * _RANDOM))])
        return np.hstack([random, first + rng.choice([-1, 1], _MIXED) * second])

    def _with_direction(
        self, index: int, direction: Array, units: Units, network: RidgeNetwork
    ) -> RidgeNetwork:
        network = with_direction(network, index, direction, units)
        return with_degree(network, index, "weights", self._fewest)

    def _head_units(self) -> Iterator[Offer]:
        """Each is either near a unit that is there, or reads a random mixture of the channels."""
        network, rng, head = self._network, self._rng, self._network.head
        request = JetRequest("value", self._x.shape[1])
        channels = pruned(network).channel_jets(self._y, request)[0, :, network.outputs :]
        for turn in range(_OFFERED_IN_THE_HEAD):
            steps: tuple[int, ...] = ()
            if turn % 2:
                near = rng.integers(head.kernel.shape[2], size=1)
                kernel, blur = head.kernel[:, :, near], head.blur[:, :, near]
                widths = head.widths[:, near] * 2 ** rng.uniform(-1, 1)
                kernel[:, 0] += _shifts(widths, len(kernel), network, rng)
                steps = (0,) * (near[0] in head.steps)
            else:
                fading = rng.random() ** np.arange(channels.shape[1])  # the first matter most
                mixture = standardised((fading * rng.normal(size=len(fading)))[:, None], channels)
                kernel = np.vstack([-rng.choice(channels) @ mixture, mixture])[None]
                blur, widths = kernel[:0], self._widths(4 ** rng.uniform(-1.5, 0.5, 1))
            yield partial(with_head_units, kernel=kernel, blur=blur, widths=widths, steps=steps)

    def _channels(self) -> Iterator[Offer]:
        """One that blurs all the units of the head alike, and one that shifts each its own way."""
        units = self._network.head.units
        if self._spare_channels <= 0:
            return
        yield partial(with_channel, blur=np.ones((1, units)))
        if units > 1:
            yield partial(self._with_shifts, self._rng.normal(size=(1, units)))

    def _with_shifts(self, kernel: Array, network: RidgeNetwork) -> RidgeNetwork:
        network = with_channel(network, kernel)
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
