"""Terms that are no longer trained, and that older files hold. Each keeps only its values, in
TensorFlow, and tapes give its derivatives."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from infsup_tf.common.arguments import Array
from infsup_tf.networks.jets import JetRequest
from infsup_tf.networks.perceptron import Perceptron
from infsup_tf.networks.splines import MeasuredTerm, SplineTerm
from infsup_tf.networks.tapes import eager_jet, product_by_halves
from infsup_tf.networks.term import Pullback, Term


class RetiredTerm(Term):
    """It has no parameters."""

    parameters = np.zeros(0)

    def with_parameters(self, parameters: Array) -> Term:
        return self

    def floats_per_point(self, request: JetRequest) -> int:
        return 1  # TensorFlow's calls are slow, so the chunks should be large

    def jet(self, y: Array, request: JetRequest, memo: dict[Any, Any]) -> tuple[Array, Pullback]:
        if self not in memo:
            memo[self] = eager_jet(self.tensor, y, request)
        return memo[self], lambda cotangent, out: None


@dataclass(frozen=True, eq=False)
class FourierSeries(RetiredTerm):
    """Σ a·cos(k·y) + b·sin(k·y) in one output, with `frequencies` (D, m) and `weights` (2, m)."""

    frequencies: Array
    weights: Array
    output: int
    outputs: int

    @property
    def size(self) -> int:
        return self.weights.size

    def tensor(self, y: Any) -> Any:
        phases, (a, b) = tf.matmul(y, self.frequencies), self.weights
        values = tf.reduce_sum(a * tf.cos(phases) + b * tf.sin(phases), axis=1, keepdims=True)
        return values * np.eye(self.outputs)[self.output]


@dataclass(frozen=True, eq=False)
class SpaceTimeSpline(RetiredTerm, MeasuredTerm):
    """Splines whose last axis is time."""

    splines: SplineTerm

    @property
    def size(self) -> int:
        return self.splines.size

    @property
    def error(self) -> float:  # type: ignore[override]
        return self.splines.error

    def tensor(self, y: Any) -> Any:
        return self.splines.tensor(y)


@dataclass(frozen=True, eq=False)
class SubspaceNetwork(RetiredTerm):
    """profile((y·scales)·directions), with `directions` (d, r)."""

    scales: Array
    directions: Array
    profile: Perceptron

    @property
    def size(self) -> int:
        return self.profile.size

    def tensor(self, y: Any) -> Any:
        return self.profile.tensor(tf.matmul(y * self.scales, self.directions))


class Block(NamedTuple):
    """A product of normalised Legendre polynomials for each column of `axes` (factors, m), with a
    degree for each factor. With a `pattern` (m,), the products share one weight."""

    degrees: tuple[int, ...]
    axes: Array
    pattern: Array | None = None

    def tensor(self, t: Any, weights: Array) -> Any:
        """Returns their weighted sum (n,) at points t (n, d)."""
        products = tf.ones_like(t[:, :1])
        for degree, axes in zip(self.degrees, self.axes, strict=True):
            powers = np.polynomial.legendre.leg2poly([0] * degree + [(2 * degree + 1) ** 0.5])
            own, value = tf.gather(t, axes, axis=1), powers[-1]
            for power in powers[-2::-1]:  # Horner's rule
                value = own * value + power if power else own * value
            products *= value
        factors = weights if self.pattern is None else weights * self.pattern
        return tf.reduce_sum(products * factors, axis=1)


class Envelope(NamedTuple):
    """With s = (y − center) / radii, a multiple of 1 − ‖s‖² for the shape "ball", and of
    ∏(1 − sᵢ²) for "box"."""

    shape: str
    center: Array
    radii: Array

    def tensor(self, y: Any) -> Any:
        squares, dim = ((y - self.center) / self.radii) ** 2, len(self.center)
        if self.shape == "ball":
            return dim / 3 * (1 - tf.reduce_sum(squares, axis=1))
        return (15 / 8) ** (dim / 2) * product_by_halves(1 - squares)


@dataclass(frozen=True, eq=False)
class SingleIndex(RetiredTerm):
    """envelope·(slope·z + profile(z)) in one output, or envelope·z without a profile. The index z
    is the sum of the blocks at y·stretch."""

    stretch: Array
    blocks: tuple[Block, ...]
    weights: tuple[Array, ...]
    profile: Perceptron | None
    slope: float
    envelope: Envelope | None
    output: int
    outputs: int

    @property
    def size(self) -> int:
        return sum(map(len, self.weights)) + (1 + self.profile.size if self.profile else 0)

    def tensor(self, y: Any) -> Any:
        t, pairs = y * self.stretch, zip(self.blocks, self.weights, strict=True)
        u = tf.add_n([block.tensor(t, weights) for block, weights in pairs])
        if self.profile:
            u = self.slope * u + self.profile.tensor(u[:, None])[:, 0]
        if self.envelope:
            u *= self.envelope.tensor(y)
        return u[:, None] * np.eye(self.outputs)[self.output]
