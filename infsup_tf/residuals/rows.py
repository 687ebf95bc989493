"""Rows: scalar equations in U, one at each of some points."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np


class Rows(NamedTuple):
    """Each row reads Σ coefficients·jet + row_scale·(nonlinear part) = target, in scaled units.

    Arrays or tensors, with one entry a row along the first axis.

    Attributes:
        x, y: (n, columns), the point in the user's and in scaled coordinates.
        side: (n, outputs), one-hot: the output that the point belongs to.
        coefficients: (n, channels, outputs).
        target, row_scale, weight: (n,). `weight` is that of the quadrature.
        extras: what the nonlinear part needs besides x.
        metric, directions: as in `JetRequest`, where there are any.
        features: (n, channels, p), the jets of U's fixed functions, if they were made beforehand.
        far: a second site of each row, whose residual is added to this one's.
        test: (n, channels), for the weak form: what of a test function the residual multiplies.
    """

    x: Any
    y: Any
    side: Any
    coefficients: Any
    target: Any
    row_scale: Any
    weight: Any
    extras: dict[str, Any]
    metric: Any = None
    directions: Any = None
    features: Any = None
    far: Any = None
    test: Any = None

    @property
    def sites(self) -> list[Rows]:
        return [self] if self.far is None else [self, self.far]

    def map(self, function: Callable[..., Any], *others: Rows) -> Rows:
        """Applies the function to each array, and to those of the `others` beside it."""

        def apply(first: Any, *rest: Any) -> Any:
            if isinstance(first, Rows):
                return first.map(function, *rest)
            if isinstance(first, dict):
                return {name: function(*(d[name] for d in (first, *rest))) for name in first}
            return None if first is None else function(first, *rest)

        return Rows(*map(apply, self, *others))

    def divided_by(self, sizes: Any) -> Rows:
        """Returns the rows over those sizes (n,). A size of zero leaves its row as it is."""
        factors = 1 / np.where(sizes, sizes, 1)
        return self._replace(
            coefficients=self.coefficients * factors[:, None, None],
            target=self.target * factors,
            row_scale=self.row_scale * factors,
            far=self.far and self.far.divided_by(sizes),
        )

    def take(self, index: Any) -> Rows:
        return self.map(lambda column: column[index])


# The rows of each block, by its name.
Sample = dict[str, Rows]


def paired(u: Any, rows: Rows) -> Any:
    """(n,): a `Field` at the rows' points; of a system, the field that each row belongs to."""
    values = u.values(rows.x)
    return values if values.ndim == 1 else (values * rows.side).sum(axis=1)


def join_samples(samples: Sequence[Sample], factor: float) -> Sample:
    """One sample of them all, with each weight times `factor`."""
    joined, *others = samples
    if others:  # a single sample is not worth copying
        parts = {name: [other[name] for other in others] for name in joined}
        joined = {
            k: rows.map(lambda *a: np.concatenate(a), *parts[k]) for k, rows in joined.items()
        }
    return {name: rows._replace(weight=factor * rows.weight) for name, rows in joined.items()}
