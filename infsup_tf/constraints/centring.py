"""Fixes the free constant of a pure Neumann problem, so that u has mean zero."""

from functools import reduce

import numpy as np

from infsup_tf.arguments import Array
from infsup_tf.geometry.quadrature import interior_rule
from infsup_tf.networks.field import Field
from infsup_tf.networks.perceptron import Perceptron
from infsup_tf.networks.propagation import Layer
from infsup_tf.problem.problem import Problem

NOTE = "The conditions fix u only up to a constant, so this is the solution with zero mean."


def _mean(problem: Problem, u: Field, variant: int) -> float:
    rules = (interior_rule(region, variant) for region in u.unknowns.regions)
    return float(problem.partition.volume_shares @ [weights @ u.values(x) for x, weights in rules])


def error_of_mean(problem: Problem, u: Field) -> float:
    """How far a centred u may still be from mean zero, judged by two other quadrature rules."""
    return (
        max(abs(_mean(problem, u, variant)) for variant in (1, 2)) if problem.is_floating else 0.0
    )


def centred(problem: Problem, u: Field) -> Field:
    if not problem.is_floating:
        return u
    shift = np.full(u.unknowns.outputs, -_mean(problem, u, 0) / u.unknowns.scale)
    return u.plus(Perceptron([Layer(np.zeros((u.dim, len(shift))), shift)]))


class MeanOfU:
    """The mean of a field in scaled units, on a fixed rule.

    A nonlinear equation changes when a constant is added, so it cannot be centred afterwards.
    Instead the mean is added to its residual: balanced data then forces the mean to zero.
    """

    def __init__(self, problem: Problem) -> None:
        rules = [interior_rule(region, 0, most=2**13) for region in problem.regions]
        shares = zip(problem.partition.volume_shares, rules, strict=True)
        x, weights = np.vstack([x for x, _ in rules]), np.hstack([s * w for s, (_, w) in shares])
        self._chunks = [(x[k : k + 1024], weights[k : k + 1024]) for k in range(0, len(x), 1024)]

    def __call__(self, u: Field) -> float:
        return sum(weights @ u.unscaled(u.terms).values(x) for x, weights in self._chunks)

    def gradient(self, u: Field) -> Array:
        return reduce(np.add, (weights @ u.value_jacobian(x) for x, weights in self._chunks))
