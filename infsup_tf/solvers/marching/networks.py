"""The networks that compete in the first slab, and how they grow."""

from __future__ import annotations

from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from infsup_tf.analysis.directions import MOST_DIMENSIONS
from infsup_tf.analysis.summary_neurons import ViewSampler
from infsup_tf.common.arguments import Array
from infsup_tf.geometry.domain import MOST_LOCAL_DIMENSIONS
from infsup_tf.io.fingerprint import outline_of
from infsup_tf.networks.expansion import Expansion
from infsup_tf.networks.field import Field
from infsup_tf.networks.perceptron import Perceptron, join_neurons
from infsup_tf.networks.propagation import Layer
from infsup_tf.networks.ridges.network import RidgeNetwork
from infsup_tf.networks.summaries import PlainColumns
from infsup_tf.networks.summary_network import SummaryNetwork, View
from infsup_tf.networks.term import Term
from infsup_tf.networks.time_slabs import slabs_of
from infsup_tf.numerics.selection import Trials
from infsup_tf.problem.refusals import WALLS, has_feature
from infsup_tf.residuals.block import INTERIOR
from infsup_tf.residuals.collocation import Collocation
from infsup_tf.residuals.initial_data import InitialData
from infsup_tf.residuals.least_squares import LeastSquares
from infsup_tf.residuals.whole_space import SpaceCollocation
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
from infsup_tf.solvers.ridges import growth
from infsup_tf.solvers.ridges.directions import residual_directions, wall_directions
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
    """Two tanh layers on all the summaries; and on the plain columns, those and one layer of
    sines. From four dimensions, a ridge network goes before them, which is fitted to the rows
    `fitting` if there are any."""
    y, survey, outputs = rows.spread_points(rng), rows.survey, rows.zero_u.unknowns.outputs
    if options.u is not None:
        return [own_network(options.u, rows)]
    plain = View.over([PlainColumns(np.arange(y.shape[1]))], y)
    views = (
        [View.over(survey.summaries, y)]
        if rows.is_enriched and survey and survey.is_telling
        else []
    )
    views += [] if views and rows.particles else [plain]
    kinds = [("tanh", view) for view in views]
    if y.shape[1] <= _MOST_COLUMNS_OF_SINES and not isinstance(rows, SpaceCollocation):
        kinds.append(("sine", plain))
    if options.activation or options.width:
        kinds = [("sine", plain) if options.activation == "sine" else kinds[0]]
    terms: list[Term] = []
    for kind, view in kinds:
        neurons = ViewSampler(view, y, rng)
        if kind == "sine":
            hidden = [neurons.layer("sin", options.width or _FIRST_SINES, 6)]
        else:
            width = options.width or (_FIRST_WIDTH if len(view.gain) < 40 else 6)
            hidden = [neurons.layer("tanh", width), deep_second_layer(width, width, rng)]
        last = Layer(1e-2 * rng.normal(size=(len(hidden[-1].bias), outputs)), np.zeros(outputs))
        linear = Layer(np.zeros((len(view.gain), outputs)), np.zeros(outputs))
        term = SummaryNetwork(view, (Perceptron([*hidden, last]), Perceptron([linear])))
        terms.append(as_density(term, rows, rng) if has_logarithm(rows, rng) else term)
    if _suits_ridges(rows) and options.is_free:
        ridges = first_ridge_network(rows, fitting, rng) if fitting else _first_ridges(rows, rng)
        terms.insert(0, ridges)
    return terms


def _suits_ridges(rows: Collocation) -> bool:
    """Up to 3-D a dense network sees every direction, but a wall in Space needs one of its own."""
    problem, has_walls = rows.problem, has_feature(rows.problem, WALLS)
    is_simple = len(problem.materials) == 1 and problem.time_order < 2 and not rows.before
    is_needed = rows.dim > MOST_LOCAL_DIMENSIONS or has_walls
    is_simple &= not problem.fields or rows.follows_paths
    return is_simple and is_needed and rows.dim <= MOST_DIMENSIONS and rows.is_enriched


def _first_ridges(rows: Collocation, rng: np.random.Generator) -> RidgeNetwork:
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
        inside = objective.sample[INTERIOR].y
        rows = objective.collocation
        directions = np.c_[wall_directions(rows), residual_directions(rows, u, inside, rng)]
        return growth.grown(u, extra, objective, directions, rng)
    before, u = len(u.parameters), with_singular_terms(u, extra, objective, damping, rng)
    if (extra := extra - (len(u.parameters) - before)) < _FEWEST_ADDED:
        return u
    neurons, (network, linear) = ViewSampler(term.view, y, rng, objective(u) ** 2), term.networks
    size = len(term.view.gain)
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
    return [own, *[replace(term, view=own.view)] * is_earlier]


def kind_of(u: Field) -> tuple[int, int]:
    """Its depth, and how many summaries it reads; a ridge network has zero for both."""
    term: Any = u.terms[0]
    if isinstance(term, RidgeNetwork):
        return 0, 0
    return len(term.networks[0].layers), len(term.view.gain)


def continues_in(u: Field, rows: Collocation) -> bool:
    """Whether an earlier solution's own networks can be trained on these rows."""
    slabs = [own for _, own in slabs_of(u)]
    is_own = all(
        isinstance(own.terms[0], SummaryNetwork | RidgeNetwork) for own in slabs if own.terms
    )
    is_own &= bool(u.terms) and all(map(holds_singular_terms, u.terms[1:]))
    is_alike = outline_of(u.unknowns.regions) == outline_of(rows.problem.regions)
    is_alike &= u.inputs.variables == rows.inputs.variables and not rows.mean
    return is_own and is_alike and 0.1 < u.unknowns.scale / rows.zero_u.unknowns.scale < 10
