"""The singular terms of U, in a basis that a first-order method can train."""

from typing import NamedTuple

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.networks.expansion import Expansion
from infsup_tf.numerics.threads import THREADS
from infsup_tf.residuals.collocation import Collocation
from infsup_tf.residuals.least_squares import LeastSquares


class SingularBasis(NamedTuple):
    """The term's weights are `mixture` times the trained ones."""

    term: Expansion
    mixture: Array


def singular_basis(collocation: Collocation) -> SingularBasis | None:
    """The stronger singular functions, made orthonormal in the residual's norm.

    Away from its corner such a function looks like any smooth one, so RMSprop leaves its weight
    near zero. Harmonic polynomials in the basis cancel that smooth part.
    """
    found = collocation.zero_u.plus(*collocation.singular_terms(0, 1)).split(Expansion)[0]
    if not (found and collocation.enrichment):
        return None
    companions = collocation.enrichment.smooth_companions(term := found[0])
    return orthonormal(Expansion([*term.families, *companions], term.outputs), collocation)


def orthonormal(term: Expansion, collocation: Collocation) -> SingularBasis:
    """Returns any fixed functions, with the mixture that makes them so."""
    u, sample = collocation.zero_u.plus(term), collocation.draw(2048, 1024, 0)
    with THREADS.active():
        jacobian = LeastSquares(collocation, sample, u, 1.0).linearise(u)[1]
    sizes, directions = np.linalg.eigh(np.nan_to_num(jacobian.T @ jacobian))
    return SingularBasis(term, (directions / np.sqrt(np.maximum(sizes, 1e-6))) @ directions.T / 3)
