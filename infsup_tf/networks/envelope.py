"""Factors that vanish on the boundary of a ball or a box, so that Dirichlet data stays exact."""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from infsup_tf.common.arguments import Array
from infsup_tf.networks.jets import JetRequest
from infsup_tf.networks.tapes import product_by_halves


class Envelope(NamedTuple):
    """With s = (y - center) / radii: 1 - ‖s‖² on a "ball", and ∏(1 - sᵢ²) on a "box".

    Each is scaled to a root mean square of about one.
    """

    shape: str
    center: Array
    radii: Array

    @property
    def _size(self) -> float:
        dim = len(self.center)
        return dim / 3 if self.shape == "ball" else (15 / 8) ** (dim / 2)

    def jet(self, y: Array, request: JetRequest) -> Array:
        """(channels, n, 1)."""
        radii = self.radii[:, None, None]
        s = (y - self.center).T[:, :, None] / radii
        if self.shape == "ball":
            value, first = 1 - request.inner(s, s), -2 * s / radii
            second = request.diagonal(-2 / radii**2) + 0 * value
        else:
            # Derivatives divide by each factor, and the second ones lose digits as it shrinks.
            factors, least = 1 - s * s, 1e-8 if request.seconds else 1e-30
            factors[abs(factors) < least] = least
            value, slopes = factors.prod(axis=0), -2 * s / (radii * factors)
            first = value * slopes
            bends = request.diagonal(-2 / (radii**2 * factors) - slopes**2)
            second = value * (request.outer(slopes, slopes) + bends)
        return self._size * np.concatenate([value[None], first[: request.firsts], second])

    def tensor(self, y: Any) -> Any:
        squares = ((y - self.center) / self.radii) ** 2
        if self.shape == "ball":
            return self._size * (1 - tf.reduce_sum(squares, axis=1))
        return self._size * product_by_halves(1 - squares)
