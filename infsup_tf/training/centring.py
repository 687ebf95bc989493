"""Fixes the free constant of a pure Neumann problem, so that u has mean zero."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from infsup_tf.arguments import Array
from infsup_tf.geometry.quadrature import interior_rule
from infsup_tf.networks.blocks import family
from infsup_tf.networks.channels import Channels
from infsup_tf.networks.field import Field, Scaling
from infsup_tf.networks.index_unit import IndexUnit
from infsup_tf.networks.perceptron import Perceptron, quadratic
from infsup_tf.problem.problem import Problem

NOTE = "The conditions fix u only up to a constant, so this is the solution with zero mean."


def _mean(problem: Problem, u: Field, variant: int) -> float:
    rules = (interior_rule(region, variant) for region in u.regions)
    return float(problem.partition.volume_shares @ [weights @ u.values(x) for x, weights in rules])


def error_of_mean(problem: Problem, u: Field) -> float:
    """How far a centred u may still be from mean zero, judged by two other quadrature rules."""
    return (
        max(abs(_mean(problem, u, variant)) for variant in (1, 2)) if problem.is_floating else 0.0
    )


def centred(problem: Problem, u: Field) -> Field:
    if not problem.is_floating:
        return u
    mean = _mean(problem, u, 0)
    first, *rest = u.terms
    if isinstance(first, IndexUnit):
        one, shift = (family((0,), problem.domain.dim),), (np.array([-mean / u.scaling.scale]),)
        constant = IndexUnit(first.stretch, one, shift, regions=first.regions)
        constants = [replace(constant, region=region) for region in range(first.regions)]
        return replace(u, terms=[*u.terms, *constants])
    if not (isinstance(first, Perceptron) and len(first.layers) == 1):
        first, rest = quadratic(problem.domain.dim, len(u.regions)), list(u.terms)
    layer = first.layers[0]
    return replace(
        u, terms=[Perceptron([layer._replace(bias=layer.bias - mean / u.scaling.scale)]), *rest]
    )


class MeanOfU:
    """The mean of a field in scaled units, on a fixed rule.

    A nonlinear equation changes when a constant is added, so it cannot be centred afterwards.
    Instead the mean is added to its residual: balanced data then forces the mean to zero.
    """

    def __init__(self, problem: Problem, scaling: Scaling) -> None:
        self._channels, self._chunks = Channels("value", problem.domain.dim), []
        shares = problem.partition.volume_shares
        for index, region in enumerate(problem.partition.regions):
            x, weights = interior_rule(region, 0, most=2**13)
            by_region = np.outer(shares[index] * weights, np.eye(len(shares))[index])
            for start in range(0, len(x), 1024):
                span = slice(start, start + 1024)
                self._chunks.append((scaling.inputs(x[span]), by_region[None, span]))

    def __call__(self, u: Field) -> float:
        return sum(np.sum(u.jet(y, self._channels) * weights) for y, weights in self._chunks)

    def gradient(self, u: Field) -> Array:
        total = np.zeros(len(u.parameters))
        for y, weights in self._chunks:
            rows = np.empty((len(y), len(total)))
            for term, columns in zip(u.terms, u.columns, strict=True):
                term.jet(y, self._channels, {})[1](weights, rows[:, columns])
            total += rows.sum(axis=0)
        return total
