"""Checks on plain arguments, shared by every layer."""

import dataclasses
import math
import numbers
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]


def as_points(x: ArrayLike, dim: int) -> Array:
    """Reads one point or any array of them as (n, dim) real numbers, without copying."""
    return shaped_points(x, dim).reshape(-1, dim)


def at_points(function: Callable[[Array], Array], x: ArrayLike, dim: int) -> Array:
    """A function of points (n, dim), at points of any leading shape, which its result takes."""
    points = shaped_points(x, dim)
    result = function(points.reshape(-1, dim))
    return result.reshape(*points.shape[:-1], *result.shape[1:])


def shaped_points(x: ArrayLike, dim: int) -> Array:
    """As (..., dim). One point becomes (1, dim)."""
    if np.ma.is_masked(x):
        raise ValueError("The points have masked values. Leave those points out.")
    try:
        points = np.asarray(x)
    except ValueError as error:
        raise ValueError(f"Points must form an array of shape (n, {dim}): {error}") from None
    if points.dtype.kind not in "fiu":
        raise ValueError(f"Points must be real numbers. Received dtype {points.dtype}.")
    if points.ndim <= 1 and (dim == 1 or points.size in (0, dim)):
        points = points.reshape(-1, dim)
    if points.ndim < 2 or points.shape[-1] != dim:
        advice = "For a meshgrid, write np.stack(grids, axis=-1)." * (points.ndim > 2)
        raise ValueError(
            f"Points must have shape (n, {dim}), (..., {dim}), or ({dim},) for one point. "
            f"Received shape {points.shape}. {advice}"
        )
    return points


def check_count(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"`{name}` must be an integer of at least {least}. Received: {value!r}")
    return int(value)


def check_positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and math.isfinite(value) and (value > 0 or (or_zero and value == 0))):
        kind = "zero or a positive number" if or_zero else "a positive number"
        raise ValueError(f"`{name}` must be {kind}. Received: {value!r}")
    return float(value)


def check_choice(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"`{name}` must be one of {list(choices)}. Received: {value!r}")
    return value


def format_point(point: Array) -> str:
    shown = ", ".join(f"{coordinate:.6g}" for coordinate in point[:12])
    return f"({shown}{', ...' if len(point) > 12 else ''})"


def build_options(kind: Any, keywords: dict[str, Any], owner: str) -> Any:
    known = [field.name for field in dataclasses.fields(kind)]
    for name in keywords.keys() - known:
        raise TypeError(f"{owner} has no option `{name}`. Its options are: {', '.join(known)}.")
    return kind(**keywords)


def as_list(given: Any) -> list[Any]:
    """From a list, a tuple, one thing or None."""
    return list(given) if isinstance(given, list | tuple) else [] if given is None else [given]
