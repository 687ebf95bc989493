"""The rows of `Periodic`."""

from functools import cached_property

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.geometry.cube_points import CubePoints
from infsup_tf.geometry.partition import locate
from infsup_tf.geometry.surface import Surface
from infsup_tf.problem.data import rows_of
from infsup_tf.problem.periodic import across
from infsup_tf.residuals.block import ResidualBlock
from infsup_tf.residuals.rows import Rows
from infsup_tf.residuals.setting import Setting

_LEAST_SHARE = 0.25  # of the boundary's weight: the short ends of a channel govern all of it


class JoinedEnds(ResidualBlock):
    """A point on an end gets a row for the jump in u to the opposite end, and one for that in the
    flux. A nonlinear equation's flux is taken to agree when the slope does."""

    name, order = "periodic", "gradient"

    @staticmethod
    def applies(setting: Setting) -> bool:
        return bool(setting.problem.boundary_map.is_periodic.any())

    @cached_property
    def _surface(self) -> Surface:
        boundary, whole = self.problem.boundary_map, self.problem.surface
        own = np.flatnonzero(boundary.is_outer & self.problem.is_joined)
        return Surface([whole.pieces[index] for index in own], whole.origin)

    def draw(self, count: int, rng: np.random.Generator, batches: int) -> Rows:
        setting, surface = self.setting, self._surface
        count = len(surface.pieces) if setting.is_counted else max(count // 3, 1)
        drawn = surface.draw(count, CubePoints(setting.dim, rng, setting.sampling), batches)
        z, factors = setting.lifted(drawn.points, rng)
        columns = z, drawn.normals, drawn.shares * factors
        x, normals, shares = (np.repeat(column, 2, axis=0) for column in columns)
        sites = [(x, 1), (across(self.problem.domain, x, normals), -1)]
        parts = [self._site(at, normals, sign) for at, sign in sites]
        zeros, gain = np.zeros(len(x)), np.ones(len(x))
        if magnitudes := setting.magnitudes:
            gain = np.minimum(*(magnitudes.boundary_gain(part[2], zeros) for part in parts))
        near, far = (self.rows(*part, zeros, gain) for part in parts)
        whole = 0.0 if setting.is_measured else self.problem.surface.log_area
        share = max(np.exp(surface.log_area - whole), _LEAST_SHARE * bool(magnitudes))
        return near._replace(weight=shares * share, far=far)

    def _site(self, z: Array, normals: Array, sign: int) -> tuple[Array, Array, Array]:
        x, given = self.parts(z)
        within = x - 10 * sign * self.problem.domain.margin * normals
        owners, is_flux = locate(self.problem.regions, within), np.arange(len(x)) % 2 == 1
        coefficients = np.zeros((len(x), self.request().count, len(self.problem.materials)))
        for index in np.unique(owners):
            own, material = owners == index, self.problem.materials[index]
            coefficients[own & ~is_flux, 0, index] = sign
            own &= is_flux
            coefficients[own, 1:, index] = sign * material.conormals(
                within[own], normals[own], rows_of(given, own)
            )
        return z, owners, coefficients
