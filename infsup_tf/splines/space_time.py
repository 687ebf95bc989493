"""A problem with time, restated as a plain one with one more axis, for local units to solve."""

from __future__ import annotations

from typing import Any

import numpy as np
import tensorflow as tf

from infsup_tf.common.arguments import Array
from infsup_tf.common.variables import TIME
from infsup_tf.geometry.domain import MOST_LOCAL_DIMENSIONS
from infsup_tf.geometry.shapes import Box
from infsup_tf.networks.field import Field
from infsup_tf.networks.scales import Inputs
from infsup_tf.networks.splines import SpaceTimeSpline
from infsup_tf.problem.conditions import Condition, Dirichlet, Free, Periodic, Robin
from infsup_tf.problem.data import Data, Given
from infsup_tf.problem.nonlinear import Derivatives, NonlinearDiffusion, Residual
from infsup_tf.problem.periodic import periodic_axes
from infsup_tf.problem.problem import Problem
from infsup_tf.walks.walls import Walls


def suits_space_time(problem: Problem) -> bool:
    evolution, is_single = problem.evolution, len(problem.materials) == 1 and not problem.parameters
    is_box = type(problem.domain) is Box and problem.dim < MOST_LOCAL_DIMENSIONS
    is_oblique = problem.derivatives == "metric" and any(c.kappa for c in problem.boundary)
    is_open = any(isinstance(condition, Free) for condition in problem.boundary)
    return bool(
        evolution and evolution.order == 1 and is_single and is_box and not (is_oblique or is_open)
    )


class SpaceTime:
    """The last axis of `problem` is the scaled time, times the length of the `inputs`. So its
    scaled points are those of the `family`."""

    def __init__(self, family: Problem, inputs: Inputs) -> None:
        assert family.evolution
        self._family, self._inputs, self._evolution = family, inputs, family.evolution
        self._walls, dim = Walls(family), family.dim
        domain = Box(
            np.r_[family.domain.bounds[0], -inputs.length],
            np.r_[family.domain.bounds[1], inputs.length],
        )
        conditions = [
            Dirichlet(lambda z: self._evolution.start(z[:, :-1]), f"x{dim}-"),
            Free(f"x{dim}+"),
        ]
        if axes := periodic_axes(family.boundary):
            conditions.append(Periodic(axes))
        if len(axes) < dim:
            conditions.append(self._on_sides())
        self.problem = Problem(domain, Residual(self._residual), conditions)
        self.inputs = Inputs(np.r_[inputs.middle, 0], inputs.length, inputs.stretch)

    def restated(self, u: Field) -> Field:
        """A U of the family, with any local units that it has."""
        units = [term.units for term in u.split(SpaceTimeSpline)[0]]
        return Field(self.inputs, u.unknowns._replace(regions=self.problem.regions), units)

    def _parts(self, z: Array) -> tuple[Array, Given]:
        return z[:, :-1], {TIME: self._evolution.time.unscaled(z[:, -1] / self._inputs.length)}

    def _residual(self, z: Array, u: Derivatives) -> Any:
        (x, given), family = self._parts(z), self._family
        material, dim = family.materials[0], family.dim
        pde = material.coefficients(x, family.domain, given)
        gradient, hessian = u.gradient[:, :-1], u.hessian[:, :-1, :-1]
        rate = u.gradient[:, -1] * (self._evolution.time.rate * self._inputs.length)
        a = pde.second if pde.second.ndim == 3 else pde.second[:, None, None] * np.eye(dim)
        total = u.value * pde.value + tf.reduce_sum(gradient * pde.gradient, 1) - pde.source
        total += tf.reduce_sum(hessian * a, (1, 2))
        if not isinstance(material, Residual):
            total += self._evolution.direction * rate
        if material.is_linear:
            return total
        second = tf.linalg.trace(hessian)[:, None]
        if family.derivatives == "hessian":
            second = tf.stack(
                [hessian[:, i, j] for i, j in zip(*np.triu_indices(dim), strict=True)], 1
            )
        extras = pde.extras | {"given": given, "rates": [rate]}
        return total + material.nonlinear_part(x, extras, u.value, gradient, second)

    def _on_sides(self) -> Condition:
        family, boundary = self._family, self._family.boundary_map
        is_side = boundary.is_outer & ~boundary.is_periodic[boundary.usual]

        def read(name: str, z: Array, normal: Array, u: Array | None = None) -> Array:
            (x, given), material = self._parts(z), family.materials[0]
            # From just within its own face, which tells a corner's point from its neighbour's.
            inward = (family.domain.middle - x) * (normal[:, :-1] == 0)
            pieces = self._walls.nearest(x + 1e-9 * inward, is_side)[1]
            u = np.full(len(x), family.typical_u) if u is None else u
            data = boundary.data_at(boundary.condition_at(x, pieces), x, normal[:, :-1], u, given)
            if name != "beta" or not data.kappa.any():
                return getattr(data, name)
            if isinstance(material, NonlinearDiffusion):
                return (
                    data.beta + data.kappa * material.diffusivity(x, tf.constant(u), given).numpy()
                )
            return data.beta + data.kappa * material.conductivity(x, given)

        conducts = isinstance(family.equation, NonlinearDiffusion) and any(
            c.kappa for c in family.boundary
        )

        def datum(name: str) -> Data:
            if boundary.reads_u.any() or conducts:
                return lambda z, normal, u: read(name, z, normal, u)
            return lambda z, normal: read(name, z, normal)

        return Robin(datum("alpha"), datum("beta"), datum("g"))
