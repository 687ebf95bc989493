"""The smooth cases, written so that NumPy, PyTorch and JAX can all evaluate them.

Each is -div(q grad u) = f on a cube. Functions take the array module `xp` and a list
of coordinates, so they serve one point or a batch alike.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

PI = math.pi


@dataclass(frozen=True)
class Statement:
    dim: int
    lower: float
    residual: Callable[..., Any]  # (xp, x, u, gradient, laplacian)
    dirichlet: Callable[..., Any]  # (xp, x)
    insulated_sides: bool = False  # Dirichlet on the two x0 faces only
    upper: float = 1.0
    may_build_in: bool = True  # not if `dirichlet` is the solution itself

    def with_values(self, xp, x, u):
        """The Dirichlet values, plus u times the usual product that vanishes where they hold."""
        held = x[:1] if self.insulated_sides else x
        gaps = (4 * (t - self.lower) * (self.upper - t) for t in held)
        return self.dirichlet(xp, x) + u * math.prod(
            g / (self.upper - self.lower) ** 2 for g in gaps
        )


def _squared(x):
    return sum(xi * xi for xi in x)


def _cosines(xp, x):
    return math.prod(xp.cos(PI / 2 * xi) for xi in x)


def _poisson(dim, lower, source, dirichlet, **more):
    return Statement(dim, lower, lambda xp, x, u, du, lap: lap + source(xp, x), dirichlet, **more)


def _drifting(xp, x, u, du, lap):
    return lap + 1 - sum((1 + 3 * i / 7) * x[i] * du[i] for i in range(8))


STATEMENTS = {
    **{
        name: _poisson(dim, -1.0, lambda xp, x: 1, lambda xp, x: 0 * x[0])
        for name, dim in [("R1", 5), ("R2", 10), ("R3", 20), ("R4", 100)]
    },
    "R5": Statement(8, -1.0, _drifting, lambda xp, x: 0 * x[0]),
    "P1": _poisson(5, -1.0, lambda xp, x: 5 * PI**2 / 4 * _cosines(xp, x), lambda xp, x: 0 * x[0]),
    "P6": Statement(
        5,
        0.0,
        lambda xp, x, u, du, lap: (1 + u) ** 2 * lap + 2 * (1 + u) * _squared(du),
        lambda xp, x: x[0],
        insulated_sides=True,
    ),
    "S1": _poisson(
        5,
        -1.0,
        lambda xp, x: (10 + 2 * _squared(x)) / (1 + _squared(x)) ** 3,
        lambda xp, x: 1 / (1 + _squared(x)),
        may_build_in=False,
    ),
    "S3": Statement(2, 0.0, lambda xp, x, u, du, lap: lap + 6 * xp.exp(u), lambda xp, x: 0 * x[0]),
}
