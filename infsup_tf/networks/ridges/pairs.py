"""Products of two ridge functions, which a nonlinear equation or a coupling makes out of a sum."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import tensorflow as tf

from infsup_tf.common.arguments import Array
from infsup_tf.networks.jets import JetRequest, chain, multiply, multiply_back
from infsup_tf.networks.ridges.basis import BasisValues
from infsup_tf.networks.ridges.head import linear_layer, time_channel
from infsup_tf.networks.ridges.parts import Cotangent, Part, PartPullback, Points
from infsup_tf.networks.ridges.ramps import no_steps, ramp_derivatives, unit_tensor


@dataclass(frozen=True, eq=False)
class RidgePairs(Part):
    """Σ weight·gₖ·gₗ over some `pairs` (2, m) of fixed functions gₖ, each of one direction.

    Attributes:
        directions: (d, U), that of each unit.
        knots, variances: (U,) each.
        mixture: (U, K), the factors on the units in each gₖ.
        weights: (Q, m).
    """

    channel: int
    directions: Array
    knots: Array
    variances: Array
    mixture: Array
    pairs: Array
    weights: Array
    in_basis = ("weights",)
    trained = ("weights",)

    def _matrices(self) -> Array:
        matrices = np.zeros((len(self.weights), *[self.mixture.shape[1]] * 2))
        matrices[:, *self.pairs] = self.weights
        return matrices

    def _factors(self, y: Array, request: JetRequest) -> Array:
        """Returns the jets (C, n, K) of the gₖ."""
        ramps = ramp_derivatives(y @ self.directions - self.knots, self.variances)
        value, slope, bend = (own @ self.mixture for own in islice(ramps, 3))
        z = np.zeros((request.count, *value.shape))
        own = self.directions[:, abs(self.mixture).argmax(axis=0)]
        request.split(z)[1][: request.dim] = own[: request.firsts, None]
        return chain(z, value, slope, bend, request)

    def jet(self, at: Points) -> tuple[Array, PartPullback]:
        y, basis, request, _ = at
        factors, matrices = self._factors(y, request), self._matrices()
        mixed, through_mixed = linear_layer(factors, matrices, basis, time_channel(request))

        def pullback(cotangent: Cotangent, out: Array) -> None:
            back = multiply_back(factors, cotangent.whole[:, :, None] + 0 * factors, request)
            through_mixed(back, columns := np.empty((len(y), matrices.size)))
            out[...] = columns.reshape(-1, *matrices.shape)[:, :, *self.pairs].reshape(out.shape)

        return multiply(factors, mixed, request).sum(axis=2), pullback

    def tensor(self, y: Any, basis: BasisValues) -> Any:
        units = unit_tensor(y @ self.directions - self.knots, self.variances, no_steps())
        left, right = (tf.gather(units @ self.mixture, own, axis=1) for own in self.pairs)
        return tf.reduce_sum(left * right * basis(self.weights), axis=1)

    def step_sizes(self, stretch: Array) -> Array:
        return np.full(self.weights.size, 3.0)
