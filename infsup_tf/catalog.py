"""The five problems of Huo and Liu's paper, §5."""

import numpy as np

from infsup_tf.common.arguments import Array, check_count
from infsup_tf.geometry.shapes import Box
from infsup_tf.problem.conditions import Dirichlet, Neumann
from infsup_tf.problem.equations import Elliptic, Poisson
from infsup_tf.problem.nonlinear import NonlinearDiffusion
from infsup_tf.problem.problem import Problem

__all__ = ["l_shape", "mixed", "nonlinear", "poisson", "semilinear"]


def _cube(lower: float, d: int) -> Box:
    return Box([lower] * check_count("d", d), [1] * d)


def poisson(d: int = 5) -> Problem:
    """-Δu = f on [-1, 1]^d with u = 0 on the boundary, where f makes u = ∏cos(πxᵢ/2)."""

    def exact(x: Array) -> Array:
        return np.cos(np.pi / 2 * x).prod(axis=1)

    return Problem(
        _cube(-1, d), Poisson(lambda x: d * np.pi**2 / 4 * exact(x)), Dirichlet(0), exact
    )


def l_shape() -> Problem:
    """-Δu = exp(-‖x + ½‖²) on [-1, 1]² less [0, 1]², with u = 0 on the boundary."""
    equation = Poisson(lambda x: np.exp(-((x + 0.5) ** 2).sum(axis=1)))
    return Problem(_cube(-1, 2) - _cube(0, 2), equation, Dirichlet(0))


def mixed() -> Problem:
    """A Gaussian source on the unit square; u = 0 left and right, ∂u/∂n = sin 5x elsewhere."""
    equation = Poisson(lambda x: 10 * np.exp(-((x - 0.5) ** 2).sum(axis=1) / 0.02))
    boundary = [Dirichlet(0, on=["x0-", "x0+"]), Neumann(lambda x: np.sin(5 * x[:, 0]))]
    return Problem(_cube(0, 2), equation, boundary)


def semilinear(d: int = 5) -> Problem:
    """-∇·(a∇u) = f on [0, 1]^d with a = Σxᵢ and u = 1 + ‖x‖². Linear, despite the paper's name."""

    def exact(x: Array) -> Array:
        return 1 + (x**2).sum(axis=1)

    equation = Elliptic(a=lambda x: x.sum(axis=1), f=lambda x: -(2 * d + 2) * x.sum(axis=1))
    return Problem(_cube(0, d), equation, Dirichlet(exact), exact)


def nonlinear(d: int = 5) -> Problem:
    """-∇·((1 + u)²∇u) = 0 on [0, 1]^d; u = 0 at x₀ = 0, u = 1 at x₀ = 1, insulated elsewhere."""
    boundary = [Dirichlet(0, on="x0-"), Dirichlet(1, on="x0+"), Neumann(0)]
    equation = NonlinearDiffusion(lambda x, u: (1 + u) ** 2)
    return Problem(_cube(0, d), equation, boundary, lambda x: np.cbrt(7 * x[:, 0] + 1) - 1)
