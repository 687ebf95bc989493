"""Reads from the residual which polynomials an index lacks, without forming a Jacobian."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import ArpackError, eigsh

from infsup_tf.common.arguments import Array
from infsup_tf.networks.blocks import Block, Coordinates, full_block
from infsup_tf.networks.field import Field
from infsup_tf.networks.single_index import SingleIndex
from infsup_tf.numerics.norms import finite
from infsup_tf.residuals.least_squares import Chunk, LeastSquares

_MOST_PAIRS = 6000
_CLEAR = 0.5  # deviations above √(2 log m), which the largest of m noisy scores reaches
_DIFFUSE = 3  # deviations of the sum of the other squares, which shows many small true scores
_FEW_PRODUCTS = 50  # so cheap that all are offered


class Hints(NamedTuple):
    """`blocks` are tied to their likely weights; `directions` (d,) may carry a ridge."""

    blocks: list[Block]
    directions: list[Array]


def screen(field: Field, hosts: Sequence[SingleIndex], objective: LeastSquares) -> list[Hints]:
    """The hints for each host, with two directions of curvature and one of slope."""
    dim = field.dim
    menus = [[full_block((0,), dim), *host.next_blocks()] for host in hosts]

    def survey(chunk: Chunk, residual: Array, cotangent: Array) -> list[Array]:
        at, found = Coordinates(chunk.rows.y, field.inputs.stretch, chunk.request), []
        for host, menu in zip(hosts, menus, strict=True):
            parts = host.trace(chunk.rows.y, at)[1](cotangent, menu)[: len(menu)]
            # Summed against t, this gives half of each product tᵢtⱼ's pull.
            half = residual * (parts[1] / 3**0.5 - parts[0] * at.t / 2)
            gradients = np.concatenate([part @ residual for part in parts])
            squares = np.stack([np.ones_like(residual), residual**2], axis=1)
            sums = np.c_[gradients, np.concatenate([part**2 @ squares for part in parts])]
            found += [sums, np.zeros(0) if host.profile else half @ at.t.T]
        return found

    totals = objective.summed(field, survey)
    hints = []
    for host, menu, sums, halves in zip(hosts, menus, totals[::2], totals[1::2], strict=True):
        # A nonlinear equation may be undefined at some point, which then suggests nothing.
        sums, halves = (finite(a) for a in (sums, halves))
        gradients, norms, variances = sums.T
        scores, guesses = gradients / np.sqrt(variances + 1e-300), gradients / (norms + 1e-300)
        edges = np.cumsum([block.size for block in menu])[:-1]
        found = zip(menu, np.split(guesses, edges), np.split(scores, edges), strict=True)
        blocks = [part for entry in list(found)[1:] for part in _promising(host, *entry)]
        directions: list[Array] = []
        if len(halves):
            pairs, directions = _from_pairs(host, halves + halves.T)
            blocks += pairs
            directions.append(guesses[1 : 1 + dim])
        hints.append(Hints(blocks, directions))
    return hints


def _promising(host: SingleIndex, block: Block, guesses: Array, scores: Array) -> list[Block]:
    """The products that the host lacks: all of them, and those that stand out from the noise."""
    dim = len(host.stretch)
    present = [b.axes for b in host.blocks if b.degrees == block.degrees and b.pattern is None]
    taken = [np.zeros(0), *(axes[0] * dim + axes[-1] for axes in present)]
    lacking = ~np.isin(block.axes[0] * dim + block.axes[-1], np.concatenate(taken))
    clear = lacking & (abs(scores) > np.sqrt(2 * np.log(len(scores))) + _CLEAR)
    masks = [clear] if clear.any() else []
    is_diffuse = np.sum(scores[lacking & ~clear] ** 2 - 1) > _DIFFUSE * np.sqrt(2 * len(scores))
    if (is_diffuse or len(scores) < _FEW_PRODUCTS) and (lacking & ~clear).any():
        masks.append(lacking)
    return [
        Block(block.degrees, block.axes[:, mask], guesses[mask] / np.linalg.norm(guesses[mask]))
        for mask in masks
        if guesses[mask].any()
    ]


def _from_pairs(host: SingleIndex, gradients: Array) -> tuple[list[Block], list[Array]]:
    """Products of any two coordinates, and the directions that bend the residual most."""
    np.fill_diagonal(gradients, 0)
    if not gradients.any():
        return [], []
    pairs = Block((1, 1), np.array(np.triu_indices(len(gradients), 1)))
    guesses = gradients[*pairs.axes]
    # The smaller entries tell the noise, unless every pair matters.
    noise = np.median(abs(guesses)) / 0.6745 + 1e-300
    blocks = _promising(host, pairs, guesses, guesses / noise)[:1]
    if pairs.size <= _MOST_PAIRS:  # all of them together, as if each stood a little out
        blocks += _promising(host, pairs, guesses, np.full(pairs.size, 2.0))
    vectors: list[Array] = []
    with suppress(ArpackError):  # as when the matrix has too low a rank
        vectors += list(
            eigsh(gradients / abs(gradients).max(), 2, v0=np.ones(len(gradients)), tol=1e-3)[1].T
        )
    return [b for b in blocks if b.axes.shape[1] <= _MOST_PAIRS], vectors
