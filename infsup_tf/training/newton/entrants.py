"""The contenders that a search starts with."""

from __future__ import annotations

from contextlib import suppress

import keras
import numpy as np

from infsup_tf.networks.field import Field
from infsup_tf.networks.keras_models import (
    check_network,
    copy_network,
    dense_layers,
    one_per_region,
    require_full_precision,
    warn_of_constraints,
)
from infsup_tf.networks.keras_term import snapshot
from infsup_tf.networks.term import Term
from infsup_tf.training.collocation import Collocation
from infsup_tf.training.newton import architectures
from infsup_tf.training.newton.contender import Contender
from infsup_tf.training.newton.multiplier import first_multiplier
from infsup_tf.training.newton.options import NewtonOptions
from infsup_tf.training.newton.parts import Parts
from infsup_tf.training.newton.sizing import Sizing
from infsup_tf.training.newton.step import FIRST_DAMPING
from infsup_tf.training.units import UnitSource

KEPT_BOUNDARY_SHARE = 0.02  # of the points, for a U that keeps all its conditions exactly


def entrants(
    collocation: Collocation,
    options: NewtonOptions,
    parts: Parts,
    sizing: Sizing,
    rng: np.random.Generator,
) -> list[Contender]:
    dim, regions = collocation.dim, collocation.regions
    rows = collocation.draw(collocation.affordable(512), 1, rng).interior
    units, singular = UnitSource(collocation, rows, rng), collocation.first_singular_terms()

    def contender(name: str, terms: list[Term], grows: bool = True) -> Contender:
        field = Field(collocation.scaling, regions, terms)
        v = first_multiplier(field, units) if options.multiplier else None
        damping, level = options.damping or FIRST_DAMPING, collocation.first_level
        return Contender(name, grows, field, field, damping, v, level=level, best_level=level)

    def dense() -> list[Contender]:
        networks = []
        for name, width, grows in architectures.line_up(options.activation, options.width, units):
            sizing.require_room(architectures.count_parameters(name, width, dim, len(regions)))
            networks.append((name, architectures.first_terms(name, width, units) + singular, grows))
        return [contender(*network) for network in networks]

    if options.u is not None:
        own = _own_network(options.u, collocation)
        sizing.require_room(len(own.parameters))
        return [contender("own", [own, *singular], grows=False)]
    if options.activation or options.width or not parts.kinds:
        return dense()
    sizing.require_room(0)
    separable = contender(parts.kinds[0], parts.first_terms(rng))
    separable.waiting = parts.kinds[1:]
    if parts.keeps_boundary and collocation.boundary.kind == "value":
        separable.boundary_share = KEPT_BOUNDARY_SHARE
    rivals = [] if parts.suffice else dense()
    is_first = parts.keeps_boundary or separable.is_scouted
    return [separable, *rivals] if is_first else [*rivals, separable]


def _own_network(model: keras.Model, collocation: Collocation) -> Term:
    dim, regions = collocation.dim, len(collocation.regions)
    check_network("u", model, dim)
    warn_of_constraints(model)
    if not dense_layers(model):
        # A subclassed model cannot be copied, and keeps its own precision.
        with suppress(ValueError, TypeError, NotImplementedError):
            model = copy_network(model, dim, "float64")
    require_full_precision("u", model)
    return snapshot(one_per_region(model, dim, regions), collocation.scaling.stretch)
