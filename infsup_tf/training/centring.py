"""Fixes the free constant of a pure Neumann problem, so that u has mean zero."""

from __future__ import annotations

from dataclasses import replace

from infsup_tf.geometry.quadrature import interior_rule
from infsup_tf.networks.field import Field
from infsup_tf.networks.perceptron import Perceptron, quadratic
from infsup_tf.problem.problem import Problem

NOTE = "The conditions fix u only up to a constant, so this is the solution with zero mean."


def centred(problem: Problem, u: Field, variant: int = 0) -> Field:
    if not problem.is_floating:
        return u
    mean = 0.0
    for region, share in zip(u.regions, problem.partition.volume_shares, strict=True):
        x, weights = interior_rule(region, variant)
        mean += share * weights @ u.values(x)
    first, *rest = u.terms
    if not (isinstance(first, Perceptron) and len(first.layers) == 1):
        first, rest = quadratic(problem.domain.dim, len(u.regions)), list(u.terms)
    layer = first.layers[0]
    return replace(
        u, terms=[Perceptron([layer._replace(bias=layer.bias - mean / u.scaling.scale)]), *rest]
    )
