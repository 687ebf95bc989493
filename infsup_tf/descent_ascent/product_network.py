"""The sum of products that descent-ascent trains. It cannot grow, so it starts with room."""

from dataclasses import replace

import numpy as np

from infsup_tf.descent_ascent.keras_products import ProductNetwork
from infsup_tf.geometry.polytopes import has_polytope
from infsup_tf.networks.perceptron import Perceptron
from infsup_tf.networks.propagation import Layer
from infsup_tf.networks.ridges.wall_products import ProductSum
from infsup_tf.networks.sites import SoftMaxima
from infsup_tf.networks.wall_pairs import WallPairs
from infsup_tf.residuals.collocation import Collocation
from infsup_tf.solvers.product_layout import ProductLayout

_WALL_COEFFICIENTS, _AXIS_COEFFICIENTS = 5, 5


def product_network(
    collocation: Collocation, width: int, dtype: str, rng: np.random.Generator
) -> ProductNetwork:
    """It starts at the constant of the boundary, or near zero, with `width` hidden neurons."""
    # Stored models rebuild their layout, and those on other shapes have no slanted walls in it.
    layout = ProductLayout(collocation, slanted_walls=has_polytope(collocation.problem.domain))
    stretch = collocation.inputs.stretch
    first, factors, sizes = layout.first_network(), [], []
    for group in first.factors:
        if isinstance(group.sites, SoftMaxima | WallPairs):  # stored weights have none for these
            continue
        is_wall, count = group.widths is not None, len(group.sites)
        free = layout.openings(group, _WALL_COEFFICIENTS if is_wall else _AXIS_COEFFICIENTS)
        has_own = group.sites is layout.axes
        factors.append(replace(group, is_shared_free=free[:, 0], is_own_free=free & has_own))
        # A change in a shared weight acts once for each scalar.
        sizes += [np.full(free[:, 0].sum(), 1 / count), np.full(has_own * free.sum(), 0.3 / count)]
    directions = (stretch * layout.is_active)[:, None] / layout.is_active.sum() ** 0.5
    hidden = Layer(
        1.5 * directions * rng.normal(size=(layout.dim, width)), rng.uniform(-1, 1, width), "tanh"
    )
    count = len(first.amplitudes)
    dense = Perceptron([hidden, Layer(np.zeros((width, count)), np.zeros(count))])
    dense_sizes = np.ones(len(dense.parameters))
    own_hidden, own_output = dense.unflatten(dense_sizes)
    own_hidden.kernel[...] = directions
    # The hidden neurons must carry the boundary's values, unless those are built in.
    own_output.kernel[...] = (1 if layout.boundary_value is None else 0.3) / width**0.5
    term = ProductSum(tuple(factors), dense, dense_sizes > 0, first.boundary_value)
    all_sizes = np.concatenate([*sizes, dense_sizes[dense_sizes > 0]])
    return ProductNetwork(term, all_sizes, stretch, dtype=dtype, name="u")
