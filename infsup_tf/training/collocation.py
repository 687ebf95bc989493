"""Draws points and writes the equation, the conditions and the interface laws as rows."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from infsup_tf.arguments import Array
from infsup_tf.geometry.clustering import ClusteredRegion
from infsup_tf.geometry.domain import HIGH_DIMENSION
from infsup_tf.geometry.partition import locate
from infsup_tf.geometry.surface import OUTSIDE, SurfaceSample
from infsup_tf.geometry.unit_points import Seed, UnitPoints, allocate
from infsup_tf.networks.field import Scaling
from infsup_tf.networks.term import Term
from infsup_tf.problem.nonlinear import NonlinearDiffusion
from infsup_tf.problem.problem import Problem
from infsup_tf.training.centring import MeanOfU
from infsup_tf.training.data_directions import DataDirections, data_directions
from infsup_tf.training.enrichment import Enrichment
from infsup_tf.training.magnitudes import Magnitudes
from infsup_tf.training.operators import Operator, Rows
from infsup_tf.training.paths import Paths

# Beyond this, many pairs of Sobol coordinates nearly coincide, and independent points are better.
_MOST_SOBOL_DIMENSIONS = 32
_FLOATS_IN_A_SAMPLE = 40_000_000


class Sample(NamedTuple):
    """`boundary` holds the interfaces too, with two rows a point."""

    interior: Rows
    boundary: Rows


def join_samples(samples: Sequence[Sample], factor: float) -> Sample:
    """One sample of them all, with each weight times `factor`."""
    blocks = []
    for parts in zip(*samples, strict=True):
        rows = parts[0]
        if len(parts) > 1:  # a single sample is not worth copying
            rows = {name: np.concatenate([part[name] for part in parts]) for name in rows}
        blocks.append(rows | {"weight": factor * rows["weight"]})
    return Sample(*blocks)


class Collocation:
    """With `magnitudes`, each row is divided by its own size and the weights sum to one, so that
    units drop out. Without, rows are the paper's, and if `measured` so are the weights, which then
    sum to the volume and the area. `enrichment` adds clustering, and `paths` moves points to where
    the answer is decided. `near` (m, d) are points at which the user wants it."""

    def __init__(
        self,
        problem: Problem,
        scaling: Scaling,
        magnitudes: Magnitudes | None,
        enrichment: Enrichment | None = None,
        sampling: str = "sobol",
        measured: bool = True,
        paths: Paths | None = None,
        near: Array | None = None,
    ) -> None:
        self.problem, self.scaling, self.magnitudes = problem, scaling, magnitudes
        self.dim, self.enrichment, self.paths = problem.domain.dim, enrichment, paths
        self.near = near
        self.sampling = sampling if self.dim <= _MOST_SOBOL_DIMENSIONS else "random"
        self.regions, self._measured = problem.partition.regions, measured and not magnitudes
        self._samplers = [
            ClusteredRegion(region, enrichment.foci[index] if enrichment else [])
            for index, region in enumerate(self.regions)
        ]
        self._graded = enrichment is not None and enrichment.has_corners
        self._sides = problem.parts.surface.sides

        material = problem.materials[0]  # only sources differ between nonlinear materials
        self.interior = Operator(
            problem.derivatives, scaling, None if material.is_linear else material.nonlinear_part
        )
        self._flux_reads_u = isinstance(material, NonlinearDiffusion) and any(
            condition.kappa for condition in problem.boundary
        )
        only_values = len(self.regions) == 1 and all(
            np.isscalar(c.beta) and c.beta == 0 and not c.kappa for c in problem.boundary
        )
        self.boundary = Operator(
            "value" if only_values else "gradient",
            scaling,
            self._nonlinear_flux if self._flux_reads_u else None,
        )

    def rescaled(self, scaling: Scaling) -> Collocation:
        """The same rows for another offset and size of u."""
        same = self.magnitudes, self.enrichment, self.sampling, self._measured
        return Collocation(self.problem, scaling, *same, self.paths, self.near)

    def at_uniform_points(self) -> Collocation:
        uniform = self.rescaled(self.scaling)
        uniform.paths = None
        return uniform

    @cached_property
    def directions(self) -> DataDirections:
        return data_directions(self.problem, self.scaling)

    @cached_property
    def mean(self) -> MeanOfU | None:
        is_needed = self.problem.is_floating and not self.problem.equation.is_linear
        return MeanOfU(self.problem, self.scaling) if is_needed else None

    @property
    def is_energy(self) -> bool:
        """Whether the interior rows are the energy's, whose least value is not zero."""
        return bool(self.paths and self.paths.landscape and self.paths.landscape.by_energy)

    @property
    def operators(self) -> tuple[Operator, Operator]:
        return self.interior, self.boundary

    @property
    def floats_per_row(self) -> int:
        channels = self.interior.channels({})
        metric = self.dim**2 * (channels.kind == "metric")
        stencils = 14 * self.dim * any(m.needs_stencils for m in self.problem.materials)
        return channels.count * len(self.regions) + 3 * self.dim + metric + stencils

    def singular_terms(self, *levels: int) -> list[Term]:
        if not self.enrichment:
            return []
        levels = tuple(level for level in levels if level < self.enrichment.levels)
        term = self.enrichment.term(*levels) if levels else None
        return [term] if term else []

    @property
    def first_level(self) -> int:
        """The highest level of singular terms that a U starts with."""
        return int(not (self.enrichment and self.enrichment.is_crowded))

    def first_singular_terms(self) -> list[Term]:
        return self.singular_terms(*range(self.first_level + 1))

    def affordable(self, count: int) -> int:
        """As many of `count` rows as a passing sample may hold."""
        return min(count, max(_FLOATS_IN_A_SAMPLE // self.floats_per_row, 16))

    @cached_property
    def _emphasis(self) -> Array | None:
        """Shares of the boundary, by which a condition on two faces in a thousand still counts."""
        if self.dim < HIGH_DIMENSION or not self.magnitudes:
            return None
        parts = self.problem.parts
        groups = np.unique(np.where(parts.is_outer, parts.usual, -1), return_inverse=True)[1]
        shares = np.maximum(parts.surface.shares, 1e-300)
        within = shares / np.bincount(groups, shares)[groups]
        return (shares + within / (groups.max() + 1)) / 2

    def draw(self, interior: int, boundary: int, seed: Seed, batches: int = 1) -> Sample:
        """`batches` samples, one after another along the first axis."""
        rng = np.random.default_rng(seed)
        inside = self._draw_interior(
            interior, UnitPoints(self.dim + 1, rng, self.sampling), batches
        )
        surface = self.problem.parts.surface
        if self.dim == 1:
            boundary = len(surface.pieces)
        source = UnitPoints(self.dim, rng, self.sampling)
        boundary = max(boundary, len(self._sides) * (len(self.regions) > 1))
        drawn = surface.draw(boundary, source, batches, self._graded, self._emphasis)
        if self.paths:
            self.paths.move_on_boundary(drawn, rng)
        return Sample(inside, self.boundary_rows(drawn))

    def _draw_interior(self, count: int, source: UnitPoints, batches: int) -> Rows:
        if landscape := self.paths and self.paths.landscape:
            x, weights = landscape.draw(count, source, batches)
            rows = self.interior_rows(x, np.zeros(len(x), int))
            return landscape.weighed(rows, weights, self.scaling.stretch)
        shares = self.problem.partition.volume_shares
        moved = int(self.paths.share * count) if self.paths else 0
        counts = allocate(max(count - moved, len(shares)), shares, source.rng)[0]
        shares = _evened(shares) if self.magnitudes else shares
        shares = shares * self.problem.domain.volume if self._measured else shares
        drawn = [s.draw(n, source, batches) for s, n in zip(self._samplers, counts, strict=True)]
        x = np.concatenate([points for points, _ in drawn], axis=1)
        weights = np.hstack([w * share for (_, w), share in zip(drawn, shares, strict=True)])
        owners = np.tile(np.repeat(np.arange(len(counts)), counts), (batches, 1))
        if self.enrichment and self.enrichment.edges:
            weights = weights * self.enrichment.fading(x.reshape(-1, self.dim)).reshape(batches, -1)
        if self.paths and moved:
            weights = weights * self.paths.fading(x.reshape(-1, self.dim)).reshape(batches, -1)
            points, factors = self.paths.inside(batches * moved, source.rng)
            x = np.concatenate([x, points.reshape(batches, moved, self.dim)], axis=1)
            weights = np.hstack([weights * (count - moved), factors.reshape(batches, -1)]) / count
            owners = np.hstack([owners, locate(self.regions, points).reshape(batches, -1)])
        return self.interior_rows(x.reshape(-1, self.dim), owners.ravel()) | {
            "weight": weights.ravel()
        }

    def interior_rows(self, x: Array, owners: Array) -> Rows:
        channels = self.interior.channels({})
        coefficients = np.zeros((len(x), channels.count, len(self.regions)))
        rows: Rows = {"target": np.zeros(len(x)), "gain": np.ones(len(x))}
        for index in np.unique(owners):
            here = owners == index
            terms = self.problem.materials[index].terms(x[here], self.regions[index])
            extras, second = dict(terms.extras), terms.second
            if channels.kind == "metric":
                matrix = second if second.ndim == 3 else second[:, None, None] * np.eye(self.dim)
                second = np.einsum("nii->n", matrix) / self.dim
                symmetric = (matrix + matrix.transpose(0, 2, 1)) / 2
                extras["metric"] = symmetric / np.where(second, second, 1)[:, None, None]
            columns = [terms.value, terms.gradient] + [second] * channels.seconds
            coefficients[here, :, index] = np.column_stack(columns)
            rows["target"][here] = terms.source
            if self.magnitudes:
                rows["gain"][here] = (
                    self.magnitudes.interior_gain(terms, index) / self.scaling.scale
                )
            for name, column in extras.items():
                rows.setdefault(name, np.zeros((len(x), *column.shape[1:])))[here] = column
        return self._scaled(self.interior, rows, x, owners, coefficients)

    def boundary_rows(self, drawn: SurfaceSample) -> Rows:
        shares = self.problem.parts.surface.shares
        weights = drawn.shares * np.exp(self.problem.parts.surface.log_area * self._measured)
        if self.magnitudes and self._emphasis is None and len(drawn.pieces) >= len(shares):
            weights = weights * (_evened(shares) / shares)[drawn.pieces]
        # An interface point gets a row for the jump in u, and after it one for the jump in flux.
        point = np.repeat(np.arange(len(weights)), 1 + (self._sides[drawn.pieces, 1] != OUTSIDE))
        x, normals, pieces = drawn.points[point], drawn.normals[point], drawn.pieces[point]
        inner, outer = self._sides[pieces].T
        alpha, beta, kappa, g = np.zeros((4, len(x)))
        kappa[:] = np.r_[False, np.diff(point) == 0]
        alpha[:] = 1 - kappa
        ends = outer == OUTSIDE
        alpha[ends], beta[ends], kappa[ends], g[ends] = self.problem.parts.data(
            x[ends], pieces[ends]
        )
        conducts = kappa * ends * self._flux_reads_u

        count = self.boundary.channels({}).count
        coefficients = np.zeros((len(x), count, len(self.regions)))
        for index, material in enumerate(self.problem.materials):
            sign = 1.0 * (inner == index) - (outer == index)
            coefficients[:, 0, index] = alpha
            coefficients[:, 1:, index] = beta[:, None] * normals[:, : count - 1]
            if (here := (sign != 0) & (kappa != 0)).any():
                a = material.conductivity(x[here])
                conormal = np.einsum("ni,nij->nj" if a.ndim == 3 else "ni,n->ni", normals[here], a)
                coefficients[here, 1:, index] = conormal
            coefficients[:, :, index] *= sign[:, None]
        rows: Rows = {"target": g, "gain": np.ones(len(x)), "weight": weights[point]}
        if self.magnitudes:
            rows["gain"] = (
                self.magnitudes.boundary_gain(coefficients, conducts) / self.scaling.scale
            )
        if self._flux_reads_u:
            rows["conormal"] = conducts[:, None] * normals
            coefficients[conducts != 0] = 0
        return self._scaled(self.boundary, rows, x, inner, coefficients)

    def _scaled(
        self, operator: Operator, rows: Rows, x: Array, owners: Array, coefficients: Array
    ) -> Rows:
        gain, units = rows["gain"], self.scaling.units(operator.channels({}))
        target = rows["target"] - self.scaling.offset * coefficients[:, 0].sum(axis=1)
        return rows | {
            "x": x,
            "y": self.scaling.inputs(x),
            "side": np.eye(len(self.regions))[owners],
            "coefficients": coefficients * gain[:, None, None] * units[:, None],
            "target": gain * target,
        }

    def _nonlinear_flux(self, rows: Rows, value: Any, gradient: Any, second: Any) -> Any:
        material = self.problem.materials[0]
        assert isinstance(material, NonlinearDiffusion)
        slope = tf.reduce_sum(gradient * rows["conormal"], axis=1)
        return material.diffusivity(rows["x"], value) * slope


def _evened(shares: Array) -> Array:
    """A small hole or inclusion can govern the solution, so it weighs more than its size."""
    return (shares + 1 / len(shares)) / 2
