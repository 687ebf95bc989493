"""The few directions, if they are few, along which a problem's data varies."""

from typing import NamedTuple

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.common.errors import ProblemError
from infsup_tf.networks.scales import Inputs
from infsup_tf.problem.data import Data, scalars
from infsup_tf.problem.problem import Problem

_MOST_DIRECTIONS, _POINTS = 12, 48
_STEP, _NOISE = 1e-5, 1e-5  # of a coordinate's spread; of the largest singular value


class DataDirections(NamedTuple):
    """Orthonormal columns (d, k), in stretched coordinates."""

    of_any: Array
    of_boundary: Array
    is_all: bool  # whether no source, `c` or boundary value varies across `of_any`


def data_directions(problem: Problem, inputs: Inputs) -> DataDirections:
    """They are hints: the residual decides what is made of them."""
    domain, data = problem.domain, problem.materials[0].data
    steps = _STEP * inputs.length / inputs.stretch
    x = domain.sample_interior(4 * _POINTS, seed=0, sampling="random")
    x = x[np.argsort(domain.level(x))[:_POINTS]]
    edge, inner = (
        [_span(_slopes(datum, x, steps)) for datum in group if callable(datum)]
        for group in ([c.g for c in problem.boundary], [data.get("f"), data.get("c")])
    )

    def joined(spans: list[Array | None]) -> Array:
        none = np.zeros((domain.dim, 0))
        whole = _span(np.hstack([none, *(span for span in spans if span is not None)]).T)
        return none if whole is None else whole

    of_any = joined(edge + inner)
    is_all = bool(of_any.size) and all(span is not None for span in edge + inner)
    return DataDirections(of_any, joined(edge), is_all)


def _slopes(datum: Data, x: Array, steps: Array) -> Array | None:
    """(n, d), or None for boundary values that do not exist inside."""
    moves = np.vstack([np.diag(steps), -np.diag(steps)])
    try:
        values = np.array([scalars("data", datum, point + moves) for point in x])
    except ProblemError:
        return None
    return np.subtract(*np.hsplit(values, 2))


def _span(rows: Array | None) -> Array | None:
    if rows is None:
        return None
    if not rows.any():
        return np.zeros((rows.shape[1], 0))
    _, sizes, directions = np.linalg.svd(rows / abs(rows).max(), full_matrices=False)
    rank = int((sizes > _NOISE * sizes[0]).sum())
    return directions[:rank].T if rank <= min(_MOST_DIRECTIONS, rows.shape[1] // 2) else None
