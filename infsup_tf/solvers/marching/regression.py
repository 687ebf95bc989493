"""Fits networks to values that walks have simulated, where least squares on the residual is slow.

Least squares bounds the error by the residual, which holds second derivatives. After a jump in the
data, along a long flow or across a barrier, a U with two right digits still has a large residual,
and a smaller one is had by a wrong U. A regression minimises the error itself (Beck, Becker, Grohs,
Jaafari and Jentzen, J. Sci. Comput. 88, 2021). With U as a control variate its noise falls as U
improves (Gobet and Maire, SIAM J. Numer. Anal. 43, 2005).
"""

from __future__ import annotations

import math
import time
from collections.abc import Generator
from dataclasses import replace
from typing import Any

import numpy as np

from infsup_tf.estimates.simulated_values import SimulatedValues, simulate
from infsup_tf.io.codecs import NUMBER, POSITIVE, Codec, optional, record
from infsup_tf.networks.field import Field
from infsup_tf.networks.time_slabs import slabs_of
from infsup_tf.problem.points import at_the_last_time, wanted_points
from infsup_tf.residuals.block import INTERIOR, ResidualBlock
from infsup_tf.residuals.collocation import Collocation
from infsup_tf.residuals.least_squares import LeastSquares
from infsup_tf.residuals.rows import Rows
from infsup_tf.solvers.marching.networks import first_networks
from infsup_tf.solvers.marching.slab import Slab, has_levelled_off
from infsup_tf.solvers.marching.solver import Marching
from infsup_tf.solvers.solver import Batch, Best, Task, logs_of_error

_MOST_POINTS, _HELD_OUT = 24_000, 5  # that are kept; one in so many judges
_ENTRIES = 8_000_000  # of a Jacobian, up to which more points are cheaper than more walks
_BATCH_POINTS, _BATCH_WORK = (1000, 4000), 3e10  # the second is a few seconds
_POINTS_PER_PARAMETER = 6
_NOISE_SHARE, _NO_NOISE = 0.3, 0.03  # of the squared error: the most that is allowed; and harmless
_MORE_WALKS = 1.3  # times those so far, for which a new fit is worth while
_WALKS_SHARE = 0.4  # of the work
_BEHIND = 1.5  # times the leader's error
_STORED_VALUES = record(SimulatedValues, "z means variances weights")


class _Misfit(ResidualBlock):
    """U = the simulated values."""

    def __init__(self, rows: Collocation, values: SimulatedValues) -> None:
        super().__init__(rows)
        self.values = values

    def draw(self, count: int, rng: np.random.Generator, batches: int) -> Rows:
        """Returns those with the largest weights, which came last."""
        z, means, _, weights = self.values.take(slice(-2 * count, None))
        ones, u = np.ones(len(z)), self.zero_u.unknowns.scale * means
        rows = self.rows(z, np.zeros(len(z), int), ones[:, None, None], u, ones)
        return rows._replace(weight=weights / weights.sum())


class Regression(Marching):
    """One slab holds all the time. An epoch either adds a batch of walks or trains, and the loss is
    U's error in units of its scale. It begins with the U that least squares has reached."""

    _values: SimulatedValues | None

    def __init__(self, task: Task, rows: Collocation, start: Field) -> None:
        self._prepare(task, rows, most_slabs=1)
        self._u, self._values = start, None
        self._walk_work, self._work_per_walk = 0.0, _BATCH_WORK
        self._walk_work_of_fit = self._walk_seconds = 0.0

    def _part(self, is_held_out: bool) -> SimulatedValues:
        assert self._values
        # Points leave from the front, in multiples of `_HELD_OUT`, so that each keeps its role.
        return self._values.take((np.arange(len(self._values.z)) % _HELD_OUT == 0) == is_held_out)

    @property
    def epochs(self) -> int:
        """Of training."""
        return self._epoch

    def best(self) -> Best:
        return super().best() if self.slabs else Best(self._u, self._u.unscaled([]))

    def error_of(self, u: Field) -> float:
        """Returns it in units of the scale, by the walks that nothing is fitted to."""
        return self._part(is_held_out=True).error_of(u)

    def _rows(self, slab: Slab | None = None) -> Collocation:
        return self.collocation.with_only(_Misfit(self.collocation, self._part(False)))

    def _loss(self, slab: Slab, u: Field) -> tuple[float, float]:
        return self.error_of(u), 0.0

    def _objective(self, slab: Slab, parameters: int) -> LeastSquares:
        rows = self._rows()
        sample = {INTERIOR: rows.blocks[INTERIOR].draw(_MOST_POINTS, np.random.default_rng(0), 1)}
        return LeastSquares(rows, sample, slab.field, 1.0)

    def _training_loss(self, objective: LeastSquares, residual: Any) -> float:
        return objective.collocation.blocks[INTERIOR].values.error(residual @ residual)

    def _extra(self, slab: Slab) -> int:
        room = self._room(slab.loss, _NOISE_SHARE) - len(slab.field.parameters)
        return min(super()._extra(slab), max(room, 0))

    def _has_settled(self, slab: Slab, losses: list[float]) -> bool:
        """Further steps would only fit the noise."""
        return has_levelled_off(losses)

    def _may_catch_up(self, rival: Slab, leader: Slab) -> bool:
        return rival.loss <= _BEHIND * leader.loss

    def _room(self, error: float, share: float) -> int:
        """Returns for how many parameters the fit to the noise stays within that share of the
        squared error. Each parameter takes up the noise of one point."""
        values = self._part(False)
        count = values.weights.sum() ** 2 / (values.weights**2).sum()
        share *= min(error, 1) ** 2 / (values.noise or 1e-300)
        return int(count * min(share, 1 / _POINTS_PER_PARAMETER))

    @property
    def _size(self) -> int:
        """The most parameters that the next epoch may train."""
        return max(len(own.field.parameters) + own.extra for own in self._rivals or self.slabs)

    @property
    def _is_noisy(self) -> bool:
        return self._room(self.slabs[0].loss, _NO_NOISE) < self._size

    @property
    def _wants_walks(self) -> bool:
        """Unless their noise is harmless, walks get their share of the work. If it keeps U from
        growing, training waits until there are many more."""
        if not self.slabs:
            return True
        is_due = self._walk_work < _WALKS_SHARE * self.work + _BATCH_WORK * (not self._epoch)
        is_held_back = self._room(self.slabs[0].loss, _NOISE_SHARE) < self._size
        is_early = self._walk_work < _MORE_WALKS * self._walk_work_of_fit and not self._rivals
        return self._is_noisy and (is_due or (is_held_back and is_early and not self._is_finishing))

    def run_epoch(self, most_steps: float) -> Generator[Batch, None, None]:
        if self._wants_walks:
            self.steps += 1
            self._add_walks(np.random.default_rng([self.task.seed, 7, self.steps]))
            yield logs_of_error(self.best().loss), True
        else:
            self._walk_work_of_fit = self._walk_work
            yield from super().run_epoch(most_steps)

    def _add_walks(self, rng: np.random.Generator) -> None:
        """Each batch has more walks from a point than the last, and displaces the oldest."""
        clock, rows = time.perf_counter(), self.collocation
        size = self._size if self.slabs else 1
        kept = min(max(_ENTRIES // size, 2 * _POINTS_PER_PARAMETER * size), _MOST_POINTS)
        walks = max(round(_MORE_WALKS * self._walk_work / self._work_per_walk / kept), 2)
        count = int(np.clip(_BATCH_WORK / self._work_per_walk / walks, *_BATCH_POINTS))
        assert (dynamics := rows.dynamics(self._u))
        z, error = self._points(count, rng), self.slabs[0].loss if self.slabs else 1.0
        batch, self._work_per_walk = simulate(dynamics, self._u, z, walks, error, rng)
        self._walk_work += (work := count * walks * self._work_per_walk)
        self.work += work
        values = self._values.joined(batch) if self._values else batch
        surplus = _HELD_OUT * math.ceil(max(len(values.z) - kept, 0) / _HELD_OUT)
        self._values = values.take(slice(surplus, None))
        if not self.slabs:
            self._line_up(None, rng)
        for slab in self._rivals or self.slabs:
            slab.loss = slab.mark = self.error_of(slab.best)
            slab.idle_epochs //= 2  # it may have been the noise that held it up
        self.slabs = [min(self._rivals or self.slabs, key=lambda slab: slab.loss)]
        self._gather()
        self._walk_seconds = time.perf_counter() - clock

    def _points(self, count: int, rng: np.random.Generator) -> Any:
        """Most lie where the error is measured. The others are those of the residuals, where a
        control variate must be good."""
        problem, rows = self.task.problem, replace(self.collocation, steering=self._u)
        wanted = wanted_points(problem, count * 2 // 3, rng)
        wanted[::2] = at_the_last_time(problem, wanted[::2, : problem.dim], rng)
        sample = rows.draw(count * 3 // 10, count // 30, rng)
        z = np.vstack([wanted, *(own.x[own.weight > 0] for own in sample.values())])
        return rng.permutation(z)

    def _first_fields(self, rng: np.random.Generator) -> list[Field]:
        rows = self.collocation
        terms = first_networks(rows, self._options, rng, fitting=self._rows())
        if len(slabs := slabs_of(self._u)) == 1 and self._u.terms:
            terms += slabs[0][1].terms[:1]
        return [rows.zero_u.plus(term) for term in terms]

    def unbroken_seconds(self) -> float:
        return self._walk_seconds if self._wants_walks else 0.0

    def stored(self) -> dict[str, Codec]:
        return super().stored() | {
            "values": optional(_STORED_VALUES).of("_values"),
            "walk_work": NUMBER.of("_walk_work"),
            "walk_work_of_fit": NUMBER.of("_walk_work_of_fit"),
            "work_per_walk": POSITIVE.of("_work_per_walk"),
        }
