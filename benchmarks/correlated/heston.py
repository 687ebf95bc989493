"""Heston's model, whose characteristic function is known: G8."""

from typing import Any

import numpy as np
from scipy import special

import infsup_tf as isn
from benchmarks.correlated.case import Array, Case, Reference
from benchmarks.correlated.draws import normal_points, perturbed


def heston(draw: int) -> Case:
    """G8 is a call over one year in the price and the variance, each on a half line. Feller's
    condition fails, so the variance reaches zero. Draw 0 has the published constants, and the
    others change each by up to 20%.

    The reference is Lewis's Fourier integral, by Gauss-Legendre quadrature. On draw 0 it gives the
    published 5.7851554 at the centre, and twice the nodes change u by 1e-12.
    """
    constants = perturbed(8, draw, [1.5768, 0.0398, 0.5751, -0.5711, 0.0175], 0.2)
    reversion, level, volatility, correlation, variance = constants
    center, spread, strike = np.array([100, variance]), [10, variance / 2], 100

    def drift(x: Array) -> Array:
        return np.column_stack([0 * x[:, 0], reversion * (level - x[:, 1])])

    def covariance(x: Array) -> Array:
        scales = np.column_stack([x[:, 0], np.full(len(x), volatility)])
        matrix = scales[:, :, None] * scales[:, None] * [[1, correlation], [correlation, 1]]
        return x[:, 1, None, None] * matrix

    def state() -> isn.Problem:
        return isn.Problem(
            isn.Space(center, spread, lower=0),
            isn.Diffusion(drift, covariance),
            time=(0, 1),
            terminal=lambda x: np.maximum(x[:, 0] - strike, 0),
        )

    def truth(x: Array, age: float = 1, nodes: int = 600) -> Array:
        roots, weights = special.roots_legendre(nodes)
        k, weights = 150 * (roots + 1) ** 2, 300 * (roots + 1) * weights
        b = reversion - correlation * volatility * (0.5 + 1j * k)
        d = np.sqrt(b**2 + volatility**2 * (k**2 + 0.25))
        ratio, decay = (b - d) / (b + d), np.exp(-d * age)
        slope = (b - d) * (1 - decay) / (1 - ratio * decay)
        offset = reversion * level * ((b - d) * age - 2 * np.log((1 - ratio * decay) / (1 - ratio)))
        exponent = 1j * k * np.log(x[:, :1] / strike) + (offset + slope * x[:, 1:]) / volatility**2
        integral = np.exp(exponent).real @ (weights / (k**2 + 0.25))
        return x[:, 0] - np.sqrt(x[:, 0] * strike) / np.pi * integral

    def figures(solution: Any, _: Reference) -> dict[str, float]:
        return {"at_center": abs(solution(center, t=0)[0] / truth(center[None])[0] - 1)}

    points = normal_points(center, spread, 2000, lower=0)
    return Case(f"G8/{draw}", state, points, truth, 1e-4, t=0, figures=figures)
