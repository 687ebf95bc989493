"""Grows a ridge network where the residual says.

Many enlargements are offered at once. Each brings columns of the Jacobian, and those are chosen
whose columns remove the most residual for their number.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import reduce

import numpy as np

from infsup_tf.analysis.surfaces import Plane
from infsup_tf.common.arguments import Array
from infsup_tf.networks.field import Field
from infsup_tf.networks.ridges.enlargements import (
    WALLS,
    complete,
    layer_of,
    network_of,
    pruned,
    with_part,
)
from infsup_tf.networks.ridges.network import RidgeNetwork
from infsup_tf.networks.ridges.sums import RidgeSum
from infsup_tf.networks.ridges.wall_products import ProductSum
from infsup_tf.networks.term import FixedTerm
from infsup_tf.numerics.normal_equations import MOST_DENSE_PARAMETERS
from infsup_tf.numerics.norms import finite
from infsup_tf.numerics.selection import most_useful_groups
from infsup_tf.residuals.block import INTERIOR
from infsup_tf.residuals.least_squares import LeastSquares
from infsup_tf.solvers.ridges.directions import Wall, residual_directions, walls_of
from infsup_tf.solvers.ridges.offers import Offer, Offers

_FEWEST_ROWS = 3500  # on which offers are judged
_MOST_NORMALS = 30  # of walls, that are offered as plain directions
_TAG = 1e100  # marks the weights that a network had before an offer


def _owners(network: RidgeNetwork, offers: list[Offer]) -> Array:
    """Returns the offer (p,) that brings each parameter, once all are taken; or -1."""
    owners = np.full(len(network.parameters), -1)
    for index, offer in enumerate(offers):
        network = offer(network.with_parameters(_TAG * (owners + 2.0)))
        tags = np.round(network.parameters / _TAG).astype(int)
        owners = np.where(tags, tags - 2, index)
    return owners


def _taken(network: RidgeNetwork, offers: list[Offer]) -> RidgeNetwork:
    return pruned(reduce(lambda own, offer: offer(own), offers, network))


def _with_fixed_directions(network: RidgeNetwork) -> RidgeNetwork:
    parts = (replace(p, is_trained=False) if isinstance(p, RidgeSum) else p for p in network.parts)
    return replace(network, parts=tuple(parts))


def _trial_columns(
    u: Field, network: RidgeNetwork, offers: list[Offer], objective: LeastSquares
) -> tuple[Array, Array]:
    """Returns the columns that the offers bring, as rows (q, m), and the offer (q,) of each."""
    others, products = u.split(RidgeNetwork)[1], layer_of(network, WALLS)
    if len(products.parameters):  # no offer changes them, and their columns are expensive
        others.append(network_of(products))
        network = with_part(network, WALLS, ProductSum.empty(0, u.dim))
    owners, others = _owners(network, offers), list(map(FixedTerm, others))
    jacobian = objective.linearise(u.with_terms([_taken(network, offers), *others]), False)[1]
    # The knots and the widths of a unit that has no weight yet have columns of zeros.
    is_trial = (owners >= 0) & jacobian.any(axis=0)
    return finite(jacobian.T[is_trial]), owners[is_trial]


def _thinned(objective: LeastSquares, u: Field, rng: np.random.Generator) -> LeastSquares:
    """Returns as many of its rows as the choice needs, which bounds the memory."""
    is_noisy = objective.collocation.request.kind == "value"  # and cheap: it is a regression
    share = ((1 + 2 * is_noisy) * _FEWEST_ROWS + 2 * len(u.parameters)) / len(objective.roots)
    if share >= 1:
        return objective
    sample = {}
    for name, rows in objective.sample.items():
        kept = rows.take(rng.permutation(len(rows.y))[: math.ceil(share * len(rows.y))])
        sample[name] = kept._replace(weight=kept.weight * len(rows.y) / len(kept.y))
    return LeastSquares(objective.collocation, sample, u, objective.augmentation, remember=False)


def grown_on_its_residual(
    u: Field, extra: int, objective: LeastSquares, rng: np.random.Generator
) -> Field:
    """Returns U `grown` with the directions of its residual and of the walls."""
    rows, y = objective.collocation, objective.sample[INTERIOR].y
    walls = walls_of(rows, y)
    normals = [wall.surface.normal for wall in walls if isinstance(wall.surface, Plane)]
    directions = np.column_stack([residual_directions(rows, u, y, rng), *normals[:_MOST_NORMALS]])
    return grown(u, extra, objective, directions, walls, rng)


def grown(
    u: Field,
    extra: int,
    objective: LeastSquares,
    directions: Array,
    walls: list[Wall],
    rng: np.random.Generator,
) -> Field:
    """Returns the same function with about `extra` more parameters in its ridge network, if so many
    are of use. It may take up any of the `directions` (d, K), and layers at the `walls`."""
    (term,), others = u.split(RidgeNetwork)
    network, objective = complete(term, u.dim), _thinned(objective, u, rng)
    residual, known = map(finite, objective.linearise(u, False))
    y = np.vstack([own.y for own in objective.sample.values()])
    drawn, size = Offers(network, y, residual**2, directions, rng), len(network.parameters)

    def cost(offer: Offer) -> int:
        return len(offer(network).parameters) - size

    room = MOST_DENSE_PARAMETERS - len(u.parameters) - extra
    degrees = [offer for offer in drawn.of_degrees() if cost(offer) <= room]
    units = [*drawn.of_units(), *drawn.of_walls(walls)]
    # Tried together, the two kinds would also bring higher degrees of units that nobody chose.
    first, of_first = _trial_columns(u, network, degrees, objective)
    second, of_second = _trial_columns(u, _with_fixed_directions(network), units, objective)
    offers = degrees + units
    trials, owners = np.vstack([first, second]).T, np.r_[of_first, len(degrees) + of_second]
    costs = np.array(list(map(cost, offers)))
    chosen = most_useful_groups(known, trials, residual, owners, costs, extra)
    return u.with_terms([_taken(network, [offers[index] for index in sorted(chosen)]), *others])
