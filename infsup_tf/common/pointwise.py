"""Refuses a function whose value at a point depends on the other points that it is given."""

from collections.abc import Callable
from typing import Any

import numpy as np

from infsup_tf.common.arguments import Array, format_point
from infsup_tf.common.errors import ProblemError

FORM = (
    "It gets all the points at once, as rows: write x[:, 0] for x[0], np.sum(x**2, axis=1) for "
    "np.sum(x**2), and likewise axis=1 in np.prod, np.max and np.linalg.norm."
)
_ROUNDING = 1e-4  # of the largest value, which allows for data that computes in float32
_SINGLE_POINTS = 128


def require_pointwise(name: str, values_at: Callable[[Array], Array], x: Array) -> None:
    """`values_at` maps indices of the points x to a row of values for each."""
    if len(x) < 2:
        return
    order = np.random.default_rng(0).permutation(len(x))
    everything = values_at(order).reshape(len(x), -1).astype(float)
    is_constant = (everything == everything[:1]).all()
    # A product over many points underflows, and a test of their norm never passes: so few too.
    batches = [slice(0, 3), slice(3, 8), slice(7, None, -1), slice(len(x) // 2, None)]
    batches += [slice(k, k + 1) for k in range(min(_SINGLE_POINTS, len(x)) * is_constant)]
    size = np.nanmax(abs(everything), initial=0)
    for batch in (batch for batch in batches if len(order[batch])):
        try:
            values = values_at(order[batch]).reshape(len(order[batch]), -1)
        except ProblemError:
            if len(order[batch]) > 1:
                raise
            continue
        for row, column in np.argwhere(abs(values - everything[batch]) > _ROUNDING * size)[:1]:
            raise ProblemError(
                f"`{name}` was written for one point: at {format_point(x[order[batch]][row])} it "
                f"gives {values[row, column]:.6g} or {everything[batch][row, column]:.6g}, "
                f"depending on the other points in the batch. {FORM}"
            )


def require_pointwise_in_x(name: str, function: Callable[[Array], Any], x: Array) -> None:
    require_pointwise(name, lambda rows: function(x[rows]), x)
