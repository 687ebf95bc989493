"""Of the solutions that the conditions allow, the one that is returned."""

from infsup_tf.networks.field import Field
from infsup_tf.problem.problem import Problem
from infsup_tf.residuals.centring import centred
from infsup_tf.residuals.coupled_centring import centred_fields, notes_on_motions

_NOTE = "The conditions fix u only up to a constant, so this is the solution with zero mean."


def pinned(problem: Problem, u: Field) -> Field:
    return (centred_fields if problem.coupling else centred)(problem, u)


def notes_on(problem: Problem, u: Field) -> list[str]:
    if problem.needs_a_box:
        return []
    if problem.coupling:
        return notes_on_motions(problem, u)
    return [_NOTE] * (problem.has_free_constant and problem.integral is None)
