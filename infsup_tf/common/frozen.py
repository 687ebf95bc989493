"""Objects that cannot change once a problem has been stated with them."""

import copy
from typing import Any, NoReturn, Self

import numpy as np

from infsup_tf.common.errors import ProblemError


class FrozenError(ProblemError, AttributeError):
    """An attempt to change a stated problem."""


def _refuse(what: str) -> NoReturn:
    raise FrozenError(
        f"{what} cannot be changed: it is part of a stated problem, which was checked and divided "
        "up when it was built. Build a new Problem with the change."
    )


class Freezable:
    """Its attributes can be set until `freeze`, and afterwards only those that `_stays_free`."""

    _is_frozen = False
    _stays_free: tuple[str, ...] = ()

    def __setattr__(self, name: str, value: Any) -> None:
        if self._is_frozen and name not in self._stays_free:
            _refuse(f"`{name}` of this {type(self).__name__}")
        super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        if self._is_frozen:
            _refuse(f"`{name}` of this {type(self).__name__}")
        super().__delattr__(name)

    def __copy__(self) -> Self:
        """A copy is part of no problem, so it may be changed."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), _is_frozen=False)
        return other

    def freeze(self) -> Self:
        vars(self)["_is_frozen"] = True
        return self

    def frozen_copy(self) -> Self:
        """Later changes to this object, or to its lists and arrays, do not reach the copy."""
        other = copy.copy(self)
        vars(other).update({name: frozen(value) for name, value in vars(self).items()})
        return other.freeze()


class FrozenList(list):
    """Still a list to those who read it."""

    def _refuse(self, *arguments: Any, **options: Any) -> NoReturn:
        _refuse("This list")

    append = extend = insert = remove = pop = clear = sort = reverse = _refuse
    __setitem__ = __delitem__ = __iadd__ = __imul__ = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return FrozenList, (list(self),)


def frozen(value: Any) -> Any:
    if isinstance(value, Freezable):
        return value.frozen_copy()
    if isinstance(value, np.ndarray):
        value = value.copy()
        value.flags.writeable = False
    if type(value) in (list, tuple):
        return (FrozenList if isinstance(value, list) else tuple)(map(frozen, value))
    return value
