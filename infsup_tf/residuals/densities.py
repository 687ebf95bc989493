"""The mass of a density, by quadrature, and as a row that training sees."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from infsup_tf.geometry.quadrature import interior_rule
from infsup_tf.geometry.space import Space
from infsup_tf.networks.field import Field
from infsup_tf.networks.scales import Inputs, Unknowns
from infsup_tf.problem.points import wanted_points
from infsup_tf.problem.problem import Problem
from infsup_tf.residuals.block import ResidualBlock
from infsup_tf.residuals.means import Constraint, Rule, by_material
from infsup_tf.residuals.rows import Rows
from infsup_tf.residuals.setting import Setting
from infsup_tf.residuals.space_rules import normal_of, normal_rule, rule_in_space

INTEGRAL = "integral"  # the name of the row that a density's integral joins
_TRAINING_POINTS, _FEW_POINTS, _POINTS = 2**11, 2**14, 2**18


def mass_constraint(problem: Problem, inputs: Inputs) -> Mass | None:
    """Returns the constraint on the integral of u, if u is a density."""
    if not problem.is_density:
        return None
    return (MassInSpace if isinstance(problem.domain, Space) else Mass)(problem, inputs)


def with_its_mass(problem: Problem, u: Field) -> Field:
    """Returns a density scaled to its Integral, and any other U as it is."""
    mass = mass_constraint(problem, u.inputs)
    return mass.imposed_on(u) if mass else u


class Mass(Constraint):
    """The integral of a density, without which U would shrink to nothing."""

    joins = INTEGRAL

    def __init__(self, problem: Problem, inputs: Inputs) -> None:
        self._problem, self._inputs, self._integral = problem, inputs, problem.integral or 1.0
        self.size_of_u = abs(self._integral) / self._extent

    @property
    def _extent(self) -> float:
        """The volume over which the density spreads."""
        return self._problem.domain.volume

    def _rule(self, variant: int, most: int) -> Rule:
        x, weights = by_material(self._problem, partial(interior_rule, most=most), variant)
        return x, weights * self._extent

    def rule(self) -> Rule:
        x, weights = self._rule(0, _TRAINING_POINTS)
        return x, weights / self._integral

    def factor_and_target(self, unknowns: Unknowns) -> tuple[float, float]:
        return unknowns.scale, 1.0

    def _rule_for(self, u: Field, variant: int, most: int) -> Rule:
        return self._rule(variant, most)

    def _share(self, u: Field, variant: int, most: int = _POINTS) -> float:
        """Returns U's integral over the one that is asked for."""
        x, weights = self._rule_for(u, variant, most)
        return float(weights @ u.values(x)) / self._integral

    def imposed_on(self, u: Field) -> Field:
        """Returns U scaled to its Integral. A nonlinear density cannot be, and has its row."""
        share = self._share(u, 0) if self._problem.is_linear else 1.0
        if not 0 < share < math.inf:
            return u
        return replace(u, unknowns=u.unknowns._replace(scale=u.unknowns.scale / share))

    def error(self, u: Field, negligible: float = 0.0) -> float:
        """Returns the relative error that two other rules find. Each has two rules' errors. Short
        rules are enough if they show that it is `negligible`."""
        for most in (_FEW_POINTS, _POINTS):
            error = sum(abs(self._share(u, variant, most) - 1) for variant in (1, 2)) / 3
            if error <= negligible:
                break
        return error


class MassInSpace(Mass):
    """Its rules sample a normal distribution that is a little wider than the density."""

    @property
    def _extent(self) -> float:
        return float(np.prod(np.sqrt(2 * np.pi) * normal_of(self._inputs)[1]))

    def _rule(self, variant: int, most: int) -> Rule:
        return normal_rule(self._problem.domain, self._inputs, variant, most)

    def _rule_for(self, u: Field, variant: int, most: int) -> Rule:
        return rule_in_space(u, variant, most)

    def rule(self) -> Rule:
        x, weights = super().rule()
        if not self._problem.is_linear:
            return x, weights
        # Any factor will do until the end, and U could put its mass on a far point's weight.
        volume = self._extent * 2 ** (self._problem.dim / 2)
        return x, np.full(len(x), volume / len(x) / self._integral)


class IntegralRow(ResidualBlock):
    """One empty row, which a density's integral joins."""

    name, share = INTEGRAL, 0.0

    @staticmethod
    def applies(setting: Setting) -> bool:
        return setting.problem.is_density

    def draw(self, count: int, rng: np.random.Generator, batches: int) -> Rows:
        z = wanted_points(self.problem, batches, rng)
        zeros = np.zeros((batches, 1, self.zero_u.unknowns.outputs))
        return self.rows(z, np.zeros(batches, int), zeros, zeros[:, 0, 0], np.ones(batches))
