"""The mean of U and the mass of a density, by quadrature, and as a row that training sees."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import ClassVar

import numpy as np
from scipy.special import ndtri

from infsup_tf.common.arguments import Array
from infsup_tf.geometry.cube_points import CubePoints
from infsup_tf.geometry.domain import Domain
from infsup_tf.geometry.quadrature import interior_rule
from infsup_tf.geometry.space import Space
from infsup_tf.networks.field import Field
from infsup_tf.networks.scales import Inputs, Unknowns
from infsup_tf.problem.points import wanted_points
from infsup_tf.problem.problem import Problem
from infsup_tf.residuals.block import INTERIOR, ResidualBlock
from infsup_tf.residuals.rows import Rows
from infsup_tf.residuals.setting import Setting

INTEGRAL = "integral"  # the name of the row that a density's integral joins

_WIDENINGS = (1.25, 1.25, 1.4)  # of the law of a Space, for each variant of its rule

Rule = tuple[Array, Array]  # points (n, d), and their weights (n,)


def law_of(inputs: Inputs) -> tuple[Array, Array]:
    """The mean and the standard deviations of where u lives in a Space."""
    return inputs.middle, inputs.length / inputs.in_space.stretch / 2


def normal_rule(inputs: Inputs, variant: int, count: int) -> tuple[Array, Array]:
    """Points of about that law, and weights for an integral over all the space."""
    (middle, deviations), dim = law_of(inputs), len(inputs.middle)
    deviations = deviations * _WIDENINGS[variant] ** (2 / max(dim, 4) ** 0.5)
    steps = ndtri(CubePoints(dim, variant).take(min(count, 2**23 // dim)))
    logs = (steps**2 / 2 + np.log(np.sqrt(2 * np.pi) * deviations)).sum(axis=1)
    return middle + deviations * steps, np.exp(logs) / len(steps)


def by_material(problem: Problem, rule: Callable[[Domain, int], Rule], variant: int) -> Rule:
    """Returns a rule for the mean over the domain. It joins that variant of `rule` in each
    material, since u has kinks between them."""
    points, weights = zip(*(rule(region, variant) for region in problem.regions), strict=True)
    shares = zip(problem.partition.volume_shares, weights, strict=True)
    return np.vstack(points), np.hstack([share * own for share, own in shares])


def _rule_for_the_mass(
    problem: Problem, inputs: Inputs, variant: int, most: int = 2**18
) -> tuple[Array, Array]:
    """Returns one for the integral of a density over the one that is asked for."""
    if isinstance(problem.domain, Space):
        x, weights = normal_rule(inputs, variant, most)
    else:
        x, weights = by_material(problem, partial(interior_rule, most=most), variant)
        weights = weights * problem.domain.volume
    return x, weights / (problem.integral or 1)


def _mass(problem: Problem, u: Field, variant: int) -> float:
    x, weights = _rule_for_the_mass(problem, u.inputs, variant)
    return float(weights @ u.values(x))


def with_its_mass(problem: Problem, u: Field) -> Field:
    """Returns a density scaled to its Integral. A nonlinear one cannot be, and has a row for it."""
    mass = _mass(problem, u, 0) if problem.is_linear else 1.0
    if not 0 < mass < math.inf:
        return u
    return replace(u, unknowns=u.unknowns._replace(scale=u.unknowns.scale / mass))


def error_of_mass(problem: Problem, u: Field) -> float:
    """Returns the relative error that two other rules find in it. Each has two rules' errors."""
    return sum(abs(_mass(problem, u, variant) - 1) for variant in (1, 2)) / 3


class Constraint(ABC):
    """A linear constraint on U's integral, which a fixed quadrature rule computes. Called with a U,
    it returns by how much that U misses it, in scaled units.

    Attributes:
        joins: the name of the block to whose residuals it is added.
        volume: the sum of the rule's weights.
    """

    joins: ClassVar[str]

    def __init__(self, x: Array, weights: Array) -> None:
        self.volume = float(weights.sum())
        self._chunks = [(x[k : k + 1024], weights[k : k + 1024]) for k in range(0, len(x), 1024)]

    @abstractmethod
    def factor_and_target(self, unknowns: Unknowns) -> tuple[float, float]:
        """Returns what multiplies the rule's sum of U's terms, and what the product should be."""

    def __call__(self, u: Field) -> float:
        factor, target = self.factor_and_target(u.unknowns)
        return factor * sum(w @ u.unscaled(u.terms).values(x) for x, w in self._chunks) - target

    def gradient(self, u: Field) -> Array:
        total = reduce(np.add, (weights @ u.value_jacobian(x) for x, weights in self._chunks))
        return self.factor_and_target(u.unknowns)[0] * total


class MeanOfU(Constraint):
    """A nonlinear equation changes when a constant is added, so it cannot be centred afterwards.
    Instead the mean joins its residual: balanced data then forces it to zero."""

    joins = INTERIOR

    def __init__(self, problem: Problem) -> None:
        super().__init__(*by_material(problem, partial(interior_rule, most=2**13), 0))
        self._problem = problem

    def factor_and_target(self, unknowns: Unknowns) -> tuple[float, float]:
        if not (integral := self._problem.integral):
            return 1.0, 0.0
        return 1.0, (integral / self._problem.domain.volume - unknowns.offset) / unknowns.scale


class MassOfU(Constraint):
    """The integral of a density, without which U would shrink to nothing."""

    joins = INTEGRAL

    def __init__(self, problem: Problem, inputs: Inputs) -> None:
        x, weights = _rule_for_the_mass(problem, inputs, 0, 2**11)
        if isinstance(problem.domain, Space) and problem.is_linear:
            # Any factor will do until the end, and U could put its mass on a far point's weight.
            volume = np.prod(np.sqrt(2 * np.pi) * law_of(inputs)[1]) * 2 ** (problem.dim / 2)
            weights = np.full(len(x), volume / len(x) / (problem.integral or 1))
        super().__init__(x, weights)

    def factor_and_target(self, unknowns: Unknowns) -> tuple[float, float]:
        return unknowns.scale, 1.0


class IntegralRow(ResidualBlock):
    """One empty row, which a density's integral joins. It also stands in for the conditions of a
    problem that has none."""

    name, share = INTEGRAL, 0.0

    @staticmethod
    def applies(setting: Setting) -> bool:
        problem = setting.problem
        return problem.is_density or (isinstance(problem.domain, Space) and not problem.evolution)

    def draw(self, count: int, rng: np.random.Generator, batches: int) -> Rows:
        z = wanted_points(self.problem, batches, rng)
        zeros = np.zeros((batches, 1, self.zero_u.unknowns.outputs))
        return self.rows(z, np.zeros(batches, int), zeros, zeros[:, 0, 0], np.ones(batches))
