"""Ways to give a ridge network more weights, none of which changes its values."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.networks.ridges.basis import Basis, BasisValues
from infsup_tf.networks.ridges.head import Head
from infsup_tf.networks.ridges.network import RidgeNetwork
from infsup_tf.networks.ridges.pairs import RidgePairs
from infsup_tf.networks.ridges.parts import Part, QuadraticForm, RidgeSum
from infsup_tf.networks.ridges.ramps import ramp_derivatives

HEAD = -1  # in place of the index of a part
AFFINE, QUADRATIC, RIDGES, PAIRS = range(4)  # each channel's parts, in a `complete` network
_KINDS = 4
_DIFFERENCE = 0.3  # of the spread along a direction
_MOST_DIMENSIONS_OF_FULL_FORMS = 40  # beyond, a quadratic form is diagonal
_FIRST_KNOTS, _FIRST_WIDTHS = (0.15, 0.5, 0.85, 0.5), (0.6, 0.6, 0.6, 4.0)  # quantiles; deviations


def empty_network(basis: Basis, dim: int, outputs: int) -> RidgeNetwork:
    """Returns the function zero, with an affine part for each output and a head with no units."""
    widths = np.zeros((1 + (basis.span is not None), 0))
    head = Head(np.zeros((1, 1, 0)), np.zeros((0, 1, 0)), widths, np.zeros((1, 0, outputs)))
    parts = [part for own in range(outputs) for part in _empty_parts(own, dim, len(widths))]
    return RidgeNetwork(basis, tuple(parts), head)


def _empty_parts(channel: int, dim: int, widths: int) -> list[Part]:
    affine = np.array([np.zeros(dim + 1, int), np.arange(dim + 1)])
    is_full = dim <= _MOST_DIMENSIONS_OF_FULL_FORMS
    pairs = 1 + np.array(np.triu_indices(dim) if is_full else np.diag_indices(dim))
    none = np.zeros((1, 0))
    return [
        QuadraticForm(channel, affine, np.zeros((1, dim + 1))),
        QuadraticForm(channel, pairs, np.zeros((0, pairs.shape[1]))),
        RidgeSum(
            channel, np.zeros((1, dim, 0)), False, np.zeros(0, int), none, none[[0] * widths], none
        ),
        RidgePairs(channel, np.zeros((dim, 0)), none[0], none[0], none[:0], affine[:, :0], none),
    ]


def _kind_of(part: Part) -> int:
    if not isinstance(part, QuadraticForm):
        return RIDGES if isinstance(part, RidgeSum) else PAIRS
    return QUADRATIC if part.pairs[0].any() else AFFINE


def place_of(channel: int, kind: int) -> int:
    """Returns the index of a part in a `complete` network."""
    return _KINDS * channel + kind


def complete(network: RidgeNetwork, dim: int) -> RidgeNetwork:
    """Returns it with each kind of part in each channel, though some have no weights."""
    widths = len(network.head.widths)
    parts = [part for own in range(network.channels) for part in _empty_parts(own, dim, widths)]
    for part in network.parts:
        parts[place_of(part.channel, _kind_of(part))] = part
    return replace(network, parts=tuple(parts))


def pruned(network: RidgeNetwork) -> RidgeNetwork:
    """Returns it without the parts that have no weights."""
    return replace(network, parts=tuple(part for part in network.parts if len(part.parameters)))


def layer_of(network: RidgeNetwork, index: int) -> Any:
    return network.head if index == HEAD else network.parts[index]


def changed(network: RidgeNetwork, index: int, **arrays: Any) -> RidgeNetwork:
    """Returns the network with other attributes in one part, or in its head."""
    layer = replace(layer_of(network, index), **arrays)
    if index == HEAD:
        return replace(network, head=layer)
    return with_part(network, index, layer)


def _padded(weights: Array, polynomials: int) -> Array:
    extra = np.zeros((max(polynomials - len(weights), 0), *weights.shape[1:]))
    return np.concatenate([weights, extra])


def _joined(old: Array, new: Array, axis: int) -> Array:
    """Joins two arrays of weights, whose first axes are for polynomials and may differ."""
    size = max(len(old), len(new))
    return np.concatenate([_padded(old, size), _padded(new, size)], axis)


def with_degree(network: RidgeNetwork, index: int, name: str, polynomials: int) -> RidgeNetwork:
    """Returns it with at least that many polynomials in one array. Directions become trained."""
    polynomials = min(polynomials, len(network.basis.degrees))
    arrays = {name: _padded(getattr(layer_of(network, index), name), polynomials)}
    if name == "directions":
        return changed(network, index, is_trained=True, **arrays)
    return changed(network, index, **arrays)


def with_units(
    network: RidgeNetwork, index: int, owners: Array, knots: Array, widths: Array
) -> RidgeNetwork:
    """Adds units to a RidgeSum, with `owners` (U,), `knots` (Q, U) and `widths` (1 or 2, U)."""
    part = layer_of(network, index)
    return changed(
        network,
        index,
        owners=np.r_[part.owners, owners],
        knots=_joined(part.knots, knots, 1),
        widths=np.hstack([part.widths, widths]),
        weights=_joined(part.weights, np.zeros((1, len(owners))), 1),
    )


def with_direction(
    network: RidgeNetwork, index: int, direction: Array, knots: Array, widths: Array
) -> RidgeNetwork:
    """Adds a direction (d,) to a sum of ridges, with units as for `with_units`."""
    directions = _joined(layer_of(network, index).directions, direction[None, :, None], 2)
    owners = np.full(knots.shape[1], directions.shape[2] - 1)
    return with_units(changed(network, index, directions=directions), index, owners, knots, widths)


def with_head_units(
    network: RidgeNetwork, kernel: Array, blur: Array, widths: Array
) -> RidgeNetwork:
    """Adds units to the head. Their `kernel` and `blur` may lack the channels that came last."""
    head = network.head
    missing = ((0, 0), (0, head.kernel.shape[1] - kernel.shape[1]), (0, 0))
    return changed(
        network,
        HEAD,
        kernel=_joined(head.kernel, np.pad(kernel, missing), 2),
        blur=_joined(head.blur, np.pad(blur, missing), 2),
        widths=np.hstack([head.widths, widths]),
        weights=_joined(head.weights, np.zeros((1, kernel.shape[2], network.outputs)), 1),
    )


def with_channel(network: RidgeNetwork, kernel: Array, blur: Array) -> RidgeNetwork:
    """Adds a channel that is zero, and that the first units of the head read with those factors
    (Q, M). The network must be `complete`."""
    head, dim = network.head, len(layer_of(network, AFFINE).pairs.T) - 1

    def joined(old: Array, new: Array) -> Array:
        return _joined(old, np.pad(new, ((0, 0), (0, old.shape[2] - new.shape[1])))[:, None], 1)

    parts = (*network.parts, *_empty_parts(network.channels, dim, len(head.widths)))
    head = replace(head, kernel=joined(head.kernel, kernel), blur=joined(head.blur, blur))
    return replace(network, parts=parts, head=head)


def first_units(z: Array, widths: int) -> tuple[Array, Array]:
    """Returns the knots (1, U) and the widths (`widths`, U) with which a direction starts, from the
    points' projections (n,) on it. One unit is so wide that it is about a parabola."""
    knots, each = np.quantile(z, _FIRST_KNOTS), np.array(_FIRST_WIDTHS) * z.std()
    return knots[None], np.array([each, each.clip(max=each[0])][:widths])


def pairs_of(ridges: RidgeSum, x: Array, basis: BasisValues, polynomials: int) -> RidgePairs:
    """Returns products with no weight yet, of the first derivatives of two of the functions in a
    sum, and likewise of the second. Those are taken as they are on average at the points x (n, d),
    by differences between shifted units."""
    directions, count = ridges.directions_at(basis).mean(axis=0), ridges.directions.shape[2]
    knots, weights = (basis(own).mean(axis=0) for own in (ridges.knots, ridges.weights))
    variances = basis.variances(ridges.widths)[0].mean(axis=0)
    steps = _DIFFERENCE * (x @ directions).std(axis=0)[ridges.owners]
    units = (
        np.tile(directions[:, ridges.owners], 3),
        np.r_[knots - steps, knots, knots + steps],
        np.tile(variances, 3),
    )
    pooling = weights[:, None] * np.eye(count)[ridges.owners]
    mixture = np.kron([[1, 1], [0, -2], [-1, 1]], pooling)
    sizes = (next(ramp_derivatives(x @ units[0] - units[1], units[2])) @ mixture).std(axis=0)
    pairs = np.array(np.triu_indices(count, 1))
    pairs, mixture = np.c_[pairs, count + pairs], mixture / np.where(sizes, sizes, 1)
    return RidgePairs(ridges.channel, *units, mixture, pairs, np.zeros((polynomials, len(pairs.T))))


def with_part(network: RidgeNetwork, index: int, part: Part) -> RidgeNetwork:
    """Returns the network with that part in place of another."""
    return replace(network, parts=(*network.parts[:index], part, *network.parts[index + 1 :]))
