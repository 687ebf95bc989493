"""U as a user gets it if there are obstacles: moved onto them wherever it would cross."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf

from infsup_tf.common.arguments import Array
from infsup_tf.common.variables import Variable, is_at
from infsup_tf.networks.field import Field
from infsup_tf.networks.formula import Formula

_STEP = 1e-6  # of a central difference, in scaled units


class Limit(NamedTuple):
    """sign·(u − height) ≥ 0 for one field, at the `times` or else always.

    Attributes:
        height: from points (n, columns) to values (n,). Only a `Formula` can be stored or exported.
        tolerance: U touches wherever its gap is no larger. It allows for U's error.
        flat_level: a height at which the obstacle is flat and exerts no force, as the payoff of
            zero does where an option is out of the money. u comes close there, but does not touch.
    """

    field: int
    sign: int
    height: Callable[[Any], Any]
    times: Array | None = None
    tolerance: float = 0.0
    flat_level: float = np.nan


@dataclass(frozen=True, eq=False)
class Projected(Field):
    """Its values and their derivatives keep to the `limits`. Its `jet` is that of the terms alone.

    Attributes:
        time: the problem's, which a snapshot keeps too.
        fixed_columns: the time and the parameters of a snapshot, which the limits read.
    """

    limits: Sequence[Limit] = ()
    time: Variable | None = None
    fixed_columns: Array = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def of(cls, u: Field, limits: Sequence[Limit]) -> Field:
        time = u.inputs.variables[0] if any(own.times is not None for own in limits) else None
        return cls(u.inputs, u.unknowns, u.terms, limits, time) if limits else u

    @cached_property
    def unprojected(self) -> Field:
        return Field(self.inputs, self.unknowns, self.terms)

    @property
    def formulas(self) -> list[Limit]:
        """The limits that can be stored and exported."""
        return [own for own in self.limits if isinstance(own.height, Formula)]

    @cached_property
    def components(self) -> list[Field]:
        if not self.unknowns.fields:
            return [self]
        found = []
        for index, own in enumerate(self.unprojected.components):
            limits = [limit._replace(field=0) for limit in self.limits if limit.field == index]
            found.append(replace(self, unknowns=own.unknowns, terms=own.terms, limits=limits))
        return list[Field](found)

    def snapshot(self, values: Mapping[str, float]) -> Field:
        if not (variables := self.inputs.variables):
            return self
        columns = np.array([[values[own.name] for own in variables]], float)
        columns = self.on_dates(np.c_[np.zeros((1, self.dim)), columns])[0, self.dim :]
        own = self.unprojected.snapshot(
            {v.name: at for v, at in zip(variables, columns, strict=True)}
        )
        return replace(self, inputs=own.inputs, terms=own.terms, fixed_columns=columns)

    def on_dates(self, z: Any) -> Any:
        """Moves a time that is a date but for rounding onto it, where U is the worth of waiting."""
        if not (self.time and self.inputs.variables):
            return z
        xp, times = keras.ops if tf.is_tensor(z) else np, z[:, self.dim]
        dates = np.concatenate([[], *(own.times for own in self.limits if own.times is not None)])
        argmin = np.argmin if xp is np else tf.argmin  # TFLite cannot hold Keras's
        nearest = xp.take(dates, argmin(abs(times[:, None] - dates), axis=1))
        nearest = nearest + 1e-13 * (self.time.start - nearest)
        times = xp.where(is_at(self.time, dates, times, xp), nearest, times)
        return xp.concatenate([z[:, : self.dim], times[:, None], z[:, self.dim + 1 :]], axis=1)

    def _heights(self, limit: Limit, z: Any) -> Any:
        """Returns (n,), which is infinitely far at the times when it does not hold."""
        xp = keras.ops if tf.is_tensor(z) else np
        z = xp.concatenate([z, 0 * z[:, :1] + self.fixed_columns], axis=1)
        heights = limit.height(z)
        if self.time is None or limit.times is None:
            return heights
        is_due = is_at(self.time, limit.times, z[:, self.dim], xp)
        return xp.where(is_due, heights, np.float64(-limit.sign * np.inf))

    def _columns_of(self, z: Any) -> list[Any]:
        """Returns each field's values (n,) before the projection."""
        u, z = self.unprojected, self.on_dates(z)
        values = u.tensor(z) if tf.is_tensor(z) else u.values(z)
        return [values[:, k] for k in range(len(u.names))] if u.unknowns.fields else [values]

    def _joined(self, columns: list[Any], xp: Any) -> Any:
        return xp.stack(columns, axis=1) if self.unknowns.fields else columns[0]

    def clipped(self, values: Any, z: Any) -> Any:
        """Returns any values (n,) or (n, F) at the points z, moved onto the limits that they cross.
        Tensors keep only to the `formulas`."""
        xp = tf if tf.is_tensor(z) else np
        columns = (
            [values[:, k] for k in range(len(self.names))] if self.unknowns.fields else [values]
        )
        for own in self._limits_at(z):
            better = xp.maximum if own.sign > 0 else xp.minimum
            columns[own.field] = better(columns[own.field], self._heights(own, z))
        return self._joined(columns, xp)

    def _limits_at(self, z: Any) -> Sequence[Limit]:
        """A user's function need not take tensors, nor an empty array."""
        if tf.is_tensor(z):
            return self.formulas
        return self.limits if len(z) else ()

    def values(self, x: Array) -> Array:
        return self.clipped(self.unprojected.values(self.on_dates(x := x.astype(float))), x)

    def lifts(self, x: Array) -> Array:
        """Returns by how much the projection moves the `values`."""
        return self.values(x) - self._joined(self._columns_of(x.astype(float)), np)

    def tensor(self, x: Any) -> Any:
        return self.clipped(self.unprojected.tensor(self.on_dates(x)), x)

    def contact_sides(self, z: Any) -> Any:
        """Returns 1 where u touches a lower limit, −1 where an upper one, and 0 elsewhere: (n,), or
        for a system (n, F). The points are an array or a tensor."""
        xp, columns = keras.ops if tf.is_tensor(z) else np, self._columns_of(z)
        sides = [xp.zeros_like(own, dtype="int32") for own in columns]
        for own in self._limits_at(z):
            heights = self._heights(own, z)
            touches = own.sign * (columns[own.field] - heights) <= own.tolerance
            touches &= heights != own.flat_level
            sides[own.field] = xp.where(touches, np.int32(own.sign), sides[own.field])
        return self._joined(sides, xp)

    def gradients(self, x: Array) -> Array:
        moves = np.eye(self.dim, x.shape[1]) * self.inputs.length / self.inputs.stretch
        return self._derivatives(x, self.unprojected.gradients, _STEP * moves)

    def rates(self, x: Array) -> Array:
        move = _STEP * np.eye(1, x.shape[1], self.dim) / abs(self.inputs.variables[0].rate)
        return self._derivatives(x, lambda z: self.unprojected.rates(z)[..., None], move)[..., 0]

    def _derivatives(self, x: Array, of_terms: Callable[[Array], Array], moves: Array) -> Array:
        """Returns the derivatives along K `moves` (K, columns), as (n, K) or (n, F, K). Where U was
        moved, they are the obstacle's own, by central differences."""
        x = x.astype(float)
        derivatives, columns = of_terms(self.on_dates(x)), self._columns_of(x)
        for own in self._limits_at(x):
            rows = np.flatnonzero(own.sign * (columns[own.field] - self._heights(own, x)) < 0)
            target = derivatives[:, own.field] if self.unknowns.fields else derivatives
            for index, move in enumerate(moves if len(rows) else ()):
                ahead, behind = (
                    self._heights(own._replace(times=None), x[rows] + s * move) for s in (1, -1)
                )
                target[rows, index] = (ahead - behind) / (2 * move.sum())
        return derivatives
