"""The networks that compete in the first slab, and how they grow."""

from __future__ import annotations

from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from infsup_tf.analysis.feature_neurons import FeatureSampler
from infsup_tf.common.arguments import Array
from infsup_tf.geometry.domain import HIGH_DIMENSION, MOST_LOCAL_DIMENSIONS
from infsup_tf.io.fingerprint import outline_of
from infsup_tf.networks.dense import DenseNetwork
from infsup_tf.networks.expansion import Expansion
from infsup_tf.networks.field import Field
from infsup_tf.networks.input_features import InputFeatures
from infsup_tf.networks.perceptron import Perceptron, join_neurons
from infsup_tf.networks.propagation import Layer
from infsup_tf.networks.ridges.network import RidgeNetwork
from infsup_tf.networks.term import Term
from infsup_tf.networks.time_slabs import slabs_of
from infsup_tf.numerics.selection import Trials
from infsup_tf.residuals.collocation import Collocation
from infsup_tf.residuals.initial_data import InitialData
from infsup_tf.residuals.least_squares import LeastSquares
from infsup_tf.solvers.marching.densities import (
    WideLogarithm,
    as_density,
    has_logarithm,
    made_positive,
)
from infsup_tf.solvers.marching.singular_terms import holds_singular_terms, with_singular_terms
from infsup_tf.solvers.newton.architectures import deep_second_layer, deep_widened
from infsup_tf.solvers.newton.first_candidates import own_network
from infsup_tf.solvers.newton.options import NewtonOptions
from infsup_tf.solvers.ridges.growth import grown_on_its_residual
from infsup_tf.solvers.ridges.start import first_ridge_network

_FIRST_WIDTH, _FIRST_SINES, _TRIALS = 12, 24, 500
_MOST_COLUMNS_OF_SINES = 8
_FEWEST_ADDED = 10  # parameters, for which a network is widened
_SHARPEST_SINE, _SHARPEST_TANH = 30, 6


def first_networks(
    rows: Collocation,
    options: NewtonOptions,
    rng: np.random.Generator,
    fitting: Collocation | None = None,
) -> list[Term]:
    """Returns a ridge network if it suits, which is fitted to the rows `fitting` if there are any.
    Dense networks stand beside it in few dimensions, and otherwise in its place."""
    if options.u is not None:
        return [own_network(options.u, rows)]
    has_ridges = suits_ridges(rows) and options.is_free
    # A dense network may leave a density's far tails wrong, with a residual that looks better.
    is_alone = has_ridges and (rows.dim >= HIGH_DIMENSION or rows.particles)
    terms = [] if is_alone else _dense(rows, options, rng)
    if has_ridges:
        terms.insert(
            0, first_ridge_network(rows, fitting, rng) if fitting else first_ridges(rows, rng)
        )
    return terms


def _dense(rows: Collocation, options: NewtonOptions, rng: np.random.Generator) -> list[Term]:
    """Returns two layers of tanh neurons, and on few columns one layer of sines."""
    y, outputs = rows.spread_points(rng), rows.zero_u.unknowns.outputs
    kinds = ["tanh", *["sine"] * (y.shape[1] <= _MOST_COLUMNS_OF_SINES and rows.is_bounded)]
    if options.activation or options.width:
        kinds = ["sine" if options.activation == "sine" else "tanh"]
    inputs, terms = InputFeatures.over(y), list[Term]()
    for kind in kinds:
        neurons = FeatureSampler(inputs, y, rng)
        if kind == "sine":
            hidden = [neurons.layer("sin", options.width or _FIRST_SINES, 6)]
        else:
            width = options.width or (_FIRST_WIDTH if y.shape[1] < 40 else 6)
            hidden = [neurons.layer("tanh", width), deep_second_layer(width, width, rng)]
        last = Layer(1e-2 * rng.normal(size=(len(hidden[-1].bias), outputs)), np.zeros(outputs))
        linear = Layer(np.zeros((y.shape[1], outputs)), np.zeros(outputs))
        term = DenseNetwork(inputs, (Perceptron([*hidden, last]), Perceptron([linear])))
        terms.append(as_density(term, rows, rng) if has_logarithm(rows, rng) else term)
    return terms


def suits_ridges(rows: Collocation) -> bool:
    """In a bounded domain up to 3-D, splines or a dense network serve, except for the layers of
    a diffusion's first moments. A ridge network has no second derivative by time, and it starts
    from the initial data."""
    is_needed = rows.dim > MOST_LOCAL_DIMENSIONS or not rows.is_bounded
    is_needed |= rows.dim > 1 and rows.is_graded
    return is_needed and rows.problem.time_order < 2 and not rows.before and rows.is_enriched


def first_ridges(rows: Collocation, rng: np.random.Generator) -> RidgeNetwork:
    """It is fitted to a density's logarithm, to the initial data, or else to all the rows."""
    if has_logarithm(rows, rng):
        fitting = rows.with_only(WideLogarithm(rows))
        return made_positive(first_ridge_network(rows, fitting, rng), rows, rng)
    starts = [block for block in rows.blocks.values() if isinstance(block, InitialData)]
    return first_ridge_network(rows, rows.with_only(*starts) if starts else rows, rng)


def grown(
    u: Field, extra: int, objective: LeastSquares, damping: float, rng: np.random.Generator
) -> Field:
    """The same function, with about `extra` more parameters."""
    term: Any = u.terms[0]
    y = np.vstack([rows.y for rows in objective.sample.values()])
    if isinstance(term, RidgeNetwork):
        return grown_on_its_residual(u, extra, objective, rng)
    before, u = len(u.parameters), with_singular_terms(u, extra, objective, damping, rng)
    if (extra := extra - (len(u.parameters) - before)) < _FEWEST_ADDED:
        return u
    neurons, (network, linear) = (
        FeatureSampler(term.inputs, y, rng, objective(u) ** 2),
        term.networks,
    )
    size = len(term.inputs.gain)
    if len(network.layers) == 2:
        offers = neurons.fixed("sin", _TRIALS, _SHARPEST_SINE, u.unknowns.outputs)
        residual, jacobian = objective.linearise(u.plus(Expansion(offers, len(offers))), False)
        trials = Trials.beyond(jacobian, residual, len(u.parameters), u.damping_scales, damping)
        costs = np.full(len(trials.gradient), size + 1 + len(offers))
        chosen = trials.most_useful(costs, extra, 0 * costs)
        network = network.widened(reduce(join_neurons, [o.layer for o in offers]).take(chosen))
    else:
        network = deep_widened(
            network, extra, size / 2 + 1, lambda n: neurons.layer("tanh", n, _SHARPEST_TANH), rng
        )
    return u.with_terms([replace(term, networks=(network, linear)), *u.terms[1:]])


def for_slab(term: Any, span: tuple[float, float], y: Array, is_earlier: bool) -> list[Term]:
    """Returns the same function, scaled for a slab with the points y. If it `is_earlier` than that
    slab, a dense network is also offered shifted in time."""
    if isinstance(term, RidgeNetwork):
        return [term.over(span)]
    own = term.rescaled(y)
    return [own, *[replace(term, inputs=own.inputs)] * is_earlier]


def kind_of(u: Field) -> tuple[int, int]:
    """Its depth, and how many inputs it reads; a ridge network has zero for both."""
    term: Any = u.terms[0]
    if isinstance(term, RidgeNetwork):
        return 0, 0
    return len(term.networks[0].layers), len(term.inputs.gain)


def continues_in(u: Field, rows: Collocation) -> bool:
    """Whether an earlier solution's own networks can be trained on these rows."""
    slabs = [own for _, own in slabs_of(u)]
    is_own = all(
        isinstance(own.terms[0], DenseNetwork | RidgeNetwork) for own in slabs if own.terms
    )
    is_own &= bool(u.terms) and all(map(holds_singular_terms, u.terms[1:]))
    is_alike = outline_of(u.unknowns.regions) == outline_of(rows.problem.regions)
    is_alike &= u.inputs.variables == rows.inputs.variables and not rows.mean
    return is_own and is_alike and 0.1 < u.unknowns.scale / rows.zero_u.unknowns.scale < 10
