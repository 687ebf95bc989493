"""A single-index model as a term of U: a small network of one scalar z, for high dimensions.

The index z is a sum of blocks, so the term may be a ridge, a function of a radius, or a sum with
shared weights. Its derivatives cost a multiple of d, with no array of d by a layer's width.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
import tensorflow as tf

from infsup_tf.common.arguments import Array
from infsup_tf.networks.blocks import Block, Coordinates, full_block
from infsup_tf.networks.envelope import Envelope
from infsup_tf.networks.jets import JetRequest, chain, multiply, multiply_back
from infsup_tf.networks.perceptron import Perceptron
from infsup_tf.networks.propagation import Layer
from infsup_tf.networks.term import LINEAR_STEP, Pullback, Term

# From a cotangent of the term's jet, and any blocks, to the columns (size, n) that their weights
# have or would have in the index, and then those of the profile's parameters.
BlockColumns = Callable[[Array, Sequence[Block]], list[Array]]

_MOST_DEGREE, _MOST_PAIR_DEGREE, _LONGEST_RUN = (
    12,
    5,
    4,
)  # beyond, samples no longer tell them apart
_FEW_WEIGHTS, _SOFTNESS = 32, 1e-4  # every batch settles a block this small, so it is hardly damped


@dataclass(frozen=True, eq=False)
class SingleIndex(Term):
    """envelope·(slope·z + profile(z)) in one output, or envelope·z without a profile.

    The profile has one hidden layer. The channels may be of any kind but "hessian".
    """

    stretch: Array
    blocks: tuple[Block, ...]
    weights: tuple[Array, ...]
    profile: Perceptron | None = None
    slope: float = 1.0
    envelope: Envelope | None = None
    output: int = 0
    outputs: int = 1
    has_rare_tails = True

    @cached_property
    def parameters(self) -> Array:
        rest = [np.array([self.slope]), self.profile.parameters] if self.profile else []
        return np.concatenate([*self.weights, *rest])

    def with_parameters(self, parameters: Array) -> SingleIndex:
        *weights, rest = np.split(parameters, np.cumsum([block.size for block in self.blocks]))
        if not self.profile:
            return replace(self, weights=tuple(weights))
        profile = self.profile.with_parameters(rest[1:])
        return replace(self, weights=tuple(weights), slope=float(rest[0]), profile=profile)

    def with_block(self, block: Block) -> SingleIndex:
        """The same function, with more weights in its index."""
        weights = (*self.weights, np.zeros(block.size))
        return replace(self, blocks=(*self.blocks, block), weights=weights)

    def floats_per_point(self, request: JetRequest) -> int:
        return 4 * max(request.dim, *(block.axes.shape[1] for block in self.blocks))

    def step_sizes(self, stretch: Array) -> Array:
        return np.full(len(self.parameters), 1.0 if self.profile else LINEAR_STEP)

    def batch_softness(self) -> Array:
        softness, sizes = np.full(len(self.parameters), _SOFTNESS), [b.size for b in self.blocks]
        softness[np.flatnonzero(np.repeat(sizes, sizes) >= _FEW_WEIGHTS)] = 1
        return softness

    def next_blocks(self) -> list[Block]:
        """Those up to two degrees beyond what the index has."""
        singles = [b.degrees[0] for b in self.blocks if len(b.degrees) == 1]
        pairs = [sum(b.degrees) for b in self.blocks if len(b.degrees) == 2]
        highest = min(max([0, *singles]) + 2, _MOST_DEGREE)
        totals = range(2, min(max([1, *pairs, *singles]) + 1, _MOST_PAIR_DEGREE) + 1)
        degrees: list[tuple[int, ...]] = [(k,) for k in range(1, highest + 1)]
        degrees += [(k, total - k) for total in totals for k in range(1, total)]
        longest = max(len(b.degrees) for b in self.blocks)
        degrees += [(1,) * count for count in range(3, min(longest + 1, _LONGEST_RUN) + 1)]
        return [full_block(d, len(self.stretch)) for d in degrees]

    def next_shared_blocks(self) -> list[Block]:
        """Those of the next blocks that the index lacks, each with one weight."""
        known = {(b.degrees, b.axes.tobytes()) for b in self.blocks}
        return [b.tied() for b in self.next_blocks() if (b.degrees, b.axes.tobytes()) not in known]

    def next_sines(self, y: Array, rng: np.random.Generator) -> Layer:
        """A little sharper than the profile's own."""
        assert self.profile
        return sines_for(self.index_values(y), 4, 1.5 + self.profile.width / 4, rng)

    def widened(self, sines: Layer) -> SingleIndex:
        return replace(self, profile=self.profile and self.profile.widened(sines))

    def enlarged(self, rng: np.random.Generator, y: Any = None) -> SingleIndex:
        wider = self.widened(self.next_sines(y, rng)) if self.profile else self
        return reduce(SingleIndex.with_block, self.next_shared_blocks(), wider)

    def index_values(self, y: Array) -> Array:
        return self.index(Coordinates(y, self.stretch, JetRequest("value", y.shape[1])))[0, :, 0]

    def index(self, at: Coordinates) -> Array:
        """The jet of z, (channels, n, 1)."""
        jet = np.zeros((at.request.count, at.t.shape[1]))
        for block, weights in zip(self.blocks, self.weights, strict=True):
            block.add_jet(at, weights, jet)
        at.request.split(jet)[1][...] *= self.stretch[: at.request.firsts, None]
        return jet[:, :, None]

    def trace(self, y: Array, at: Coordinates) -> tuple[Array, BlockColumns]:
        """The term's jet (channels, n, 1) in its own output."""
        request, jet = at.request, self.index(at)
        if self.profile:
            jet, through_profile = _compose(self.profile, self.slope, jet, request)
        if self.envelope:
            factor = self.envelope.jet(y, request)
            jet = multiply(factor, jet, request)

        def columns(cotangent: Array, blocks: Sequence[Block]) -> list[Array]:
            back = cotangent[:, :, self.output, None]
            own: list[Array] = []
            if self.envelope:
                back = multiply_back(factor, back, request)
            if self.profile:
                back, own = through_profile(back)
            factors = np.r_[1, self.stretch[: request.firsts], np.ones(request.seconds)]
            back = back[:, :, 0] * factors[:, None]
            return [block.columns(at, back) for block in blocks] + own

        return jet, columns

    def jet(self, y: Array, request: JetRequest, memo: dict[Any, Any]) -> tuple[Array, Pullback]:
        jet, columns = self.trace(y, Coordinates(y, self.stretch, request))

        def pullback(cotangent: Array, out: Array) -> None:
            np.concatenate(columns(cotangent, self.blocks), out=out.T)

        return jet if self.outputs == 1 else jet * self._placement, pullback

    @property
    def _placement(self) -> Array:
        return np.eye(self.outputs)[self.output]

    def tensor(self, y: Any) -> Any:
        t, pairs = y * self.stretch, zip(self.blocks, self.weights, strict=True)
        u = tf.add_n([block.tensor(t, weights) for block, weights in pairs])
        if self.profile:
            u = self.slope * u + self.profile.tensor(u[:, None])[:, 0]
        if self.envelope:
            u *= self.envelope.tensor(y)
        return u[:, None] * self._placement


def sines_for(z: Array, width: int, sharpness: float, rng: np.random.Generator) -> Layer:
    """Sines whose lengths suit the values z."""
    rates = sharpness * (np.arange(width) + rng.uniform(0.5, 1, width)) / width / (z.std() or 1)
    phases = rng.uniform(0, np.pi) + np.pi / 2 * np.arange(width) - rates * z.mean()
    return Layer(rates[None], phases, "sin")


def _compose(
    profile: Perceptron, slope: float, z: Array, request: JetRequest
) -> tuple[Array, Callable[[Array], tuple[Array, list[Array]]]]:
    """The chain rule for slope·z + profile(z), and its way back to z and to the parameters."""
    scalar = JetRequest("laplacian" if request.seconds else request.kind, 1)
    curve, pullback = profile.jet(z[0], scalar, {})
    line = np.stack([z[0], np.ones_like(z[0]), np.zeros_like(z[0])])[: scalar.count]
    curve, first = curve + slope * line, request.split(z)[1]
    jet = chain(z, curve[0], curve[1], curve[-1], request) if request.firsts else curve
    square = request.outer(first, first)

    def come_back(cotangent: Array) -> tuple[Array, list[Array]]:
        by_curve = [cotangent[0]]
        if request.firsts:
            by_curve.append(request.inner(cotangent[1:], z[1:]))
        if request.seconds:
            by_curve.append(cotangent[-1] * square[0])
        own = np.empty((z.shape[1], len(profile.parameters)))
        pullback(np.stack(by_curve), own)
        back = curve[1] * cotangent if request.firsts else np.empty_like(cotangent)
        # Moving z moves each neuron as its bias would.
        back[0] = slope * cotangent[0] + profile.unflatten(own)[0].bias @ profile.layers[0].kernel.T
        if request.seconds:
            back[1:-1] += request.outer_adjoint(first, curve[2] * cotangent[-1:])
        return back, [request.inner(np.stack(by_curve), line).T, own.T]

    return jet, come_back
