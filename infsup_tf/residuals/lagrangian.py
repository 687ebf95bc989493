"""The function whose saddle point both methods seek. It takes NumPy arrays or tensors."""

from typing import Any

import numpy as np


def lagrangian(
    boundary_residual: Any,
    boundary_weight: Any,
    residual: Any,
    weight: Any,
    v: Any,
    augmentation: float,
    xp: Any = np,
    twin: Any = None,
) -> Any:
    """½‖Bu - g‖² + (Au - f, v) + ρ/2·‖Au - f‖², where ρ is `augmentation`.

    The paper has ρ = 0. The extra term leaves the saddle point where it is. Where `residual` is
    a random estimate, an independent `twin` of it keeps that term unbiased.
    """
    mismatch = xp.sum(boundary_weight * boundary_residual**2) / 2
    twin = residual if twin is None else twin
    return mismatch + xp.sum(weight * residual * (v + augmentation / 2 * twin))


def root_mean_square(values: Any, weight: Any, xp: Any = np) -> Any:
    return xp.sqrt(xp.sum(weight * values**2) / xp.sum(weight))
