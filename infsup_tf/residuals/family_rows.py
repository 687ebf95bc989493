"""The rows of a problem with time, parameters or the whole space."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from infsup_tf.analysis.summary_neurons import ViewSampler
from infsup_tf.analysis.survey import MOST_PLAIN_COLUMNS
from infsup_tf.common.arguments import Array
from infsup_tf.common.variables import with_columns
from infsup_tf.geometry.cube_points import CubePoints
from infsup_tf.geometry.space import Space
from infsup_tf.networks.expansion import Expansion
from infsup_tf.networks.propagation import Layer
from infsup_tf.networks.summary_network import SummaryNeurons, View
from infsup_tf.networks.term import Term
from infsup_tf.numerics.norms import finite
from infsup_tf.residuals.block import ResidualBlock, Setting
from infsup_tf.residuals.boundary import Boundary
from infsup_tf.residuals.centring import INTEGRAL, law_of
from infsup_tf.residuals.family_points import (
    along_paths,
    into_layers,
    parameter_values,
    times_in,
    wanted_points,
)
from infsup_tf.residuals.interior import Interior
from infsup_tf.residuals.joined_ends import JoinedEnds
from infsup_tf.residuals.places import Places
from infsup_tf.residuals.process import Process
from infsup_tf.residuals.rows import Rows
from infsup_tf.residuals.slabs import SlabCollocation

_FAR = 3.5  # standard deviations beyond the law's usual radius
_FIXED_NEURONS, _FIXED_IN_MANY_DIMENSIONS = 32, 8
_LAYERED_SHARE = 0.3  # of the points of the first slab


class FamilyCollocation(SlabCollocation):
    """Draws the rows of a single equation."""

    @cached_property
    def own_blocks(self) -> dict[str, Any]:
        problem, is_whole = self.problem, isinstance(self.problem.domain, Space)
        kinds: dict[Any, bool] = {
            WholeInterior if is_whole else FamilyInterior: True,
            Boundary: not is_whole,
            JoinedEnds: JoinedEnds.applies(self),
            Start: bool(problem.evolution),
            FarField: bool(self.particles),
            IntegralRow: problem.is_density or (is_whole and not problem.evolution),
        }
        return {kind.name: kind(self) for kind, applies in kinds.items() if applies}

    @cached_property
    def process(self) -> Process:
        return Process(self.problem, self.steering or self.zero_u)

    @property
    def is_graded(self) -> bool:
        evolution = self.problem.evolution
        return bool(evolution and evolution.order == 1 and self.span[0] == -1)

    def in_space(self, times: Array, rng: np.random.Generator) -> Array:
        """Points of a Space, at those scaled times."""
        if not self.particles:
            return along_paths(self.process, times, self.near, rng)
        scaled = parameter_values(len(times), len(self.inputs.variables), rng)
        scaled[:, : bool(self.problem.evolution)] = times[:, None]
        return with_columns(self.particles.draw(times, rng), self.inputs.variables, scaled)

    @cached_property
    def far(self) -> float:
        """In standard deviations: where a density in Space has long faded."""
        assert self.particles
        middle, deviations = law_of(self.inputs)
        farthest = np.linalg.norm((self.particles.places - middle) / deviations, axis=2).max()
        return max(self.dim**0.5 + _FAR, farthest + max(_FAR / 2, farthest - self.dim**0.5 - 2))

    @property
    def follows_paths(self) -> bool:
        return isinstance(self.problem.domain, Space) and not self.particles

    def singular_terms(self, *levels: int) -> list[Term]:
        """For descent-ascent: fixed neurons on the summaries, where the data suggests any."""
        if not (self.is_enriched and self.survey and self.survey.is_telling):
            return []
        rng, outputs = np.random.default_rng(0), self.zero_u.unknowns.outputs
        y = self.spread_points(rng)
        neurons = ViewSampler(view := View.over(self.survey.summaries, y), y, rng)
        plain = Layer(np.eye(len(view.gain)), np.zeros(len(view.gain)))
        families = [SummaryNeurons(k, view, plain) for k in range(outputs)]
        count = _FIXED_NEURONS if self.dim <= MOST_PLAIN_COLUMNS else _FIXED_IN_MANY_DIMENSIONS
        return [Expansion(families + neurons.fixed("tanh", count, 1, outputs), outputs)]


class FamilyInterior(Interior):
    """Each row is divided by what its operator does to the smoothest mode that fits the slab."""

    setting: FamilyCollocation

    def __init__(self, setting: FamilyCollocation) -> None:
        super().__init__(setting)
        self._plain = Interior(Setting(setting.problem, setting.zero_u))

    def _weighted(self, x: Array, owners: Array, weights: Array, rng: np.random.Generator) -> Rows:
        setting = self.setting
        z, factors = setting.lifted(x, rng)
        if setting.is_graded and setting.survey and (layers := setting.survey.layers):
            rows = np.flatnonzero(rng.random(len(z)) < _LAYERED_SHARE)
            y, widths = into_layers(setting.inputs.scaled(z[rows]), layers, rng)
            moved = setting.inputs.unscaled(y)[:, : setting.dim]
            kept = (widths < 0.2) & self.problem.domain.is_inside(moved)
            z[rows[kept], : setting.dim] = moved[kept]
            factors[rows[kept]] *= 5 * widths[kept]
            owners = self.zero_u.unknowns.output_at(z)
        return self.at(z, owners)._replace(weight=weights * factors)

    def at(self, z: Array, owners: Array) -> Rows:
        rows, magnitudes = self._plain.at(z, owners), self.setting.magnitudes
        if not magnitudes:
            return rows
        gain = magnitudes.contrasts[owners] ** 0.5 / self._sizes(rows)
        scaled = rows.coefficients * gain[:, None, None]
        return rows._replace(coefficients=scaled, target=rows.target * gain, row_scale=gain)

    def _sizes(self, rows: Rows) -> Array:
        request, dim = self.request(rows), self.setting.dim
        flat = np.zeros((request.count, *rows.side.shape))
        with np.errstate(all="ignore"):
            slopes = abs(finite(self.linearise(rows, flat)[1].sum(axis=2)))
        value, first, second = request.in_space.split(slopes[~request.is_in_time])
        waves = np.pi / 2 * self.setting.inputs.stretch[:dim]
        bends = second.sum(axis=0) * (np.mean if request.kind == "hessian" else np.sum)(waves**2)
        sizes = value + np.linalg.norm(first.T * waves, axis=1) + bends
        if request.times:
            rates = (2 / np.ptp(self.setting.span)) ** np.arange(1, request.times + 1)
            # Along its own paths a diffusion's residual only adds up.
            sizes = sizes * (not self.setting.follows_paths) + rates @ slopes[request.is_in_time]
        elif self.setting.follows_paths:
            sizes = value
        return np.maximum(sizes, 1e-3 * np.median(sizes) or 1e-3 * sizes.max() or 1)


class WholeInterior(FamilyInterior):
    """In Space the points follow the diffusion."""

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


class Start(ResidualBlock):
    """u, and for a wave its rate, at the start of the slab."""

    name = "initial"
    setting: FamilyCollocation

    def __init__(self, setting: FamilyCollocation) -> None:
        super().__init__(setting)
        assert self.problem.evolution
        self._evolution = self.problem.evolution
        if self._evolution.order == 2:
            self.order, self.times = "gradient", 1

    def draw(self, count: int, rng: np.random.Generator, batches: int) -> Rows:
        setting, dim, start = self.setting, self.setting.dim, self.setting.span[0]
        if isinstance(self.problem.domain, Space):
            z = setting.in_space(np.full(count * batches, start), rng)
        else:
            source = CubePoints(dim + 1, rng, setting.sampling)
            z = setting.lifted(self.problem.domain.draw(count * batches, source), rng)[0]
        rows = self.at(z)
        return rows._replace(weight=rows.weight / count)

    def rows_at(self, places: Places) -> Rows:
        return self.at(places.z)

    def at(self, z: Array) -> Rows:
        """At points (n, columns), whatever their time."""
        dim, order = self.setting.dim, self._evolution.order
        z = np.repeat(z, order, axis=0)
        z[:, dim] = self._evolution.time.unscaled(self.setting.span[0])
        is_rate, owners = np.arange(len(z)) % order == 1, self.zero_u.unknowns.output_at(z)
        coefficients = np.zeros((len(z), self.request().count, self.zero_u.unknowns.outputs))
        coefficients[np.arange(len(z)), is_rate * (1 + dim), owners] = 1
        gain = np.where(is_rate, self._duration, 1.0)
        return self.rows(z, owners, coefficients, self._targets(z, is_rate), gain)

    @property
    def _duration(self) -> float:
        """In which a wrong rate does its harm: the slab, or the lowest mode's period."""
        setting, time = self.setting, self._evolution.time
        half = np.ptp(setting.span) / 2 / abs(time.rate)
        if self._evolution.order == 1:
            return half
        z = wanted_points(self.problem, 16, np.random.default_rng(0))
        a = abs(setting.process(z).across(np.ones((len(z), 1)) / self.problem.domain.half_widths))
        return float(1 / (1 / half + np.sqrt(a.mean())))

    def _targets(self, z: Array, is_rate: Array) -> Array:
        orders, (x, given) = range(self._evolution.order), self.parts(z)
        if self.setting.before:
            owners = self.zero_u.unknowns.output_at(z)
            values = [self.setting.left_by_the_last_slab(z, owners, order) for order in orders]
        else:
            values = [self._evolution.start(x, given, order) for order in orders]
        return np.where(is_rate, values[-1], values[0])


class FarField(ResidualBlock):
    """u = 0 far beyond a density, which keeps out what would flow in from infinity."""

    name = "far"
    setting: FamilyCollocation

    def draw(self, count: int, rng: np.random.Generator, batches: int) -> Rows:
        (middle, deviations), dim = law_of(self.setting.inputs), self.setting.dim
        steps, ones = rng.normal(size=(count * batches, dim)), np.ones(count * batches)
        radii = self.setting.far * rng.uniform(1, 1.6, (len(steps), 1))
        x = middle + deviations * radii * steps / np.linalg.norm(steps, axis=1)[:, None]
        x = self.setting.lifted(x, rng)[0]
        rows = self.rows(x, np.zeros(len(x), int), ones[:, None, None], 0 * ones, ones)
        return rows._replace(weight=ones / count)


class IntegralRow(ResidualBlock):
    """One empty row, which a density's integral joins. It also stands in for the conditions of a
    problem that has none."""

    name = INTEGRAL

    def draw(self, count: int, rng: np.random.Generator, batches: int) -> Rows:
        z = wanted_points(self.problem, batches, rng)
        zeros = np.zeros((batches, 1, self.zero_u.unknowns.outputs))
        return self.rows(z, np.zeros(batches, int), zeros, zeros[:, 0, 0], np.ones(batches))
