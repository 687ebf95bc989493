"""Users' coefficients and data: numbers, functions of points, or `Piecewise`."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, Union

import numpy as np
from numpy.typing import ArrayLike

from infsup_tf.common.arguments import Array, format_point
from infsup_tf.common.errors import FunctionError, ProblemError
from infsup_tf.common.frozen import Freezable
from infsup_tf.common.pointwise import FORM
from infsup_tf.geometry.domain import Combination, Domain
from infsup_tf.geometry.partition import require_few_materials
from infsup_tf.problem.grid import Grid
from infsup_tf.problem.parameters import Filled, Placeholder, parameters_in

Data = Union[ArrayLike, Callable[..., Any], "Piecewise", Placeholder]
Given = dict[str, Array]  # by name, what a function may read beside the points
Reading = Callable[[Array], Array]
DataReading = Callable[[Array, Given], Array]
EdgeReading = Callable[[Array, Array, Array, Given], Array]  # of points, normals and pieces
ALL_NAMES = "**"  # among the `named_arguments` of a function that takes any keyword


class Piecewise(Freezable):
    """A coefficient or source that jumps between materials.

    Args:
        pieces: (shape, value) pairs. Where shapes overlap, the first one wins.
        otherwise: the value outside all the shapes.
    """

    def __init__(self, pieces: Sequence[tuple[Domain, Data]], otherwise: Data) -> None:
        try:
            self.pieces = [(shape, value) for shape, value in pieces]
        except (TypeError, ValueError):
            self.pieces = []
        if not self.pieces or not all(isinstance(shape, Domain) for shape, _ in self.pieces):
            raise ProblemError(
                "Piecewise needs a list of (shape, value) pairs, such as "
                f"[(Ball([0, 0], 0.5), 5.0)]. Received: {pieces!r}"
            )
        require_few_materials(len(self.pieces))
        self.otherwise = otherwise

    def __repr__(self) -> str:
        return f"Piecewise({self.pieces!r}, otherwise={self.otherwise!r})"


def brief(data: Any) -> str:
    if callable(data):
        return "Grid" if isinstance(data, Grid) else getattr(data, "__name__", "function")
    return repr(data.item() if isinstance(data, np.generic) else data)


def is_zero(data: Any) -> bool:
    """Whether the data is the constant 0, and so need not be evaluated."""
    return not (callable(data) or isinstance(data, Piecewise) or np.any(data))


def layouts(data: Data) -> list[list[Domain]]:
    """The shapes of a `Piecewise`, and those of any nested in it."""
    if not isinstance(data, Piecewise):
        return []
    values = [value for _, value in data.pieces] + [data.otherwise]
    return [[shape for shape, _ in data.pieces]] + [s for value in values for s in layouts(value)]


def overlapping(data: Data, domain: Domain) -> Data:
    """Returns the datum without those pieces whose shapes miss the domain."""
    if not isinstance(data, Piecewise):
        return data
    pieces = [
        (shape, overlapping(value, domain))
        for shape, value in data.pieces
        if not Combination(domain, "&", shape).is_empty
    ]
    otherwise = overlapping(data.otherwise, domain)
    return Piecewise(pieces, otherwise) if pieces else otherwise


def branch_at(data: Data, point: Array) -> Data:
    """The number or plain function that applies at one point."""
    if not isinstance(data, Piecewise):
        return data
    matches = (value for shape, value in data.pieces if shape.contains(point)[0])
    return branch_at(next(matches, data.otherwise), point)


def named_arguments(data: Any, leading: int = 1) -> set[str]:
    """Those that a function needs after the points. One with a default is never filled."""
    if isinstance(data, Filled):
        return data.names
    if isinstance(data, Piecewise):
        values = [data.otherwise, *(value for _, value in data.pieces)]
        return set().union(*map(named_arguments, values))
    try:
        arguments = list(inspect.signature(data).parameters.values())[leading:]
    except (TypeError, ValueError):  # a constant, or a built-in function
        return set()
    by_name = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
    names = {a.name for a in arguments if a.default is a.empty and a.kind in by_name}
    return names | ({ALL_NAMES} if _takes_any_keyword(data, leading) else set())


def _takes_any_keyword(function: Any, leading: int) -> bool:
    """A wrapper's (*args, **kwargs) and an object's options are no wish for the parameters."""
    if not inspect.isfunction(function):
        return False
    kinds = [own.kind for own in inspect.signature(function).parameters.values()]
    is_wrapper = inspect.Parameter.VAR_POSITIONAL in kinds
    return inspect.Parameter.VAR_KEYWORD in kinds[leading:] and not is_wrapper


def filled(data: Any, values: Mapping[str, float], leading: int = 1) -> Any:
    """The datum with those values for the time and the parameters, unless it is given others."""
    if isinstance(data, Piecewise):
        pieces = [(shape, filled(value, values)) for shape, value in data.pieces]
        return Piecewise(pieces, filled(data.otherwise, values))
    if isinstance(data, Mapping):  # by the fields of a System
        return {name: filled(datum, values) for name, datum in data.items()}
    data = data.data if isinstance(data, Filled) else data
    names = named_arguments(data, leading) | {p.name for p in parameters_in(data)}
    if ALL_NAMES in names:
        names = names - {ALL_NAMES} | values.keys() - inspect.signature(data).parameters.keys()
    return Filled(data, names, values) if names & values.keys() else data


def rows_of(given: Given | None, rows: Any) -> Given:
    return {name: column[rows] for name, column in (given or {}).items()}


def _wanted(data: Any, given: Given | None) -> Given:
    return {key: given[key] for key in named_arguments(data) & given.keys()} if given else {}


def scalars(name: str, data: Data, x: Array, given: Given | None = None) -> Array:
    """Scalar data at points (n, d), as (n,). A function may name any of the arrays `given`."""
    return _evaluate(name, data, x, [()], "a scalar, (n,) or (n, 1)", _wanted(data, given))


def vectors(name: str, data: Data, x: Array, given: Given | None = None) -> Array:
    """Vector data at points (n, d), as (n, d)."""
    dim, given = x.shape[1], _wanted(data, given)
    if dim == 1:
        return _evaluate(name, data, x, [(1,), ()], "a scalar, (n,) or (n, 1)", given).reshape(
            -1, 1
        )
    if np.isscalar(data) and data == 0:
        return np.zeros_like(x)
    return _evaluate(name, data, x, [(dim,)], f"a vector, ({dim},) or (n, {dim})", given)


def scalars_or_matrices(name: str, data: Data, x: Array, given: Given | None = None) -> Array:
    """Data at points (n, d), as (n,) or (n, d, d)."""
    d = x.shape[1]
    expected = f"a scalar, (n,) or (n, 1), or a matrix, ({d}, {d}) or (n, {d}, {d})"
    return _evaluate(name, data, x, [(), (d, d)], expected, _wanted(data, given))


def covariances(data: Data, x: Array, given: Given | None = None) -> Array:
    """A covariance at points (n, d), as (n,), as diagonals (n, d), or as (n, d, d)."""
    d = x.shape[1]
    expected = f"a scalar, a diagonal, ({d},) or (n, {d}), or a matrix, ({d}, {d}) or (n, {d}, {d})"
    return _evaluate("covariance", data, x, [(), (d,), (d, d)], expected, _wanted(data, given))


def as_scalars(name: str, data: Data, x: Array, given: Given | None = None) -> Array:
    """An equation's datum as (n,): a fixed mixture of the entries of a vector or a matrix."""
    if name == "covariance":
        values = covariances(data, x, given)
    else:
        readers = {"a": scalars_or_matrices, "b": vectors, "drift": vectors}
        values = readers.get(name, scalars)(name, data, x, given)
    if values.ndim == 1:
        return values
    mixture = np.random.default_rng(0).uniform(1, 2, values[0].size)
    return values.reshape(len(x), -1) @ (mixture / mixture[0])


def _evaluate(
    name: str,
    data: Any,
    x: Array,
    shapes: list[tuple[int, ...]],
    expected: str,
    given: Given | None = None,
) -> Array:
    (count, dim), given = x.shape, given or {}
    if isinstance(data, Piecewise):
        return _by_piece(name, data, x, shapes, expected, given)
    if count == dim:  # (n,) and (n, n) would pass for a vector and a matrix
        rows = np.r_[:count, 0]
        return _evaluate(name, data, x[rows], shapes, expected, rows_of(given, rows))[:count]
    values = _numbers(name, call(name, data, x, **given) if callable(data) else data)
    if "u" in given and values.dtype.kind != "c" and values.shape in [(count,), (count, 1)]:
        return values.ravel().astype(float)  # a trial u may give NaN, and its step is then refused
    for shape in shapes:
        per_point = [(count, *shape), (count, *shape, 1)] if callable(data) else []
        if values.shape in per_point:
            return _require_real(name, values.reshape(count, *shape), x)
        if values.shape == shape or (not shape and values.shape == (1,) and not callable(data)):
            constant = _require_real(name, values.reshape(1, *shape), x)
            return np.broadcast_to(constant, (count, *shape))
    if not callable(data):
        raise ProblemError(
            f"`{name}` has the wrong shape, {values.shape}. Received: {data!r}. Give a constant, "
            f"or a function of points (n, {dim}); it must be {expected}."
        )
    raise ProblemError(
        f"`{name}` returned shape {values.shape} for n = {count} points, but it must be "
        f"{expected}. {FORM} Do not mix (n,) with (n, 1) in a formula."
    )


def _by_piece(
    name: str, data: Piecewise, x: Array, shapes: list[tuple[int, ...]], expected: str, given: Given
) -> Array:
    """Evaluates each piece at its own points. Beside a matrix, a scalar stands for a multiple of
    the identity, and beside a vector zero stands for the zero vector."""
    found, left = [], np.ones(len(x), bool)
    for shape, value in [*data.pieces, (None, data.otherwise)]:
        chosen = left.copy() if shape is None else left & shape.contains(x)
        left[chosen] = False
        if chosen.any() and not is_zero(value):
            own = rows_of(_wanted(value, given), chosen)
            found.append((chosen, _evaluate(name, value, x[chosen], shapes, expected, own)))
    result = np.zeros((len(x), *max([shapes[0], *(own.shape[1:] for _, own in found)], key=len)))
    for chosen, values in found:
        if values.ndim < result.ndim:
            values = np.multiply.outer(values, np.eye(x.shape[1]).reshape(result.shape[1:]))
        result[chosen] = values
    return result


def call(name: str, function: Callable[..., Any], x: Array, /, **given: Array) -> Any:
    try:
        with np.errstate(all="ignore"):  # what matters is reported with its point
            return function(x.copy(), **{key: column.copy() for key, column in given.items()})
    except Exception as error:
        raise FunctionError(
            f"`{name}` failed on an array of points of shape {x.shape}: {error!r:.400}. "
            f"{_advice(function, error, given)}"
        ) from error


def _advice(function: Callable[..., Any], error: Exception, given: Given) -> str:
    text = str(error).lower()
    with suppress(ValueError):  # a built-in function may not tell its arguments
        try:
            inspect.signature(function).bind(None, **given)
        except TypeError:
            return (
                "It must take one argument, the points (n, d): lambda x: x[:, 0] * x[:, 1]. It "
                "may name `t` too if the Problem has `time`, and any of its `parameters`. Only a "
                "condition's data may name more, and only `u` and `normal`."
            )
    if isinstance(error, NameError):
        return "Define or import that name."
    if isinstance(error, ValueError) and any(word in text for word in ("bounds", "range")):
        return "A table must cover the whole domain, boundary included, or be let to extrapolate."
    if "too many values to unpack" in text or "truth value" in text or "scalar" in text:
        return f"{FORM} Use np.sin for math.sin, and np.where for `if`."
    if isinstance(error, IndexError):
        return "The columns of x run from 0 to d - 1."
    return "The traceback above shows the line."


def _numbers(name: str, raw: Any) -> Array:
    if np.ma.is_masked(raw):
        raise ProblemError(
            f"`{name}` has masked values, which say nothing about the problem. Replace them, as "
            "np.ma.filled(values, 0.0) does, or cut that part out of the domain."
        )
    try:
        values = np.asarray(raw)
    except ValueError:
        values = np.array(None)
    if values.dtype.kind not in "fiubc":
        raise ProblemError(
            f"`{name}` must be numeric, or a function of points (n, d) that returns one array of "
            f"numbers. Received: {raw!r:.200}"
        )
    return values


def _require_real(name: str, values: Array, x: Array) -> Array:
    bad = ~np.isfinite(values)
    if np.iscomplexobj(values):
        bad |= values.imag != 0
    if bad.any():
        where = tuple(np.argwhere(bad)[0])
        value = values[where]
        cause = "NaN" if np.isnan(value) else "infinite" if np.isinf(value) else "complex"
        raise ProblemError(
            f"`{name}` is {cause} at the point {format_point(x[where[0]])}: received {value}. "
            "Make it real and finite on the whole domain, or cut that part out of the domain."
        )
    return np.asarray(values.real, dtype=float)
