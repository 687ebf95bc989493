"""The rows of a single equation with time or parameters, or of a density."""

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.networks.jets import JetRequest
from infsup_tf.networks.summaries import HeatLayers
from infsup_tf.numerics.norms import finite
from infsup_tf.residuals.interior import Interior
from infsup_tf.residuals.rows import Rows
from infsup_tf.residuals.setting import Setting

_LAYERED_SHARE = 0.3  # of the points of the first slab


class SlabInterior(Interior):
    """Each row is divided by what its operator does to the smoothest mode that fits the slab."""

    @staticmethod
    def applies(setting: Setting) -> bool:
        return not setting.problem.is_plain

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self._plain = Interior(Setting(setting.problem, setting.zero_u))

    def _weighted(self, x: Array, owners: Array, weights: Array, rng: np.random.Generator) -> Rows:
        setting = self.setting
        z, factors = setting.lifted(x, rng)
        if setting.is_graded and setting.survey and (layers := setting.survey.layers):
            rows = np.flatnonzero(rng.random(len(z)) < _LAYERED_SHARE)
            y, widths = _into_layers(setting.inputs.scaled(z[rows]), layers, rng)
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


def _into_layers(y: Array, layers: HeatLayers, rng: np.random.Generator) -> tuple[Array, Array]:
    """Scaled points, each moved into one of the layers at its own age, and that layer's width."""
    (_, dim, count), moved, rows = layers.depths.powers.shape, y.copy(), np.arange(len(y))
    root = np.sqrt(y[:, dim] + 1 + 1e-12)
    for share in (0.3, 1) if dim > 1 else (1,):  # two moves take some into corners
        is_moved = rng.random((len(y), 1)) < share
        chosen, depths = rng.integers(count, size=len(y)), 1.5 * root * rng.normal(size=len(y))
        depths = np.where(layers.pooled[chosen], abs(depths), depths)
        for _ in range(3):
            jet = layers.depths.jets(moved, JetRequest("gradient", dim))[:, rows, chosen]
            squares = (jet[1:] ** 2).sum(axis=0) + 1e-300
            moved[:, :dim] += (jet[1:] * (depths - jet[0]) / squares).T * is_moved
    return moved, root / np.sqrt(squares)
