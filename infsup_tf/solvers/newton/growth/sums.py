"""Enlarges a sum of single-index terms, without changing its function."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.networks.blocks import Block, full_block
from infsup_tf.networks.field import Field
from infsup_tf.networks.perceptron import Perceptron, with_zero_output
from infsup_tf.networks.single_index import SingleIndex, sines_for
from infsup_tf.residuals.block import INTERIOR
from infsup_tf.residuals.least_squares import LeastSquares
from infsup_tf.solvers.newton.growth.proposals import Proposal, useful_proposals
from infsup_tf.solvers.newton.growth.screening import Hints, screen

_MOST_SCREENED_PROFILES, _MOST_ACTIVE_AXES = 3, 24
# A direction is cut down to its entries this far above the median, if they hold this share of it.
_STANDING_OUT, _SPARSE = 6, 0.7
_FEWEST_NEW = 200  # weights that one growth may add; a look at the residual costs as much


def grow_sums(
    field: Field,
    hosts: Sequence[SingleIndex],
    screening: LeastSquares,
    judging: LeastSquares,
    damping: float,
    rng: np.random.Generator,
) -> Field:
    terms, others = field.split(SingleIndex)
    plain = {(term.output, bool(term.envelope)) for term in terms if not term.profile}
    terms += [term for term in hosts if (term.output, bool(term.envelope)) not in plain]
    field = field.with_terms([*terms, *others])

    shaped = [place for place, term in enumerate(terms) if term.profile]
    places = [place for place, term in enumerate(terms) if not term.profile]
    places += rng.permutation(shaped)[:_MOST_SCREENED_PROFILES].tolist()
    hints = screen(field, [terms[place] for place in places], screening)
    y = judging.sample[INTERIOR].y[:512]
    active = _active_axes(terms, hints)
    proposals: list[Proposal] = []
    for place, found in zip(places, hints, strict=True):
        proposals += _more_blocks(place, terms[place], found)
        if not terms[place].profile:
            proposals += _more_terms(place, terms[place], found, active, y, rng)
    for place in shaped:
        proposals.append(_wider_profile(place, terms[place], y, rng))

    room = max(len(field.parameters), 2 * field.dim, _FEWEST_NEW)
    for proposal in useful_proposals(proposals, terms, field, judging, damping, room):
        if proposal.accept:
            terms[proposal.place] = proposal.accept(terms[proposal.place])
        else:
            assert isinstance(proposal.trial, SingleIndex)
            terms.append(proposal.trial)
    return field.with_terms([*terms, *others])


def _more_blocks(place: int, term: SingleIndex, hints: Hints) -> Iterator[Proposal]:
    for block in term.next_shared_blocks():
        yield Proposal(place, block, 1, partial(SingleIndex.with_block, block=block))
    for block in hints.blocks:
        free = replace(block, pattern=None)
        yield Proposal(place, block, free.size, partial(SingleIndex.with_block, block=free))


def _active_axes(terms: Sequence[SingleIndex], hints: Sequence[Hints]) -> Array:
    """The coordinates that short blocks single out, if they are few."""
    blocks = [b for term in terms for b in term.blocks if any(b.degrees) and b.pattern is None]
    blocks += [block for found in hints for block in found.blocks]
    short = [b.axes.ravel() for b in blocks if b.axes.shape[1] <= _MOST_ACTIVE_AXES]
    axes = np.unique(np.concatenate([np.zeros(0, int), *short]))
    return axes if len(axes) <= _MOST_ACTIVE_AXES else axes[:0]


def _more_terms(
    place: int, plain: SingleIndex, hints: Hints, active: Array, y: Array, rng: np.random.Generator
) -> Iterator[Proposal]:
    """A profile for the plain term's own index, and terms on new indices."""
    dim = len(plain.stretch)
    if trial := _zero_term(plain, plain.blocks, plain.weights, y, rng):
        spread = plain.index_values(y).std()

        def shaped(term: SingleIndex, profile: Perceptron | None = trial.profile) -> SingleIndex:
            weights = tuple(w / spread for w in term.weights)
            return replace(term, weights=weights, slope=spread, profile=profile)

        yield Proposal(place, trial, 20, shaped)

    indices = [(full_block((degree,), dim).tied(), np.ones(1)) for degree in (1, 2)]
    linear = np.zeros(dim)
    for block, weights in zip(plain.blocks, plain.weights, strict=True):
        if block.degrees == (1,):
            linear[block.axes[0]] += block.spread(weights)
    for direction in (linear, *hints.directions):
        axes = np.flatnonzero(abs(direction) > _STANDING_OUT * np.median(abs(direction)))
        if np.sum(direction[axes] ** 2) < _SPARSE * np.sum(direction**2) or not len(axes):
            axes = np.arange(dim)
        indices.append((Block((1,), axes[None]), direction[axes]))
    for _ in range(8 if len(active) > 1 else 0):
        indices.append((Block((1,), active[None]), rng.normal(size=len(active))))
    for block, weights in indices:
        if trial := _zero_term(plain, [block], [weights], y, rng):
            yield Proposal(place, trial, len(trial.parameters))


def _wider_profile(place: int, term: SingleIndex, y: Array, rng: np.random.Generator) -> Proposal:
    sines = term.next_sines(y, rng)
    trial = replace(term, profile=with_zero_output(sines), slope=0.0)
    return Proposal(place, trial, 12, partial(SingleIndex.widened, sines=sines))


def _zero_term(
    like: SingleIndex,
    blocks: Sequence[Block],
    weights: Sequence[Array],
    y: Array,
    rng: np.random.Generator,
) -> SingleIndex | None:
    """One with this index, scaled to a spread of one at the points y. None if it is constant."""
    term = replace(like, blocks=tuple(blocks), weights=tuple(weights), slope=0.0)
    z = term.index_values(y)
    if not z.std() > 1e-10 * abs(z).max():
        return None
    profile = with_zero_output(sines_for(z / z.std(), 6, 1.5, rng))
    return replace(term, weights=tuple(w / z.std() for w in weights), profile=profile)
