"""Boundary conditions. Each is alpha·u + beta·∂u/∂n + kappa·(flux) = g."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from infsup_tf.arguments import Array
from infsup_tf.errors import ProblemError
from infsup_tf.frozen import Freezable
from infsup_tf.problem.data import Data, brief

Selector = str | Sequence[str] | Callable[[Array], Any] | None


class Condition(Freezable):
    """alpha·u + beta·∂u/∂n + kappa·(flux) = g, on the part of the boundary that `on` selects."""

    alpha: Data = 0
    beta: Data = 0
    kappa = 0

    def __init__(self, g: Data, on: Selector = None) -> None:
        self.g = g
        self.predicate = on if callable(on) else None
        self.names: list[str] = []
        if isinstance(on, str):
            self.names = [on]
        elif isinstance(on, list | tuple | set) and on and all(isinstance(n, str) for n in on):
            self.names = sorted(on) if isinstance(on, set) else list(on)
        elif not (on is None or callable(on)):
            raise ProblemError(
                "`on` must be a name, a non-empty list of names, or a function from points (n, d) "
                f"to booleans (n,). Received: {on!r}"
            )
        self.on = on

    @property
    def gives_values(self) -> bool:
        """Whether it reads no derivative of u."""
        return bool(np.isscalar(self.beta) and not (self.beta or self.kappa))

    def __repr__(self) -> str:
        where = "" if self.on is None else f", on={brief(self.on)}"
        return f"{type(self).__name__}({brief(self.g)}{where})"


class Dirichlet(Condition):
    """u = g. `on` is a name, a list of names or a predicate; by default, all that is left."""

    alpha = 1


class Neumann(Condition):
    """∂u/∂n = g, along the outward normal."""

    beta = 1


class Flux(Condition):
    """(a∇u)·n = g, along the outward normal: a positive g heats the body."""

    kappa = 1


class Robin(Condition):
    """alpha·u + beta·∂u/∂n = g."""

    def __init__(self, alpha: Data, beta: Data, g: Data, on: Selector = None) -> None:
        super().__init__(g, on)
        self.alpha, self.beta = alpha, beta

    def __repr__(self) -> str:
        return super().__repr__().replace("(", f"({brief(self.alpha)}, {brief(self.beta)}, ", 1)
