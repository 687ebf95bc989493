"""What u depends on beside the point: time, and parameters."""

from __future__ import annotations

import difflib
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from infsup_tf.common.arguments import Array, check_count
from infsup_tf.common.errors import ValuesError

TIME = "t"


class Variable(NamedTuple):
    """One further column of the points. Scaled, it runs from -1 at `start` to 1 at `stop`.

    Time starts where its data is given, so with `terminal` its `start` is the later end.
    """

    name: str
    start: float
    stop: float
    log: bool = False

    @property
    def lower(self) -> float:
        return min(self.start, self.stop)

    @property
    def upper(self) -> float:
        return max(self.start, self.stop)

    @property
    def rate(self) -> float:
        """Of the scaled value, by the plain one."""
        return 2 / (self.stop - self.start)

    def scaled(self, values: Any, xp: Any = np) -> Any:
        if self.log:
            return 2 * xp.log(values / self.start) / math.log(self.stop / self.start) - 1
        return (values - self.start) * self.rate - 1

    def unscaled(self, scaled: Any) -> Any:
        share = (scaled + 1) / 2
        if self.log:
            return self.start * (self.stop / self.start) ** share
        return self.start * (1 - share) + self.stop * share


def is_at(variable: Variable, listed: Array, values: Any, xp: Any = np) -> Any:
    """Says whether each of the values (n,) is one of those `listed`, up to float32's rounding."""
    slack = 2e-7 * max(abs(variable.lower), abs(variable.upper))
    slack = min(slack, 1e-5 * (variable.upper - variable.lower))
    return xp.any(abs(values[:, None] - listed) <= slack, axis=1)


def with_columns(x: Array, variables: Sequence[Variable], scaled: Array) -> Array:
    """Points (n, d) beside the variables' values, which are given scaled, as (n, k)."""
    pairs = zip(variables, scaled.T, strict=True)
    return np.column_stack([x, *(variable.unscaled(column) for variable, column in pairs)])


def named_columns(z: Any, variables: Sequence[Variable]) -> dict[str, Any]:
    """The last columns of an array or a tensor, by name."""
    return {v.name: z[:, index - len(variables)] for index, v in enumerate(variables)}


def checked_values(variables: Sequence[Variable], given: Mapping[str, Any]) -> list[Array]:
    """A user's keywords, in the order of the columns. A value out of its range draws a warning."""
    names = [variable.name for variable in variables]
    for name in (name for name in given if name not in names):
        close = difflib.get_close_matches(name, names, 1, 0.5)
        raise ValuesError(
            f"This solution does not depend on `{name}`. "
            + "".join(f"Did you mean `{other}`? " for other in close)
            + (
                f"Beside the points it takes {', '.join(names)}."
                if names
                else "It takes points alone."
            )
        )
    if missing := [variable for variable in variables if given.get(variable.name) is None]:
        wanted = ", ".join(f"`{v.name}` (from {v.lower:g} to {v.upper:g})" for v in missing)
        raise ValuesError(
            f"This solution needs {wanted}. Give each by name, as {missing[0].name}=..."
        )
    return [_checked(variable, given[variable.name]) for variable in variables]


def _checked(variable: Variable, value: Any) -> Array:
    name, lower, upper = variable.name, variable.lower, variable.upper
    values = np.asarray(value)
    if np.ma.is_masked(value) or values.dtype.kind not in "fiu" or not np.isfinite(values).all():
        raise ValuesError(
            f"`{name}` must be a finite number, or one for each point. Received: {value!r:.200}"
        )
    if variable.log and (values <= 0).any():
        raise ValuesError(
            f"`{name}` has log=True, so it must be positive. Received: {values.min():g}"
        )
    slack = 1e-6 * (lower if variable.log else upper - lower)
    for outsider in values[(values < lower - slack) | (values > upper + 1e-7 * abs(upper) + slack)][
        :1
    ]:
        warnings.warn(
            f"`{name}` = {outsider:g} lies outside the range that was solved for, {lower:g} to "
            f"{upper:g}, where the values mean nothing.",
            stacklevel=5,
        )
    return values.astype(float)


def joined(x: Array, variables: Sequence[Variable], given: Mapping[str, Any]) -> Array:
    """Points (..., d) and the values of each variable, broadcast together, as (..., d + k)."""
    if not (columns := checked_values(variables, given)):
        return x
    try:
        shape = np.broadcast_shapes(x.shape[:-1], *(column.shape for column in columns))
        if math.prod(shape) > max(math.prod(x.shape[:-1]), *(column.size for column in columns)):
            raise ValueError  # (n, 1) beside (n,) is a slip, and no wish for a table
    except ValueError:
        shapes = ", ".join(f"`{v.name}` {c.shape}" for v, c in zip(variables, columns, strict=True))
        raise ValuesError(
            "Each value must be a number, or one for each point, "
            f"{x.shape[:-1]}. Received: {shapes}"
        ) from None
    parts = [np.broadcast_to(column, shape)[..., None] for column in columns]
    return np.concatenate([np.broadcast_to(x, (*shape, x.shape[-1])), *parts], axis=-1)


def shown_values(variables: Sequence[Variable]) -> dict[str, float]:
    """The last time, and the middle of each parameter's range."""
    return {v.name: float(v.unscaled(float(v.name == TIME))) for v in variables}


def series(
    variables: Sequence[Variable], given: Mapping[str, Any], frames: int, is_strict: bool = False
) -> tuple[str, list[dict[str, float]]]:
    """The name of the variable that is given as a list, or else of time, and the values of all in
    each frame. Unless `is_strict`, the others may be left out."""
    listed = [name for name, value in given.items() if np.ndim(value)]
    values = ({} if is_strict else shown_values(variables)) | dict(given)
    if not listed and TIME not in given and variables and variables[0].name == TIME:
        time, listed = variables[0], [TIME]
        values[TIME] = np.linspace(time.lower, time.upper, check_count("frames", frames, 2))
    columns = dict(zip((v.name for v in variables), checked_values(variables, values), strict=True))
    if len(listed) != 1 or columns[listed[0]].ndim != 1 or not columns[listed[0]].size:
        raise ValuesError(
            "A series runs through time, or through one parameter that is given as a list of "
            f"values. Received lists for: {listed}"
        )
    fixed = {name: column.item() for name, column in columns.items() if not column.ndim}
    return listed[0], [fixed | {listed[0]: value} for value in columns[listed[0]].tolist()]
