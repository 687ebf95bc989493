"""How strongly each parameter is damped in a least-squares step."""

import numpy as np

from infsup_tf.arguments import Array
from infsup_tf.networks.field import Field
from infsup_tf.networks.index_unit import IndexUnit
from infsup_tf.networks.perceptron import Perceptron
from infsup_tf.networks.products import ProductSum
from infsup_tf.networks.singular import SingularTerm
from infsup_tf.networks.term import Term


def _natural_sizes(term: Term, stretch: Array) -> Array:
    """The change in each parameter that alters its unit's shape by about one."""
    sizes = np.ones(len(term.parameters))
    if isinstance(term, SingularTerm) or (isinstance(term, Perceptron) and len(term.layers) == 1):
        return 1000 * sizes  # these enter linearly, so no step in them is too long
    if isinstance(term, IndexUnit):
        return sizes if term.profile else 1000 * sizes
    if isinstance(term, ProductSum):
        dense = np.ones(len(term.is_dense_free))
        hidden, output = term.dense.unflatten(dense)
        hidden.kernel[...], output.kernel[...], output.bias[...] = stretch[:, None], 1, 3
        # The factors are of unit size, and their changes multiply.
        return np.r_[sizes[term.is_dense_free.sum() :] * 0.3, dense[term.is_dense_free]]
    if isinstance(term, Perceptron):
        term.unflatten(sizes)[-1].kernel[...] = 3
        first, layer = term.unflatten(sizes)[0], term.layers[0]
        first.kernel[...] = np.sqrt(stretch[:, None])
        if layer.curvature is not None:
            sharpness = np.sqrt(np.linalg.norm(layer.curvature / stretch[:, None], axis=0))
            first.kernel[...] = np.maximum(
                first.kernel * np.maximum(sharpness, 1), abs(layer.kernel) / 3
            )
            first.curvature[...] = first.kernel**2
    return sizes


def stiffness(field: Field, column_norms: Array) -> Array:
    """How much each parameter is damped: between Levenberg's rule and Marquardt's."""
    squares = np.concatenate([_natural_sizes(t, field.scaling.stretch) for t in field.terms]) ** 2
    norms = column_norms * squares
    return np.maximum(norms, 1e-14 * norms.max() + 1e-200) ** 0.25 / squares


def batch_stiffness(field: Field, column_norms: Array) -> Array:
    """For a batch with fewer points than parameters: Marquardt's rule, but far softer on the
    parameters that are few enough for every batch to settle them."""
    softness = np.ones(len(column_norms))
    for term, columns in zip(field.terms, field.columns, strict=True):
        if isinstance(term, IndexUnit):
            sizes = [block.size for block in term.blocks]
            is_few = np.repeat(sizes, sizes) < 32
            softness[columns] = 1e-4
            softness[columns][: len(is_few)][~is_few] = 1
    return softness * (column_norms + 1e-6 * column_norms.mean() + 1e-200)
