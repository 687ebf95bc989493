"""Builds a method's options from keywords."""

from __future__ import annotations

from dataclasses import fields
from typing import Any, TypeVar

T = TypeVar("T")


def build_options(kind: type[T], keywords: dict[str, Any], owner: str) -> T:
    known = [field.name for field in fields(kind)]  # type: ignore[arg-type]
    for name in keywords.keys() - known:
        raise TypeError(f"{owner} has no option `{name}`. Its options are: {', '.join(known)}.")
    return kind(**keywords)
