"""Several equations in several fields, and conditions that are equations themselves."""

from __future__ import annotations

import difflib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from infsup_tf.common.errors import ProblemError
from infsup_tf.problem.conditions import Condition, Selector
from infsup_tf.problem.nonlinear import Residual
from infsup_tf.problem.parameters import is_plain_name


class System(Residual):
    """As many equations as there are fields: `fn(x, u, v, ...)` returns a list of residuals.

    Each field arrives as the u of a `Residual` does, and with time `fn` states the whole equations.
    Fields and equations may be in any units.

    Args:
        fn: takes the points, then the fields in order, and then by name `t` or any parameter.
        fields: their names, by which conditions and the solution know them.
    """

    may_be_linear = True

    def __init__(self, fn: Callable[..., Any], fields: Sequence[str]) -> None:
        names: Any = list(fields) if isinstance(fields, list | tuple) else []
        if not (names and all(map(is_plain_name, names)) and len(set(names)) == len(names)):
            raise ProblemError(
                '`fields` must be a list of distinct plain names, such as ["u", "v", "p"]. '
                f"Received: {fields!r}"
            )
        if not callable(fn):
            raise ProblemError(
                f"`fn` must be a function of (x, {', '.join(names)}). Received: {fn!r}"
            )
        self.fn, self.fields = fn, tuple(names)
        self.leading = 1 + len(names)


class BoundaryEquation(Condition):
    """fn(x, <fields>, normal) = 0 on a part of the boundary: a traction, or an oblique derivative.

    Each field has `.value` (n,) and `.gradient` (n, d), and `normal` (n, d) points outward. `fn`
    returns one residual or a list, and may name `t` and any parameter last. It takes the place of
    the conditions on the fields whose gradient it reads, or else on those whose value it reads.
    """

    def __init__(self, fn: Callable[..., Any], on: Selector = None) -> None:
        if not callable(fn):
            raise ProblemError(
                f"`fn` must be a function of (x, <fields>, normal). Received: {fn!r}"
            )
        super().__init__(0, on)
        self.fn = fn

    @property
    def shown(self) -> list[Any]:
        return [self.fn]


def index_of_field(name: Any, fields: Sequence[str], owner: object) -> int:
    """`fields` are those of a System, and none for a single equation."""
    if name in fields or (name is None and len(fields) < 2):
        return fields.index(name) if name else 0
    if name is None:
        raise ProblemError(f"{owner} needs `field`, one of {list(fields)}.")
    if not fields:
        raise ProblemError(
            f"{owner} names the field {name!r}, and the equation is not a System. Leave it out."
        )
    close = difflib.get_close_matches(str(name), fields, 1, 0.5)
    raise ProblemError(
        f"{owner} names an unknown field, {name!r}. The System has {list(fields)}."
        + "".join(f" Did you mean {other!r}?" for other in close)
    )


def by_field(name: str, given: Any, fields: Sequence[str]) -> dict[int, Any]:
    """From a dictionary by name, a list in order, or one datum for all. None stands for none."""
    if not fields:
        return {0: given}
    if isinstance(given, Mapping):
        found = {index_of_field(key, fields, f"`{name}`"): datum for key, datum in given.items()}
    elif not isinstance(given, list | tuple):
        found = dict.fromkeys(range(len(fields)), given)
    elif len(given) == len(fields):
        found = dict(enumerate(given))
    else:
        raise ProblemError(
            f"`{name}` has {len(given)} entries, and the System has the fields {list(fields)}. "
            f'Give a dictionary, such as {{"{fields[0]}": ...}}.'
        )
    return {index: datum for index, datum in sorted(found.items()) if datum is not None}
