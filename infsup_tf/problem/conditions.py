"""Boundary conditions. Each is alpha·u + beta·∂u/∂n + kappa·(flux) = g."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.common.errors import ProblemError
from infsup_tf.common.frozen import Freezable
from infsup_tf.geometry.shapes import coordinates
from infsup_tf.problem.data import Data, brief, filled, named_arguments
from infsup_tf.problem.parameters import parameters_in

Fields = str | Sequence[str] | None
Selector = str | Sequence[str] | Callable[[Array], Any] | None


class Condition(Freezable):
    """alpha·u + beta·∂u/∂n + kappa·(flux) = g, on the part of the boundary that `on` selects.

    In a `System` it is about the `field` that it names, or about each of a list.
    """

    alpha: Data = 0
    beta: Data = 0
    kappa = 0
    is_silent = False  # whether it leaves u free on its own part of the boundary

    def __init__(self, g: Data, on: Selector = None, field: Fields = None) -> None:
        self.g, self.field = g, field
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

    def reads(self, name: str) -> bool:
        """Whether its data names "u" or "normal"."""
        return any(name in named_arguments(data) for data in (self.alpha, self.beta, self.g))

    def at(self, values: Mapping[str, float]) -> Self:
        """With those values for the time and the parameters, unless it is given others."""
        other = copy.copy(self)
        vars(other).update({k: filled(getattr(self, k), values) for k in ("alpha", "beta", "g")})
        return other

    @property
    def shown(self) -> list[Any]:
        """The arguments before `on`."""
        return [self.g]

    def __repr__(self) -> str:
        named = {"on": None if self.is_silent else self.on, "field": self.field}
        parts = [f"{name}={brief(value)}" for name, value in named.items() if value is not None]
        return f"{type(self).__name__}({', '.join([*map(brief, self.shown), *parts])})"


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

    def __init__(
        self, alpha: Data, beta: Data, g: Data, on: Selector = None, field: Fields = None
    ) -> None:
        super().__init__(g, on, field)
        self.alpha, self.beta = alpha, beta

    @property
    def shown(self) -> list[Any]:
        return [self.alpha, self.beta, self.g]


class Free(Condition):
    """No condition: for an axis of symmetry or an outflow, where the equation itself decides."""

    is_silent = True

    def __init__(self, on: Selector = None, field: Fields = None) -> None:
        super().__init__(0, on, field)

    @property
    def shown(self) -> list[Any]:
        return [] if self.on is None else [self.on]


class Periodic(Condition):
    """Joins the domain's two ends along an axis, or along each of a list: u and the flux agree."""

    is_silent = True

    def __init__(self, axes: int | Sequence[int], field: Fields = None) -> None:
        listed = np.ravel(np.array(axes, object)).tolist()
        are_axes = all(np.issubdtype(type(axis), np.integer) and axis >= 0 for axis in listed)
        if not (listed and are_axes and len(set(listed)) == len(listed)):
            raise ProblemError(
                f"`axes` must be an axis, such as 0, or a list of distinct ones. Received: {axes!r}"
            )
        self.axes = [int(axis) for axis in listed]
        super().__init__(0, [f"x{axis}{end}" for axis in self.axes for end in "-+"], field)

    @property
    def shown(self) -> list[Any]:
        return [list(self.axes)]


class Integral(Freezable):
    """∫u = `value` over the domain. It picks one solution where a constant could be added to u, or
    where u could be multiplied by one, as a density can. In a `System` it is of that `field`, and
    picks a constant."""

    def __init__(self, value: float, field: str | None = None) -> None:
        self.field = field
        if parameters_in(value):
            raise ProblemError(
                "A Parameter or an Unknown is not supported as the value of an Integral."
            )
        self.value = float(coordinates("value", value, 0, "a finite number"))

    def __repr__(self) -> str:
        return f"Integral({self.value!r}{f', field={self.field!r}' * (self.field is not None)})"
