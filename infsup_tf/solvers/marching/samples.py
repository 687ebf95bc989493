"""The points that a slab trains on, and those that judge it."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.geometry.domain import MOST_LOCAL_DIMENSIONS
from infsup_tf.networks.field import Field
from infsup_tf.residuals.collocation import Collocation
from infsup_tf.residuals.focusing import focused_sample, with_outskirts
from infsup_tf.residuals.least_squares import LeastSquares
from infsup_tf.residuals.rows import join_samples
from infsup_tf.solvers.marching.slab import Slab, is_ridges
from infsup_tf.solvers.newton.memory import MemoryBudget
from infsup_tf.solvers.newton.options import NewtonOptions
from infsup_tf.solvers.solver import Task

_FEWEST_POINTS, _TRIALS = 1500, 600
_STARTS = "initial", "terminal"  # how the names of the blocks at a slab's start begin
# The share of points that follow the residual, the batches that they are picked from, and the
# held-out points: up to 3-D, where fronts are thin and points cheap; and beyond.
_LOW, _HIGH = (0.55, 10, 20_000), (0.35, 2, 6000)
_FARTHEST, _LARGEST = 0.02, 0.001  # shares of the held-out rows


class HeldOutDraw(NamedTuple):
    """For which slab and sweep the held-out points were drawn, and any U that steered them."""

    start: float
    stop: float
    sweep: float
    steering: Field | None


class Samples:
    """For any slab of one problem."""

    def __init__(self, task: Task, options: NewtonOptions, rows: Collocation) -> None:
        self._seed, self._replicas, self._options = task.seed, task.replicas, options
        self._share, self._pool, self._count = _LOW if rows.dim <= MOST_LOCAL_DIMENSIONS else _HIGH
        self._memory = MemoryBudget(6 * rows.floats_per_row + 24 * rows.request.count)
        self.held_out_draw: HeldOutDraw | None = None
        self._held_out: LeastSquares | None = None

    def resume(self, draw: HeldOutDraw | None) -> None:
        """The held-out points will be those of a checkpoint's run."""
        self.held_out_draw, self._held_out = draw, None

    def training(self, rows: Collocation, slab: Slab, parameters: int, epoch: int) -> LeastSquares:
        """Each replica draws its own share of the points."""
        replicas, options, u = self._replicas, self._options, slab.field
        asked = (options.interior_points or 0) + (options.boundary_points or 0)
        self._memory.require(asked, parameters)
        # A small ridge network needs points enough to tell which of many enlargements are of use.
        fewest = _FEWEST_POINTS * (1 + is_ridges(u))
        wanted = max(int(slab.points_per_parameter * parameters), fewest)
        inside, others = rows.counts(min(wanted, self._memory.most_points(parameters + _TRIALS)))
        counts = options.interior_points or inside, options.boundary_points or others
        sources = (np.random.default_rng([self._seed, 4, epoch, own]) for own in replicas.local)
        shares = []
        for rng in sources:
            own = focused_sample(rows, u, replicas.portion(counts), rng, self._share, self._pool)
            shares.append(with_outskirts(rows, own, rng) if is_ridges(u) else own)
        sample = join_samples(shares, 1 / replicas.size)
        return LeastSquares(rows, sample, u, options.augmentation, replicas=replicas)

    def loss(self, rows: Collocation, u: Field, sweep: float) -> tuple[float, float]:
        """On held-out points, and the share of its square that the start holds. They are drawn
        again in each `sweep`, since the slab before has changed, and the paths that U steers."""
        is_steered = rows.follows_paths and not rows.is_linear
        if not (draw := self.held_out_draw) or draw[:3] != (*rows.span, sweep):
            draw = HeldOutDraw(*rows.span, sweep, rows.steering if is_steered else None)
            self.held_out_draw, self._held_out = draw, None
        if not self._held_out:
            if is_steered:
                rows = replace(rows, steering=draw.steering)
            sample = rows.draw(*rows.counts(rows.affordable(self._count)), [self._seed, 1])
            self._held_out = LeastSquares(rows, sample, u, self._options.augmentation, False)
        objective = self._held_out
        with np.errstate(all="ignore"):
            squares = objective(u) ** 2
            if rows.follows_paths and rows.dim > MOST_LOCAL_DIMENSIONS:
                squares = _without_strays(squares, objective)
            starts = [own for name, own in objective.spans.items() if name.startswith(_STARTS)]
            sums = [squares.sum(), sum(squares[own].sum() for own in starts)]
        total, start = map(float, self._replicas.agree(np.array(sums)))
        return (math.sqrt(total), start / (total or 1)) if math.isfinite(total) else (math.inf, 0.0)


def _without_strays(squares: Array, objective: LeastSquares) -> Array:
    """Caps the squared residuals (m,) of the farthest points at those that others reach. One path
    that strays would otherwise decide every comparison. A large residual nearer the middle may be
    all that shows of a thin layer, so it counts in full."""
    inputs, y = objective.collocation.inputs, np.vstack([r.y for r in objective.sample.values()])
    radii = np.linalg.norm((y * inputs.stretch)[:, : objective.collocation.dim], axis=1)
    is_far = radii > np.quantile(radii, 1 - _FARTHEST)
    return np.where(is_far, np.minimum(squares, np.quantile(squares, 1 - _LARGEST)), squares)
