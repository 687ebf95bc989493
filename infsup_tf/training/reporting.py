"""The error against a known solution. It goes into logs and nowhere else."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from infsup_tf.networks.field import Field
from infsup_tf.problem.data import scalars
from infsup_tf.problem.problem import Problem


class ExactError:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        if problem.exact is not None:
            self._points = problem.domain.sample_interior(2048, seed=1)
            self._values = scalars("exact", problem.exact, self._points)

    def logs(self, current: Callable[[], Field]) -> dict[str, float]:
        if self._problem.exact is None:
            return {}
        difference = current().values(self._points) - self._values
        if self._problem.is_floating:
            difference -= difference.mean()
        return {"error": float(np.linalg.norm(difference) / (np.linalg.norm(self._values) or 1))}
