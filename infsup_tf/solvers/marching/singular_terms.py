"""The functions for corners and holes in a steady problem with parameters.

Their weights depend on the parameters, so each function is offered times several polynomials.
"""

from __future__ import annotations

import numpy as np

from infsup_tf.networks.expansion import Expansion
from infsup_tf.networks.field import Field
from infsup_tf.networks.modes import Polynomials, lowest_degrees
from infsup_tf.networks.modulated import Modulated
from infsup_tf.networks.term import Term
from infsup_tf.numerics.selection import MOST_TRIALS, Trials
from infsup_tf.residuals.collocation import Collocation
from infsup_tf.residuals.least_squares import LeastSquares

_POLYNOMIALS_PER_PARAMETER = 24
_LEAST_GAIN = 2e-3  # the share of the squared residual that a function must remove


def with_singular_terms(
    u: Field, most: int, objective: LeastSquares, damping: float, rng: np.random.Generator
) -> Field:
    """Returns U plus up to `most` singular functions with zero weights. They are chosen greedily,
    by the residual that each would remove in a Gauss-Newton step."""
    if not (offers := _offers(objective.collocation, rng)):
        return u
    outputs = u.unknowns.outputs
    residual, jacobian = objective.linearise(u.plus(Expansion(offers, outputs)), False)
    trials = Trials.beyond(jacobian, residual, len(u.parameters), u.damping_scales, damping)
    ones = np.ones(len(trials.gradient))
    chosen = trials.most_useful(ones, most, _LEAST_GAIN * ones)
    masks = np.split(chosen, np.cumsum([own.count for own in offers])[:-1])
    kept = [own.take(mask) for own, mask in zip(offers, masks, strict=True) if mask.any()]
    return u.plus(Expansion(kept, outputs)) if kept else u


def holds_singular_terms(term: Term) -> bool:
    """Says whether `with_singular_terms` made it."""
    return isinstance(term, Expansion) and isinstance(term.families[0], Modulated)


def _offers(rows: Collocation, rng: np.random.Generator) -> list[Modulated]:
    """Returns the products of a singular function and a polynomial that are worth trying. If there
    are too many, it draws some, and favours low degrees."""
    enrichment, parameters = rows.enrichment, len(rows.problem.parameters)
    if rows.problem.time_order or not (parameters and enrichment):
        return []
    if not (term := enrichment.term(*range(enrichment.levels))):
        return []
    families = [*term.families, *enrichment.smooth_companions(term)]
    degrees = lowest_degrees(parameters, _POLYNOMIALS_PER_PARAMETER * parameters)
    sizes = [family.count for family in families]
    ranks = np.concatenate([np.arange(size) for size in sizes])
    keys = np.outer(1 + ranks, 1 + degrees.sum(axis=1))
    keys = keys * rng.uniform(1, 4, keys.shape)
    is_offered = keys <= np.sort(keys, axis=None)[:MOST_TRIALS][-1]
    offers = []
    for family, own in zip(families, np.split(is_offered, np.cumsum(sizes)[:-1]), strict=True):
        members, which = np.nonzero(own)
        polynomials = Polynomials(degrees[which], np.zeros(parameters))
        offers += [Modulated(family.output, family, members, polynomials)] * bool(len(members))
    return offers
