"""Fixes what the conditions leave free: the constant of a pure Neumann problem, so that u has mean
zero or the given Integral; or the factor of a density."""

import math
from dataclasses import replace
from functools import reduce

import numpy as np
from scipy.special import ndtri

from infsup_tf.common.arguments import Array
from infsup_tf.geometry.cube_points import CubePoints
from infsup_tf.geometry.quadrature import interior_rule
from infsup_tf.geometry.space import Space
from infsup_tf.networks.field import Field
from infsup_tf.networks.perceptron import Perceptron
from infsup_tf.networks.propagation import Layer
from infsup_tf.networks.scales import Inputs, Unknowns
from infsup_tf.problem.problem import Problem
from infsup_tf.residuals.block import INTERIOR, ResidualBlock
from infsup_tf.residuals.points import wanted_points
from infsup_tf.residuals.rows import Rows
from infsup_tf.residuals.setting import Setting

INTEGRAL = "integral"  # the name of the row that a density's integral joins

_WIDENINGS = (1.25, 1.25, 1.4)  # of the law of a Space, for each variant of its rule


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


def _rule(problem: Problem, inputs: Inputs, variant: int, most: int = 2**18) -> tuple[Array, Array]:
    """For the mean; and for a density, for its integral over the one that is asked for."""
    if isinstance(problem.domain, Space):
        x, weights = normal_rule(inputs, variant, most)
        return x, weights / (problem.integral or 1)
    rules = [interior_rule(region, variant, most) for region in problem.regions]
    shares = problem.partition.volume_shares
    if problem.is_density:
        shares = shares * problem.domain.volume / (problem.integral or 1)
    pairs = zip(shares, rules, strict=True)
    return np.vstack([x for x, _ in rules]), np.hstack([share * w for share, (_, w) in pairs])


def _wanted(problem: Problem) -> float:
    if problem.is_density:
        return 1.0
    return problem.integral / problem.domain.volume if problem.integral else 0.0


def _mean(problem: Problem, u: Field, variant: int) -> float:
    x, weights = _rule(problem, u.inputs, variant)
    return float(weights @ u.values(x))


def _is_open(problem: Problem) -> bool:
    """Snapshots of a family are centred as they are solved."""
    return (problem.has_free_constant or problem.is_density) and not problem.variables


def error_of_mean(problem: Problem, u: Field) -> float:
    """How far a centred u may still be from its mean, judged by two other quadrature rules. For a
    density it is relative."""
    if not _is_open(problem):
        return 0.0
    misses = [abs(_mean(problem, u, variant) - _wanted(problem)) for variant in (1, 2)]
    return sum(misses) / 3 if problem.is_density else max(misses)  # each has two rules' errors


def centred(problem: Problem, u: Field) -> Field:
    if not _is_open(problem):
        return u
    if problem.is_density:
        mass = _mean(problem, u, 0) if problem.is_linear else 1.0
        is_sound = 0 < mass < math.inf
        return (
            replace(u, unknowns=u.unknowns._replace(scale=u.unknowns.scale / mass))
            if is_sound
            else u
        )
    shift = np.full(
        u.unknowns.outputs, (_wanted(problem) - _mean(problem, u, 0)) / u.unknowns.scale
    )
    return u.plus(Perceptron([Layer(np.zeros((u.dim, len(shift))), shift)]))


class MeanOfU:
    """How far a field is from its mean, in scaled units and on a fixed rule.

    A nonlinear equation changes when a constant is added, so it cannot be centred afterwards.
    Instead this `joins` its residual: balanced data then forces it to zero. A density has a row
    for it, without which U would shrink to nothing.
    """

    def __init__(self, problem: Problem, inputs: Inputs) -> None:
        x, weights = _rule(problem, inputs, 0, 2**11 if problem.is_density else 2**13)
        if isinstance(problem.domain, Space) and problem.is_linear:
            # Any factor will do until the end, and U could put its mass on a far point's weight.
            weights = np.full(len(x), 2 ** (problem.dim / 2))
            weights *= (
                np.prod(np.sqrt(2 * np.pi) * law_of(inputs)[1]) / len(x) / (problem.integral or 1)
            )
        self.volume = float(weights.sum())
        self._problem, self.joins = problem, INTEGRAL if problem.is_density else INTERIOR
        self._chunks = [(x[k : k + 1024], weights[k : k + 1024]) for k in range(0, len(x), 1024)]

    def factor_and_target(self, unknowns: Unknowns) -> tuple[float, float]:
        """From the rule's sum of the terms."""
        if self._problem.is_density:
            return unknowns.scale, 1.0
        return 1.0, (_wanted(self._problem) - unknowns.offset) / unknowns.scale * bool(
            self._problem.integral
        )

    def __call__(self, u: Field) -> float:
        factor, target = self.factor_and_target(u.unknowns)
        return factor * sum(w @ u.unscaled(u.terms).values(x) for x, w in self._chunks) - target

    def gradient(self, u: Field) -> Array:
        total = reduce(np.add, (weights @ u.value_jacobian(x) for x, weights in self._chunks))
        return self.factor_and_target(u.unknowns)[0] * total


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
