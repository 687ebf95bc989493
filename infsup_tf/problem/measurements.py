"""Measured values of u, to which unknown constants are fitted."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from infsup_tf.common.arguments import Array, as_list
from infsup_tf.common.errors import ProblemError
from infsup_tf.common.frozen import Freezable
from infsup_tf.common.variables import TIME, Variable
from infsup_tf.geometry.domain import Domain
from infsup_tf.problem.systems import index_of_field


class Measurements(Freezable):
    """Values of u with independent normal noise, to which each `Unknown` is fitted.

    Args:
        points: (n, d), in the domain or on its boundary.
        values: (n,).
        sigma: the noise's standard deviation, in the units of the values: a number, or (n,).
        t: the time, if the problem has one: a number, or (n,).
        field: of a `System`: a name, or one for each point.
        parameters: the value of each `Parameter`, if the problem has any, by its name: a number,
            or (n,).
    """

    def __init__(
        self,
        points: ArrayLike,
        values: ArrayLike,
        sigma: ArrayLike,
        t: ArrayLike | None = None,
        field: str | Sequence[str] | None = None,
        parameters: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        self.points, self.values = _numbers("points", points), _numbers("values", values)
        count = self.values.size
        if not count or self.values.shape not in ((), (count,), (count, 1)):
            raise ProblemError(
                "The `values` of Measurements must have shape (n,), with n > 0. Received shape "
                f"{self.values.shape}. For several fields, give a list of Measurements."
            )
        self.values = self.values.ravel()
        self.sigma = _each("sigma", _numbers("sigma", sigma), count)
        if (self.sigma <= 0).any():
            raise ProblemError(
                "The `sigma` of Measurements is the standard deviation of their noise, and must be "
                f"positive. Received: {self.sigma.min():g}"
            )
        self.t = None if t is None else _each("t", _numbers("t", t), count)
        self.field = None if field is None else _each("field", np.asarray(field, str), count)
        if not isinstance(parameters or {}, Mapping):
            raise ProblemError(
                "The `parameters` of Measurements must be a dictionary of values by name, such as "
                f"{{'k': 2.0}}. Received: {parameters!r:.200}"
            )
        given = (parameters or {}).items()
        self.parameters = {name: _each(name, _numbers(name, own), count) for name, own in given}

    def __repr__(self) -> str:
        return f"<{len(self.values)} Measurements>"


def _numbers(name: str, given: Any) -> Array:
    try:
        array = np.array(np.ma.filled(given, np.nan) if np.ma.is_masked(given) else given)
    except (TypeError, ValueError):
        array = np.array(None)
    if array.dtype.kind not in "fiu":
        raise ProblemError(
            f"The `{name}` of Measurements must be an array of real numbers, with none masked. "
            f"Received: {given!r:.200}"
        )
    for place in np.argwhere(~np.isfinite(np.atleast_1d(array)))[:1]:
        raise ProblemError(
            f"Entry {place[0]} of the `{name}` of Measurements is NaN, infinite or masked. Leave "
            "that measurement out."
        )
    return array if array.dtype == np.float32 else array.astype(float)  # it shows the rounding


def _each(name: str, array: Array, count: int) -> Array:
    if array.shape not in ((), (1,), (count,), (count, 1)):
        raise ProblemError(
            f"The `{name}` of Measurements must be given once, or for each of the {count} values. "
            f"Received shape {array.shape}."
        )
    return np.resize(array, count)


class Readings(NamedTuple):
    """All of a problem's measurements: `z` (n, columns), and for each its field's index."""

    z: Array
    values: Array
    sigma: Array
    fields: Array

    @property
    def signal(self) -> float:
        """The norm of the values, in standard deviations; at least one."""
        return max(float(np.linalg.norm(self.values / self.sigma)), 1.0)

    def predicted(self, u: Any) -> Array:
        """(n,), by a `Field`."""
        return u.values(self.z).reshape(len(self.z), -1)[np.arange(len(self.z)), self.fields]


def checked_measurements(
    given: Any, domain: Domain, variables: Sequence[Variable], fields: Sequence[str]
) -> Readings | None:
    """`fields` are those of a System."""
    if given is None:
        return None
    listed = as_list(given)
    if not (listed and all(isinstance(entry, Measurements) for entry in listed)):
        raise ProblemError(
            "`measurements` must be Measurements(points, values, sigma), or a list of them. "
            f"Received: {given!r:.200}"
        )
    parts = [_placed(entry, domain, variables, fields) for entry in listed]
    return Readings(*map(np.concatenate, zip(*parts, strict=True)))


def _placed(
    own: Measurements, domain: Domain, variables: Sequence[Variable], fields: Sequence[str]
) -> Readings:
    try:
        z = domain.require_inside("points", own.points)
    except ValueError as error:
        raise ProblemError(f"In Measurements: {error}") from None
    if len(z) != len(own.values):
        raise ProblemError(
            f"Measurements has {len(z)} points and {len(own.values)} values. Give one for each."
        )
    time = next((variable for variable in variables if variable.name == TIME), None)
    if (own.t is None) != (time is None):
        raise ProblemError(
            "The problem has `time`, so its Measurements need `t`."
            if time
            else "Measurements has `t`, and the problem has no `time`. Leave it out, or add that."
        )
    wanted = [variable.name for variable in variables if variable is not time]
    if set(wanted) != own.parameters.keys():
        raise ProblemError(
            f"Measurements needs the value of each Parameter, {wanted}, in its `parameters`. "
            f"Received: {list(own.parameters)}"
        )
    for variable in variables:
        column: Any = own.t if variable is time else own.parameters[variable.name]
        with np.errstate(all="ignore"):
            rounding = np.finfo(column.dtype).eps * abs(column)
            nearest = column.astype(float).clip(variable.lower, variable.upper)
            is_within = abs(variable.scaled(column.astype(float))) <= 1 + 1e-9
            is_within |= abs(column - nearest) <= rounding
        for value in column[~is_within][:1]:
            raise ProblemError(
                f"Measurements has {variable.name} = {value:g}, outside the "
                f"{'`time`' if variable is time else 'range'} from {variable.lower:g} to "
                f"{variable.upper:g}."
            )
        z = np.c_[z, nearest]
    values, sigma = own.values.astype(float), own.sigma.astype(float)
    names = [None] * len(z) if own.field is None else own.field.tolist()
    indices = {name: index_of_field(name, fields, "Measurements") for name in set(names)}
    return Readings(z, values, sigma, np.array([indices[name] for name in names]))
