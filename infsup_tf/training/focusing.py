"""Samples that put more points where the residual is, with weights that keep sums unbiased."""

from __future__ import annotations

import numpy as np

from infsup_tf.networks.field import Field
from infsup_tf.training.collocation import Collocation, Sample
from infsup_tf.training.least_squares import Residuals
from infsup_tf.training.operators import select
from infsup_tf.training.workers import Workers

_FOCUSED_SHARE, _POOL = 0.35, 2


def split_points(count: int, dim: int, share: float | None = None) -> tuple[int, int]:
    """How many of `count` points go inside and how many, about `share`, on the boundary."""
    boundary = int(count * (share or {1: 0, 2: 0.3}.get(dim, 0.4)))
    return count - boundary, max(boundary, 1)


def is_worth_focusing(dim: int) -> bool:
    """Beyond, the pool takes more memory than the step, and residuals have no places to crowd."""
    return dim <= 200


def focused_sample(
    collocation: Collocation,
    field: Field,
    counts: tuple[int, int],
    rng: np.random.Generator,
    workers: Workers,
) -> Sample:
    """An evenly spread batch, and points picked from further batches by their residual."""
    if not is_worth_focusing(collocation.dim):
        return collocation.draw(*counts, rng)
    spread = [max(1, round(count * (1 - _FOCUSED_SHARE))) for count in counts]
    pool = collocation.draw(spread[0], spread[1], rng, batches=1 + _POOL)
    residuals = Residuals(collocation, pool, 1.0, field, workers, remember=False)
    sizes = np.nan_to_num(abs(residuals(field)), posinf=0)
    blocks = []
    for rows, span, count in zip(
        pool, (residuals.interior, residuals.boundary), counts, strict=True
    ):
        size = sizes[span] ** 1.5
        batch = len(size) // (1 + _POOL)
        chances = np.minimum(1, _FOCUSED_SHARE * count * size / (size[batch:].sum() or 1))
        picked = rng.uniform(size=len(size)) < chances
        picked[:batch] = True
        blocks.append(select(rows | {"weight": rows["weight"] / (1 + _POOL * chances)}, picked))
    return Sample(*blocks)
