"""All of R^d."""

from __future__ import annotations

import math
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from infsup_tf.common.arguments import Array
from infsup_tf.common.errors import ProblemError
from infsup_tf.geometry.cube_points import CubePoints
from infsup_tf.geometry.shapes import Box, vector

_REACH = 4  # standard deviations, to the sides of the box that pictures show


class Space(Box):
    """The whole space, with no boundary.

    u is wanted, and its error measured, under a normal law. `bounds` are only what a plot shows.

    Args:
        center: (d,), that law's mean.
        spread: its standard deviation: a number, or one for each axis. With time it may be 0.
    """

    def __init__(self, center: ArrayLike, spread: ArrayLike) -> None:
        self.center, deviations = vector("center", center), vector("spread", spread)
        if len(deviations) not in (1, len(self.center)) or (deviations < 0).any():
            raise ProblemError(
                "`spread` must be a standard deviation, which is not negative: one number, or one "
                f"for each of the {len(self.center)} axes. Received: {spread!r}"
            )
        self.deviations = np.broadcast_to(deviations, self.center.shape)
        reach = _REACH * np.where(self.deviations, self.deviations, deviations.max() or 1 / _REACH)
        super().__init__(self.center - reach, self.center + reach)

    def level(self, x: Any, xp: Any = np) -> Any:
        return 0 * x[:, 0] - 1e6 * self.half_widths.max()

    def draw(self, count: int, source: CubePoints) -> Array:
        """Points of the normal law."""
        return self.center + self.deviations * ndtri(source.take(count)[:, : self.dim])

    def sample_boundary(self, *arguments: Any, **options: Any) -> NoReturn:
        raise ProblemError("Space has no boundary.")

    @property
    def volume(self) -> float:
        return math.inf

    @property
    def shown(self) -> Box:
        return Box(*self.bounds)

    def require_bounded(self) -> NoReturn:
        raise ProblemError(
            "Space is not supported in a combination or a product of shapes. Use a Box that is "
            "wide enough, with a condition on its far sides."
        )

    def get_config(self) -> dict[str, Any]:
        spread = self.deviations.tolist() if np.ptp(self.deviations) else float(self.deviations[0])
        return {"kind": "Space", "center": self.center.tolist(), "spread": spread}
