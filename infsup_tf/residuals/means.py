"""Constraints on the integral of U, which training sees through a quadrature rule."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial, reduce
from typing import ClassVar

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.geometry.domain import Domain
from infsup_tf.geometry.quadrature import interior_rule
from infsup_tf.networks.field import Field
from infsup_tf.networks.scales import Unknowns
from infsup_tf.problem.problem import Problem
from infsup_tf.residuals.block import INTERIOR

Rule = tuple[Array, Array]  # points (n, d), and their weights (n,)


def by_material(problem: Problem, rule: Callable[[Domain, int], Rule], variant: int) -> Rule:
    """Returns a rule for the mean over the domain. It joins that variant of `rule` in each
    material, since u has kinks between them."""
    points, weights = zip(*(rule(region, variant) for region in problem.regions), strict=True)
    shares = zip(problem.partition.volume_shares, weights, strict=True)
    return np.vstack(points), np.hstack([share * own for share, own in shares])


class Constraint(ABC):
    """A linear constraint on U's integral, which a fixed quadrature rule computes. Called with a U,
    it returns by how much that U misses it, in scaled units.

    Attributes:
        joins: the name of the block to whose residuals it is added.
        size_of_u: the size that it gives u, or zero if it gives none.
    """

    joins: ClassVar[str]
    size_of_u = 0.0

    @abstractmethod
    def rule(self) -> Rule: ...

    @cached_property
    def _chunks(self) -> list[Rule]:
        x, weights = self.rule()
        return [(x[k : k + 1024], weights[k : k + 1024]) for k in range(0, len(x), 1024)]

    @property
    def volume(self) -> float:
        """The sum of the rule's weights."""
        return float(sum(weights.sum() for _, weights in self._chunks))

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
        self._problem = problem

    def rule(self) -> Rule:
        return by_material(self._problem, partial(interior_rule, most=2**13), 0)

    def factor_and_target(self, unknowns: Unknowns) -> tuple[float, float]:
        if not (integral := self._problem.integral):
            return 1.0, 0.0
        return 1.0, (integral / self._problem.domain.volume - unknowns.offset) / unknowns.scale
