"""U is a sum of terms. Each is immutable, holds float64 parameters, and has one output a region."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from infsup_tf.arguments import Array
from infsup_tf.networks.channels import Channels

# Given a cotangent of the jet, writes each point's derivative by the parameters into (n, p).
Pullback = Callable[[Array, Array], None]


class Term(ABC):
    @property
    @abstractmethod
    def parameters(self) -> Array:
        """The trainable numbers, flat."""

    @abstractmethod
    def with_parameters(self, parameters: Array) -> Term: ...

    @abstractmethod
    def jet(self, y: Array, channels: Channels, memo: dict[Any, Any]) -> tuple[Array, Pullback]:
        """The jet at points y. `memo` lasts as long as these points, for work worth keeping."""

    @abstractmethod
    def tensor(self, y: Any) -> Any:
        """The values (n, regions) in TensorFlow operations."""

    def floats_per_point(self, channels: Channels) -> int:
        """The size of the largest array that a point needs, from which chunks are sized."""
        return channels.count * 128


class Frozen(Term):
    """A term with its parameters held fixed. It is for passing use, and is never stored."""

    def __init__(self, term: Term) -> None:
        self.term = term

    @property
    def parameters(self) -> Array:
        return np.zeros(0)

    def with_parameters(self, parameters: Array) -> Term:
        return self

    def jet(self, y: Array, channels: Channels, memo: dict[Any, Any]) -> tuple[Array, Pullback]:
        return self.term.jet(y, channels, memo)[0], lambda cotangent, out: None

    def tensor(self, y: Any) -> Any:
        return self.term.tensor(y)

    def floats_per_point(self, channels: Channels) -> int:
        return self.term.floats_per_point(channels)
