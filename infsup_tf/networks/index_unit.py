"""The term of U for high dimensions: a small network of one scalar index z.

The index is a sum of blocks, so a unit may be a ridge, a function of a radius, or a sum of terms
with shared weights. Its derivatives cost a multiple of d, with no array of d by a layer's width.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import tensorflow as tf

from infsup_tf.arguments import Array
from infsup_tf.networks.blocks import Block, Coordinates
from infsup_tf.networks.channels import Channels
from infsup_tf.networks.envelope import Envelope, multiply, multiply_back
from infsup_tf.networks.perceptron import Perceptron
from infsup_tf.networks.term import Pullback, Term

# From a cotangent of the unit's jet, and any blocks, to the columns (size, n) that their weights
# have or would have in the index, and then those of the profile's parameters.
Columns = Callable[[Array, Sequence[Block]], list[Array]]


@dataclass(frozen=True, eq=False)
class IndexUnit(Term):
    """envelope·(slope·z + profile(z)) in one region, or envelope·z without a profile.

    The profile has one hidden layer. The channels may be of any kind but "hessian".
    """

    stretch: Array
    blocks: tuple[Block, ...]
    weights: tuple[Array, ...]
    profile: Perceptron | None = None
    slope: float = 1.0
    envelope: Envelope | None = None
    region: int = 0
    regions: int = 1

    @cached_property
    def parameters(self) -> Array:
        rest = [np.array([self.slope]), self.profile.parameters] if self.profile else []
        return np.concatenate([*self.weights, *rest])

    def with_parameters(self, parameters: Array) -> IndexUnit:
        *weights, rest = np.split(parameters, np.cumsum([block.size for block in self.blocks]))
        if not self.profile:
            return replace(self, weights=tuple(weights))
        profile = self.profile.with_parameters(rest[1:])
        return replace(self, weights=tuple(weights), slope=float(rest[0]), profile=profile)

    def with_block(self, block: Block) -> IndexUnit:
        """The same function, with more weights in its index."""
        weights = (*self.weights, np.zeros(block.size))
        return replace(self, blocks=(*self.blocks, block), weights=weights)

    def floats_per_point(self, channels: Channels) -> int:
        return 4 * max(channels.dim, *(block.axes.shape[1] for block in self.blocks))

    def index(self, at: Coordinates) -> Array:
        """The jet of z, (channels, n, 1)."""
        jet = np.zeros((at.channels.count, at.t.shape[1]))
        for block, weights in zip(self.blocks, self.weights, strict=True):
            block.add_jet(at, weights, jet)
        at.channels.split(jet)[1][...] *= self.stretch[: at.channels.firsts, None]
        return jet[:, :, None]

    def trace(self, y: Array, at: Coordinates) -> tuple[Array, Columns]:
        """The unit's jet (channels, n, 1) in its own region."""
        channels, jet = at.channels, self.index(at)
        if self.profile:
            jet, through_profile = _compose(self.profile, self.slope, jet, channels)
        if self.envelope:
            factor = self.envelope.jet(y, channels)
            jet = multiply(factor, jet, channels)

        def columns(cotangent: Array, blocks: Sequence[Block]) -> list[Array]:
            back = cotangent[:, :, self.region, None]
            own: list[Array] = []
            if self.envelope:
                back = multiply_back(factor, back, channels)
            if self.profile:
                back, own = through_profile(back)
            units = np.r_[1, self.stretch[: channels.firsts], np.ones(channels.seconds)]
            back = back[:, :, 0] * units[:, None]
            return [block.columns(at, back) for block in blocks] + own

        return jet, columns

    def jet(self, y: Array, channels: Channels, memo: dict[Any, Any]) -> tuple[Array, Pullback]:
        jet, columns = self.trace(y, Coordinates(y, self.stretch, channels))

        def pullback(cotangent: Array, out: Array) -> None:
            np.concatenate(columns(cotangent, self.blocks), out=out.T)

        return jet if self.regions == 1 else jet * self._placement, pullback

    @property
    def _placement(self) -> Array:
        return np.eye(self.regions)[self.region]

    def tensor(self, y: Any) -> Any:
        t, pairs = y * self.stretch, zip(self.blocks, self.weights, strict=True)
        u = tf.add_n([block.tensor(t, weights) for block, weights in pairs])
        if self.profile:
            u = self.slope * u + self.profile.tensor(u[:, None])[:, 0]
        if self.envelope:
            u *= self.envelope.tensor(y)
        return u[:, None] * self._placement


def _compose(
    profile: Perceptron, slope: float, z: Array, channels: Channels
) -> tuple[Array, Callable[[Array], tuple[Array, list[Array]]]]:
    """The chain rule for slope·z + profile(z), and its way back to z and to the parameters."""
    scalar = Channels("laplacian" if channels.seconds else channels.kind, 1)
    curve, pullback = profile.jet(z[0], scalar, {})
    line = np.stack([z[0], np.ones_like(z[0]), np.zeros_like(z[0])])[: scalar.count]
    curve, first = curve + slope * line, channels.split(z)[1]
    jet = curve[1] * z if channels.firsts else curve.copy()
    jet[0] = curve[0]
    if channels.seconds:
        square = channels.outer(first, first)
        jet[-1:] += curve[2] * square

    def come_back(cotangent: Array) -> tuple[Array, list[Array]]:
        by_curve = [cotangent[0]]
        if channels.firsts:
            by_curve.append(channels.inner(cotangent[1:], z[1:]))
        if channels.seconds:
            by_curve.append(cotangent[-1] * square[0])
        own = np.empty((z.shape[1], len(profile.parameters)))
        pullback(np.stack(by_curve), own)
        back = curve[1] * cotangent if channels.firsts else np.empty_like(cotangent)
        # Moving z moves each hidden unit as its bias would.
        back[0] = slope * cotangent[0] + profile.unflatten(own)[0].bias @ profile.layers[0].kernel.T
        if channels.seconds:
            back[1:-1] += channels.outer_adjoint(first, curve[2] * cotangent[-1:])
        return back, [channels.inner(np.stack(by_curve), line).T, own.T]

    return jet, come_back
