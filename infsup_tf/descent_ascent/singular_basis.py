"""The singular terms of U, in a basis that a first-order method can train."""

from typing import NamedTuple

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.networks.expansion import Expansion
from infsup_tf.networks.singular import Powers
from infsup_tf.numerics.threads import THREADS
from infsup_tf.residuals.collocation import Collocation
from infsup_tf.residuals.least_squares import LeastSquares

_HARMONIC_DEGREE = 6


class SingularBasis(NamedTuple):
    """The term's weights are `mixture` times the trained ones."""

    term: Expansion
    mixture: Array


def singular_basis(collocation: Collocation) -> SingularBasis | None:
    """The stronger singular functions, made orthonormal in the residual's norm.

    Away from its corner such a function looks like any smooth one, so RMSprop leaves its weight
    near zero. Harmonic polynomials in the basis cancel that smooth part.
    """
    if not (
        found := collocation.zero_u.plus(*collocation.singular_terms(0, 1)).split(Expansion)[0]
    ):
        return None
    term = found[0]
    if collocation.dim == 2 and collocation.problem.is_plain:
        table = np.array([(degree, 0, 0, 0, 1.0) for degree in range(_HARMONIC_DEGREE + 1)])
        kept = np.column_stack([np.ones(len(table), bool), table[:, 0] > 0])
        domain, inputs = collocation.problem.domain, collocation.inputs
        axes = np.array([1, 1j]) * inputs.length / domain.half_widths.max()
        owners = sorted({family.output for family in term.families})
        harmonic = [
            Powers(k, inputs.scaled(domain.middle), axes, 0.0, 1e-12, table, kept) for k in owners
        ]
        term = Expansion([*term.families, *harmonic], term.outputs)
    u, sample = collocation.zero_u.plus(term), collocation.draw(2048, 1024, 0)
    with THREADS.active():
        jacobian = LeastSquares(collocation, sample, u, 1.0).linearise(u)[1]
    sizes, directions = np.linalg.eigh(np.nan_to_num(jacobian.T @ jacobian))
    return SingularBasis(term, (directions / np.sqrt(np.maximum(sizes, 1e-6))) @ directions.T / 3)
