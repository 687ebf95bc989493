"""The diffusion that an equation generates near some U, and its paths back to the initial data."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.geometry.space import Space
from infsup_tf.networks.field import Field
from infsup_tf.numerics.norms import finite, rms
from infsup_tf.numerics.threads import THREADS
from infsup_tf.problem.problem import Problem
from infsup_tf.residuals.block import Setting
from infsup_tf.residuals.interior import Interior

_FLOATS_AT_ONCE = 2**19
_FARTHEST = 3  # a step of the drift is cut to this many times the points' own extent


class Local(NamedTuple):
    """The error e = u - U obeys e' = diffusion:∇∇e + drift·∇e - decay·e - residual, where the prime
    is by the time since the start, or else zero. `diffusion` is (n,) or (n, d, d)."""

    diffusion: Array
    drift: Array
    decay: Array
    residual: Array

    def steps(self, durations: Array, normals: Array) -> Array:
        """(n, d): Euler's, from standard normal numbers."""
        a = self.diffusion
        if a.ndim == 1:
            noise = np.sqrt(a.clip(0))[:, None] * normals
        else:
            sizes, axes = np.linalg.eigh(a[:1] if (a == a[0]).all() else a)
            noise = ((axes * np.sqrt(sizes.clip(0))[:, None]) @ normals[:, :, None])[:, :, 0]
        return durations[:, None] * self.drift + np.sqrt(2 * durations)[:, None] * noise

    def across(self, normals: Array) -> Array:
        """(n,): the diffusion along those vectors, times their squared lengths."""
        if self.diffusion.ndim == 1:
            return self.diffusion * (normals**2).sum(axis=1)
        return np.einsum("ni,nij,nj->n", normals, self.diffusion, normals)


class Process:
    """For one U. Unless it `reads_residual`, that of a linear equation is not U's."""

    def __init__(self, problem: Problem, u: Field, reads_residual: bool = False) -> None:
        self.problem, self.dim = problem, problem.dim
        self.u = u if reads_residual or not problem.equation.is_linear else u.with_terms([])
        self._is_steered = bool(u.terms) and not problem.equation.is_linear
        self._interior = Interior(Setting(problem, u.with_terms([])))
        request = self._interior.request()
        self.floats = request.count + self.dim**2 * (request.kind in ("metric", "hessian"))

    def __call__(self, z: Array) -> Local:
        size = int(np.clip(_FLOATS_AT_ONCE // (4 * self.floats), 16, 2048))
        parts = THREADS.map(self._at, np.array_split(z, -(-len(z) // size)))
        return Local(*map(np.concatenate, zip(*parts, strict=True)))

    def _at(self, z: Array) -> Local:
        rows = self._interior.at(z, self.u.unknowns.output_at(z))
        request, dim = self._interior.request(rows), self.dim
        with np.errstate(all="ignore"):
            residual, slopes = self._interior.linearise(rows, self.u.jet(rows.y, request))
        slopes = finite(slopes.sum(axis=2) / self.u.jet_scales(request)[:, None])
        value, first, second = request.in_space.split(slopes[~request.is_in_time])
        a = -second.sum(axis=0)
        if request.kind == "metric":
            a = a[:, None, None] * rows.metric
        elif request.kind == "hessian":
            a = np.zeros((len(z), dim, dim))
            a[:, *np.triu_indices(dim)] = -second.T / 2
            a = a + a.swapaxes(1, 2)
        if evolution := self.problem.evolution:
            rate = evolution.direction * slopes[request.is_in_time][-1]
        else:
            rate = np.sign(a if a.ndim == 1 else np.einsum("nii->n", a))
        rate = np.where(rate, rate, np.inf)
        return Local((a.T / rate).T, -(first / rate).T, value / rate, residual / rate)

    def stepped(self, z: Array, local: Local, durations: Array, normals: Array) -> Array:
        """The points that much nearer to the start."""
        moved, inputs = z.copy(), self.u.inputs
        reach = _FARTHEST * (inputs.length + abs(z[:, : self.dim] - inputs.middle))
        is_cut = isinstance(self.problem.domain, Space) and self.steps > 1
        limit = reach / np.maximum(durations, 1e-300)[:, None] if is_cut else np.inf
        drift = local.drift.clip(-limit, limit)  # an outward drift may reach infinity
        moved[:, : self.dim] += local._replace(drift=drift).steps(durations, normals)
        if evolution := self.problem.evolution:
            time = evolution.time
            moved[:, self.dim] = (z[:, self.dim] - evolution.direction * durations).clip(
                time.lower, time.upper
            )
        return moved

    @cached_property
    def horizon(self) -> float:
        """The span of time; or without one, the mean life of a path."""
        if evolution := self.problem.evolution:
            return evolution.time.upper - evolution.time.lower
        return 1 / (abs(float(self._survey[1].decay.mean())) or 1)

    @cached_property
    def _survey(self) -> tuple[Array, Local]:
        inputs, rng = self.u.inputs, np.random.default_rng(0)
        y = rng.uniform(-1, 1, (64, len(inputs.stretch))) / inputs.stretch
        z = inputs.unscaled(y)
        if not isinstance(self.problem.domain, Space):
            z[:, : self.dim] = self.problem.domain.sample_interior(len(z), seed=0)
        return z, self(z)

    @cached_property
    def steps(self) -> int:
        """How many a path needs over the horizon, to get to about the right place."""
        z, (a, drift, *_) = self._survey
        if not self._is_steered and (a == a[0]).all() and (drift == drift[0]).all():
            return 1
        stiffness = rms(drift - drift.mean(axis=0)) / rms(
            z[:, : self.dim] - z[:, : self.dim].mean(axis=0)
        )
        return int(np.clip(4 * stiffness * self.horizon, 3, 40))

    def followed(self, z: Array, durations: Array, rng: np.random.Generator) -> Array:
        count = math.ceil(
            self.steps * min(3 * durations.mean() / self.horizon, 1 + 2 * (self.steps > 1))
        )
        count = min(count, self.steps * (1 if self.problem.evolution else 3))
        for _ in range(count):
            z = self.stepped(z, self(z), durations / count, rng.normal(size=(len(z), self.dim)))
        return z
