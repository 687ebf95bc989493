"""U is a sum of terms. Each is immutable, holds float64 parameters, and has one output a region."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from infsup_tf.arguments import Array
from infsup_tf.networks.channels import Channels

# Given a cotangent of the jet, writes each point's derivative by the parameters into (n, p).
Pullback = Callable[[Array, Array], None]


class Term(ABC):
    @property
    @abstractmethod
    def parameters(self) -> Array:
        """The trainable numbers, flat."""

    @property
    @abstractmethod
    def linear(self) -> Array:
        """Marks the parameters that the term depends on linearly."""

    @abstractmethod
    def with_parameters(self, parameters: Array) -> Term: ...

    @abstractmethod
    def jet(self, y: Array, channels: Channels, memo: dict[Any, Any]) -> tuple[Array, Pullback]:
        """The jet at points y. `memo` lasts as long as these points, for work worth keeping."""

    @abstractmethod
    def tensor(self, y: Any) -> Any:
        """The values (n, regions) in TensorFlow operations."""

    @abstractmethod
    def get_state(self) -> dict[str, Any]:
        """Numbers, strings and arrays from which `from_state` rebuilds the term."""

    @classmethod
    @abstractmethod
    def from_state(cls, state: dict[str, Any]) -> Term: ...

    def floats_per_point(self, channels: Channels) -> int:
        """The size of the largest array that a point needs, from which chunks are sized."""
        return channels.count * 128
