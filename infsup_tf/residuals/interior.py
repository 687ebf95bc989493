"""The rows of the equations, for any number of fields, materials, times and parameters."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import tensorflow as tf

from infsup_tf.common.arguments import Array
from infsup_tf.geometry.clustering import ClusteredRegion
from infsup_tf.geometry.cube_points import CubePoints, allocate
from infsup_tf.geometry.domain import MOST_LOCAL_DIMENSIONS
from infsup_tf.geometry.partition import locate
from infsup_tf.numerics.tracing import TracedWhenHot
from infsup_tf.problem.data import rows_of
from infsup_tf.problem.equations import Elliptic
from infsup_tf.problem.nonlinear import Derivatives
from infsup_tf.problem.parameters import parameters_in
from infsup_tf.residuals.balanced import BalancedBlock, TermSizes, floored
from infsup_tf.residuals.block import INTERIOR, evened, in_turn, with_turns
from infsup_tf.residuals.places import Places, Region
from infsup_tf.residuals.rows import Rows
from infsup_tf.residuals.setting import Setting


class Interior(BalancedBlock):
    """Au = f, with one row for each equation at each point. The points are uniform, clustered at
    singular places, or along the diffusion's paths."""

    name, region, fills_the_domain = INTERIOR, Region.INSIDE, True

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self.order, self.times = self.problem.derivatives, self.problem.time_order
        self._regions, self._semilinear = self.problem.output_regions, self.problem.semilinear
        if self._semilinear:
            self.order = "metric"
        if not self.problem.equation.is_linear:
            self.nonlinear_part = self._nonlinear_part
        if self.residuals_per_point > 1 and not setting.is_balanced:
            self.residuals_at = self._all_residuals

    @cached_property
    def shared_metric(self) -> Array | None:  # type: ignore[override]
        problem, (equation, *others) = self.problem, self.problem.materials
        if self.order != "metric" or others or problem.dim <= MOST_LOCAL_DIMENSIONS:
            return None
        x = problem.domain.middle[None]
        if self._semilinear:
            second = self._semilinear.matrices(x, {}) if self._semilinear.is_constant else None
        else:
            assert isinstance(equation, Elliptic)  # no other equation has a metric
            datum = equation.stated.get("covariance", equation.stated.get("a"))
            is_constant = not (callable(datum) or parameters_in([datum]) or problem.unknowns)
            second = equation.conductivity(x) if is_constant else None
        return None if second is None else _metric(second, problem.dim)

    @property
    def residuals_per_point(self) -> int:
        return self.problem.field_count

    @property
    def is_linear(self) -> bool:
        equation = self.problem.equation
        return equation.is_linear or (equation.may_be_linear and self.has_fixed_partials)

    def _nonlinear_part(self, z: Any, extras: dict[str, Any], fields: Sequence[Derivatives]) -> Any:
        x, given = self.parts(z, extras)
        if self._semilinear:
            return self._semilinear.rest(x, fields[0], given)
        return in_turn(self.problem.nonlinear_parts(x, fields, given, extras), extras)

    def _all_residuals(self, places: Places) -> Callable[[Array], Array]:
        """Calls a system's function once for each point, and not once for each of its rows."""
        unknowns, (x, given) = self.zero_u.unknowns, self.parts(places.z)

        @TracedWhenHot
        def residuals(*pieces: Any) -> Any:
            return tf.stack(self.problem.nonlinear_parts(x, self.as_fields(pieces), given, {}), 1)

        def of_jet(jet: Array) -> Array:
            by_field = np.multiply(jet.transpose(2, 0, 1), unknowns.sizes[:, None, None], order="C")
            by_field[:, 0] += unknowns.levels[:, None]
            return residuals(*self.pieces_of(by_field))

        return of_jet

    @cached_property
    def _samplers(self) -> list[ClusteredRegion]:
        enrichment = self.setting.enrichment
        foci = enrichment.foci if enrichment else [[]] * len(self._regions)
        return list(map(ClusteredRegion, self._regions, foci))

    def plain_draw(self, count: int, rng: np.random.Generator, batches: int) -> Rows:
        points = max(round(count / self.residuals_per_point), 1)
        z, weights, owners = self.points_inside(points, rng, batches)
        return self.at(z, owners)._replace(weight=weights.repeat(self.residuals_per_point))

    def points_inside(
        self, count: int, rng: np.random.Generator, batches: int
    ) -> tuple[Array, Array, Array]:
        """Returns `batches` sets of about `count` points (n, columns), with their weights (n,) and
        the outputs (n,) that count at them."""
        setting = self.setting
        x, weights, owners = self._points_in_space(count, rng, batches)
        z, factors = setting.lifted(x, rng)
        return z, weights * factors, owners

    def _points_in_space(
        self, count: int, rng: np.random.Generator, batches: int
    ) -> tuple[Array, Array, Array]:
        setting, paths, dim = self.setting, self.setting.paths, self.setting.dim
        source = CubePoints(dim + 1, rng, setting.sampling)
        shares = self.problem.partition.volume_shares if len(self._regions) > 1 else np.ones(1)
        moved = int(paths.share * count) if paths else 0
        counts = allocate(max(count - moved, len(shares)), shares, rng)[0]
        shares = evened(shares) if setting.is_balanced else shares
        shares = shares * self.problem.domain.volume if setting.is_measured else shares
        drawn = [s.draw(n, source, batches) for s, n in zip(self._samplers, counts, strict=True)]
        x = np.concatenate([points for points, _ in drawn], axis=1)
        weights = np.hstack([w * share for (_, w), share in zip(drawn, shares, strict=True)])
        owners = np.tile(np.repeat(np.arange(len(counts)), counts), (batches, 1))
        if setting.enrichment and setting.enrichment.edges:
            weights = weights * setting.enrichment.fading(x.reshape(-1, dim)).reshape(batches, -1)
        if paths and moved:
            weights = weights * paths.fading(x.reshape(-1, dim)).reshape(batches, -1)
            points, factors = paths.inside(batches * moved, rng)
            x = np.concatenate([x, points.reshape(batches, moved, dim)], axis=1)
            weights = np.hstack([weights * (count - moved), factors.reshape(batches, -1)]) / count
            owners = np.hstack([owners, locate(self._regions, points).reshape(batches, -1)])
        return x.reshape(-1, dim), weights.ravel(), owners.ravel()

    def plain_rows_at(self, places: Places) -> Rows:
        return self.at(places.z, places.owners)

    def at(self, z: Array, owners: Array) -> Rows:
        """Returns the rows in the user's units, at points (n, columns) where the outputs `owners`
        (n,) count. A System has no linear part: its function states it whole."""
        count, request = self.residuals_per_point, self.request()
        if count > 1:
            z, owners = z.repeat(count, axis=0), np.resize(np.arange(count), count * len(z))
            zeros = np.zeros((len(z), request.count, count))
            return with_turns(self.rows(z, owners, zeros, zeros[:, 0, 0]), count)
        materials = owners
        if len(self._regions) < len(self.problem.regions):  # one output for all the materials
            materials, owners = locate(self.problem.regions, self.parts(z)[0]), 0 * owners
        factors, source, extras = self._linear_part(z, materials)
        coefficients = np.zeros((len(z), request.count, len(self._regions)))
        coefficients[np.arange(len(z)), :, owners] = factors
        rows = self.rows(z, owners, coefficients, source, metric=extras.pop("metric", None))
        return rows._replace(extras=extras)

    def _linear_part(self, z: Array, materials: Array) -> tuple[Array, Array, dict[str, Array]]:
        """Returns a single equation's factors (n, C) on the jet, its source (n,), and by name any
        metric and whatever its nonlinear part needs."""
        problem, request, (x, given) = self.problem, self.request(), self.parts(z)
        factors, source = np.empty((len(x), request.count)), np.empty(len(x))
        extras: dict[str, Array] = {}
        factors[:, request.is_in_time] = problem.rate_factors
        for index in np.unique(materials):
            here = np.flatnonzero(materials == index)
            material, region = problem.materials[index], problem.regions[index]
            pde = material.coefficients(x[here], region, rows_of(given, here))
            if self._semilinear:
                pde = pde._replace(second=self._semilinear.matrices(x, given))
            columns = [pde.value, pde.gradient] + [pde.mean_second] * request.in_space.seconds
            factors[np.ix_(here, ~request.is_in_time)] = np.column_stack(columns)
            source[here] = pde.source
            own = dict(pde.extras)
            if request.kind == "metric" and self.shared_metric is None:
                own["metric"] = _metric(pde.second, problem.dim)
            for name, column in own.items():
                extras.setdefault(name, np.zeros((len(x), *column.shape[1:])))[here] = column
        return factors, source, extras

    def combined(self, terms: TermSizes) -> Array:
        """A good conductor carries a large flux on a small gradient, so its rows weigh more."""
        sizes = terms.value + terms.first + self.setting.held_share * terms.second + terms.rates
        return (sizes / self.setting.contrasts**0.5).max(axis=1)

    def row_sizes(self, rows: Rows) -> Array:
        sizes = super().row_sizes(rows)
        return floored(sizes) if self.times else sizes


def _metric(second: Array, dim: int) -> Array:
    """Returns the symmetric part (n, d, d) of the factors on the Hessian, over their mean. Those
    are (n, d, d), or (n,) for a Laplacian."""
    matrices = second if second.ndim == 3 else second[:, None, None] * np.eye(dim)
    mean = np.einsum("nii->n", matrices)[:, None, None] / dim
    return (matrices + matrices.swapaxes(1, 2)) / 2 / np.where(mean, mean, 1)
