"""The rows of the conditions, and of the interfaces between materials."""

from functools import cached_property, partial
from typing import Any

import numpy as np
import tensorflow as tf

from infsup_tf.arguments import Array
from infsup_tf.constraints.constraint import Constraint, Setting, evened
from infsup_tf.constraints.rows import Rows
from infsup_tf.geometry.cube_points import CubePoints
from infsup_tf.geometry.domain import HIGH_DIMENSION
from infsup_tf.geometry.surface import OUTSIDE, SurfaceSample
from infsup_tf.problem.nonlinear import NonlinearDiffusion


class Boundary(Constraint):
    """Bu = g. An interface point gets a row for the jump in u, and then one for that in the
    flux."""

    name = "boundary"

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        conditions, (material, *others) = self.problem.boundary, self.problem.materials
        self._surface = self.problem.surface
        if others or not all(condition.gives_values for condition in conditions):
            self.order = "gradient"
        if isinstance(material, NonlinearDiffusion) and any(c.kappa for c in conditions):
            self.nonlinear_part = partial(_nonlinear_flux, material)

    @cached_property
    def _emphasis(self) -> Array | None:
        """Shares of the boundary, by which a condition on two faces in a thousand still counts."""
        if self.setting.dim < HIGH_DIMENSION or not self.setting.magnitudes:
            return None
        is_outer, usual = self.problem.boundary_map.is_outer, self.problem.boundary_map.usual
        groups = np.unique(np.where(is_outer, usual, -1), return_inverse=True)[1]
        shares = np.maximum(self._surface.shares, 1e-300)
        within = shares / np.bincount(groups, shares)[groups]
        return (shares + within / (groups.max() + 1)) / 2

    def draw(self, count: int, rng: np.random.Generator, batches: int) -> Rows:
        setting, pieces = self.setting, len(self._surface.pieces)
        count = (
            pieces if setting.dim == 1 else max(count, pieces * (len(self.problem.materials) > 1))
        )
        source = CubePoints(setting.dim, rng, setting.sampling)
        is_graded = bool(setting.enrichment and setting.enrichment.has_corners)
        drawn = self._surface.draw(count, source, batches, is_graded, self._emphasis)
        if setting.paths:
            setting.paths.move_on_boundary(drawn, rng)
        return self.at(drawn)

    def at(self, drawn: SurfaceSample) -> Rows:
        surface, magnitudes = self._surface, self.setting.magnitudes
        weights = drawn.shares * np.exp(surface.log_area * self.setting.is_measured)
        if magnitudes and self._emphasis is None and len(drawn.pieces) >= len(surface.shares):
            weights = weights * (evened(surface.shares) / surface.shares)[drawn.pieces]
        point = np.repeat(np.arange(len(weights)), 1 + (surface.sides[drawn.pieces, 1] != OUTSIDE))
        x, normals, pieces = drawn.points[point], drawn.normals[point], drawn.pieces[point]
        inner, outer = surface.sides[pieces].T
        alpha, beta, kappa, g = data = np.zeros((4, len(x)))
        kappa[:] = np.r_[False, np.diff(point) == 0]
        alpha[:], ends = 1 - kappa, outer == OUTSIDE
        data[:, ends] = self.problem.boundary_map.data(x[ends], pieces[ends])
        conducts, count = kappa * ends * bool(self.nonlinear_part), self.request().count
        coefficients = np.zeros((len(x), count, len(self.problem.materials)))
        for index, material in enumerate(self.problem.materials):
            sign = 1.0 * (inner == index) - (outer == index)
            coefficients[:, 0, index] = alpha
            coefficients[:, 1:, index] = beta[:, None] * normals[:, : count - 1]
            if (here := (sign != 0) & (kappa != 0)).any():
                a = material.conductivity(x[here])
                conormal = np.einsum("ni,nij->nj" if a.ndim == 3 else "ni,n->ni", normals[here], a)
                coefficients[here, 1:, index] = conormal
            coefficients[:, :, index] *= sign[:, None]
        gain = magnitudes.boundary_gain(coefficients, conducts) if magnitudes else np.ones(len(x))
        coefficients[conducts != 0] = 0
        extras = {"conormal": conducts[:, None] * normals} if self.nonlinear_part else {}
        return self.rows(x, inner, coefficients, g, gain)._replace(
            weight=weights[point], extras=extras
        )


def _nonlinear_flux(
    material: NonlinearDiffusion, x: Any, extras: dict[str, Any], value: Any, gradient: Any, _: Any
) -> Any:
    return material.diffusivity(x, value) * tf.reduce_sum(gradient * extras["conormal"], axis=1)
