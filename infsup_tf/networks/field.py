"""U or V as a function of the user's coordinates, in the user's units."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf

from infsup_tf.arguments import Array
from infsup_tf.geometry.domain import Domain
from infsup_tf.geometry.partition import locate
from infsup_tf.networks.channels import Channels
from infsup_tf.networks.products import ProductSum
from infsup_tf.networks.term import Term

_FLOATS_IN_CACHE = 150_000
_CHUNKS_LOCATED = 16  # at once, since that costs a call for each shape


class Scaling(NamedTuple):
    """Terms see y = (x - middle) / length, and u = offset + scale·(their sum).

    A Keras network sees y·stretch, which fills [-1, 1] along every axis.
    """

    middle: Array
    length: float
    stretch: Array
    offset: float = 0.0
    scale: float = 1.0

    @classmethod
    def identity(cls, dim: int) -> Scaling:
        return cls(np.zeros(dim), 1.0, np.ones(dim))

    def unitless(self) -> Scaling:
        """The same coordinates, for a function that is not scaled."""
        return self._replace(offset=0.0, scale=1.0)

    def inputs(self, x: Any) -> Any:
        return (x - self.middle) / self.length

    def units(self, channels: Channels) -> Array:
        """What one unit of each channel is worth to the user."""
        orders = np.repeat([0, 1, 2], [1, channels.firsts, channels.seconds])
        return self.scale / self.length**orders


def in_user_units(outputs: Any, x: Any, scaling: Scaling, regions: Sequence[Domain]) -> Any:
    """From a tensor (n, regions), the output of each point's own region, scaled."""
    own = outputs[:, 0]
    if len(regions) > 1:
        side = tf.one_hot(locate(regions, x, keras.ops), len(regions), dtype=tf.float64)
        own = tf.reduce_sum(outputs * side, axis=1)
    return scaling.offset + scaling.scale * own


@dataclass(frozen=True, eq=False)
class Field:
    scaling: Scaling
    regions: Sequence[Domain]
    terms: Sequence[Term]

    @cached_property
    def parameters(self) -> Array:
        return np.concatenate([np.zeros(0), *(term.parameters for term in self.terms)])

    @cached_property
    def columns(self) -> list[slice]:
        """Where each term's parameters lie among the field's."""
        ends = np.cumsum([0] + [len(term.parameters) for term in self.terms])
        return [slice(start, stop) for start, stop in zip(ends, ends[1:], strict=False)]

    @property
    def has_products(self) -> bool:
        return any(isinstance(term, ProductSum) for term in self.terms)

    def with_parameters(self, parameters: Array) -> Field:
        pairs = zip(self.terms, self.columns, strict=True)
        return replace(self, terms=[term.with_parameters(parameters[at]) for term, at in pairs])

    def chunk_size(self, channels: Channels) -> int:
        """As many points as keep a layer's arrays in the processor's cache."""
        floats = max((term.floats_per_point(channels) for term in self.terms), default=channels.dim)
        return int(np.clip(_FLOATS_IN_CACHE // floats, 12, 1024))

    def jet(self, y: Array, channels: Channels, memo: dict[Any, Any] | None = None) -> Array:
        """The jet of the sum of the terms, in scaled units."""
        total = np.zeros((channels.count, len(y), len(self.regions)))
        for term in self.terms:
            total += term.jet(y, channels, {} if memo is None else memo)[0]
        return total

    def values(self, x: Array) -> Array:
        return self._evaluate(x, "value", slice(0, 1))[:, 0] + self.scaling.offset

    def gradients(self, x: Array) -> Array:
        return self._evaluate(x, "gradient", slice(1, None))

    def _evaluate(self, x: Array, kind: str, wanted: slice) -> Array:
        channels = Channels(kind, x.shape[1])
        units = self.scaling.units(channels)[wanted]
        result, size = np.empty((len(x), len(units))), self.chunk_size(channels)
        count = len(self.regions)
        for start in range(0, len(x), size):
            if not start % (size * _CHUNKS_LOCATED):
                located = locate(self.regions, x[start:][: size * _CHUNKS_LOCATED].astype(float))
            owners, located = located[:size], located[size:]
            if count > 1:
                channels = replace(channels, needed=owners[:, None] == np.arange(count))
            jet = self.jet(self.scaling.inputs(x[start : start + size].astype(float)), channels)
            result[start : start + size] = jet[wanted, np.arange(len(owners)), owners].T * units
        return result

    def value_jacobian(self, x: Array) -> Array:
        """(n, p): the values' derivatives by the parameters, in scaled units."""
        rows, channels = np.empty((len(x), len(self.parameters))), Channels("value", x.shape[1])
        side = np.eye(len(self.regions))[locate(self.regions, x)][None]
        for term, columns in zip(self.terms, self.columns, strict=True):
            term.jet(self.scaling.inputs(x), channels, {})[1](side, rows[:, columns])
        return rows

    def tensor(self, x: Any) -> Any:
        """The values (n,) at a float64 tensor (n, d), in TensorFlow operations."""
        y = self.scaling.inputs(x)
        outputs = tf.add_n([term.tensor(y) for term in self.terms])
        return in_user_units(outputs, x, self.scaling, self.regions)
