"""Steps M·u' + K·u = F(t), or the same with u'', by collocation at Radau's points.

Time is scaled, and starts at -1.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from infsup_tf.common.arguments import Array
from infsup_tf.numerics.threads import THREADS
from infsup_tf.splines.galerkin import factored

STAGES = 6  # so that u is a quintic in each step, and of order 11 at their ends
_LEVELS, _RATIO = 7, 4  # of the steps' lengths, which shrink towards the start of a diffusion
_WORK_OF_A_SOLVE = 0.02  # of that of its factors

# From 0 to 1, and the matrix that takes values there, less the one at 0, to derivatives.
NODES = (np.sort(legendre.legroots([0] * (STAGES - 1) + [-1, 1]).real) + 1) / 2
_POWERS = np.arange(1, STAGES + 1)
_SLOPES = (_POWERS * NODES[:, None] ** (_POWERS - 1)) @ np.linalg.inv(NODES[:, None] ** _POWERS)


def step_lengths(count: int, is_graded: bool) -> Array:
    """`count` equal steps. If `is_graded`, the first are divided again and again."""
    if not is_graded:
        return np.full(count, 2 / count)
    head = max(count // 16, 1)  # each level starts when this many of its own steps have passed
    lengths = 2 / count / float(_RATIO) ** np.arange(_LEVELS, -1, -1)
    return lengths.repeat([_RATIO * head, *[(_RATIO - 1) * head] * (_LEVELS - 1), count - head])


def stage_times(lengths: Array) -> Array:
    """(steps, stages)."""
    return np.minimum((np.cumsum(lengths) - lengths - 1)[:, None] + lengths[:, None] * NODES, 1)


def stepped(
    mass: Any, stiffness: Any, starts: Sequence[Array], loads: Array, amounts: Array, lengths: Array
) -> tuple[Array, float]:
    """u at the stages, (steps·stages, units), and the work.

    `starts` are M·u and perhaps M·u' at the start. F is `amounts` (steps, stages, q) times `loads`.
    """
    order, work = len(starts), 0.0
    rates, modes = np.linalg.eig(_SLOPES)
    is_upper = rates.imag > 0  # the others are their conjugates
    rates, into, back = rates[is_upper], np.linalg.inv(modes)[is_upper], 2 * modes[:, is_upper]
    found, moments = np.empty((len(lengths), STAGES, len(starts[0]))), list(starts)
    for step, length in enumerate(lengths):
        if not step or length != lengths[step - 1]:
            solvers = THREADS.map(
                factored, [(r / length) ** order * mass + stiffness for r in rates]
            )
            work += 3 * (cost := sum(own for _, own in solvers))
        right = (into @ amounts[step]) @ loads
        for power, moment in enumerate(moments):
            right += np.outer((rates / length) ** (order - power) * into.sum(axis=1), moment)
        found[step] = (back @ [solve(b) for (solve, _), b in zip(solvers, right, strict=True)]).real
        rate = (mass @ (_SLOPES[-1] @ found[step]) - _SLOPES[-1].sum() * moments[0]) / length
        moments, work = [mass @ found[step, -1], rate][:order], work + _WORK_OF_A_SOLVE * cost
    return found.reshape(-1, found.shape[2]), work
