"""Enlarges a sum of index units, without changing its function."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from infsup_tf.arguments import Array
from infsup_tf.networks.blocks import Block, family
from infsup_tf.networks.field import Field
from infsup_tf.networks.index_unit import IndexUnit
from infsup_tf.networks.perceptron import Perceptron
from infsup_tf.training import index_units
from infsup_tf.training.least_squares import Residuals
from infsup_tf.training.newton.proposals import Proposal, most_useful
from infsup_tf.training.newton.scouting import Hints, scout

_MOST_SCOUTED_PROFILES, _MOST_ACTIVE_AXES = 3, 24


def grow_index_units(
    field: Field,
    hosts: Sequence[IndexUnit],
    scouting: Residuals,
    judging: Residuals,
    damping: float,
    rng: np.random.Generator,
) -> Field:
    units = [term for term in field.terms if isinstance(term, IndexUnit)]
    plain = {(unit.region, bool(unit.envelope)) for unit in units if not unit.profile}
    units += [unit for unit in hosts if (unit.region, bool(unit.envelope)) not in plain]
    others = [term for term in field.terms if not isinstance(term, IndexUnit)]
    field = replace(field, terms=[*units, *others])

    shaped = [place for place, unit in enumerate(units) if unit.profile]
    places = [place for place, unit in enumerate(units) if not unit.profile]
    places += rng.permutation(shaped)[:_MOST_SCOUTED_PROFILES].tolist()
    hints = scout(field, [units[place] for place in places], scouting)
    y = judging.sample.interior["y"][:512]
    active = _active_axes(units, hints)
    proposals: list[Proposal] = []
    for place, found in zip(places, hints, strict=True):
        proposals += _more_blocks(place, units[place], found)
        if not units[place].profile:
            proposals += _more_units(place, units[place], found, active, y, rng)
    for place in shaped:
        proposals.append(_wider_profile(place, units[place], y, rng))

    room = max(len(field.parameters), 2 * len(field.scaling.stretch), 200)
    for proposal in most_useful(proposals, units, field, judging, damping, room):
        if proposal.accept:
            units[proposal.place] = proposal.accept(units[proposal.place])
        else:
            assert isinstance(proposal.trial, IndexUnit)
            units.append(proposal.trial)
    return replace(field, terms=[*units, *others])


def _more_blocks(place: int, unit: IndexUnit, hints: Hints) -> Iterator[Proposal]:
    for block in index_units.next_shared_blocks(unit):
        yield Proposal(place, block, 1, partial(IndexUnit.with_block, block=block))
    for block in hints.blocks:
        free = replace(block, pattern=None)
        yield Proposal(place, block, free.size, partial(IndexUnit.with_block, block=free))


def _active_axes(units: Sequence[IndexUnit], hints: Sequence[Hints]) -> Array:
    """The coordinates that short blocks single out, if they are few."""
    blocks = [b for unit in units for b in unit.blocks if any(b.degrees) and b.pattern is None]
    blocks += [block for found in hints for block in found.blocks]
    short = [b.axes.ravel() for b in blocks if b.axes.shape[1] <= _MOST_ACTIVE_AXES]
    axes = np.unique(np.concatenate([np.zeros(0, int), *short]))
    return axes if len(axes) <= _MOST_ACTIVE_AXES else axes[:0]


def _more_units(
    place: int, plain: IndexUnit, hints: Hints, active: Array, y: Array, rng: np.random.Generator
) -> Iterator[Proposal]:
    """A profile for the plain unit's own index, and units on new indices."""
    dim = len(plain.stretch)
    if trial := index_units.silent_unit(plain, plain.blocks, plain.weights, y, rng):
        spread = index_units.index_values(plain, y).std()

        def shaped(unit: IndexUnit, profile: Perceptron | None = trial.profile) -> IndexUnit:
            weights = tuple(w / spread for w in unit.weights)
            return replace(unit, weights=weights, slope=spread, profile=profile)

        yield Proposal(place, trial, 20, shaped)

    indices = [(family((degree,), dim).tied(), np.ones(1)) for degree in (1, 2)]
    linear = np.zeros(dim)
    for block, weights in zip(plain.blocks, plain.weights, strict=True):
        if block.degrees == (1,):
            linear[block.axes[0]] += block.spread(weights)
    for direction in (linear, *hints.directions):
        axes = np.flatnonzero(abs(direction) > 6 * np.median(abs(direction)))
        if np.sum(direction[axes] ** 2) < 0.7 * np.sum(direction**2) or not len(axes):
            axes = np.arange(dim)
        indices.append((Block((1,), axes[None]), direction[axes]))
    for _ in range(8 if len(active) > 1 else 0):
        indices.append((Block((1,), active[None]), rng.normal(size=len(active))))
    for block, weights in indices:
        if trial := index_units.silent_unit(plain, [block], [weights], y, rng):
            yield Proposal(place, trial, len(trial.parameters))


def _wider_profile(place: int, unit: IndexUnit, y: Array, rng: np.random.Generator) -> Proposal:
    added = index_units.next_sines(unit, y, rng)
    trial = replace(unit, profile=added, slope=0.0)
    return Proposal(place, trial, 12, partial(index_units.widened, added=added))
