"""The stochastic differential equation that a PDE generates, and its Euler-Maruyama step."""

from __future__ import annotations

from abc import ABC, abstractmethod
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.common.variables import named_columns
from infsup_tf.problem.data import Given
from infsup_tf.problem.points import earlier
from infsup_tf.problem.problem import Problem
from infsup_tf.walks.walls import Walls


class Coefficients(NamedTuple):
    """The error e = u - U obeys e' = diffusion:∇∇e + drift·∇e - decay·e - residual / divisor.

    The prime is the derivative by the time since the initial data, and is zero without time.
    `diffusion` is (n,) or (n, d, d), `drift` is (n, d), and `decay` is (n,).
    """

    diffusion: Array
    drift: Array
    decay: Array

    def take(self, rows: Array) -> Coefficients:
        drift, decay, a = self.drift[rows], self.decay[rows], self._distinct
        if len(a) == len(self.decay):
            return Coefficients(a[rows], drift, decay)
        return Coefficients(np.broadcast_to(a, (len(decay), *a.shape[1:])), drift, decay)

    @property
    def _distinct(self) -> Array:
        """The diffusion, with one row if it is a view of one value for all the points."""
        return self.diffusion if self.diffusion.strides[0] else self.diffusion[:1]

    def noise(self, durations: Array, normals: Array, by_eigenvectors: bool = False) -> Array:
        """Returns the random part (n, d) of steps, from standard normal numbers. Any root of a
        matrix will do, and Cholesky's is ten times as quick as that `by_eigenvectors`."""
        a = self.diffusion
        if a.ndim == 1:
            return np.sqrt(2 * durations * a.clip(0))[:, None] * normals
        a, roots = a[:1] if (self._distinct == a[:1]).all() else a, None
        if len(a) > 1 and not by_eigenvectors:
            with suppress(np.linalg.LinAlgError):  # the shift lets a singular matrix through
                roots = np.linalg.cholesky(
                    a * (1 + 1e-12 * np.eye(a.shape[1])) + 1e-300 * np.eye(a.shape[1])
                )
        if roots is None:
            sizes, axes = np.linalg.eigh(a)
            roots = axes * np.sqrt(sizes.clip(0))[:, None]
        return np.sqrt(2 * durations)[:, None] * (roots @ normals[:, :, None])[:, :, 0]

    def across(self, normals: Array) -> Array:
        """Returns the diffusion (n,) along those vectors, times their squared lengths."""
        if self.diffusion.ndim == 1:
            return self.diffusion * (normals**2).sum(axis=1)
        return np.einsum("ni,nij,nj->n", normals, self.diffusion, normals)

    @property
    def strongest(self) -> Array:
        """(n,): at least the diffusion along any unit vector, by Gershgorin's theorem."""
        a = abs(self._distinct)
        return (a if a.ndim == 1 else a.sum(axis=2).max(axis=1)) + np.zeros(len(self.decay))


class Dynamics(ABC):
    """Gives the coefficients at points (n, columns). Its paths run back to the initial data.

    Attributes:
        walls: the boundary, or None in Space.
        horizon: the span of time; in a steady problem, the time in which the drift and the decay
            change a path much.
        resolution: about how many steps a path needs over the horizon.
        deep_point: (d,), about as far from the boundary as any point.
    """

    problem: Problem
    has_drift = has_decay = True

    @abstractmethod
    def __call__(self, z: Array, is_exact: bool = True) -> Coefficients:
        """Unless it `is_exact`, the drift may lack a part that is costly to find."""

    @property
    @abstractmethod
    def walls(self) -> Walls | None: ...

    @property
    @abstractmethod
    def horizon(self) -> float: ...

    @property
    @abstractmethod
    def resolution(self) -> float: ...

    @abstractmethod
    def divisor(self, z: Array) -> Array:
        """Returns what the equation (n,) has been divided by, to give those coefficients."""

    @property
    def is_brownian(self) -> bool:
        """Whether the paths are known to be plain Brownian motion, up to a Dirichlet wall."""
        return False

    def given(self, z: Array, pieces: Array) -> Array:
        """Returns u (n,) where paths end: on those Dirichlet pieces, or where a piece is negative,
        at the initial time."""
        problem, values = self.problem, np.empty(len(z))

        def parts(rows: Array) -> tuple[Array, Given]:
            return z[rows, : problem.dim], named_columns(z[rows], problem.variables)

        if self.walls and (on_walls := pieces >= 0).any():
            x, named = parts(on_walls)
            values[on_walls] = self.walls.given(x, pieces[on_walls], named)
        if (at_the_start := pieces < 0).any():
            values[at_the_start] = problem.initial_values(*parts(at_the_start))
        return values

    def drifted(self, z: Array, drift: Array, durations: Array) -> Array:
        """Returns how far (n, d) the drift carries the points in one step."""
        return durations[:, None] * drift

    def stepped(self, z: Array, local: Coefficients, durations: Array, normals: Array) -> Array:
        """Returns the points after one step, as they would be with no walls."""
        return self._moved(z, local, durations, local.noise(durations, normals))

    def _moved(self, z: Array, local: Coefficients, durations: Array, moves: Array) -> Array:
        """Likewise, from the step's random part."""
        dim = self.problem.dim
        if self.has_drift:
            moves += self.drifted(z, local.drift, durations)
        moved = earlier(self.problem, z, durations)
        moved[:, :dim] += moves
        return moved

    @cached_property
    def deep_point(self) -> Array:
        domain = self.problem.domain
        if domain.is_space:
            is_inside = domain.contains(domain.middle).all()
            return domain.middle if is_inside else domain.sample_interior(1, seed=0)[0]
        x = domain.sample_interior(int(np.clip(2**17 // domain.dim, 64, 2048)), seed=0)
        best = x.mean(axis=0)
        for shrink in 0.6 ** np.arange(8):
            trials = np.vstack([domain.middle, best, best + shrink * (x - x.mean(axis=0))])
            best = trials[domain.level(trials).argmin()]
        return best
