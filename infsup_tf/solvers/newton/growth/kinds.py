"""The kinds of term that the high-dimensional network is made of, and their first order."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from infsup_tf.analysis.first_sums import empty_sums, suits_sums
from infsup_tf.analysis.neurons import MOST_DIMENSIONS_OF_DENSE_LAYERS
from infsup_tf.geometry.domain import HIGH_DIMENSION
from infsup_tf.geometry.shapes import Ball
from infsup_tf.networks.field import Field
from infsup_tf.networks.perceptron import with_zero_output
from infsup_tf.networks.propagation import Layer
from infsup_tf.networks.single_index import SingleIndex
from infsup_tf.networks.subspace import SubspaceNetwork
from infsup_tf.networks.term import Term
from infsup_tf.residuals.collocation import Collocation
from infsup_tf.solvers.newton.architectures import INDEX, PRODUCTS, SUBSPACE
from infsup_tf.solvers.product_layout import ProductLayout, suits_products

_SINES_PER_DIRECTION, _MOST_SINES = 24, 200
_MOST_DIMENSIONS_TO_KEEP = 200  # beyond, products are so costly that sums are tried first


class TermKinds:
    """Products make boundary layers. Smooth data may follow a few directions, which get sines,
    or a few sums among very many, which single-index terms find."""

    def __init__(self, collocation: Collocation) -> None:
        self._collocation, self._has_products = collocation, suits_products(collocation)
        self._has_wells = bool(collocation.potential)

    @cached_property
    def layout(self) -> ProductLayout:
        return ProductLayout(self._collocation)

    @cached_property
    def keeps_boundary(self) -> bool:
        """Whether U starts with its Dirichlet values built in. It then gets no part that would
        spoil them."""
        is_cheap = self._has_products and self._collocation.dim <= _MOST_DIMENSIONS_TO_KEEP
        return is_cheap and self.layout.boundary_value is not None

    @property
    def order(self) -> list[str]:
        collocation, products = self._collocation, [PRODUCTS] * self._has_products
        if not suits_sums(collocation.problem) or self._has_wells:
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
    def hosts(self) -> list[SingleIndex]:
        """The empty single-index terms that sums may be added to."""
        empty = empty_sums(self._collocation.problem, self._collocation.inputs)
        return [s for s in empty if s.envelope or not self.keeps_boundary]

    def first_terms(self, rng: np.random.Generator) -> list[Term]:
        if self.order[0] == PRODUCTS:
            return [self.layout.first_network()]
        if self.order[0] == SUBSPACE:
            return [self._subspace.enlarged(rng)]
        sums: list[Term] = [term.enlarged(rng) for term in self.hosts]
        return sums if self._has_products else sums + self._collocation.first_singular_terms()

    @property
    def _subspace(self) -> SubspaceNetwork:
        """With no sines yet. Its coordinates have a spread of about one."""
        directions = self._collocation.directions.of_any
        profile = with_zero_output(Layer(np.zeros((directions.shape[1], 0)), np.zeros(0), "sin"))
        return SubspaceNetwork(3**0.5 * self._collocation.inputs.stretch, directions, profile)

    def with_sines(self, u: Field, rng: np.random.Generator) -> Field:
        """The same function, with more sines on the data's directions."""
        own, others = u.split(SubspaceNetwork)
        network = own[0] if own else self._subspace
        most = min(_SINES_PER_DIRECTION * network.directions.shape[1], _MOST_SINES)
        if network.profile.width >= most:
            return u
        return u.with_terms([*others, network.enlarged(rng)])

    def with_products(self, u: Field) -> Field:
        """The same function, with a sum of products among its terms."""
        return (
            u
            if u.has_products
            else u.plus(replace(self.layout.first_network(), boundary_value=0.0))
        )
