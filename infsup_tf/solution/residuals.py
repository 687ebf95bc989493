"""What a field leaves of the equation, in the user's units."""

from __future__ import annotations

import numpy as np

from infsup_tf.arguments import Array
from infsup_tf.geometry.partition import locate
from infsup_tf.networks.field import Field
from infsup_tf.problem.problem import Problem
from infsup_tf.training.collocation import Collocation


def residual_at(problem: Problem, u: Field, x: Array) -> Array:
    """Au - f at points (n, d), as (n,)."""
    collocation = Collocation(problem, u.scaling, None)
    operator, result = collocation.interior, np.empty(len(x))
    size = 2 * u.chunk_size(operator.channels({}))
    for start in range(0, len(x), size):
        chunk = x[start : start + size].astype(float)
        rows = collocation.interior_rows(chunk, locate(u.regions, chunk))
        jet = u.jet(rows["y"], operator.channels(rows))
        result[start : start + size] = operator.residual(rows, jet)
    return result
