"""Judges additions to a high-dimensional U by the residual that they would remove.

One sample suggests them and another judges them, so that a direction fitted to noise gains nothing.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from infsup_tf.arguments import Array
from infsup_tf.constraints.least_squares import Chunk, LeastSquares
from infsup_tf.networks.blocks import Block, Coordinates
from infsup_tf.networks.field import Field
from infsup_tf.networks.single_index import SingleIndex
from infsup_tf.numerics.normal_equations import MOST_DENSE_PARAMETERS, cholesky, gram_matrix


class Proposal(NamedTuple):
    """`trial` is a tied block for the unit at `place`, or a silent unit. `accept` changes the unit
    at `place`; without it, the trial joins as a new unit."""

    place: int
    trial: Block | SingleIndex
    cost: int
    accept: Callable[[SingleIndex], SingleIndex] | None = None

    @property
    def size(self) -> int:
        """Its columns: the block's weight, or a profile's slope, output weights and bias."""
        if isinstance(self.trial, Block):
            return 1
        assert self.trial.profile
        return self.trial.profile.width + 2


def _trial_columns(
    proposals: Sequence[Proposal],
    terms: Sequence[SingleIndex],
    field: Field,
    objective: LeastSquares,
) -> Array:
    result = np.empty((len(objective.roots), sum(proposal.size for proposal in proposals)))

    def fill(chunk: Chunk, residual: Array, cotangent: Array) -> list[Array]:
        y = chunk.rows.y
        at = Coordinates(y, field.inputs.stretch, chunk.request)
        found: dict[int, Array] = {}
        for place, term in enumerate(terms):
            blocks = {
                k: p.trial
                for k, p in enumerate(proposals)
                if p.place == place and isinstance(p.trial, Block)
            }
            if blocks:
                parts = term.trace(y, at)[1](cotangent, list(blocks.values()))
                found |= dict(zip(blocks, parts, strict=False))
        for k, proposal in enumerate(proposals):
            if isinstance(proposal.trial, SingleIndex):
                slope, profile = proposal.trial.trace(y, at)[1](cotangent, [])
                found[k] = np.vstack([slope, profile[1 - proposal.size :]])
        result[chunk.span] = np.vstack([found[k] for k in range(len(proposals))]).T
        return []

    objective.summed(field, fill)
    return result


def most_useful(
    proposals: Sequence[Proposal],
    terms: Sequence[SingleIndex],
    field: Field,
    objective: LeastSquares,
    damping: float,
    room: int,
) -> Iterator[Proposal]:
    """Greedily, those that remove more of the residual than chance would, until their costs
    fill the `room`."""
    columns = _trial_columns(proposals, terms, field, objective)
    ridges = 1e-9 * np.einsum("mp,mp->p", columns, columns) + 1e-300
    columns = np.c_[columns, objective(field)]
    if len(field.parameters) <= MOST_DENSE_PARAMETERS:
        columns = _beyond_network(columns, field, objective, damping)
    if not np.isfinite(columns).all():
        return
    spans = np.split(np.arange(len(ridges)), np.cumsum([p.size for p in proposals])[:-1])
    waiting, first_loss = dict(enumerate(spans)), np.sum(columns[:, -1] ** 2)
    while waiting and room > 0:
        residual, worth = columns[:, -1], {}
        loss = residual @ residual
        for k, span in waiting.items():
            basis = _orthonormal(columns[:, span], ridges[span])
            gain, chance = np.sum((residual @ basis) ** 2), np.sum(residual**2 @ basis**2)
            # A dear proposal must remove a share of the loss that is worth its cost.
            dearness = proposals[k].cost / (room + proposals[k].cost)
            least = 0.003 * loss + 0.03 * first_loss * dearness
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


def _beyond_network(columns: Array, field: Field, objective: LeastSquares, damping: float) -> Array:
    """The columns, less all that the network can already do."""
    jacobian = objective.linearise(field, remember=False)[1]
    gram = gram_matrix(jacobian)
    norms = gram.diagonal()
    factor = cholesky(gram, damping * field.damping_scales(norms) + 1e-10 * norms)
    return columns - jacobian @ cho_solve(factor, jacobian.T @ columns, check_finite=False)
