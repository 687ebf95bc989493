"""The stored form of shapes and networks. Every key here is part of the file format."""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from operator import mul
from typing import Any

import numpy as np

from infsup_tf.geometry.domain import Combination, Domain
from infsup_tf.geometry.shapes import Ball, Box, Polygon
from infsup_tf.io.codecs import (
    NUMBER,
    PLAIN,
    POSITIVE,
    Codec,
    checked,
    many,
    one_of,
    optional,
    record,
    whole,
)
from infsup_tf.io.keras_terms import KERAS_TERM
from infsup_tf.networks.blocks import Block
from infsup_tf.networks.channels import Channels
from infsup_tf.networks.edges import EdgePowers
from infsup_tf.networks.envelope import Envelope
from infsup_tf.networks.factors import Factors
from infsup_tf.networks.field import Field, Scaling
from infsup_tf.networks.index_unit import IndexUnit
from infsup_tf.networks.perceptron import Perceptron
from infsup_tf.networks.products import ProductSum
from infsup_tf.networks.propagation import Layer
from infsup_tf.networks.singular import Powers, SingularTerm, Sources
from infsup_tf.networks.sites import Planes, Ridges, SoftMaxima, Spheres, Union
from infsup_tf.networks.subspace import SubspaceNetwork

_MOST_OUTPUTS, _MOST_DEGREE, _MOST_COEFFICIENTS = 1000, 64, 40  # that a file may claim

# A shape's `get_config` gives its kind and the arguments of its class.
SHAPES: dict[str, Callable[..., Domain]] = {
    "Box": Box,
    "Ball": Ball,
    "Polygon": Polygon,
    "*": lambda factors: reduce(mul, map(domain_from_config, factors)),
}


def domain_from_config(config: dict[str, Any]) -> Domain:
    steps = []  # a long chain would exhaust the stack if it were read by recursion
    while config["kind"] in ("-", "|", "&"):
        steps.append((config["kind"], domain_from_config(config["right"])))
        config = config["left"]
    first = SHAPES[config["kind"]](**{key: config[key] for key in config.keys() - {"kind"}})
    return reduce(lambda left, step: Combination(left, *step), steps[::-1], first)


DOMAIN = Codec(lambda domain: domain.get_config(), domain_from_config)

_OUTPUT = whole(_MOST_OUTPUTS)
_LAYER = record(Layer, "kernel bias activation anchors curvature")
_PERCEPTRON = record(Perceptron, layers=many(_LAYER))
_FAMILIES = {
    "frame": record(EdgePowers, "start frame length bend table kept", region=_OUTPUT),
    "table": record(Powers, "center axes bend core table kept", region=_OUTPUT),
    "centers": record(Sources, "centers radii", region=_OUTPUT),
}
_BLOCK = checked(
    lambda block: len(block.degrees) == len(block.axes) <= _MOST_DEGREE,
    record(Block, "axes pattern", degrees=many(whole(_MOST_DEGREE), tuple)),
)
_PLANES, _SPHERES = (
    record(Planes, "axes origins slopes"),
    record(Spheres, "spans centers radii powers"),
)
_SITES = {
    "axes": _PLANES,
    "spans": _SPHERES,
    "directions": record(Ridges, "directions shifts"),
    "balls": record(Union, balls=_SPHERES),
    "planes": record(SoftMaxima, "rates shifts gains", planes=_PLANES),
}
_FACTORS = record(
    Factors,
    "widths own is_shared_free is_own_free",
    sites=one_of(_SITES, is_tagged=False),
    shared=checked(lambda shared: shared.shape[1] <= _MOST_COEFFICIENTS),
)

TERMS = {
    "perceptron": _PERCEPTRON,
    "singular": record(
        SingularTerm,
        "weights",
        families=many(one_of(_FAMILIES, is_tagged=False)),
        regions=_OUTPUT,
    ),
    "keras": KERAS_TERM,
    "index": record(
        IndexUnit,
        "stretch slope",
        blocks=many(_BLOCK, tuple),
        weights=many(PLAIN, tuple),
        profile=optional(_PERCEPTRON),
        envelope=optional(record(Envelope, "shape center radii")),
        region=_OUTPUT,
        regions=_OUTPUT,
    ),
    "subspace": record(SubspaceNetwork, "scales directions", profile=_PERCEPTRON),
    "products": record(
        ProductSum, "is_dense_free", factors=many(_FACTORS, tuple), dense=_PERCEPTRON, ground=NUMBER
    ),
}
SCALING = record(Scaling, "middle stretch", length=POSITIVE, offset=NUMBER, scale=POSITIVE)


def _can_be_evaluated(field: Field) -> bool:
    """Arrays that do not fit together fail here, and not later."""
    x, same = np.tile(field.regions[0].middle, (2, 1)), field.with_parameters(field.parameters)
    with np.errstate(all="ignore"):
        same.jet(field.scaling.inputs(x), Channels("gradient", x.shape[1]))
        field.values(x)
    return field.scaling.middle.shape == field.scaling.stretch.shape == x.shape[1:]


FIELD = checked(
    _can_be_evaluated,
    record(Field, scaling=SCALING, regions=many(DOMAIN), terms=many(one_of(TERMS))),
)
