"""Finds a level and a size for each field of a system, so that units drop out."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from infsup_tf.analysis.enrichment import Enrichment
from infsup_tf.analysis.magnitudes import Magnitudes
from infsup_tf.common.arguments import Array
from infsup_tf.networks.expansion import Expansion, FixedNeurons
from infsup_tf.networks.field import Field
from infsup_tf.networks.scales import Inputs, Unknowns
from infsup_tf.numerics.levenberg_marquardt import DenseObjective, levenberg_marquardt
from infsup_tf.numerics.replicas import ALONE, Replicas
from infsup_tf.numerics.threads import THREADS
from infsup_tf.problem.problem import Problem
from infsup_tf.residuals.block import INTERIOR
from infsup_tf.residuals.centring import require_free_constants
from infsup_tf.residuals.collocation import Collocation
from infsup_tf.residuals.initial_data import InitialData
from infsup_tf.residuals.least_squares import LeastSquares

_ROUNDS, _STEPS, _NEURONS, _DAMPING = 4, 3, 56, 1e-9  # of the rough solve
_LEAST_SHARE = 0.05  # of the size at which a field would matter in an equation
_ROUNDING = 1e-12


class HoleTerms(Enrichment):
    """Multipoles in each field. A system's corners have powers that are not known here."""

    def __init__(self, shape: Problem, magnitudes: Magnitudes, inputs: Inputs, fields: int) -> None:
        super().__init__(shape, magnitudes, inputs, with_edges=False)
        self.wedges, self._fields = [], fields

    def term(self, *levels: int) -> Expansion | None:
        if not (one := super().term(*levels)):
            return None
        families = [replace(own, output=k) for k in range(self._fields) for own in one.families]
        return Expansion(families, self._fields)


def formulate_coupled(
    problem: Problem,
    like: Field | None = None,
    *,
    balanced: bool = True,
    enriched: bool = True,
    sampling: str = "sobol",
    replicas: Replicas = ALONE,
    near: Array | None = None,
) -> Collocation:
    """The arguments are those of `formulate`."""
    shape = problem.shape_alone()
    magnitudes, count = Magnitudes(shape), len(problem.fields) or 1
    inputs = magnitudes.inputs.with_variables(problem.variables)
    zero_u = Field(inputs, Unknowns.of(problem.output_regions, problem.fields))
    zero_u = like.with_terms([]) if like else zero_u
    is_enriched = enriched and not problem.variables
    holes = HoleTerms(shape, magnitudes, zero_u.inputs, count) if is_enriched else None
    rows = Collocation(
        problem, zero_u, magnitudes if balanced else None, holes, None, near, sampling
    )
    if like:
        return rows
    with THREADS.active():
        own = replace(rows, problem=problem.knowing(problem.known), magnitudes=magnitudes)
        rows = _sized(rows, *replicas.agree(np.array(_rough_sizes(own))))
    require_free_constants(problem, rows.null_space)
    return rows


def _sized(rows: Collocation, levels: Array, sizes: Array) -> Collocation:
    return replace(rows, zero_u=Field(rows.inputs, rows.zero_u.unknowns.sized(levels, sizes)))


def _given_levels(rows: Collocation) -> Array:
    """The mean of the values that conditions and initial data give each field."""
    blocks = rows.own_blocks.values()
    given = [own.probed for own in blocks if own.order == "value" or isinstance(own, InitialData)]
    factors = np.concatenate(
        [np.zeros((0, rows.zero_u.unknowns.outputs)), *(r.coefficients[:, 0] for r in given)]
    )
    targets = np.concatenate([np.zeros(0), *(own.target for own in given)])
    values = targets[:, None] / np.where(factors, factors, np.inf)
    return values.sum(axis=0) / np.maximum((factors != 0).sum(axis=0), 1)


def _first_sizes(rows: Collocation, levels: Array) -> Array:
    """From the loads, and then for a field without any from the fields that drive it."""
    unit = _sized(rows, levels, sizes := np.ones(len(levels)))
    loads, parts = map(
        np.concatenate, zip(*(c.sizes_at(0) for c in unit.own_blocks.values()), strict=True)
    )
    loads, sizes = loads * (loads > _ROUNDING * (parts @ abs(levels))), 0 * sizes
    for _ in levels:
        driven = (loads + parts @ sizes)[:, None] / np.where(parts, parts, np.inf)
        for field in np.flatnonzero((sizes == 0) & driven.any(axis=0)):
            sizes[field] = np.exp(np.median(np.log(driven[driven[:, field] > 0, field])))
    return np.where(sizes, sizes, np.where(levels, abs(levels), 1))


def _telling_sizes(rows: Collocation) -> Array:
    """In scaled units: how large each field must be to match the rest of some equation."""
    equations = rows.own_blocks[INTERIOR]
    (loads, flat), bent = equations.sizes_at(0), equations.sizes_at(0.5)[1]
    parts = np.maximum(flat, bent)
    others = loads[:, None] + parts @ (1 - np.eye(parts.shape[1]))
    ratios = np.where((parts > 0) & (others > 0), others / np.where(parts, parts, 1), np.inf)
    ratios = np.where(
        others.any(axis=0) & (others.diagonal() == 0) & (flat.diagonal() > 0), 0, ratios
    )
    return np.nan_to_num(ratios.min(axis=0), posinf=0)


def _rough_sizes(rows: Collocation) -> tuple[Array, Array]:
    """By small fits with fixed neurons. Each is made in the sizes that the last one found."""
    rng, levels = np.random.default_rng(0), _given_levels(rows)
    sizes, count = _first_sizes(rows, levels), len(levels)
    first = _sized(rows, levels, sizes)
    inside = first.draw(256 * count, 1, rng)[INTERIOR]
    ridges = first.neurons(rng, inside).broad("ridge", _NEURONS)
    families = [FixedNeurons(field, ridges) for field in range(count)]
    holes = rows.enrichment and rows.enrichment.term(0)
    term, means = Expansion([*families, *(holes.families if holes else [])], count), 0 * levels
    for _ in range(_ROUNDS):
        own = _sized(rows, levels, sizes)
        u = own.zero_u.plus(term)
        u = _settled(LeastSquares(own, own.draw(400 * count, 200 * count, rng), u, 1.0), u)
        values = u.jet(inside.y, own.request)[0]
        means = np.average(values, axis=0, weights=inside.weight)
        spreads = np.average((values - means) ** 2, axis=0, weights=inside.weight) ** 0.5
        means = sizes * means * ~own.null_space[:, 0].round(6).any(axis=0)
        ratios = np.max([spreads, _LEAST_SHARE * _telling_sizes(own), 1e-3 * abs(means) / sizes], 0)
        ratios = np.where(ratios, ratios, 1)
        sizes, term = sizes * ratios, term.with_parameters(u.parameters / (term.placement @ ratios))
        if abs(np.log(ratios)).max() < np.log(2):
            break
    return levels + means, sizes


def _settled(rows: LeastSquares, u: Field) -> Field:
    objective = DenseObjective(
        lambda weights: rows(u.with_parameters(weights)),
        lambda weights: rows.linearise(u.with_parameters(weights)),
        lambda norms: norms + 1e-30,
    )
    with np.errstate(all="ignore"):
        *_, last = levenberg_marquardt(objective, u.parameters, _DAMPING, _STEPS)
    return u.with_parameters(last.x)
