"""The functions among which a correction to U is sought.

Each is added to U with a weight of zero, so that U's derivatives by its weights then span them.
"""

from dataclasses import replace

import numpy as np

from infsup_tf.analysis.directions import standardised
from infsup_tf.analysis.feature_neurons import FeatureSampler
from infsup_tf.analysis.neurons import KINDS, MOST_DIMENSIONS_OF_DENSE_LAYERS
from infsup_tf.common.arguments import Array
from infsup_tf.geometry.domain import HIGH_DIMENSION
from infsup_tf.networks.dense import DenseNetwork
from infsup_tf.networks.expansion import Expansion, Family
from infsup_tf.networks.field import Field
from infsup_tf.networks.input_features import InputFeatures
from infsup_tf.networks.perceptron import quadratic, with_zero_output
from infsup_tf.networks.ridges.basis import Basis
from infsup_tf.networks.ridges.enlargements import (
    RIDGES,
    empty_network,
    first_units,
    pruned,
    with_degree,
    with_direction,
)
from infsup_tf.networks.ridges.network import RidgeNetwork
from infsup_tf.networks.ridges.sums import RidgeSum
from infsup_tf.residuals.collocation import Collocation
from infsup_tf.residuals.rows import Sample

# The activations of neurons that read input features, and how sharp each may be.
_ON_FEATURES = ("tanh", 3), ("tanh", 30), ("sin", 12)


def is_high_and_steady(rows: Collocation) -> bool:
    """Says whether nearly every point lies close to the boundary, where one u is given."""
    return rows.dim >= HIGH_DIMENSION and not (rows.is_marched or rows.problem.fields)


def with_missing_terms(rows: Collocation, u: Field) -> Field:
    """Adds the singular terms that U lacks, and a quadratic."""
    if rows.is_marched:
        return u
    present = sum(len(term.parameters) for term in u.split(Expansion)[0])
    singular = [term for term in rows.first_singular_terms() if present < len(term.parameters)]
    if u.dim > MOST_DIMENSIONS_OF_DENSE_LAYERS and is_high_and_steady(rows):
        return u.plus(*singular)
    return u.plus(quadratic(len(u.inputs.stretch), u.unknowns.outputs), *singular)


def with_random_neurons(
    rows: Collocation,
    u: Field,
    sample: Sample,
    importance: Array,
    count: int,
    rng: np.random.Generator,
) -> Field:
    """Adds about `count` neurons of all scales, half of them at the sample's rows of most
    `importance` (n,)."""
    y = np.vstack([own.y for own in sample.values()])
    if rows.is_marched:
        return _with_neurons_on_features(u, y, importance, count, rng)
    ridges, others = u.split(RidgeNetwork)
    if u.dim > MOST_DIMENSIONS_OF_DENSE_LAYERS and is_high_and_steady(rows):
        ridges = ridges or [pruned(empty_network(Basis.of(0, None), u.dim, u.unknowns.outputs))]
    elif not any(own.has_ridges for own in ridges):
        ridges = []
    if ridges:
        u = u.with_terms([_with_more_ridges(ridges[0], y, count // 24, rng), *others])
    if u.dim > MOST_DIMENSIONS_OF_DENSE_LAYERS and not u.unknowns.fields:
        return u
    neurons = rows.neurons(rng, *sample.values())
    trials: list[Family] = [*neurons.trials(KINDS, count, importance)]
    if not u.unknowns.fields:  # each source belongs to a material
        trials += neurons.sources(count // 3, importance)
    return u.plus(Expansion(trials, u.unknowns.outputs))


def _with_neurons_on_features(
    u: Field, y: Array, importance: Array, count: int, rng: np.random.Generator
) -> Field:
    outputs = u.unknowns.outputs
    term = getattr(u.terms[0], "term", u.terms[0])
    if isinstance(term, RidgeNetwork) and len(u.parameters):
        u = u.with_terms([_with_more_ridges(term, y, count // 24, rng), *u.terms[1:]])
        if term.fading:  # a density fades at infinity, and so do units within its own network
            return u
    inputs = term.inputs if isinstance(term, DenseNetwork) else InputFeatures.over(y)
    neurons = FeatureSampler(inputs, y, rng, importance)
    if isinstance(term, DenseNetwork) and term.fading and len(u.parameters):
        # A density fades at infinity, and so do neurons within its own network.
        extra = with_zero_output(neurons.layer("tanh", count // 4, 4))
        return u.with_terms([replace(term, networks=(*term.networks, extra)), *u.terms[1:]])
    trials: list[Family] = []
    for activation, sharpest in _ON_FEATURES:
        trials += neurons.fixed(activation, count // len(_ON_FEATURES), sharpest, outputs)
    return u.plus(Expansion(trials, outputs))


def _with_more_ridges(
    network: RidgeNetwork, y: Array, count: int, rng: np.random.Generator
) -> RidgeNetwork:
    """Adds fresh units along its own directions, and along `count` random ones."""
    x, widths = network.basis_at(y)[0], len(network.head.widths)
    own = [part.directions[0] for part in network.parts if isinstance(part, RidgeSum)]
    random = rng.normal(size=(x.shape[1], count)) / (x.std(axis=0)[:, None] + 1e-9)
    empty = empty_network(network.basis, x.shape[1], 1)
    for direction in standardised(np.hstack([*own, random]), x).T:
        empty = with_direction(empty, RIDGES, direction, first_units(x @ direction, widths))
    ridges = with_degree(empty, RIDGES, "weights", 1 + 2 * network.basis.degrees.shape[1])
    return replace(network, parts=(*network.parts, ridges.parts[RIDGES]))
