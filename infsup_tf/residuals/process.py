"""The diffusion that an equation generates near some U, and its paths back to the initial data."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.geometry.space import Space
from infsup_tf.networks.field import Field
from infsup_tf.numerics.norms import finite, rms
from infsup_tf.numerics.threads import THREADS
from infsup_tf.problem.data import is_zero
from infsup_tf.problem.parameters import parameters_in
from infsup_tf.problem.points import wanted_points
from infsup_tf.problem.problem import Problem
from infsup_tf.problem.refusals import PIECEWISE, has_feature
from infsup_tf.residuals.interior import Interior
from infsup_tf.residuals.setting import Setting
from infsup_tf.walks.dynamics import Coefficients, Dynamics
from infsup_tf.walks.walls import Walls

_FLOATS_AT_ONCE = 2**19
_FEWEST_STEPS = 8  # of a path along which the residual is summed
_FARTHEST = 3  # a step of the drift is cut to this many times the points' own extent


class Process(Dynamics):
    """Reads its coefficients from the equation's own rows, linearised about one U."""

    NEEDS = "a linear equation that diffuses, in one material"

    def __init__(self, problem: Problem, u: Field) -> None:
        self.problem, self.dim = problem, problem.dim
        self.u = u.with_terms([]) if problem.equation.is_linear else u
        self._is_steered = bool(u.terms) and not problem.equation.is_linear
        self._interior = Interior(Setting(problem, u.with_terms([])))
        request = self._interior.request()
        self.floats = request.count + self.dim**2 * (request.kind in ("metric", "hessian"))

    def __call__(self, z: Array, is_exact: bool = True) -> Coefficients:
        return Coefficients(*self._table(z)[:-1])

    def divisor(self, z: Array) -> Array:
        return self._table(z)[-1]

    @cached_property
    def walls(self) -> Walls | None:
        return None if isinstance(self.problem.domain, Space) else Walls(self.problem)

    @cached_property
    def obstacle(self) -> str | None:
        """What keeps walks from giving u, if anything does."""
        problem, walls = self.problem, self.walls
        if not problem.is_linear:
            return "a nonlinear problem or a Residual"
        if problem.time_order == 2:
            return "a wave equation"
        if has_feature(problem, PIECEWISE) or problem.is_rough or problem.sources:
            return "several materials, a rough Grid or a PointSource in such a problem"
        if self.carries_a_density:
            return "a density"
        if not walls:
            return None
        for condition in problem.boundary:
            data = [condition.g, condition.alpha]
            is_insulated = not parameters_in(data) and all(map(is_zero, data))
            is_insulated &= problem.derivatives != "metric"
            if condition.is_silent or not (condition.gives_values or is_insulated):
                return f"the condition {condition}"
        if not (walls.is_dirichlet | walls.insulated).all():
            return "a face with two kinds of condition"
        if not problem.time_order:
            decay = self(self._points).decay
            if decay.min() < 0:
                return "a negative `c`"
            if not (walls.is_dirichlet.any() or decay.any()):
                return "a problem with c = 0 and no Dirichlet condition, where no walk ends"
        return None

    @cached_property
    def carries_a_density(self) -> bool:
        """Whether u is a density: it has an Integral, or in Space the equation keeps the one that
        it starts with, since c = ∇·b."""
        problem = self.problem
        if self.walls or not problem.time_order:
            return problem.is_density
        z, step = wanted_points(problem, 8, 0), 1e-5 * problem.domain.half_widths
        moves = np.eye(self.dim, z.shape[1]) * step[:, None]
        ahead = self((z[:, None] + moves).reshape(-1, z.shape[1])).drift
        behind = self((z[:, None] - moves).reshape(-1, z.shape[1])).drift
        changes = (behind - ahead).reshape(len(z), self.dim, -1)
        divergence = np.einsum("nii,i->n", changes, 0.5 / step)
        return rms(self(z).decay - divergence) < 0.2 * rms(divergence)

    def _table(self, z: Array) -> list[Array]:
        """Returns the coefficients and the divisor."""
        if self._constants:
            return [np.broadcast_to(own, (len(z), *own.shape[1:])) for own in self._constants]
        size = int(np.clip(_FLOATS_AT_ONCE // (4 * self.floats), 16, 2048))
        parts = THREADS.map(self._at, np.array_split(z, -(-len(z) // size)))
        return [np.concatenate(own) for own in zip(*parts, strict=True)]

    @cached_property
    def _constants(self) -> list[Array]:
        """The table at one point, if the coefficients were given as plain numbers."""
        equation, *others = self.problem.materials
        data = [own for name, own in equation.data.items() if name != "f"]
        if others or not equation.is_linear or any(map(callable, data)) or parameters_in(data):
            return []
        return self._at(self._points[:1])

    def _at(self, z: Array) -> list[Array]:
        rows = self._interior.at(z, self.u.unknowns.output_at(z))
        request, dim = self._interior.request(rows), self.dim
        with np.errstate(all="ignore"):
            slopes = self._interior.linearise(rows, self.u.jet(rows.y, request))[1]
        slopes = finite(slopes.sum(axis=2) / self.u.jet_scales(request)[:, None])
        value, first, second = request.in_space.split(slopes[~request.is_in_time])
        a = -second.sum(axis=0)
        if request.kind == "metric":
            a = a[:, None, None] * rows.metric
        elif request.kind == "hessian":
            a = np.zeros((len(z), dim, dim))
            a[:, *np.triu_indices(dim)] = -second.T / 2
            a = a + a.swapaxes(1, 2)
        rate = np.sign(a if a.ndim == 1 else np.einsum("nii->n", a))
        if request.times:  # the scaled time runs away from the initial data
            rate = np.sign(self.u.inputs.variables[0].rate) * slopes[request.is_in_time][-1]
        rate = np.where(rate, rate, np.inf)
        return [(a.T / rate).T, -(first / rate).T, value / rate, rate]

    def drifted(self, z: Array, drift: Array, durations: Array) -> Array:
        """In Space an outward drift may reach infinity, so a step's move is bounded."""
        moves, inputs = durations[:, None] * drift, self.u.inputs
        if self.walls or self.steps == 1:
            return moves
        reach = _FARTHEST * (inputs.length + abs(z[:, : self.dim] - inputs.middle))
        return moves.clip(-reach, reach)

    @cached_property
    def horizon(self) -> float:
        """The span of time; or without one, the time in which decay or the drift changes a path."""
        if math.isfinite(self.problem.duration):
            return self.problem.duration
        rate = abs(float(self(self._points).decay.mean()))
        if self.walls:  # which end the paths, and shorten their steps
            rate += self._stiffness
            return 1 / rate if rate else math.inf
        return 1 / (rate or 1)

    @cached_property
    def _stiffness(self) -> float:
        """About the rate at which the drift changes along a path."""
        drift, x = self(self._points).drift, self._points[:, : self.dim]
        return rms(drift - drift.mean(axis=0)) / rms(x - x.mean(axis=0))

    @cached_property
    def _points(self) -> Array:
        """(n, columns): a few from all over."""
        inputs, rng = self.u.inputs, np.random.default_rng(0)
        y = rng.uniform(-1, 1, (64, len(inputs.stretch))) / inputs.stretch
        z = inputs.unscaled(y)
        if self.walls:
            z[:, : self.dim] = self.problem.domain.sample_interior(len(z), seed=0)
        return z

    @cached_property
    def steps(self) -> int:
        """How many a path needs over the horizon, to get to about the right place."""
        a, drift, _ = self(self._points)
        if not self._is_steered and (a == a[0]).all() and (drift == drift[0]).all():
            return 1
        return int(np.clip(4 * self._stiffness * self.horizon if self._stiffness else 0, 3, 40))

    @property
    def resolution(self) -> float:
        return max(self.steps, _FEWEST_STEPS)

    def followed(self, z: Array, durations: Array, rng: np.random.Generator) -> Array:
        """Returns about where paths through Space are after those durations."""
        count = math.ceil(
            self.steps * min(3 * durations.mean() / self.horizon, 1 + 2 * (self.steps > 1))
        )
        count = min(count, self.steps * (1 if self.problem.time_order else 3))
        for _ in range(count):
            z = self.stepped(z, self(z), durations / count, rng.normal(size=(len(z), self.dim)))
        return z
