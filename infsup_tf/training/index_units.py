"""Index units to start from, to try, and to probe an error with."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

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
from infsup_tf.training.collocation import Collocation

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


def with_shared_blocks(unit: IndexUnit, highest: int = 2) -> IndexUnit:
    for degree in range(1, highest + 1):
        unit = unit.with_block(family((degree,), len(unit.stretch)).tied())
    return unit


def index_values(unit: IndexUnit, y: Array) -> Array:
    return unit.index(Coordinates(y, unit.stretch, Channels("value", y.shape[1])))[0, :, 0]


def silent_profile(z: Array, width: int, sharpness: float, rng: np.random.Generator) -> Perceptron:
    """Sines whose lengths suit the values z, with no output yet."""
    frequencies = sharpness * (np.arange(width) + rng.uniform(0.5, 1, width)) / width / z.std()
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
