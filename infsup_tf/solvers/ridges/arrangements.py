"""The small ridge networks among which the first one is chosen."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.networks.jets import JetRequest
from infsup_tf.networks.ridges import enlargements as grow
from infsup_tf.networks.ridges.enlargements import AFFINE, QUADRATIC, RIDGES, place_of
from infsup_tf.networks.ridges.network import RidgeNetwork
from infsup_tf.networks.ridges.parts import RidgeSum

_HEAD_UNITS = 3  # of a head that is not one ramp
_MOST_KINKS_IN_THE_HEAD, _MOST_TRAINED = 3, 100  # the second counts the entries of directions
_MORE_KNOTS = 0.01, 0.3, 0.7, 0.99  # quantiles
_SHARP, _BROAD = 0.01, 0.5  # widths, in standard deviations
_UNREAD = np.zeros((0, 0))  # the factors on a channel that no unit reads yet


class Directions(NamedTuple):
    """Those (d, K) along which the data is `smooth`, the normals (d, L) of the planes on which it
    `kinks`, and the `knots` (L,) at which those planes lie."""

    smooth: Array
    kinks: Array
    knots: Array


class Arrangements:
    """Builds them from an `affine` network that has been fitted, for scaled points like y."""

    def __init__(self, affine: RidgeNetwork, y: Array, directions: Directions) -> None:
        self._y, self._x, self._directions = y, affine.basis_at(y)[0], directions
        self._affine = grow.complete(affine, self._x.shape[1])
        self._widths = len(affine.head.widths)
        self.quadratic, self._outputs = self._affine, range(affine.outputs)
        for output in self._outputs:
            index = place_of(output, QUADRATIC)
            self.quadratic = grow.with_degree(self.quadratic, index, "weights", 1)

    def __iter__(self) -> Iterator[RidgeNetwork]:
        """Yields a quadratic form, a sum of ridges and both, the simplest first. A ramp of the
        affine function is one too, alone and with ridges inside it."""
        affine, ramp = self._affine, self.under_a_head(self._affine, 1)
        yield self.quadratic
        if self._directions.kinks.size:
            yield self._with_kinks(affine)
        yield ramp
        if self._directions.smooth.size:
            yield self._with_kinks(self._with_ridges(affine, self._outputs))
            yield self._with_ridges(ramp, range(ramp.outputs, ramp.channels))
            yield self._with_kinks(self._with_ridges(self.quadratic, self._outputs))

    def _with_ridges(self, network: RidgeNetwork, channels: range) -> RidgeNetwork:
        # Differences give directions to a few digits only, and a few are cheap to train.
        is_trained = self._directions.smooth.size <= _MOST_TRAINED
        for index in (place_of(channel, RIDGES) for channel in channels):
            for direction in self._directions.smooth.T:
                units = grow.first_units(self._x @ direction, self._widths)
                network = grow.with_direction(network, index, direction, *units)
            network = grow.changed(network, index, is_trained=is_trained)
        return network

    def _with_kinks(self, network: RidgeNetwork) -> RidgeNetwork:
        """A few get a channel each, in which they can curve and be blurred unevenly."""
        (_, normals, knots), widths = self._directions, np.full((self._widths, 1), _SHARP)
        for normal, knot in zip(normals.T, knots, strict=True):
            if len(knots) > _MOST_KINKS_IN_THE_HEAD:
                for index in (place_of(output, RIDGES) for output in self._outputs):
                    network = grow.with_direction(network, index, normal, np.c_[knot], widths)
                continue
            index = place_of(network.channels, AFFINE)
            network = grow.with_channel(network, _UNREAD, _UNREAD)
            network = grow.changed(network, index, weights=np.r_[-knot, normal][None])
            kernel = np.eye(network.head.kernel.shape[1])[None, :, -1:]
            network = grow.with_head_units(network, kernel, kernel[:0], widths)
        return network

    def under_a_head(self, fitted: RidgeNetwork, units: int = _HEAD_UNITS) -> RidgeNetwork:
        """Returns ramps of each output's fitted quadratic, which becomes a channel with a spread of
        one."""
        fitted, request = grow.pruned(fitted), JetRequest("value", self._x.shape[1])
        values = fitted.channel_jets(self._y, request)[0]
        fitted = grow.complete(fitted, request.dim)
        network = self._affine.with_parameters(0 * self._affine.parameters)
        for output in self._outputs:
            channel, spread = network.channels, values[:, output].std() or 1
            network = grow.with_channel(network, _UNREAD, _UNREAD)
            for kind in (AFFINE, QUADRATIC):
                weights = grow.layer_of(fitted, place_of(output, kind)).weights / spread
                network = grow.changed(network, place_of(channel, kind), weights=weights)
            kernel = np.zeros((1, network.head.kernel.shape[1], units))
            knots = np.quantile(values[:, output] / spread, (np.arange(units) + 0.5) / units)
            kernel[0, 0], kernel[0, -1] = -knots, 1
            widths = np.full((self._widths, units), _BROAD)
            network = grow.with_head_units(network, kernel, kernel[:0], widths)
            network.head.weights[0, -units:, output] = spread / units
        return network

    def denser(self, network: RidgeNetwork) -> RidgeNetwork:
        """Returns it with more units spread along each direction, or itself if it has none."""
        for index, part in enumerate(network.parts):
            if isinstance(part, RidgeSum):
                knots = np.quantile(self._x @ part.directions[0], _MORE_KNOTS, axis=0)
                owners = np.tile(np.arange(knots.shape[1]), len(knots))
                widths = np.full((self._widths, len(owners)), _BROAD)
                network = grow.with_units(network, index, owners, knots.reshape(1, -1), widths)
        return network
