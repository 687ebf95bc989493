"""Judges additions to a high-dimensional U by the residual that they would remove.

One sample suggests them and another judges them, so that a direction fitted to noise gains nothing.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from infsup_tf.common.arguments import Array
from infsup_tf.networks.blocks import Block, Coordinates
from infsup_tf.networks.field import Field
from infsup_tf.networks.single_index import SingleIndex
from infsup_tf.numerics.normal_equations import MOST_DENSE_PARAMETERS, NormalEquations
from infsup_tf.numerics.selection import Trials
from infsup_tf.residuals.least_squares import Chunk, LeastSquares

_CHANCE, _CHANCE_OF_ONE = 1.5, 8  # times what noise would remove; and more, for few columns
_LEAST_GAIN, _DEARNESS = 0.003, 0.03  # of the loss; and more, for a proposal that fills the room


class Proposal(NamedTuple):
    """`trial` is a tied block for the term at `place`, or a term that is zero. `accept` changes the
    term at `place`; without it, the trial joins as a new term."""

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


def useful_proposals(
    proposals: Sequence[Proposal],
    terms: Sequence[SingleIndex],
    field: Field,
    objective: LeastSquares,
    damping: float,
    room: int,
) -> list[Proposal]:
    """Those that remove more of the residual than chance would, until their costs fill the `room`.
    Each competes as the one mixture of its columns that removes the most."""
    columns = _trial_columns(proposals, terms, field, objective)
    ridges = 1e-9 * np.einsum("mp,mp->p", columns, columns) + 1e-300
    columns = np.c_[columns, objective(field)]
    if len(field.parameters) <= MOST_DENSE_PARAMETERS:  # less what the network can already do
        jacobian = objective.linearise(field, remember=False)[1]
        system = NormalEquations(jacobian, lambda n: damping * field.damping_scales(n) + 1e-10 * n)
        columns += jacobian @ system.factorised(1.0)(columns.T).T
    if not np.isfinite(columns).all():
        return []
    residual, mixtures, chances = columns[:, -1], [], []
    for span in np.split(np.arange(len(ridges)), np.cumsum([p.size for p in proposals])[:-1]):
        factor = np.linalg.cholesky(columns[:, span].T @ columns[:, span] + np.diag(ridges[span]))
        basis = solve_triangular(factor, columns[:, span].T, lower=True, check_finite=False)
        mixtures.append(basis @ residual @ basis)
        chances.append(np.sum(basis**2 @ residual**2) * (_CHANCE + _CHANCE_OF_ONE / len(span)))
    best, loss = np.array(mixtures), float(residual @ residual) + 1e-300
    costs = np.array([proposal.cost for proposal in proposals])
    least = np.maximum(np.array(chances) / loss, _LEAST_GAIN)
    trials = Trials(best @ best.T, best @ residual, loss, 1e-12 * loss)
    chosen = trials.most_useful(
        costs, room, least, np.sqrt(costs + 20), _DEARNESS * costs / (room + costs)
    )
    return [proposal for proposal, is_chosen in zip(proposals, chosen, strict=True) if is_chosen]
