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
)
from infsup_tf.networks.keras_term import snapshot
from infsup_tf.networks.term import Term
from infsup_tf.training.collocation import Collocation
from infsup_tf.training.newton import architectures
from infsup_tf.training.newton.contender import Contender
from infsup_tf.training.newton.multiplier import first_multiplier
from infsup_tf.training.newton.options import NewtonOptions
from infsup_tf.training.newton.sizing import Sizing
from infsup_tf.training.newton.step import FIRST_DAMPING
from infsup_tf.training.product_layout import ProductLayout, suits_products
from infsup_tf.training.units import UnitSource

KEPT_BOUNDARY_SHARE = 0.02  # of the points, for a U that keeps all its conditions exactly
_STEPS_TO_WAIT = 10  # products are dear, so the others first get the work of this many steps


def entrants(
    collocation: Collocation,
    options: NewtonOptions,
    sizing: Sizing,
    rng: np.random.Generator,
) -> list[Contender]:
    dim, regions = collocation.dim, collocation.regions
    rows = collocation.draw(collocation.affordable(512), 1, rng).interior
    units, networks = UnitSource(collocation, rows, rng), []
    if options.u is not None:
        own = _own_network(options.u, collocation)
        sizing.require_room(len(own.parameters))
        networks.append(("own", [own], False))
    else:
        for name, width, grows in architectures.line_up(options.activation, options.width, units):
            sizing.require_room(architectures.count_parameters(name, width, dim, len(regions)))
            networks.append((name, architectures.first_terms(name, width, units), grows))
    contenders, singular = [], collocation.singular_terms(0, 1)
    for name, terms, grows in networks:
        field = Field(collocation.scaling, regions, terms + singular)
        v = first_multiplier(field, units) if options.multiplier else None
        contenders.append(Contender(name, grows, field, field, options.damping or FIRST_DAMPING, v))
    if (
        options.u is None
        and not (options.activation or options.width)
        and suits_products(collocation)
    ):
        layout = ProductLayout(collocation)
        field = Field(collocation.scaling, regions, [layout.first_network()])
        v = first_multiplier(field, units) if options.multiplier else None
        products = Contender(
            architectures.PRODUCTS, True, field, field, options.damping or FIRST_DAMPING, v
        )
        if layout.ground is None:
            products.entry_work = _STEPS_TO_WAIT * sizing.step_work(products, 0) * bool(contenders)
            return [*contenders, products]
        products.boundary_share = (
            None if collocation.boundary.kind != "value" else KEPT_BOUNDARY_SHARE
        )
        return [products, *contenders]
    return contenders


def _own_network(model: keras.Model, collocation: Collocation) -> Term:
    dim, regions = collocation.dim, len(collocation.regions)
    check_network("u", model, dim)
    if not dense_layers(model):
        # A subclassed model cannot be copied, and keeps its own precision.
        with suppress(ValueError, TypeError, NotImplementedError):
            model = copy_network(model, dim, "float64")
    return snapshot(one_per_region(model, dim, regions), collocation.scaling.stretch)
