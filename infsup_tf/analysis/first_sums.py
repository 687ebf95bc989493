"""The single-index terms that a high-dimensional U starts from, and that probe its error."""

import numpy as np

from infsup_tf.geometry.domain import HIGH_DIMENSION
from infsup_tf.geometry.shapes import Ball, Box
from infsup_tf.networks.blocks import full_block
from infsup_tf.networks.envelope import Envelope
from infsup_tf.networks.scales import Inputs
from infsup_tf.networks.single_index import SingleIndex
from infsup_tf.problem.problem import Problem

_MOST_DIMENSIONS_OF_A_BOX_ENVELOPE = 24  # beyond, it is a spike that uniform points miss


def suits_sums(problem: Problem) -> bool:
    is_single = problem.derivatives != "hessian" and problem.field_count == 1
    return problem.dim >= HIGH_DIMENSION and is_single


def empty_sums(problem: Problem, inputs: Inputs) -> list[SingleIndex]:
    """For each output a term that is zero, and one times the envelope of the ball or box which
    the domain is cut from."""
    (tile, *others), outputs = problem.domain.cover, len(problem.materials)
    is_small_box = isinstance(tile, Box) and tile.dim <= _MOST_DIMENSIONS_OF_A_BOX_ENVELOPE
    envelopes: list[Envelope | None] = [None]
    if not (others or problem.has_free_constant) and (isinstance(tile, Ball) or is_small_box):
        place = inputs.scaled(tile.middle), tile.half_widths / inputs.length
        envelopes.append(Envelope("box" if is_small_box else "ball", *place))
    one = full_block((0,), problem.dim)
    return [
        SingleIndex(inputs.stretch, (one,), (np.zeros(1),), None, 1.0, envelope, output, outputs)
        for output in range(outputs)
        for envelope in envelopes
    ]
