"""Building blocks of serialisers: pairs of functions to and from JSON values and arrays.

A stored key is spelt out in its codec. So renaming, adding or reordering attributes never changes
a file: at worst it makes the writer fail until the codec names the new attribute.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

from infsup_tf.io import guards


class Codec(NamedTuple):
    """How one value is stored. `attribute` holds it in its record, if the key does not say so."""

    write: Callable[[Any], Any] = lambda value: value
    read: Callable[[Any], Any] = lambda stored: stored
    kind: Any = None
    attribute: str = ""
    is_added: bool = False

    def added(self) -> Codec:
        """For a key that older files lack."""
        return self._replace(is_added=True)

    def of(self, attribute: str) -> Codec:
        return self._replace(attribute=attribute)


def checked(is_sound: Callable[[Any], object], codec: Codec | None = None) -> Codec:
    """Refuses a value that no release has written."""
    inner = codec or Codec()

    def read(stored: Any) -> Any:
        guards.require(is_sound(value := inner.read(stored)), f"value {stored!r:.60}")
        return value

    return inner._replace(read=read)


def whole(most: float = math.inf) -> Codec:
    return checked(lambda value: isinstance(value, numbers.Integral) and 0 <= int(value) <= most)


PLAIN, COUNT = Codec(), whole()
NUMBER = checked(lambda value: isinstance(value, numbers.Real))
POSITIVE = checked(lambda value: value > 0, NUMBER)
FLAG = Codec(bool, bool)
TEXT = checked(lambda value: isinstance(value, str))


def many(codec: Codec, kind: type = list) -> Codec:
    return Codec(lambda xs: list(map(codec.write, xs)), lambda xs: kind(map(codec.read, xs)))


def named(codec: Codec) -> Codec:
    """A dictionary with any keys."""
    return Codec(
        lambda values: {key: codec.write(value) for key, value in values.items()},
        lambda stored: {key: codec.read(value) for key, value in stored.items()},
    )


def optional(codec: Codec) -> Codec:
    return Codec(
        lambda value: None if value is None else codec.write(value),
        lambda stored: None if stored is None else codec.read(stored),
    )


def record(kind: Callable[..., Any], plain: str = "", added: str = "", **others: Codec) -> Codec:
    """An object as a dictionary, with the keys `plain` and `others`. Older files may lack the keys
    `added`, which then take the class's defaults."""
    codecs = dict.fromkeys(plain.split(), PLAIN) | others

    def write(value: Any) -> dict[str, Any]:
        return {key: c.write(getattr(value, c.attribute or key)) for key, c in codecs.items()}

    def read(stored: dict[str, Any]) -> Any:
        present = (key for key in codecs if key in stored or key not in added.split())
        return kind(**{codecs[k].attribute or k: codecs[k].read(stored[k]) for k in present})

    return Codec(write, read, kind)


def one_of(variants: dict[str, Codec], is_tagged: bool = True) -> Codec:
    """Any of several records, which may be added to later. Each is stored with its name as "kind",
    or else is known by its name being one of its keys, and none of a later variant's."""

    def write(value: Any) -> dict[str, Any]:
        name = {codec.kind: name for name, codec in variants.items()}[type(value)]
        return ({"kind": name} if is_tagged else {}) | variants[name].write(value)

    def read(stored: dict[str, Any]) -> Any:
        name = stored["kind"] if is_tagged else [key for key in variants if key in stored][0]
        return variants[name].read(stored)

    return Codec(write, read)
