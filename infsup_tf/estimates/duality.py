"""The duality gap of the paper's Remark 1, with the sign that makes it positive."""

import numpy as np

from infsup_tf.networks.field import Field
from infsup_tf.residuals.block import INTERIOR
from infsup_tf.residuals.collocation import Collocation, split_points
from infsup_tf.residuals.lagrangian import lagrangian
from infsup_tf.residuals.least_squares import LeastSquares
from infsup_tf.residuals.rows import paired

_MOST_JACOBIAN_ENTRIES = 30_000_000


def duality_gap(collocation: Collocation, u: Field, v: Field) -> float:
    """L(u, v₊) - L(u₊, v), on points that training does not use.

    L is linear in v, so the supremum is unbounded and each side takes one step instead: v₊ is
    v + (Au - f), and u₊ is the lowest point along the steepest descent of the linearised L.
    """
    count = int(np.clip(_MOST_JACOBIAN_ENTRIES // max(len(u.parameters), 1), 128, 2048))
    sample = collocation.draw(*split_points(collocation.affordable(count), collocation.dim), seed=2)
    objective = LeastSquares(collocation, sample, u, 1.0, remember=False)
    values, jacobian = objective.linearise(u)
    inside, edge = objective.interior, objective.conditions
    # Rows carry the roots of their weights, so the weights below are one.
    multiplier = objective.roots[inside] * paired(v, sample[INTERIOR])
    gradient = multiplier @ jacobian[inside] + values[edge] @ jacobian[edge]
    change = jacobian @ gradient
    curvature = change[edge] @ change[edge]
    lowered = values - change * (curvature and gradient @ gradient / curvature)
    upper = lagrangian(values[edge], 1, values[inside], 1, multiplier + values[inside], 0)
    return float(upper - lagrangian(lowered[edge], 1, lowered[inside], 1, multiplier, 0))
