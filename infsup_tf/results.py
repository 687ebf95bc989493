"""`Solution`, and `load`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from infsup_tf.io.atomic import PathLike
from infsup_tf.plotting import plot_solution
from infsup_tf.problem.problem import Problem
from infsup_tf.solution.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Solution(Result):
    """The function u, with its error estimate and history. Call it on points.

    Get one from `solve`, `InfSupNet.solution` or `load`.
    """

    def plot(
        self,
        path: PathLike | None = None,
        *,
        axes: Sequence[int] = (0, 1),
        at: ArrayLike | None = None,
        resolution: int = 200,
    ) -> Figure:
        """Draws u, V, the error (or the residual, without `exact`) and the history.

        Args:
            path: a file to save the figure in. Without it, the figure is pyplot's to show.
            axes: the two coordinates that vary.
            at: a point (d,) that the slice passes through; by default the domain's middle.
            resolution: cells along each axis.
        """
        return plot_solution(self, path, axes, at, resolution)


def load(path: PathLike, problem: Problem | None = None) -> Solution:
    """Opens a file that `Solution.save` wrote.

    Only `residual`, `report` and `verify` need `problem`.
    """
    return Solution._load(path, problem)
