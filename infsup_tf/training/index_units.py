"""High-dimensional terms to start from, to try, and to probe an error with."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import TypeVar

import numpy as np

from infsup_tf.arguments import Array
from infsup_tf.geometry.domain import HIGH_DIMENSION
from infsup_tf.geometry.shapes import Ball, Box
from infsup_tf.networks.blocks import Block, Coordinates, family
from infsup_tf.networks.channels import Channels
from infsup_tf.networks.envelope import Envelope
from infsup_tf.networks.index_unit import IndexUnit
from infsup_tf.networks.perceptron import Perceptron
from infsup_tf.networks.propagation import Layer
from infsup_tf.networks.subspace import SubspaceNetwork
from infsup_tf.networks.term import Term
from infsup_tf.training.collocation import Collocation
from infsup_tf.training.units import join_units

Profiled = TypeVar("Profiled", IndexUnit, SubspaceNetwork)
_MOST_DEGREE = 12
_MOST_DIMENSIONS_OF_A_BOX_ENVELOPE = 24  # beyond, it is a spike that uniform points miss


def suits_index_units(collocation: Collocation) -> bool:
    return collocation.dim >= HIGH_DIMENSION and collocation.interior.kind != "hessian"


def envelopes(collocation: Collocation) -> list[Envelope | None]:
    """No envelope, and that of the ball or box which the domain is cut from."""
    (tile, *others), scaling = collocation.problem.domain.cover, collocation.scaling
    is_small_box = isinstance(tile, Box) and tile.dim <= _MOST_DIMENSIONS_OF_A_BOX_ENVELOPE
    if others or collocation.problem.is_floating or not (isinstance(tile, Ball) or is_small_box):
        return [None]
    assert isinstance(tile, Ball | Box)
    shape = "box" if is_small_box else "ball"
    return [None, Envelope(shape, scaling.inputs(tile.middle), tile.half_widths / scaling.length)]


def constants(collocation: Collocation) -> list[IndexUnit]:
    """A unit that is zero for each region and envelope."""
    stretch, regions = collocation.scaling.stretch, len(collocation.regions)
    one = family((0,), collocation.dim)
    return [
        IndexUnit(stretch, (one,), (np.zeros(1),), None, 1.0, envelope, region, regions)
        for region in range(regions)
        for envelope in envelopes(collocation)
    ]


def next_families(unit: IndexUnit) -> list[Block]:
    """Those up to two degrees beyond what the unit has."""
    singles = [b.degrees[0] for b in unit.blocks if len(b.degrees) == 1]
    pairs = [sum(b.degrees) for b in unit.blocks if len(b.degrees) == 2]
    highest = min(max([0, *singles]) + 2, _MOST_DEGREE)
    totals = range(2, min(max([1, *pairs, *singles]) + 1, 5) + 1)
    degrees: list[tuple[int, ...]] = [(k,) for k in range(1, highest + 1)]
    degrees += [(k, total - k) for total in totals for k in range(1, total)]
    longest = max(len(b.degrees) for b in unit.blocks)
    degrees += [(1,) * count for count in range(3, min(longest + 1, 4) + 1)]
    return [family(d, len(unit.stretch)) for d in degrees]


def next_shared_blocks(unit: IndexUnit) -> list[Block]:
    """Those of the next families that the unit lacks, each with one weight."""

    def covers(held: Block, block: Block) -> bool:
        return held.degrees == block.degrees and np.array_equal(held.axes, block.axes)

    return [b.tied() for b in next_families(unit) if not any(covers(h, b) for h in unit.blocks)]


def with_next_shared_blocks(unit: IndexUnit) -> IndexUnit:
    return reduce(IndexUnit.with_block, next_shared_blocks(unit), unit)


def index_values(unit: IndexUnit, y: Array) -> Array:
    return unit.index(Coordinates(y, unit.stretch, Channels("value", y.shape[1])))[0, :, 0]


def silent_profile(z: Array, width: int, sharpness: float, rng: np.random.Generator) -> Perceptron:
    """Sines whose lengths suit the values z, with no output yet."""
    frequencies = (
        sharpness * (np.arange(width) + rng.uniform(0.5, 1, width)) / width / (z.std() or 1)
    )
    phases = rng.uniform(0, np.pi) + np.pi / 2 * np.arange(width) - frequencies * z.mean()
    hidden = Layer(frequencies[None], phases, "sin")
    return Perceptron([hidden, Layer(np.zeros((width, 1)), np.zeros(1))])


def silent_unit(
    like: IndexUnit,
    blocks: Sequence[Block],
    weights: Sequence[Array],
    y: Array,
    rng: np.random.Generator,
) -> IndexUnit | None:
    """A unit with this index, scaled to unit spread at the points y. None if it is constant."""
    unit = replace(like, blocks=tuple(blocks), weights=tuple(weights), slope=0.0)
    z = index_values(unit, y)
    if not z.std() > 1e-10 * abs(z).max():
        return None
    profile = silent_profile(z / z.std(), 6, 1.5, rng)
    return replace(unit, weights=tuple(w / z.std() for w in weights), profile=profile)


def next_sines(unit: IndexUnit, y: Array, rng: np.random.Generator) -> Perceptron:
    """A silent profile, a little sharper than the unit's own."""
    assert unit.profile
    return silent_profile(index_values(unit, y), 4, 1.5 + unit.profile.width / 4, rng)


def widened(network: Profiled, added: Perceptron) -> Profiled:
    assert network.profile
    hidden, output = network.profile.layers
    output = output._replace(kernel=np.vstack([output.kernel, added.layers[1].kernel]))
    return replace(network, profile=Perceptron([join_units(hidden, added.layers[0]), output]))


def with_more_sines(network: SubspaceNetwork, rng: np.random.Generator) -> SubspaceNetwork:
    """Silent ones, in random directions of the subspace."""
    rank, width = network.directions.shape[1], network.profile.width
    count = max(10 * rank - width, 6, width // 2)
    kernel = rng.normal(size=(rank, count))
    sharpest = 2 + width / 10 / rank
    kernel *= rng.uniform(0.3, sharpest, count) / np.linalg.norm(
        network.directions @ kernel, axis=0
    )
    hidden = Layer(kernel, rng.uniform(-np.pi, np.pi, count), "sin")
    return widened(network, Perceptron([hidden, Layer(np.zeros((count, 1)), np.zeros(1))]))


def silent_subspace(directions: Array, stretch: Array) -> SubspaceNetwork:
    """With no sines yet. Its coordinates have about unit spread."""
    hidden = Layer(np.zeros((directions.shape[1], 0)), np.zeros(0), "sin")
    profile = Perceptron([hidden, Layer(np.zeros((0, 1)), np.zeros(1))])
    return SubspaceNetwork(3**0.5 * stretch, directions, profile)


def enlarged(term: Term, y: Array, rng: np.random.Generator) -> Term:
    """The same function, with the cheap additions that it would be offered next."""
    if isinstance(term, SubspaceNetwork):
        return with_more_sines(term, rng)
    if not isinstance(term, IndexUnit):
        return term
    return with_next_shared_blocks(
        widened(term, next_sines(term, y, rng)) if term.profile else term
    )
