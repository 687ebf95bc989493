"""The activation of the ridge network: the ramp max(a, 0), blurred by a Gaussian of variance v.

    ρ(a, v) = a·Φ(a/√v) + √v·φ(a/√v)

This is Bachelier's formula. It solves the heat equation ∂ρ/∂v = ½·∂²ρ/∂a², so all its derivatives
are derivatives by a. It is smooth where v is large, and becomes a kink as v goes to zero.
"""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
import tensorflow as tf
from scipy.special import ndtr

from infsup_tf.common.arguments import Array
from infsup_tf.networks.jets import JetRequest

LEAST_VARIANCE = 1e-20
_REACH = 9.0  # standard deviations, beyond which the Gaussian is taken to be zero
_PEAK = (2 * np.pi) ** -0.5
_MANY = 4000  # numbers, from which TensorFlow's erf is quicker than SciPy's; up to three times


def ramp_derivatives(a: Array, variance: Array) -> Iterator[Array]:
    """Yields ρ and then its derivatives by a, for as long as they are asked for."""
    width = np.sqrt(variance)
    ratio = np.clip(a / width, -_REACH, _REACH)
    bell = _PEAK * (np.exp(-0.5 * ratio**2) - np.exp(-0.5 * _REACH**2))
    step = ndtr(ratio) if ratio.size < _MANY else (1 + tf.math.erf(ratio * 0.5**0.5).numpy()) / 2
    yield a * step + width * bell
    yield step
    # The recurrence of Hermite's polynomials.
    before, now, order = 0.0, bell / width, 0
    while True:
        yield now
        before, now, order = now, -(ratio * now + order * before / width) / width, order + 1


def ramp_tensor(a: Any, variance: Any) -> Any:
    """Returns ρ in TensorFlow operations."""
    width = tf.sqrt(variance)
    ratio = tf.clip_by_value(a / width, -_REACH, _REACH)
    bell = _PEAK * (tf.exp(-0.5 * ratio**2) - np.exp(-0.5 * _REACH**2))
    return a * (1 + tf.math.erf(ratio * 0.5**0.5)) / 2 + width * bell


class RampJets:
    """The chain rule for ρ and its derivatives, where a and v are both jets (C, n, units)."""

    def __init__(self, a: Array, variance: Array, request: JetRequest) -> None:
        self._a, self._variance, self._request = a, variance, request
        self._later, self._known = ramp_derivatives(a[0], variance[0]), list[Array]()
        of_a, of_half = request.split(a)[1], request.split(variance)[1] / 2
        if request.seconds:
            mixed = request.outer(of_a, of_half)
            mirrored = request.outer(of_half, of_a) if request.kind == "hessian" else mixed
            self._squares = (
                request.outer(of_a, of_a),
                mixed + mirrored,
                request.outer(of_half, of_half),
            )

    def __call__(self, order: int) -> Array:
        """Returns the jet (C, n, units) of that derivative of ρ by a."""
        request = self._request
        needed = order + 1 + 2 * bool(request.firsts) + 2 * bool(request.seconds)
        self._known += islice(self._later, max(needed - len(self._known), 0))
        value, *higher = self._known[order:]
        if not request.firsts:
            return value[None]
        jet = higher[0] * self._a + (higher[1] / 2) * self._variance
        jet[0] = value
        if request.seconds:
            for factor, square in zip(higher[1:], self._squares, strict=False):
                jet[-request.seconds :] += factor * square
        return jet
