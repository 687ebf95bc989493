"""Enlarges a sum of index units, without changing its function.

One sample suggests the additions and another judges them, so that a direction which was fitted to
noise gains nothing.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from infsup_tf.arguments import Array
from infsup_tf.networks.blocks import Block, Coordinates, family
from infsup_tf.networks.field import Field
from infsup_tf.networks.index_unit import IndexUnit
from infsup_tf.networks.perceptron import Perceptron
from infsup_tf.training import index_units
from infsup_tf.training.least_squares import Chunk, Residuals
from infsup_tf.training.newton.scouting import Hints, scout
from infsup_tf.training.normal_equations import MOST_DENSE_PARAMETERS, cholesky, gram_matrix
from infsup_tf.training.stiffness import stiffness

_MOST_SCOUTED_PROFILES, _MOST_ACTIVE_AXES = 3, 24


class _Proposal(NamedTuple):
    """`trial` is a tied block for the unit at `place`, or a silent unit. `accept` changes the unit
    at `place`; without it, the trial joins as a new unit."""

    place: int
    trial: Block | IndexUnit
    cost: int
    accept: Callable[[IndexUnit], IndexUnit] | None = None

    @property
    def size(self) -> int:
        """Its columns: the block's weight, or a profile's slope, output weights and bias."""
        if isinstance(self.trial, Block):
            return 1
        assert self.trial.profile
        return self.trial.profile.width + 2


def grow_index_units(
    field: Field, scouting: Residuals, judging: Residuals, damping: float, rng: np.random.Generator
) -> Field:
    units = [term for term in field.terms if isinstance(term, IndexUnit)]
    plain = {(unit.region, bool(unit.envelope)) for unit in units if not unit.profile}
    units += [
        unit
        for unit in index_units.constants(judging.collocation)
        if (unit.region, bool(unit.envelope)) not in plain
    ]
    others = [term for term in field.terms if not isinstance(term, IndexUnit)]
    field = replace(field, terms=[*units, *others])

    shaped = [place for place, unit in enumerate(units) if unit.profile]
    places = [place for place, unit in enumerate(units) if not unit.profile]
    places += rng.permutation(shaped)[:_MOST_SCOUTED_PROFILES].tolist()
    hints = scout(field, [units[place] for place in places], scouting)
    y = judging.sample.interior["y"][:512]
    active = _active_axes(units, hints)
    proposals: list[_Proposal] = []
    for place, found in zip(places, hints, strict=True):
        proposals += _more_blocks(place, units[place], found)
        if not units[place].profile:
            proposals += _more_units(place, units[place], found, active, y, rng)
    for place in shaped:
        proposals.append(_wider_profile(place, units[place], y, rng))

    for proposal in _most_useful(proposals, units, field, judging, damping):
        if proposal.accept:
            units[proposal.place] = proposal.accept(units[proposal.place])
        else:
            assert isinstance(proposal.trial, IndexUnit)
            units.append(proposal.trial)
    return replace(field, terms=[*units, *others])


def _more_blocks(place: int, unit: IndexUnit, hints: Hints) -> Iterator[_Proposal]:
    for block in index_units.next_shared_blocks(unit):
        yield _Proposal(place, block, 1, partial(IndexUnit.with_block, block=block))
    for block in hints.blocks:
        free = replace(block, pattern=None)
        yield _Proposal(place, block, free.size, partial(IndexUnit.with_block, block=free))


def _active_axes(units: Sequence[IndexUnit], hints: Sequence[Hints]) -> Array:
    """The coordinates that short blocks single out, if they are few."""
    blocks = [b for unit in units for b in unit.blocks if any(b.degrees) and b.pattern is None]
    blocks += [block for found in hints for block in found.blocks]
    short = [b.axes.ravel() for b in blocks if b.axes.shape[1] <= _MOST_ACTIVE_AXES]
    axes = np.unique(np.concatenate([np.zeros(0, int), *short]))
    return axes if len(axes) <= _MOST_ACTIVE_AXES else axes[:0]


def _more_units(
    place: int, plain: IndexUnit, hints: Hints, active: Array, y: Array, rng: np.random.Generator
) -> Iterator[_Proposal]:
    """A profile for the plain unit's own index, and units on new indices."""
    dim = len(plain.stretch)
    if trial := index_units.silent_unit(plain, plain.blocks, plain.weights, y, rng):
        spread = index_units.index_values(plain, y).std()

        def shaped(unit: IndexUnit, profile: Perceptron | None = trial.profile) -> IndexUnit:
            weights = tuple(w / spread for w in unit.weights)
            return replace(unit, weights=weights, slope=spread, profile=profile)

        yield _Proposal(place, trial, 20, shaped)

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
            yield _Proposal(place, trial, len(trial.parameters))


def _wider_profile(place: int, unit: IndexUnit, y: Array, rng: np.random.Generator) -> _Proposal:
    added = index_units.next_sines(unit, y, rng)
    trial = replace(unit, profile=added, slope=0.0)
    return _Proposal(place, trial, 12, partial(index_units.widened, added=added))


def _trial_columns(
    proposals: Sequence[_Proposal], units: Sequence[IndexUnit], field: Field, residuals: Residuals
) -> Array:
    def columns(chunk: Chunk, residual: Array, cotangent: Array) -> Array:
        y = chunk.rows["y"]
        at = Coordinates(y, field.scaling.stretch, chunk.channels)
        found: dict[int, Array] = {}
        for place, unit in enumerate(units):
            blocks = {
                k: p.trial
                for k, p in enumerate(proposals)
                if p.place == place and isinstance(p.trial, Block)
            }
            if blocks:
                parts = unit.trace(y, at)[1](cotangent, list(blocks.values()))
                found |= dict(zip(blocks, parts, strict=False))
        for k, proposal in enumerate(proposals):
            if isinstance(proposal.trial, IndexUnit):
                slope, profile = proposal.trial.trace(y, at)[1](cotangent, [])
                found[k] = np.vstack([slope, profile[1 - proposal.size :]])
        return np.vstack([found[k] for k in range(len(proposals))]).T

    return np.vstack(residuals.visit(field, columns))


def _most_useful(
    proposals: Sequence[_Proposal],
    units: Sequence[IndexUnit],
    field: Field,
    residuals: Residuals,
    damping: float,
) -> Iterator[_Proposal]:
    """Greedily, those that remove more of the residual than chance would."""
    columns = _trial_columns(proposals, units, field, residuals)
    ridges = 1e-9 * np.einsum("mp,mp->p", columns, columns) + 1e-300
    columns = np.c_[columns, residuals(field)]
    if len(field.parameters) <= MOST_DENSE_PARAMETERS:
        columns = _beyond_network(columns, field, residuals, damping)
    if not np.isfinite(columns).all():
        return
    spans = np.split(np.arange(len(ridges)), np.cumsum([p.size for p in proposals])[:-1])
    waiting, first_loss = dict(enumerate(spans)), np.sum(columns[:, -1] ** 2)
    room = max(len(field.parameters), 2 * len(field.scaling.stretch), 200)
    while waiting and room > 0:
        residual, worth = columns[:, -1], {}
        loss = residual @ residual
        for k, span in waiting.items():
            basis = _orthonormal(columns[:, span], ridges[span])
            gain, chance = np.sum((residual @ basis) ** 2), np.sum(residual**2 @ basis**2)
            # A dear proposal must remove a share of the loss that is worth its cost.
            least = 0.003 * loss + 0.03 * first_loss * proposals[k].cost / (
                room + proposals[k].cost
            )
            if gain > max(chance * (1.5 + 8 / len(span)), least):
                worth[k] = (gain - chance) / (proposals[k].cost + 20) ** 0.25
        if not worth:
            return
        best = max(worth, key=worth.__getitem__)
        span = waiting.pop(best)
        basis = _orthonormal(columns[:, span], ridges[span])
        columns -= basis @ (basis.T @ columns)
        room -= proposals[best].cost
        yield proposals[best]


def _orthonormal(columns: Array, ridges: Array) -> Array:
    """A basis of their span, in which the directions that the ridges drown are shortened."""
    factor = np.linalg.cholesky(columns.T @ columns + np.diag(ridges))
    return solve_triangular(factor, columns.T, lower=True, check_finite=False).T


def _beyond_network(columns: Array, field: Field, residuals: Residuals, damping: float) -> Array:
    """The columns, less all that the network can already do."""
    jacobian = residuals.linearise(field, remember=False)[1]
    gram = gram_matrix(jacobian, residuals.workers)
    norms = gram.diagonal()
    factor = cholesky(gram, damping * stiffness(field, norms) + 1e-10 * norms)
    return columns - jacobian @ cho_solve(factor, jacobian.T @ columns, check_finite=False)
