"""The rows of a problem in the whole space."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.common.variables import with_columns
from infsup_tf.problem.points import at_times, parameter_values, times_in
from infsup_tf.residuals.block import ResidualBlock
from infsup_tf.residuals.collocation import Collocation
from infsup_tf.residuals.means import IntegralRow, law_of
from infsup_tf.residuals.process import Process
from infsup_tf.residuals.rows import Rows
from infsup_tf.residuals.slab_interior import SlabInterior

_FAR = 3.5  # standard deviations beyond the law's usual radius
_SHARE_AT_LAST, _SHARE_INWARD = 0.3, 0.25  # of the paths: from the last time; and nearer the centre
_SHARE_AT_CENTRE = 0.05


class SpaceCollocation(Collocation):
    """With no domain to fill, points follow the diffusion: its paths back from where u is wanted,
    or for a density its `particles`."""

    def _kinds_of_block(self) -> list[type[ResidualBlock]]:
        return [WholeInterior, IntegralRow]

    @cached_property
    def own_blocks(self) -> dict[str, Any]:
        far = {FarField.name: FarField(self)} if self.particles else {}
        return super().own_blocks | far

    @cached_property
    def process(self) -> Process:
        return Process(self.problem, self.steering or self.zero_u)

    def points_at_the_start(self, count: int, rng: np.random.Generator) -> Array:
        return self.in_space(np.full(count, self.span[0]), rng)

    def in_space(self, times: Array, rng: np.random.Generator) -> Array:
        """Points of a Space, at those scaled times."""
        if not self.particles:
            return along_paths(self.process, times, self.near, rng)
        scaled = parameter_values(len(times), len(self.inputs.variables), rng)
        return at_times(self.problem, self.particles.draw(times, rng), times, scaled)

    @cached_property
    def far(self) -> float:
        """In standard deviations: where a density in Space has long faded."""
        assert self.particles
        middle, deviations = law_of(self.inputs)
        farthest = np.linalg.norm((self.particles.places - middle) / deviations, axis=2).max()
        return max(self.dim**0.5 + _FAR, farthest + max(_FAR / 2, farthest - self.dim**0.5 - 2))

    @property
    def follows_paths(self) -> bool:
        return not self.particles


class WholeInterior(SlabInterior):
    """The equation, at points that follow the diffusion."""

    setting: SpaceCollocation

    def draw(self, count: int, rng: np.random.Generator, batches: int) -> Rows:
        setting = self.setting
        times, weights = times_in(setting.span, count * batches, setting.is_graded, rng)
        rows = self.at(setting.in_space(times, rng), np.zeros(len(times), int))
        if setting.particles and not self.problem.evolution:
            # Points are few in the outskirts, but what leaks in there reaches the middle.
            middle, deviations = law_of(setting.inputs)
            radii = np.linalg.norm((self.parts(rows.x)[0] - middle) / deviations, axis=1)
            weights = weights * (1 + (radii - setting.dim**0.5).clip(0, _FAR) ** 4)
        return rows._replace(weight=weights / count)


class FarField(ResidualBlock):
    """u = 0 far beyond a density, which keeps out what would flow in from infinity."""

    name = "far"
    setting: SpaceCollocation

    def draw(self, count: int, rng: np.random.Generator, batches: int) -> Rows:
        (middle, deviations), dim = law_of(self.setting.inputs), self.setting.dim
        steps, ones = rng.normal(size=(count * batches, dim)), np.ones(count * batches)
        radii = self.setting.far * rng.uniform(1, 1.6, (len(steps), 1))
        x = middle + deviations * radii * steps / np.linalg.norm(steps, axis=1)[:, None]
        x = self.setting.lifted(x, rng)[0]
        rows = self.rows(x, np.zeros(len(x), int), ones[:, None, None], 0 * ones, ones)
        return rows._replace(weight=ones / count)


def along_paths(
    process: Process, times: Array, near: Array | None, rng: np.random.Generator
) -> Array:
    """In Space: points at those scaled times, on paths from where u is wanted at later ones."""
    problem, count = process.problem, len(times)
    space: Any = problem.domain
    kinds = rng.random((count, 1))
    # In many dimensions the law never comes near its centre, which matters most.
    reach = np.where(
        kinds < _SHARE_INWARD,
        (kinds - _SHARE_AT_CENTRE).clip(0) / (_SHARE_INWARD - _SHARE_AT_CENTRE),
        1,
    )
    reach = np.where(kinds > 0.8, 1 + 1.5 * rng.random((count, 1)) / space.dim**0.5, reach)
    x = space.center + reach * space.deviations * rng.normal(size=(count, space.dim))
    if near is not None:
        x = np.where(rng.random((count, 1)) < _SHARE_AT_LAST, rng.choice(near, count), x)
    scaled = parameter_values(count, len(problem.variables), rng)
    if problem.evolution:
        scaled[:, 0] = times + (1 - times) * np.minimum(rng.random(count) / (1 - _SHARE_AT_LAST), 1)
        durations = (scaled[:, 0] - times) / 2 * process.horizon
    else:
        durations = rng.exponential(process.horizon, count)
    z = process.followed(with_columns(x, problem.variables, scaled), durations, rng)
    if problem.evolution:
        z[:, space.dim] = problem.evolution.time.unscaled(times)
    return z
