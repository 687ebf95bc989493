"""The singular terms of U, in a basis that a first-order method can train."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from infsup_tf.arguments import Array
from infsup_tf.networks.field import Field
from infsup_tf.networks.singular import Powers, SingularTerm
from infsup_tf.training.collocation import Collocation
from infsup_tf.training.least_squares import Residuals
from infsup_tf.training.workers import Workers

_HARMONIC_DEGREE = 6


class SingularBasis(NamedTuple):
    """The term's weights are `mixture` times the trained ones."""

    term: SingularTerm
    mixture: Array


def singular_basis(collocation: Collocation) -> SingularBasis | None:
    """The stronger singular functions, made orthonormal in the residual's norm.

    Away from its corner such a function looks like any smooth one, so RMSprop leaves its weight
    near zero. Harmonic polynomials in the basis cancel that smooth part.
    """
    term = next(iter(collocation.singular_terms(0, 1)), None)
    if not isinstance(term, SingularTerm):
        return None
    if collocation.dim == 2:
        table = np.array([(degree, 0, 0, 0, 1.0) for degree in range(_HARMONIC_DEGREE + 1)])
        kept = np.column_stack([np.ones(len(table), bool), table[:, 0] > 0])
        domain, scaling = collocation.problem.domain, collocation.scaling
        axes = np.array([1, 1j]) * scaling.length / domain.half_widths.max()
        owners = sorted({family.region for family in term.families})
        harmonic = [
            Powers(k, scaling.inputs(domain.middle), axes, 0.0, 1e-12, table, kept) for k in owners
        ]
        term = SingularTerm([*term.families, *harmonic], term.regions)
    field = Field(collocation.scaling, collocation.regions, [term])
    with Workers() as workers:
        jacobian = Residuals(
            collocation, collocation.draw(2048, 1024, 0), 1.0, field, workers
        ).linearise(field)[1]
    sizes, directions = np.linalg.eigh(np.nan_to_num(jacobian.T @ jacobian))
    return SingularBasis(term, (directions / np.sqrt(np.maximum(sizes, 1e-6))) @ directions.T / 3)
