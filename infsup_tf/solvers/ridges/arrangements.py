"""The small ridge networks among which the first one is chosen."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from infsup_tf.analysis.pieces import Entries
from infsup_tf.analysis.surfaces import Plane, Quadric
from infsup_tf.common.arguments import Array
from infsup_tf.networks.jets import JetRequest
from infsup_tf.networks.ridges import enlargements as grow
from infsup_tf.networks.ridges.enlargements import (
    AFFINE,
    MAXIMUM,
    PRODUCT,
    QUADRATIC,
    RIDGES,
    Units,
    place_of,
)
from infsup_tf.networks.ridges.network import RidgeNetwork
from infsup_tf.networks.ridges.quadratic import MOST_COORDINATES_OF_FULL_FORMS
from infsup_tf.networks.ridges.ramps import ramp_derivatives
from infsup_tf.networks.ridges.sums import RidgeSum
from infsup_tf.numerics.norms import finite
from infsup_tf.solvers.ridges.directions import Directions

_HEAD_UNITS = 3  # of a head that is not one ramp
_MOST_PLANES_IN_THE_HEAD, _MOST_TRAINED = 3, 100  # the second counts the entries of directions
_HEAD_KNOTS = 0, 0.002, 0.01, 0.04, 0.15, 0.5, 0.85, 0.96, 0.99, 0.998, 1  # quantiles
_MORE_KNOTS = 0.01, 0.3, 0.7, 0.99  # quantiles
_UNITS_OF_A_FACTOR, _BEYOND = 7, 2.0  # and how far before the points they start
_SLICED_POINTS, _LEAST_SINGULAR = 500, 1e-6
_SHEER, _SHARP, _BROAD = 1e-7, 0.01, 0.5  # widths, in standard deviations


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
        affine function is one too, alone and with ridges inside it. So are the other poolings."""
        affine, ramp, found = self._affine, self.under_a_head(self._affine, 1), self._directions
        yield self.quadratic
        if found.surfaces:
            yield self._with_surfaces(affine)
        if sum(own.is_jump for own in found.planes) > 1:
            yield self._product()
        yield from map(self._maximum, found.entries)
        yield ramp
        if found.smooth.size:
            yield self._with_surfaces(self._with_ridges(affine, self._outputs))
            yield self._with_ridges(ramp, range(ramp.outputs, ramp.channels))
            yield self._with_surfaces(self._with_ridges(self.quadratic, self._outputs))
        if found.factors.shape[1] > 1:
            yield self._product()
        if self._x.shape[1] <= MOST_COORDINATES_OF_FULL_FORMS:
            yield self._radial()

    def _radial(self) -> RidgeNetwork:
        """Returns a function of the distance from the points' mean, as their covariance measures
        it. That starts a ring or a shell, in which a fitted quadratic sees nothing."""
        padded = np.c_[np.ones(len(self._x)), self._x]
        form = Quadric.over(np.linalg.pinv(padded.T @ padded), self._x).form
        units = grow.first_units((padded @ form * padded).sum(axis=1), self._widths)
        return grow.with_level_set(
            self._affine.with_parameters(0 * self._affine.parameters), form, units
        )

    def _with_ridges(self, network: RidgeNetwork, channels: range) -> RidgeNetwork:
        # Differences give directions to a few digits only, and a few are cheap to train.
        is_trained = self._directions.smooth.size <= _MOST_TRAINED
        for index in (place_of(channel, RIDGES) for channel in channels):
            for direction in self._directions.smooth.T:
                units = grow.first_units(self._x @ direction, self._widths)
                network = grow.with_direction(network, index, direction, units)
            network = grow.changed(network, index, is_trained=is_trained)
        return network

    def _units_at(self, surface: Plane | Quadric, knot: float) -> Units:
        """Returns a sharp ramp, and before it a step if the data jumps."""
        widths = np.tile([_SHEER, _SHARP][not surface.is_jump :], (self._widths, 1))
        return Units(np.full((1, widths.shape[1]), knot), widths, (0,) * surface.is_jump)

    def _with_surfaces(self, network: RidgeNetwork) -> RidgeNetwork:
        """A few get a channel each, in which they can curve and be blurred unevenly. A jump
        stays out of the head if it can, since training would move it unseen."""
        are_few = len(self._directions.planes) <= _MOST_PLANES_IN_THE_HEAD
        for own in self._directions.surfaces:
            if (are_few and not own.is_jump) or isinstance(own, Quadric):
                network = grow.with_level_set(network, own.form, self._units_at(own, 0.0))
                continue
            for index in (place_of(output, RIDGES) for output in self._outputs):
                units = self._units_at(own, own.knot)
                network = grow.with_direction(network, index, own.normal, units)
        return network

    def _product(self) -> RidgeNetwork:
        """Its factors start as the data is along their directions, or as zero beyond a jump."""
        network = self._affine.with_parameters(0 * self._affine.parameters)
        for index in (place_of(output, PRODUCT) for output in self._outputs):
            for direction in self._directions.factors.T:
                z = self._x @ direction
                knots = np.linspace(z.min() - _BEYOND, z.max(), _UNITS_OF_A_FACTOR)[None]
                units = Units(knots, np.full((self._widths, knots.size), 2 * _BROAD))
                network = grow.with_direction(network, index, direction, units)
            for own in self._directions.planes:
                units = self._units_at(own, own.knot)
                network = grow.with_direction(network, index, own.normal, units)
            network = grow.changed(network, index, amplitude=np.ones((1, 1)))
            product = grow.layer_of(network, index)
            product.weights[0, product.steps] = -1
            if self._directions.factors.size:
                product.weights[0] = self._sliced(product)
        return network

    def _sliced(self, product: RidgeSum) -> Array:
        """Returns the weights (U,) with which each factor follows the data, along the line through
        the data's peak on which the other factors stay as they are."""
        assert (values := self._directions.values)
        directions, x = product.directions[0], self._x[:_SLICED_POINTS]
        peak, weights = x[finite(abs(values(x))).argmax()], np.zeros(len(product.owners))
        for index, dual in enumerate(np.linalg.pinv(directions)):
            z, own = x @ directions[:, index], product.owners == index
            profile = values(peak + np.outer(z - peak @ directions[:, index], dual))
            ramps = next(
                ramp_derivatives(z[:, None] - product.knots[0, own], product.widths[0, own] ** 2)
            )
            is_inside = np.isfinite(profile)
            targets = profile[is_inside] / values(peak[None]) - 1
            weights[own] = np.linalg.lstsq(ramps[is_inside], targets, rcond=_LEAST_SINGULAR)[0]
        return weights

    def _maximum(self, entries: Entries) -> RidgeNetwork:
        """Returns ramps of a sharp maximum of the entries."""
        network = grow.with_channel(self._affine.with_parameters(0 * self._affine.parameters))
        channel, widths = network.channels - 1, np.full((self._widths, 1), _SHARP)
        network = grow.with_maxima(network, channel, entries[0][None], entries.offsets, widths)
        network = grow.changed(network, place_of(channel, MAXIMUM), weights=np.ones((1, 1)))
        values = entries.largest(self._x)
        return self._with_ramps(network, np.r_[values.min(), _knots(values, _HEAD_UNITS)])

    def _with_ramps(
        self, network: RidgeNetwork, knots: Array, width: Array | float = _BROAD
    ) -> RidgeNetwork:
        """Adds units to the head, which read the last channel."""
        kernel = np.zeros((1, network.head.kernel.shape[1], len(knots)))
        kernel[0, 0], kernel[0, -1] = -knots, 1
        widths = np.full((self._widths, len(knots)), width)
        return grow.with_head_units(network, kernel, kernel[:0], widths)

    def under_a_head(self, fitted: RidgeNetwork, units: int = _HEAD_UNITS) -> RidgeNetwork:
        """Returns ramps of each output's fitted quadratic, which becomes a channel with a spread of
        one."""
        fitted, request = grow.pruned(fitted), JetRequest("value", self._x.shape[1])
        values = fitted.channel_jets(self._y, request)[0]
        fitted = grow.complete(fitted, request.dim)
        network = self._affine.with_parameters(0 * self._affine.parameters)
        for output in self._outputs:
            channel, spread = network.channels, values[:, output].std() or 1
            network = grow.with_channel(network)
            for kind in (AFFINE, QUADRATIC):
                weights = grow.layer_of(fitted, place_of(output, kind)).weights / spread
                network = grow.changed(network, place_of(channel, kind), weights=weights)
            network = self._with_ramps(network, _knots(values[:, output] / spread, units))
            network.head.weights[0, -units:, output] = spread / units
        return network

    def denser(self, network: RidgeNetwork) -> RidgeNetwork:
        """Returns it with more units spread along each direction, and along the channel of a head
        that reads only one. If it has neither, returns itself."""
        if network.channels == network.outputs + 1:
            request = JetRequest("value", self._x.shape[1])
            knots = np.quantile(network.channel_jets(self._y, request)[0, :, -1], _HEAD_KNOTS)
            network = self._with_ramps(network, knots, np.gradient(knots))
        for index, part in enumerate(network.parts):
            if isinstance(part, RidgeSum):
                knots = np.quantile(self._x @ part.directions[0], _MORE_KNOTS, axis=0)
                owners = np.tile(np.arange(knots.shape[1]), len(knots))
                units = Units(knots.reshape(1, -1), np.full((self._widths, len(owners)), _BROAD))
                network = grow.with_units(network, index, owners, units)
        return network


def _knots(values: Array, count: int) -> Array:
    return np.quantile(values, (np.arange(count) + 0.5) / count)
