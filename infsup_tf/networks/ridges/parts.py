"""What the parts of a ridge network's first layer have in common. Each is a function of x that is
added to one channel."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import tensorflow as tf

from infsup_tf.common.arguments import Array
from infsup_tf.networks.jets import JetRequest
from infsup_tf.networks.ridges.basis import BasisValues


class Weights:
    """A dataclass whose arrays that are named in `trained` are its parameters, end to end. Those in
    `in_basis` have a first axis for the polynomials of the `Basis`."""

    in_basis: ClassVar[tuple[str, ...]]

    @property
    def trained(self) -> tuple[str, ...]:
        raise NotImplementedError

    @cached_property
    def parameters(self) -> Array:
        return np.concatenate([getattr(self, name).ravel() for name in self.trained])

    def by_name(self, columns: Array) -> dict[str, Array]:
        """Returns views of an array (..., p), one for each array of weights."""
        ends = np.cumsum([0, *(getattr(self, name).size for name in self.trained)])
        spans = zip(self.trained, pairwise(ends), strict=True)
        return {name: columns[..., start:stop] for name, (start, stop) in spans}

    def with_parameters(self, parameters: Any) -> Self:
        """If they are a tensor, the result has only its `tensor`."""
        reshape = tf.reshape if tf.is_tensor(parameters) else np.reshape
        pairs = self.by_name(parameters).items()
        arrays = {name: reshape(own, getattr(self, name).shape) for name, own in pairs}
        return replace(self, **arrays)  # type: ignore[type-var]

    @property
    def polynomials(self) -> int:
        """How many of the basis it reads."""
        return max(getattr(self, name).shape[0] for name in self.in_basis)


class Cotangent(NamedTuple):
    """The factors of a row on a channel's value (n, 1), gradient (n, d), rate (n, 1) and
    second-order terms (n, s). Those that the row does not read are None. `whole` (C, n) has
    them all."""

    whole: Array
    value: Array
    gradient: Any
    rate: Any
    second: Any

    @classmethod
    def of(cls, cotangent: Array, request: JetRequest) -> Cotangent:
        """From an array (C, n)."""
        value, first, second = request.split(cotangent)
        return cls(
            cotangent,
            value[:, None],
            first[: request.dim].T if request.firsts else None,
            first[-1][:, None] if request.firsts > request.dim else None,
            second.T if request.seconds else None,
        )

    def matrices(self, request: JetRequest) -> Array:
        """Returns the symmetric matrices (n, d, d) with which the row contracts a whole Hessian."""
        halves = np.zeros((len(self.second), request.dim, request.dim))
        halves[:, *np.triu_indices(request.dim)] = self.second / 2
        return halves + halves.swapaxes(1, 2)


class Points(NamedTuple):
    """The scaled coordinates y (n, d) at which a jet is asked for, and the basis there. `memo` is
    as for `Term.jet`."""

    y: Array
    basis: BasisValues
    request: JetRequest
    memo: dict[Any, Any]

    def remembered(self, name: str, source: Array, compute: Callable[[], Array]) -> Array:
        """Returns what is computed from an array that training leaves as it is."""
        if (key := (name, id(source))) not in self.memo:
            self.memo[key] = source, compute()  # the array is kept, so that its id stays its own
        return self.memo[key][1]


PartPullback = Callable[[Cotangent, Array], None]  # fills the Jacobian's columns (n, p)


class Part(Weights, ABC):
    """A scalar function that is added to the network's `channel`."""

    channel: int

    def floats_per_point(self, request: JetRequest) -> int:
        """Returns the size of the largest array that a point needs."""
        return len(self.parameters) // 4

    @abstractmethod
    def jet(self, at: Points) -> tuple[Array, PartPullback]:
        """Returns the jet (C, n)."""

    @abstractmethod
    def tensor(self, y: Any, basis: BasisValues) -> Any:
        """Returns the values (n,) in TensorFlow operations."""

    @abstractmethod
    def step_sizes(self, stretch: Array) -> Array:
        """Returns the change (p,) in each parameter that alters the shape by about one."""
