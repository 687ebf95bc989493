"""The scalars that a product's factors read: coordinates, ridges, and depths below walls.

Arrays have the points along their last axis: m scalars are (m, n), and R vectors are (R, d, n).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
import tensorflow as tf

from infsup_tf.arguments import Array
from infsup_tf.networks.channels import Channels

_LEAST_SQUARE = 1e-4  # of a distance from a hole's centre over its radius, which keeps all finite


class Reading(Protocol):
    """The scalars s at some points, with what the chain rule needs of them."""

    @property
    def values(self) -> Array: ...

    @property
    def square(self) -> Array:
        """∇s·∇s, in the channels' metric."""

    @property
    def bend(self) -> Array | None:
        """The second-order channel of s, or None where it is zero."""

    def add_gradient(self, weights: Array, total: Array) -> None:
        """Adds Σⱼ weightsⱼ·∇sⱼ."""

    def along(self, vectors: Array) -> Array:
        """vectors·∇sⱼ, as (R, m, n)."""


@dataclass(frozen=True, eq=False)
class Planes:
    """s = slope·(y[axis] - origin)."""

    axes: Array
    origins: Array
    slopes: Array

    def __len__(self) -> int:
        return len(self.axes)

    @cached_property
    def runs(self) -> list[tuple[slice, Any]]:
        """Stretches in which no axis recurs, and their axes; as slices, which copy nothing."""
        cuts = [0, *(np.flatnonzero(np.diff(self.axes) <= 0) + 1), len(self)]
        runs = []
        for start, stop in zip(cuts, cuts[1:], strict=False):
            axes = self.axes[start:stop]
            is_whole = axes[-1] - axes[0] == stop - start - 1
            runs.append((slice(start, stop), slice(axes[0], axes[-1] + 1) if is_whole else axes))
        return runs

    def read(self, y: Array, channels: Channels) -> Reading:
        slopes = self.slopes[:, None]
        square = slopes**2
        if channels.kind == "metric":
            square = square * channels.metric[:, self.axes, self.axes].T
        return _Flat(self, slopes * (y.T[self.axes] - self.origins[:, None]), square, None)

    def tensor(self, y: Any) -> Any:
        """(n, m)."""
        return (tf.gather(y, self.axes, axis=1) - self.origins) * self.slopes


class _Flat(NamedTuple):
    planes: Planes
    values: Array
    square: Array
    bend: None

    def add_gradient(self, weights: Array, total: Array) -> None:
        for run, axes in self.planes.runs:
            total[:, axes] += weights[:, run] * self.planes.slopes[run, None]

    def along(self, vectors: Array) -> Array:
        return vectors[:, self.planes.axes] * self.planes.slopes[:, None]


@dataclass(frozen=True, eq=False)
class Ridges:
    """s = direction·y - shift, for `directions` (m, d)."""

    directions: Array
    shifts: Array

    def __len__(self) -> int:
        return len(self.shifts)

    def read(self, y: Array, channels: Channels) -> Reading:
        square = (self.directions**2).sum(axis=1, keepdims=True)
        if channels.kind == "metric":
            square = ((self.directions @ channels.metric) * self.directions).sum(axis=2).T
        return _Slanted(self.directions, self.directions @ y.T - self.shifts[:, None], square, None)

    def tensor(self, y: Any) -> Any:
        return tf.matmul(y, self.directions.T) - self.shifts


class _Slanted(NamedTuple):
    directions: Array
    values: Array
    square: Array
    bend: None

    def add_gradient(self, weights: Array, total: Array) -> None:
        total += self.directions.T @ weights

    def along(self, vectors: Array) -> Array:
        return self.directions @ vectors


@dataclass(frozen=True, eq=False)
class Spheres:
    """Spheres in the axes that `spans` (m, d) marks with ones. With ρ the distance from the
    centre over the radius, s = radius·(1 - ρ^(2·power)) / (2·|power|).

    So s is the depth, close to the sphere. A power of 1 makes it a paraboloid inside a ball, and a
    negative one makes it harmonic outside a hole.
    """

    spans: Array
    centers: Array
    radii: Array
    powers: Array

    def __len__(self) -> int:
        return len(self.radii)

    @property
    def floors(self) -> Array:
        """Deep inside a hole its depth is cut off, long before it would overflow."""
        return np.where(self.powers < 0, _LEAST_SQUARE ** (1 / (1 + abs(self.powers))), 1e-100)

    def read(self, y: Array, channels: Channels) -> Reading:
        radii, powers = self.radii[:, None], self.powers[:, None]
        offsets = (y.T - self.centers[:, :, None]) * (self.spans / radii)[:, :, None]
        square = np.maximum(np.einsum("mdn,mdn->mn", offsets, offsets), self.floors[:, None])
        raised = square**powers
        slope = -np.sign(powers) * raised / square
        lengths, trace = square, self.spans.sum(axis=1, keepdims=True)
        if channels.kind == "metric":
            lengths = np.einsum("min,nij,mjn->mn", offsets, channels.metric, offsets)
            trace = self.spans @ np.einsum("nii->in", channels.metric)
        bend = slope / radii * (trace + 2 * (powers - 1) * lengths / square)
        values = radii * (1 - raised) / (2 * abs(powers))
        return _Curved(slope[:, None] * offsets, values, slope**2 * lengths, bend)

    def tensor(self, y: Any) -> Any:
        offsets = (y[:, None] - self.centers) * (self.spans / self.radii[:, None])
        square = tf.maximum(tf.reduce_sum(offsets**2, axis=2), self.floors)
        return self.radii * (1 - square**self.powers) / (2 * abs(self.powers))


class _Curved(NamedTuple):
    gradients: Array  # (m, d, n)
    values: Array
    square: Array
    bend: Array

    def add_gradient(self, weights: Array, total: Array) -> None:
        total += np.einsum("rmn,mdn->rdn", weights, self.gradients)

    def along(self, vectors: Array) -> Array:
        return np.einsum("rdn,mdn->rmn", vectors, self.gradients)


Sites = Planes | Ridges | Spheres


def sites_from_state(state: dict[str, Any]) -> Sites:
    return (Planes if "axes" in state else Ridges if "directions" in state else Spheres)(**state)
