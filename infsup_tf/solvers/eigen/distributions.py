"""Distributions that are near that of the ground state's square, in scaled coordinates."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from infsup_tf.common.arguments import Array

_WIDENING = 0.8  # which leaves about half of the points in effect, in any dimension
_BINS, _FLOOR = 24, 0.02  # the second is a share of the points, which lie anywhere


class Distribution(ABC):
    """Its points are then weighted, to make up the difference."""

    @abstractmethod
    def place(self, cube: Array) -> tuple[Array, Array]:
        """Points (n, d) from uniform numbers, and the logarithm of their density."""

    def widened(self) -> Distribution:
        """With more points in its tails, if it has any."""
        return self


@dataclass(frozen=True)
class Normal(Distribution):
    """mean + root·(standard normal)."""

    mean: Array
    root: Array

    @classmethod
    def of(cls, y: Array, weights: Array) -> Normal:
        """Returns that with the mean and the covariance of weighted points (n, d)."""
        return cls(weights @ y, np.linalg.cholesky(np.cov(y.T, aweights=weights)))

    def place(self, cube: Array) -> tuple[Array, Array]:
        steps = ndtri(cube.clip(1e-15, 1 - 1e-15))
        logs = -(steps**2 + np.log(2 * np.pi)).sum(axis=1) / 2 - np.linalg.slogdet(self.root)[1]
        return self.mean + steps @ self.root.T, logs

    def widened(self) -> Distribution:
        return Normal(self.mean, self.root * (1 + _WIDENING / len(self.mean) ** 0.5))


@dataclass(frozen=True)
class Quantiles(Distribution):
    """Independent along the axes, with equal shares between the `edges` (d, bins + 1)."""

    edges: Array

    @classmethod
    def of(cls, y: Array, weights: Array, bounds: Array) -> Quantiles:
        edges = []
        for own, (low, high) in zip(y.T, bounds.T, strict=True):
            order = np.argsort(own)
            places = np.r_[low, own[order], high]
            shares = np.r_[0, np.cumsum(weights[order]) - weights[order] / 2, 1]
            shares = (1 - _FLOOR) * shares + _FLOOR * (places - low) / (high - low)
            edges.append(np.interp(np.linspace(0, 1, _BINS + 1), shares, places))
        return cls(np.array(edges))

    def place(self, cube: Array) -> tuple[Array, Array]:
        bins, rest = np.divmod(cube * _BINS, 1)
        at = np.arange(len(self.edges)), bins.astype(int)
        widths = np.diff(self.edges)[at]
        return self.edges[at] + rest * widths, -np.log(_BINS * widths).sum(axis=1)
