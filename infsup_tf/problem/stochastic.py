"""The equations of a diffusion dX = drift·dt + σ·dW, whose covariance is C = σσᵀ.

Both are `Elliptic` equations, -∇·(a∇u) + b·∇u + cu = f with a = C/2, and work out `b` and `c`
themselves. So whatever reads the divergence form reads them too.
"""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from infsup_tf.common.arguments import Array, format_point
from infsup_tf.common.errors import ProblemError
from infsup_tf.geometry.domain import Domain
from infsup_tf.problem.conditions import Condition
from infsup_tf.problem.data import (
    Data,
    Given,
    Piecewise,
    branch_at,
    covariances,
    filled,
    is_zero,
    named_arguments,
    scalars,
    vectors,
)
from infsup_tf.problem.differences import derivatives
from infsup_tf.problem.equations import Coefficients, Elliptic, Equation, Order
from infsup_tf.problem.parameters import Filled, parameters_in, varies_in_space

_ROUNDING = 1e-12  # of the largest entry of a covariance


class StochasticEquation(Elliptic):
    """What `Diffusion` and `FokkerPlanck` share. `_domain` bounds their difference quotients."""

    _domain: Domain

    def __init__(self, drift: Data, covariance: Data) -> None:
        if isinstance(covariance, Piecewise):
            raise ProblemError(
                "`covariance` cannot be Piecewise, whose flux is continuous between materials. "
                "Write a function, or state materials with Elliptic."
            )
        self.drift, self.covariance = drift, covariance

    @property
    def stated(self) -> dict[str, Data]:
        return {"drift": self.drift, "covariance": self.covariance}

    def stated_in(self, domain: Domain) -> StochasticEquation:
        other = copy.copy(self)
        other._domain = domain
        return other

    def within(self, point: Array) -> Equation:
        other = copy.copy(self)
        vars(other).update({name: branch_at(data, point) for name, data in self.stated.items()})
        return other

    def derivatives_read(self, x: Array) -> Order:
        return "laplacian" if self.conductivity(x).ndim == 1 else "metric"

    def conductivity(self, x: Array, given: Given | None = None) -> Array:
        half = covariances(self.covariance, x, given) / 2
        if half.ndim != 2:
            return half
        return half[:, 0] if x.shape[1] == 1 else half[:, :, None] * np.eye(x.shape[1])

    def require_sound(self, x: Array, given: Given) -> None:
        """Refuses a covariance that no diffusion has. A singular one is accepted."""
        found = covariances(self.covariance, x, given)
        slack = _ROUNDING * abs(found).max()
        if found.ndim == 3:
            for row in np.flatnonzero((abs(found - found.swapaxes(1, 2)) > slack).any((1, 2)))[:1]:
                raise ProblemError(
                    f"`covariance` is not symmetric at the point {format_point(x[row])}. If you "
                    "have the volatility matrix σ, give σ @ σ.T."
                )
            found = np.linalg.eigvalsh(found)
        least = found.reshape(len(x), -1).min(axis=1)
        if least.min() < -slack * x.shape[1]:
            raise ProblemError(
                "`covariance` is not positive semi-definite at the point "
                f"{format_point(x[least.argmin()])}: it has the eigenvalue {least.min():.3g}. "
                "Check its signs, and that its correlations can hold together."
            )

    def _divergence_along(self, x: Array, given: Given, axis: int) -> Array:
        """Returns that component (n,) of ∇·a."""
        if not varies_in_space(self.covariance):
            return np.zeros(len(x))

        def entry(row: int) -> Callable[[Array, Given], Array]:
            def read(points: Array, named: Given) -> Array:
                found = covariances(self.covariance, points, named)
                return found[(slice(None), row, axis)[: found.ndim]] / 2

            return read

        is_full = covariances(self.covariance, x[:1], {k: v[:1] for k, v in given.items()}).ndim > 2
        rows = range(x.shape[1]) if is_full else [axis]
        return np.sum(derivatives(x, given, self._domain, {k: entry(k) for k in rows}), axis=0)

    def _divergence_of_a(self, x: Array, given: Given) -> Array:
        """Returns ∇·a, (n, d)."""
        return np.column_stack([self._divergence_along(x, given, k) for k in range(x.shape[1])])

    def _derived(self, function: Callable[[Array, Given], Array], *sources: Data) -> Data:
        """Returns the function as a datum that reads what its sources do. If they are all constant,
        so is it."""
        names = _names_in(*sources)
        if names or any(callable(own) or isinstance(own, Piecewise) for own in sources):
            return Filled(lambda x, **given: function(x, given), names, {})
        return function(self._domain.middle[None], {})[0]

    @property
    def a(self) -> Data:  # type: ignore[override]
        return self._derived(self.conductivity, self.covariance)

    @property
    def has_weak_form(self) -> bool:
        """A covariance that varies may also jump, and differences would not see that."""
        return not varies_in_space(self.covariance)


class Diffusion(StochasticEquation):
    """-½C:∇²u - drift·∇u + discount·u = source, the form of prices, exit times and committors.

    By the Feynman-Kac formula, u(x) is the mean over the paths from x of the discounted source,
    plus the discounted value where the path ends. Each datum is a constant or a function of points
    (n, d).

    Args:
        drift: a vector.
        covariance: C, per unit of time: a number, a diagonal (d,) or a matrix (d, d).
        discount: the rate at which values decay along a path.
        source: what accrues per unit of time. An exit time has 1.
    """

    def __init__(
        self, drift: Data = 0, covariance: Data = 1, discount: Data = 0, source: Data = 0
    ) -> None:
        super().__init__(drift, covariance)
        self.discount, self.source = discount, source

    @property
    def stated(self) -> dict[str, Data]:
        return super().stated | {"discount": self.discount, "source": self.source}

    @property
    def b(self) -> Data:  # type: ignore[override]
        def b(x: Array, given: Given) -> Array:
            return self._divergence_of_a(x, given) - vectors("drift", self.drift, x, given)

        is_none = is_zero(self.drift) and not varies_in_space(self.covariance)
        return 0 if is_none else self._derived(b, self.drift, self.covariance)

    @property
    def c(self) -> Data:  # type: ignore[override]
        return self.discount

    @property
    def f(self) -> Data:  # type: ignore[override]
        return self.source

    def coefficients(self, x: Array, region: Domain, given: Given | None = None) -> Coefficients:
        discount = scalars("discount", self.discount, x, given)
        drift, source = vectors("drift", self.drift, x, given), scalars("source", self.f, x, given)
        return Coefficients(discount, -drift, -self.conductivity(x, given), source, {})


class FokkerPlanck(StochasticEquation):
    """-½∇²:(Cu) + ∇·(drift·u) = 0, which the density u of a diffusion obeys. It is the adjoint of
    `Diffusion`, and takes the same `drift` and `covariance`.

    A steady density needs `Integral(1)`. At a wall, `Flux(0)` lets no probability through, and
    `Dirichlet(0)` absorbs it.
    """

    f = 0
    flux_has_drift = needs_stencils = True

    def __init__(self, drift: Data = 0, covariance: Data = 1) -> None:
        if isinstance(drift, Piecewise):
            raise ProblemError(
                "The `drift` of FokkerPlanck cannot be Piecewise, since it is differentiated. "
                "Write a continuous function."
            )
        super().__init__(drift, covariance)

    def velocity(self, x: Array, given: Given) -> Array:
        """Returns b (n, d), with which the flux of probability is bu - a∇u."""
        return vectors("drift", self.drift, x, given) - self._divergence_of_a(x, given)

    def _divergence_of_b(self, x: Array, given: Given) -> Array:
        def component(axis: int) -> Callable[[Array, Given], Array]:
            def read(points: Array, named: Given) -> Array:
                drift = vectors("drift", self.drift, points, named)[:, axis]
                return drift - self._divergence_along(points, named, axis)

            return read

        if not (varies_in_space(self.drift) or varies_in_space(self.covariance)):
            return np.zeros(len(x))
        parts = {axis: component(axis) for axis in range(x.shape[1])}
        return np.sum(derivatives(x, given, self._domain, parts), axis=0)

    @property
    def b(self) -> Data:  # type: ignore[override]
        return self._derived(self.velocity, self.drift, self.covariance)

    @property
    def c(self) -> Data:  # type: ignore[override]
        return self._derived(self._divergence_of_b, self.drift, self.covariance)

    def coefficients(self, x: Array, region: Domain, given: Given | None = None) -> Coefficients:
        given = given or {}
        gradient = vectors("drift", self.drift, x, given) - 2 * self._divergence_of_a(x, given)
        value, second = self._divergence_of_b(x, given), -self.conductivity(x, given)
        return Coefficients(value, gradient, second, np.zeros(len(x)), {})

    def as_read(self, condition: Condition) -> Condition:
        """A Flux is that of probability, a∇u - bu, which adds a term in u to the condition."""
        if not condition.kappa:
            return condition
        names = _names_in(self.drift, self.covariance)
        equation = copy.copy(self)
        for name, datum in self.stated.items():  # each call brings the values
            setattr(equation, name, filled(datum, dict.fromkeys(names, np.nan)))

        def alpha(x: Array, normal: Array, **given: Array) -> Array:
            return -(equation.velocity(x, given) * normal).sum(axis=1)

        kind, other = inspect.Parameter.POSITIONAL_OR_KEYWORD, copy.copy(condition)
        arguments = [inspect.Parameter(name, kind) for name in ("x", "normal", *sorted(names))]
        alpha.__signature__ = inspect.Signature(arguments)  # type: ignore[attr-defined]
        other.alpha = alpha
        return other


def _names_in(*data: Any) -> set[str]:
    """Returns those of the time and the parameters that the data read."""
    named = (named_arguments(own) | {p.name for p in parameters_in(own)} for own in data)
    return set().union(*named)
