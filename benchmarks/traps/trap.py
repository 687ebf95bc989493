"""A problem with its answer, and how a solution's error is measured."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.stats import qmc

import infsup_tf as isn

POINTS = 2**15


def between(rng: np.random.Generator, low: float, high: float) -> float:
    """Returns a number whose logarithm is uniform."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


@dataclass(frozen=True)
class Trap:
    """`exact` takes points, and the time and the parameters by name. The solver is not told it."""

    problem: isn.Problem
    exact: Callable[..., Any]

    def solve(self, **options: Any) -> Any:
        return isn.solve(self.problem, **options)

    def judged(self, solution: Any) -> tuple[float, float]:
        """Returns the relative L² error of the worst field, and the estimate of it."""
        problem = self.problem
        x, values = problem.domain.sample_interior(POINTS, seed=1), {}
        if variables := problem.variables:
            scaled = np.random.default_rng(2).permutation(
                2 * qmc.Sobol(len(variables), seed=2).random(POINTS) - 1
            )
            if problem.domain.is_space and problem.time_order == 1:
                scaled[::2, 0] = 1  # as the estimate weighs the last time
            values = {v.name: v.unscaled(own) for v, own in zip(variables, scaled.T, strict=True)}
        true, found = (np.reshape(u(x, **values), (len(x), -1)) for u in (self.exact, solution))
        errors = np.linalg.norm(found - true, axis=0) / np.linalg.norm(true, axis=0)
        return float(errors.max()), solution.error_estimate


@dataclass(frozen=True)
class EigenTrap:
    """Its `values` are the lowest eigenvalues."""

    problem: isn.Problem
    values: np.ndarray

    def solve(self, **options: Any) -> Any:
        return isn.eigen(self.problem, len(self.values), **options)

    def judged(self, modes: Any) -> tuple[float, float]:
        """Returns the worst relative error of an eigenvalue, and the estimate of it."""
        found, bars = np.transpose([(mode.eigenvalue, mode.eigenvalue_error) for mode in modes])
        return float(abs(found / self.values - 1).max()), float(abs(bars / found).max())
