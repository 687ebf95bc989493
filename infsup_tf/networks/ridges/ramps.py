"""The activation of the ridge network: the ramp max(a, 0), blurred by a Gaussian of variance v.

    ρ(a, v) = a·Φ(a/√v) + √v·φ(a/√v)

This is Bachelier's formula. It solves the heat equation ∂ρ/∂v = ½·∂²ρ/∂a², so all its derivatives
are derivatives by a. It is smooth where v is large, and becomes a kink as v goes to zero.
Some units are its derivative, the blurred step Φ(a/√v), which becomes a jump.
"""

from collections.abc import Iterator
from itertools import islice, pairwise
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


def no_steps() -> Array:
    """Returns the indices of the steps among units that are all ramps."""
    return np.zeros(0, int)


def unit_derivatives(a: Array, variance: Array, steps: Array) -> Iterator[Array]:
    """Likewise for units (n, U), of which those with the indices `steps` are steps."""
    ramps = ramp_derivatives(a, variance)
    if not len(steps):
        return ramps
    is_step = np.isin(np.arange(a.shape[1]), steps)
    return (np.where(is_step, higher, lower) for lower, higher in pairwise(ramps))


def unit_tensor(a: Any, variance: Any, steps: Array) -> Any:
    """Returns the values of those units in TensorFlow operations."""
    width = tf.sqrt(variance)
    ratio = tf.clip_by_value(a / width, -_REACH, _REACH)
    bell = _PEAK * (tf.exp(-0.5 * ratio**2) - np.exp(-0.5 * _REACH**2))
    step = (1 + tf.math.erf(ratio * 0.5**0.5)) / 2
    ramp = a * step + width * bell
    return tf.where(np.isin(np.arange(a.shape[1]), steps), step, ramp) if len(steps) else ramp


class RampJets:
    """The chain rule for ρ and its derivatives, where a and v are both jets (C, n, units)."""

    def __init__(self, a: Array, variance: Array, steps: Array, request: JetRequest) -> None:
        self._a, self._variance, self._request = a, variance, request
        self._later, self._known = unit_derivatives(a[0], variance[0], steps), list[Array]()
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
