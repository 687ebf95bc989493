"""The error analysis of the paper's §4, evaluated on fresh points."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.estimates.corners import worst_corner
from infsup_tf.estimates.correction import fit_correction, fixed_if_expensive
from infsup_tf.estimates.duality import duality_gap
from infsup_tf.networks.field import Field
from infsup_tf.numerics.threads import THREADS
from infsup_tf.residuals.block import INTERIOR
from infsup_tf.residuals.collocation import Collocation, split_points
from infsup_tf.residuals.least_squares import LeastSquares
from infsup_tf.residuals.rows import paired

_OVERFIT = 1.6  # sampling noise alone stays below this ratio of fresh to trained residuals
_ADVICE = {
    "training": "the network can do much better than it does; allow more time or more steps",
    "sampling": "U fits its training points better than fresh ones; use more points, or resample",
    "network size": "these weights are near their best; use a wider network, or let it grow longer",
}


@dataclass(frozen=True)
class Report:
    """Residual norms are L² norms in the user's units, each with its Monte Carlo standard error.

    `v_norm` and `duality_gap` are in the units of training. `limited_by` is "training",
    "sampling" or "network size". With time or parameters the norms are averaged over those, and in
    Space over the points too. `worst_corner` has the ends of the parameters' ranges at which the
    relative error is largest, and `worst_error` is that error.
    """

    interior_residual: float
    interior_standard_error: float
    boundary_residual: float
    boundary_standard_error: float
    v_norm: float
    duality_gap: float
    limited_by: str
    worst_corner: dict[str, float] | None = None
    worst_error: float | None = None

    @property
    def advice(self) -> str:
        return _ADVICE[self.limited_by]

    def __str__(self) -> str:
        corner = ", ".join(
            f"{name} = {value:g}" for name, value in (self.worst_corner or {}).items()
        )
        worst = f"\nworst corner {corner}: relative error {self.worst_error:.1e}" if corner else ""
        return (
            f"||Au - f||   {self.interior_residual:.2e} +- {self.interior_standard_error:.0e}\n"
            f"||Bu - g||   {self.boundary_residual:.2e} +- {self.boundary_standard_error:.0e}\n"
            f"||v||        {self.v_norm:.2e}\n"
            f"duality gap  {self.duality_gap:.2e}\n"
            f"limited by {self.limited_by}: {self.advice}{worst}"
        )


def analyse(scaled: Collocation, u: Field, v: Field, balanced: bool, overfit: float) -> Report:
    """`balanced` says whether training used normalised rows; `overfit` is the ratio of the
    residual on fresh points to that on the training points."""
    problem, rng = scaled.problem, np.random.default_rng(0)
    # The measures come in afterwards, by their logarithms: only their roots may fit in float64.
    means = replace(scaled, magnitudes=None, paths=None, sampling="random", steering=u)
    means = replace(means, is_measured=False, is_weak=False)
    count = means.affordable(12_288) // 3
    with THREADS.active():
        objective = LeastSquares(means, means.draw(2 * count, count, rng), u, 1.0, False)
        values, inside = objective(u), objective.sample[INTERIOR]
        v_norm = math.sqrt(np.average(paired(v, inside) ** 2, weights=inside.weight))
        gap = duality_gap(scaled if balanced else replace(means, is_measured=True), u, v)
        limit = "sampling" if overfit > _OVERFIT else _training_or_size(scaled, u, rng)
        worst: Any = ()
        if problem.parameters:
            worst = worst_corner(scaled, u, rng)
    log_volume, log_area = problem.log_measures
    interior = _norm_with_error(values[objective.interior], log_volume)
    boundary = _norm_with_error(values[objective.conditions], log_area)
    if scaled.is_counted:  # the end points are summed, not sampled
        boundary = boundary[0], 0.0
    return Report(*interior, *boundary, v_norm, gap, limit, *worst)


def _norm_with_error(weighted: Array, log_measure: float) -> tuple[float, float]:
    norm = float(np.linalg.norm(weighted))
    if not norm:
        return 0.0, 0.0
    error = math.sqrt(len(weighted)) * float(np.std(weighted**2)) / (2 * norm)
    with np.errstate(over="ignore"):
        root = float(np.exp(log_measure / 2))
    return root * norm, root * error


def _training_or_size(collocation: Collocation, u: Field, rng: np.random.Generator) -> str:
    """Whether a moderate step in the network's own weights would halve the residual."""
    if not len(fixed_if_expensive(u).parameters):
        return "training"  # a network this large is not the limit
    count = collocation.affordable(int(np.clip(4 * len(u.parameters), 2048, 16_000)))
    counts = split_points(count, collocation.dim)
    objective = LeastSquares(collocation, collocation.draw(*counts, rng), u)
    fit = fit_correction(objective, u, 0.1)
    return "training" if fit and fit.left < 0.5 else "network size"
