"""Which parts of the ridge network grow in a steady, bounded problem, and in what order."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from infsup_tf.analysis.neurons import MOST_DIMENSIONS_OF_DENSE_LAYERS
from infsup_tf.geometry.domain import HIGH_DIMENSION, MOST_LOCAL_DIMENSIONS
from infsup_tf.networks.field import Field
from infsup_tf.networks.ridges.enlargements import empty_network, network_of, pruned
from infsup_tf.networks.ridges.network import RidgeNetwork
from infsup_tf.networks.term import Term
from infsup_tf.residuals.collocation import Collocation
from infsup_tf.solvers.newton.architectures import PRODUCTS, RIDGES
from infsup_tf.solvers.product_layout import ProductLayout, suits_products
from infsup_tf.solvers.ridges.directions import basis_of
from infsup_tf.solvers.ridges.start import first_ridge_network

_MOST_DIMENSIONS_OF_PROFILES = 200  # they bring a polynomial for each axis and each product


class TermKinds:
    """The products at the walls make the boundary layers, and the other parts all the rest."""

    def __init__(self, collocation: Collocation) -> None:
        self._collocation, self._has_products = collocation, suits_products(collocation)
        self._has_wells = bool(collocation.potential)

    @cached_property
    def layout(self) -> ProductLayout:
        is_cheap = self._collocation.dim <= _MOST_DIMENSIONS_OF_PROFILES
        return ProductLayout(self._collocation, profiles=is_cheap)

    @cached_property
    def keeps_boundary(self) -> bool:
        """Whether U starts with its Dirichlet values built in. It then gets no part that would
        spoil them."""
        return self._has_products and self.layout.boundary_value is not None

    @property
    def order(self) -> list[str]:
        dim, products = self._collocation.dim, [PRODUCTS] * self._has_products
        if dim <= MOST_LOCAL_DIMENSIONS or self._has_wells or self.keeps_boundary:
            return products
        return [RIDGES, *products] if dim >= HIGH_DIMENSION else [*products, RIDGES]

    @property
    def suffice(self) -> bool:
        """Whether dense networks need not compete with this one."""
        dim = self._collocation.dim
        fewest = HIGH_DIMENSION if self._has_products else MOST_DIMENSIONS_OF_DENSE_LAYERS + 1
        return dim >= fewest or self._has_wells

    def first_terms(self, rng: np.random.Generator) -> list[Term]:
        rows = self._collocation
        if self.order[0] == PRODUCTS:
            return [network_of(self.layout.first_network())]
        singular = [] if self._has_products else rows.first_singular_terms()
        return [first_ridge_network(rows, rows, rng), *singular]

    def ready_to_grow(self, u: Field, kind: str) -> Field:
        """Returns the same function, with a ridge network that has some parts of that kind."""
        empty = empty_network(basis_of(self._collocation), u.dim, u.unknowns.outputs)
        networks, others = u.split(RidgeNetwork)
        network = networks[0] if networks else replace(empty, parts=())
        if kind == RIDGES and not network.has_ridges:
            network = replace(network, parts=(*pruned(empty).parts, *network.parts))
        if kind == PRODUCTS and not network.has_products:
            products = replace(self.layout.first_network(), boundary_value=0.0)
            network = network.with_wall_products(products)
        return u.with_terms([network, *others])
