"""The function whose saddle point both methods seek."""

from typing import Any

import numpy as np


def lagrangian(
    boundary_residual: Any,
    boundary_weight: Any,
    residual: Any,
    weight: Any,
    v: Any,
    augmentation: float,
) -> Any:
    """½‖Bu - g‖² + (Au - f, v) + ρ/2·‖Au - f‖², where ρ is `augmentation`.

    The paper has ρ = 0. The extra term leaves the saddle point where it is.
    """
    mismatch = np.sum(boundary_weight * boundary_residual**2) / 2
    return mismatch + np.sum(weight * residual * (v + augmentation / 2 * residual))


def root_mean_square(values: Any, weight: Any, xp: Any = np) -> Any:
    return xp.sqrt(xp.sum(weight * values**2) / xp.sum(weight))
