"""Quadrature rules for a function that fades in Space: Sobol points, sampled by importance."""

import numpy as np
from scipy.special import ndtri

from infsup_tf.analysis.directions import frame_of
from infsup_tf.common.arguments import Array
from infsup_tf.geometry.cube_points import CubePoints
from infsup_tf.geometry.domain import MOST_LOCAL_DIMENSIONS, Domain
from infsup_tf.networks.field import Field
from infsup_tf.networks.scales import Inputs
from infsup_tf.residuals.means import Rule

_WIDENINGS = (1.25, 1.25, 1.4)  # of the normal distribution, for each variant of its rule
_PILOT = 4096  # points, on which two rules are compared
_NODES, _REACH, _FLOOR = 4096, 8, 1e-4  # along a line; in deviations; the share spread evenly


def normal_of(inputs: Inputs) -> tuple[Array, Array]:
    """Returns the mean and the standard deviations (d,) of where u lives in a Space."""
    return inputs.middle, inputs.length / inputs.in_space.stretch / 2


def normal_rule(
    space: Domain, inputs: Inputs, variant: int, count: int, widening: float = 1
) -> Rule:
    """Returns points of about that distribution, and weights for an integral over the Space."""
    (middle, deviations), dim = normal_of(inputs), len(inputs.middle)
    deviations = deviations * widening * _WIDENINGS[variant] ** (2 / max(dim, 4) ** 0.5)
    steps = ndtri(CubePoints(dim, variant).take(min(count, 2**23 // dim)))
    logs = (steps**2 / 2 + np.log(np.sqrt(2 * np.pi) * deviations)).sum(axis=1)
    x = middle + deviations * steps
    is_inside = space.is_inside(x)
    return x[is_inside], np.exp(logs[is_inside]) / len(steps)


def rule_in_space(u: Field, variant: int, count: int) -> Rule:
    """Returns a rule for integrals of about U. If U is nearly a product along some directions,
    the rule follows its factors; otherwise it is the `normal_rule`."""
    space = u.unknowns.regions[0]
    is_low = u.dim <= MOST_LOCAL_DIMENSIONS
    if is_low or u.unknowns.fields:
        # In few dimensions there are points to spare for tails that are longer than a Gaussian's.
        has_tails = is_low and any(getattr(term, "fading", None) for term in u.terms)
        return normal_rule(space, u.inputs, variant, count, 2 ** (has_tails / u.dim))
    x, weights = normal_rule(space, u.inputs, 0, _PILOT)
    values = abs(u.values(x))
    typical = x[np.argsort(-values)[: len(x) // 2]]
    with np.errstate(all="ignore"):
        frame = frame_of(lambda x: np.log(u.values(x)), typical, np.random.default_rng(0))
    if frame is not None:
        nodes, product_weights = _product_rule(u, frame, typical[0], 0, _PILOT)
        by_product, by_normal = product_weights * abs(u.values(nodes)), weights * values
        # A rule that misses most of the mass has little scatter too.
        finds_mass = by_product.sum() > by_normal.sum() / 2
        if finds_mass and 2 * np.std(by_product) < np.std(by_normal):
            return _product_rule(u, frame, typical[0], variant, count // 2)
    return normal_rule(space, u.inputs, variant, count)


def _product_rule(u: Field, frame: Array, peak: Array, variant: int, count: int) -> Rule:
    """Draws each coordinate x·frame by U's values on the line through the `peak` (d,) along it."""
    moves, cube = np.linalg.inv(frame), CubePoints(u.dim, variant).take(count)
    space, edges = u.unknowns.regions[0], np.linspace(-_REACH, _REACH, _NODES + 1)
    x, weights = np.tile(peak, (count, 1)), np.full(count, abs(np.linalg.det(moves)) / count)
    for move, shares in zip(moves, cube.T, strict=False):
        line = peak + np.outer(edges[1:] + edges[:-1], move) / 2
        masses = abs(u.values(line)) * space.is_inside(line)
        masses = (1 - _FLOOR) * masses / masses.sum() + _FLOOR / _NODES
        cumulative = np.r_[0, np.cumsum(masses)]
        x += np.outer(np.interp(shares, cumulative, edges), move)
        cells = (np.searchsorted(cumulative, shares) - 1).clip(0, _NODES - 1)
        weights *= (edges[1] - edges[0]) / masses[cells]
    is_inside = space.is_inside(x)
    return x[is_inside], weights[is_inside]
