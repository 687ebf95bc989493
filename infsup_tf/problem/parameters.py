"""Parameters and unknowns, and the data that reads them or the time."""

from __future__ import annotations

import keyword
import math
import numbers
from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from infsup_tf.common.arguments import Array
from infsup_tf.common.errors import ProblemError
from infsup_tf.common.frozen import Freezable
from infsup_tf.common.variables import Variable
from infsup_tf.problem.gaussian_fields import FieldValue, KarhunenLoeve

# Data functions, or the methods of a solution, have arguments of these names.
_TAKEN = "x t u normal self on fn path axes at resolution points walks seed time_limit frames"


def is_plain_name(name: Any) -> bool:
    is_name = isinstance(name, str) and name.isidentifier() and not keyword.iskeyword(name)
    return is_name and name.isascii() and name[0] != "_"


class Placeholder(Freezable):
    """A named number, which stands wherever a constant datum can."""

    def __init__(self, name: str) -> None:
        if not is_plain_name(name) or name in _TAKEN.split():
            raise ProblemError(
                f"The `name` of this {type(self).__name__} must be a plain ASCII name that can be "
                f"an argument, and none of {_TAKEN.replace(' ', ', ')}. Received: {name!r}"
            )
        self.name = name

    def _refuse(self, *arguments: Any) -> NoReturn:
        raise ProblemError(
            f"The {type(self).__name__} `{self.name}` has no value to compute with. Write a "
            f"function that names it, such as lambda x, {self.name}: 2 * {self.name}. Shapes "
            "cannot depend on it."
        )

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __neg__ = __float__ = _refuse
    __truediv__ = __rtruediv__ = __pow__ = __rpow__ = _refuse


class Parameter(Placeholder):
    """A number that is left open, so that one solve covers its whole range.

    It stands wherever a constant datum can, and a function reads it by naming it as an argument.

    Args:
        name: by which functions, the solution and the export know it.
        lower: the least value.
        upper: the greatest.
        log: whether its logarithm is spread evenly, as suits a range of several decades.
    """

    def __init__(self, name: str, lower: float, upper: float, log: bool = False) -> None:
        super().__init__(name)
        self.log = bool(log)
        self.lower, self.upper = checked_range(f"The range of `{name}`", (lower, upper))
        if self.log and self.lower <= 0:
            raise ProblemError(
                f"`{name}` has log=True, so `lower` must be positive. Received: {lower!r}"
            )
        self.freeze()

    @property
    def variable(self) -> Variable:
        return Variable(self.name, self.lower, self.upper, self.log)

    def __repr__(self) -> str:
        return f"Parameter({self.name!r}, {self.lower:g}, {self.upper:g}{', log=True' * self.log})"


class Unknown(Placeholder):
    """A number that is fitted to the problem's `measurements`. It is listed in `parameters`, and
    is read as a `Parameter` is.

    Args:
        name: by which functions and `solution.unknowns` know it.
        guess: where the fit starts. It should have the right sign and about the right size.
    """

    def __init__(self, name: str, guess: float) -> None:
        super().__init__(name)
        if not (isinstance(guess, numbers.Real) and math.isfinite(guess)):
            raise ProblemError(
                f"The `guess` of `{name}` must be a finite number. Received: {guess!r}"
            )
        self.guess: float = float(guess)
        self.freeze()

    def __repr__(self) -> str:
        return f"Unknown({self.name!r}, {self.guess:g})"


class UnknownField(Unknown):
    """A function of x that is fitted to the problem's `measurements`. It stands where an `Unknown`
    can, and has a Gaussian prior.

    Args:
        name: by which functions and `solution.unknowns` know it.
        guess: the prior's mean, a number. For a field that must stay positive, such as a
            conductivity, the prior is that of its logarithm, and this is the median.
        spread: the prior's standard deviation; for such a field, that of its logarithm.
        length: the correlation at a distance r is exp(−r²/2·length²). It may differ by axis.
    """

    def __init__(self, name: str, guess: float, spread: float, length: ArrayLike) -> None:
        try:
            sizes = np.asarray([float(spread), *np.ravel(length)], float)
        except (TypeError, ValueError):
            sizes = np.zeros(1)
        if not (len(sizes) > 1 and np.isfinite(sizes).all() and (sizes > 0).all()):
            raise ProblemError(
                f"The `spread` and the `length` of `{name}` must be positive numbers. Received: "
                f"{spread!r} and {length!r}"
            )
        self.spread, *lengths = sizes.tolist()
        self.length = lengths[0] if len(lengths) == 1 else tuple(lengths)
        super().__init__(name, guess)

    def first_value(self, lower: Array, upper: Array) -> FieldValue:
        """Returns the guess as a function on that box."""
        if np.size(self.length) not in (1, len(lower)):
            raise ProblemError(
                f"The `length` of `{self.name}` must be one number, or one for each of the "
                f"{len(lower)} axes. Received: {self.length}"
            )
        expansion = KarhunenLoeve.over(lower, upper, np.resize(self.length, len(lower)))
        return FieldValue(expansion, np.zeros(len(expansion)), self.guess, self.spread)

    def __repr__(self) -> str:
        return f"UnknownField({self.name!r}, {self.guess:g}, {self.spread:g}, {self.length})"


def checked_range(what: str, ends: Any) -> tuple[float, float]:
    pair = list(ends) if isinstance(ends, list | tuple | np.ndarray) else []
    are_numbers = all(isinstance(end, numbers.Real) and math.isfinite(end) for end in pair)
    if not (len(pair) == 2 and are_numbers and pair[0] < pair[1]):
        raise ProblemError(
            f"{what} must be two finite numbers, the lower one first. Received: {ends!r}"
        )
    return float(pair[0]), float(pair[1])


def parameters_in(data: Any) -> list[Placeholder]:
    """Those that a constant datum is, or has among its entries."""
    if isinstance(data, list | tuple) or getattr(data, "dtype", None) == np.dtype(object):
        return [parameter for entry in data for parameter in parameters_in(entry)]
    return [data] if isinstance(data, Placeholder) else []


def substituted(data: Any, values: Mapping[str, Any], shape: tuple[int, ...] = ()) -> Array:
    """Such a datum as an array, whose leading axes are the `shape` of the values."""
    if isinstance(data, Placeholder):
        return np.broadcast_to(values[data.name], shape)
    if parameters_in(data):
        return np.stack([substituted(entry, values, shape) for entry in data], axis=len(shape))
    return np.broadcast_to(data, (*shape, *np.shape(data)))


class Filled:
    """A datum that reads time or parameters, as a function for which they are optional.

    Without them it reads the `usual` values, so that it can pass for a datum of a plain problem.
    `names` are all that it reads beside its leading arguments.
    """

    def __init__(self, data: Any, names: set[str], usual: Mapping[str, float]) -> None:
        self.data, self.names, self.usual = data, names, usual
        self.__name__ = getattr(data, "__name__", repr(data))

    def __call__(self, x: Any, /, *leading: Any, **given: Any) -> Any:
        own = {name: given[name] for name in self.names & given.keys()}
        for name in (self.names & self.usual.keys()) - own.keys():
            value: Any = self.usual[name]  # that of an UnknownField is a function
            own[name] = value(np.asarray(x)) if callable(value) else np.full(x.shape[0], value)
        if callable(self.data):
            return self.data(x, *leading, **own)
        return substituted(self.data, own, (len(x),))


def varies_in_space(data: Any) -> bool:
    data = data.data if isinstance(data, Filled) else data
    return callable(data) or any(isinstance(own, UnknownField) for own in parameters_in(data))
