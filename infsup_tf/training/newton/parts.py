"""The kinds of part that the high-dimensional network is made of, and their first order."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from infsup_tf.geometry.domain import HIGH_DIMENSION
from infsup_tf.geometry.shapes import Ball
from infsup_tf.networks.field import Field
from infsup_tf.networks.index_unit import IndexUnit
from infsup_tf.networks.subspace import SubspaceNetwork
from infsup_tf.networks.term import Term
from infsup_tf.training.collocation import Collocation
from infsup_tf.training.index_units import (
    constants,
    silent_subspace,
    suits_index_units,
    with_more_sines,
    with_next_shared_blocks,
)
from infsup_tf.training.newton.architectures import INDEX, PRODUCTS, SUBSPACE
from infsup_tf.training.product_layout import ProductLayout, suits_products
from infsup_tf.training.units import MOST_DIMENSIONS_OF_DENSE_LAYERS

_SINES_PER_DIRECTION, _MOST_SINES = 24, 200
_MOST_DIMENSIONS_TO_KEEP = 200  # beyond, products are so dear that sums are tried first


class Parts:
    """Products make boundary layers. Smooth data may follow a few directions, which get sines,
    or a few sums among very many, which index units find."""

    def __init__(self, collocation: Collocation) -> None:
        self._collocation, self._has_products = collocation, suits_products(collocation)
        self._has_wells = bool(collocation.paths and collocation.paths.landscape)

    @cached_property
    def layout(self) -> ProductLayout:
        return ProductLayout(self._collocation)

    @cached_property
    def keeps_boundary(self) -> bool:
        """Whether U starts with its Dirichlet values built in. It then gets no part that would
        spoil them."""
        is_cheap = self._has_products and self._collocation.dim <= _MOST_DIMENSIONS_TO_KEEP
        return is_cheap and self.layout.ground is not None

    @property
    def kinds(self) -> list[str]:
        collocation, products = self._collocation, [PRODUCTS] * self._has_products
        if not suits_index_units(collocation) or self._has_wells:
            return products
        if self.keeps_boundary:
            return products + [INDEX] * isinstance(collocation.problem.domain, Ball)
        if self._has_products and collocation.directions.is_all:
            return [SUBSPACE, *products]
        return [INDEX, *products]

    @property
    def suffice(self) -> bool:
        """Whether dense networks need not race this one."""
        dim = self._collocation.dim
        fewest = HIGH_DIMENSION if self._has_products else MOST_DIMENSIONS_OF_DENSE_LAYERS + 1
        return dim >= fewest or self._has_wells

    @property
    def hosts(self) -> list[IndexUnit]:
        """The empty index units that sums may be added to."""
        return [u for u in constants(self._collocation) if u.envelope or not self.keeps_boundary]

    def first_terms(self, rng: np.random.Generator) -> list[Term]:
        if self.kinds[0] == PRODUCTS:
            return [self.layout.first_network()]
        if self.kinds[0] == SUBSPACE:
            return [with_more_sines(self._subspace, rng)]
        sums: list[Term] = [with_next_shared_blocks(unit) for unit in self.hosts]
        return sums if self._has_products else sums + self._collocation.first_singular_terms()

    @property
    def _subspace(self) -> SubspaceNetwork:
        collocation = self._collocation
        return silent_subspace(collocation.directions.of_any, collocation.scaling.stretch)

    def with_sines(self, field: Field, rng: np.random.Generator) -> Field:
        """The same function, with more sines on the data's directions."""
        others = [term for term in field.terms if not isinstance(term, SubspaceNetwork)]
        network = next((t for t in field.terms if isinstance(t, SubspaceNetwork)), self._subspace)
        if not network.directions.size or network.profile.width >= min(
            _SINES_PER_DIRECTION * network.directions.shape[1], _MOST_SINES
        ):
            return field
        return replace(field, terms=[*others, with_more_sines(network, rng)])

    def with_products(self, field: Field) -> Field:
        """The same function, with a sum of products among its terms."""
        if field.has_products:
            return field
        return replace(
            field, terms=[*field.terms, replace(self.layout.first_network(), ground=0.0)]
        )
