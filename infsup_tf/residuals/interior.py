"""The equation's own rows."""

from functools import cached_property
from typing import Any

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.geometry.clustering import ClusteredRegion
from infsup_tf.geometry.cube_points import CubePoints, allocate
from infsup_tf.geometry.partition import locate
from infsup_tf.problem.data import rows_of
from infsup_tf.residuals.block import INTERIOR, ResidualBlock, evened
from infsup_tf.residuals.places import Places, Region
from infsup_tf.residuals.rows import Rows
from infsup_tf.residuals.setting import Setting


class Interior(ResidualBlock):
    """Au = f, at points that are uniform, crowded at singular places, or along paths."""

    name, region = INTERIOR, Region.INSIDE

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        material = self.problem.materials[0]  # only sources differ between nonlinear materials
        self.order, self._regions = self.problem.derivatives, self.problem.regions
        self.nonlinear_part = None if material.is_linear else self._nonlinear_part
        self.times = self.problem.time_order

    def _nonlinear_part(
        self, z: Any, extras: dict[str, Any], value: Any, gradient: Any, second: Any
    ) -> Any:
        (x, given), rates = self.parts(z, extras), []
        if self.times:
            gradient, rates = gradient[:, :-1], [gradient[:, -1]]
        if self.times == 2:
            second, rates = second[:, :-1], [*rates, second[:, -1]]
        extras = extras | {"given": given, "rates": rates} if given else extras
        return self.problem.materials[0].nonlinear_part(x, extras, value, gradient, second)

    @cached_property
    def _samplers(self) -> list[ClusteredRegion]:
        enrichment = self.setting.enrichment
        foci = enrichment.foci if enrichment else [[]] * len(self._regions)
        return list(map(ClusteredRegion, self._regions, foci))

    def draw(self, count: int, rng: np.random.Generator, batches: int) -> Rows:
        setting, paths, dim = self.setting, self.setting.paths, self.setting.dim
        source = CubePoints(dim + 1, rng, setting.sampling)
        shares = self.problem.partition.volume_shares
        moved = int(paths.share * count) if paths else 0
        counts = allocate(max(count - moved, len(shares)), shares, rng)[0]
        shares = evened(shares) if setting.magnitudes else shares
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
        return self._weighted(x.reshape(-1, dim), owners.ravel(), weights.ravel(), rng)

    def _weighted(self, x: Array, owners: Array, weights: Array, rng: np.random.Generator) -> Rows:
        return self.at(x, owners)._replace(weight=weights)

    def rows_at(self, places: Places) -> Rows:
        return self.at(places.z, places.owners)

    def at(self, z: Array, owners: Array) -> Rows:
        """At points (n, columns) of the regions `owners` (n,)."""
        request, extras, (x, given) = self.request(), dict[str, Array](), self.parts(z)
        in_space = np.flatnonzero(~request.is_in_time)
        coefficients = np.zeros((len(x), request.count, len(self._regions)))
        target, gain = np.zeros(len(x)), np.ones(len(x))
        for index in np.unique(owners):
            here = owners == index
            pde = self.problem.materials[index].coefficients(
                x[here], self._regions[index], rows_of(given, here)
            )
            own, second = dict(pde.extras), pde.mean_second
            if request.kind == "metric":
                a = (
                    pde.second
                    if pde.second.ndim == 3
                    else second[:, None, None] * np.eye(request.dim)
                )
                own["metric"] = (
                    (a + a.swapaxes(1, 2)) / 2 / np.where(second, second, 1)[:, None, None]
                )
            columns = [pde.value, pde.gradient] + [second] * request.in_space.seconds
            block = np.zeros((len(second), request.count))
            block[:, in_space] = np.column_stack(columns)
            block[:, request.is_in_time] = self.problem.rate_factors
            coefficients[here, :, index], target[here] = block, pde.source
            if self.setting.magnitudes:
                gain[here] = self.setting.magnitudes.interior_gain(pde, x[here], index)
            for name, column in own.items():
                extras.setdefault(name, np.zeros((len(x), *column.shape[1:])))[here] = column
        rows = self.rows(z, owners, coefficients, target, gain, extras.pop("metric", None))
        return rows._replace(extras=extras)
