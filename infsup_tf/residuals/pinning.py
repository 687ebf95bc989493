"""Of the solutions that the conditions allow, the one that is returned."""

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.networks.field import Field
from infsup_tf.numerics.norms import rms
from infsup_tf.problem.problem import Problem
from infsup_tf.residuals.centring import centred, error_of_mean
from infsup_tf.residuals.coupled_centring import (
    centred_fields,
    error_of_centring,
    notes_on_the_null_space,
)

_NOTE = "The conditions fix u only up to a constant, so this is the solution with zero mean."


def pinned(problem: Problem, u: Field) -> Field:
    return (centred_fields if problem.coupling else centred)(problem, u)


def notes_on(problem: Problem, u: Field) -> list[str]:
    if problem.needs_a_box:
        return []
    if problem.coupling:
        return notes_on_the_null_space(problem, u)
    return [_NOTE] * (problem.has_free_constant and problem.integral is None)


def error_of_pinning(problem: Problem, u: Field) -> Array:
    """Returns the relative error (F,) that quadrature leaves in a pinned U, by other rules."""
    if problem.coupling:
        return error_of_centring(problem, u)
    error = error_of_mean(problem, u)
    if error and not problem.is_density:
        error /= rms(u.values(problem.domain.sample_interior(1024, seed=0))) or 1
    return np.array([error])
