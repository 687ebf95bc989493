"""Data that is given on a regular grid."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import RegularGridInterpolator

from infsup_tf.common.arguments import Array, format_point
from infsup_tf.common.errors import ProblemError
from infsup_tf.common.frozen import Freezable, frozen
from infsup_tf.geometry.shapes import Box
from infsup_tf.geometry.splines import cubic_through

METHODS = ("linear", "cubic", "cells")


class Grid(Freezable):
    """A coefficient, source or boundary value that is read from a table. Call it on points.

    Args:
        values: an array whose axis k runs along coordinate k. Further axes hold a vector `b` or a
            matrix `a`.
        lower: the lower corner of the box that the table covers.
        upper: its upper corner.
        method: "linear" or "cubic" between nodes, the first and last of which lie on the box's
            sides; or "cells", for one value in each cell.
    """

    def __init__(
        self, values: ArrayLike, lower: ArrayLike, upper: ArrayLike, method: str = "linear"
    ) -> None:
        if not isinstance(method, str) or method not in METHODS:
            raise ProblemError(f"`method` must be one of {list(METHODS)}. Received: {method!r}")
        self._box, self.method = Box(lower, upper), method
        self.lower, self.upper = self._box.bounds
        self.values = _table(values, self._box.dim, method)
        counts = np.add(self.values.shape[: self._box.dim], method == "cells")
        self.lines = tuple(map(np.linspace, self.lower, self.upper, counts))
        self.freeze()

    @property
    def is_rough(self) -> bool:
        """Whether it has kinks or jumps along its `lines`."""
        return self.method != "cubic"

    @cached_property
    def _interpolant(self) -> Callable[[Array], Array]:
        if self.method == "linear":
            return RegularGridInterpolator(self.lines, self.values)
        return cubic_through(self.lines, self.values)

    def __call__(self, x: ArrayLike) -> Array:
        points = np.asarray(x, float)
        if points.ndim != 2 or points.shape[1] != self._box.dim:
            raise ProblemError(
                f"{self} has {self._box.dim} dimensions. Received points of shape {points.shape}."
            )
        # The slack is for tables and meshes that were written in float32.
        slack = 1e-6 * (self.upper - self.lower + abs(self.upper))
        is_beyond = ((points < self.lower - slack) | (points > self.upper + slack)).any(axis=1)
        for point in points[is_beyond][:1]:
            raise ProblemError(
                f"{self} does not reach {format_point(point)}. Let it cover the whole domain."
            )
        points = np.clip(points, self.lower, self.upper)
        if self.method != "cells":
            return self._interpolant(points)
        cells = map(np.searchsorted, (line[1:-1] for line in self.lines), points.T)
        return self.values[tuple(cells)]

    def frozen_copy(self) -> Self:
        return self

    def __repr__(self) -> str:
        corners = f"{format_point(self.lower)} to {format_point(self.upper)}"
        return f"<Grid of shape {self.values.shape} from {corners}, {self.method}>"


def _table(values: ArrayLike, dim: int, method: str) -> Array:
    try:
        table = np.array(values)
    except ValueError:
        table = np.array(None)
    if table.dtype.kind not in "fiub" or np.ma.is_masked(values):
        raise ProblemError(
            f"A Grid's `values` must be an array of real numbers, none masked. Received: "
            f"{values!r:.200}"
        )
    fewest = {"cells": 1, "linear": 2, "cubic": 4}[method]
    if (
        table.shape[dim:] not in [(), (dim,), (dim, dim)]
        or table.ndim < dim
        or min(table.shape[:dim]) < fewest
    ):
        raise ProblemError(
            f"A Grid in {dim}-D with method={method!r} needs `values` with {dim} axes of at least "
            f"{fewest} entries, and then those of a vector or a matrix, if any. Received shape "
            f"{table.shape}."
        )
    for index in np.argwhere(~np.isfinite(table))[:1]:
        raise ProblemError(
            f"A Grid's `values` must be finite, and entry {tuple(index.tolist())} is "
            f"{table[tuple(index)]}. Fill the gaps, also those outside the domain."
        )
    return frozen(table.astype(float))
