"""`guess=`: a network is fitted to the guess's values, and training goes on from there."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.common.convergence import FIRST_DAMPING
from infsup_tf.common.errors import ProblemError
from infsup_tf.common.pointwise import require_pointwise_in_x
from infsup_tf.common.variables import named_columns
from infsup_tf.io.fingerprint import outline_of
from infsup_tf.networks.field import Field
from infsup_tf.networks.modes import knows_its_error
from infsup_tf.networks.perceptron import with_zero_output
from infsup_tf.numerics.norms import rms
from infsup_tf.numerics.replicas import ALONE, Replicas
from infsup_tf.problem.data import filled, scalars
from infsup_tf.problem.points import wanted_points
from infsup_tf.problem.problem import Problem
from infsup_tf.problem.systems import by_field
from infsup_tf.residuals.block import INTERIOR, ResidualBlock
from infsup_tf.residuals.collocation import Collocation
from infsup_tf.residuals.least_squares import LeastSquares
from infsup_tf.residuals.rows import Rows
from infsup_tf.solution import Solution
from infsup_tf.solvers.gauss_newton import damped_step

_POINTS_PER_PARAMETER, _FEWEST_POINTS, _MOST_POINTS = 2, 512, 3000
_SLOW_STEP = 0.97  # a step that leaves this share of the misfit is the last
_LEAST_SCALE = 0.1  # of the guess's spread; data that suggests less says nothing of u's size
Values = Callable[[Array], Array]


class Guess(NamedTuple):
    """`values` maps points (n, d) to (n,). `u` is the field behind them, for a `Solution`."""

    values: Values
    u: Field | None = None

    def sized(self, collocation: Collocation, replicas: Replicas) -> Collocation:
        """With a scale for u that holds the guess, as the data of a nonlinear problem may not."""
        if collocation.problem.is_linear:
            return collocation
        unknowns = collocation.zero_u.unknowns
        x = wanted_points(collocation.problem, _FEWEST_POINTS, 0)
        if unknowns.fields:
            spreads = replicas.agree(
                np.mean((self.values(x) - unknowns.levels) ** 2, axis=0) ** 0.5
            )
            sizes = np.where(unknowns.sizes > _LEAST_SCALE * spreads, unknowns.sizes, spreads)
            return collocation.rescaled(
                Field(collocation.inputs, unknowns.sized(unknowns.levels, sizes))
            )
        offset, scale = unknowns.offset, unknowns.scale
        spread = float(replicas.agree(rms(self.values(x) - offset)))
        if scale > _LEAST_SCALE * spread:
            return collocation
        return collocation.rescaled(Field(collocation.inputs, unknowns._replace(scale=spread)))

    def continues_in(self, collocation: Collocation) -> bool:
        """Whether its own network can be trained on."""
        return bool(self.u and not knows_its_error(self.u) and self.is_scaled_like(collocation))

    def is_scaled_like(self, collocation: Collocation) -> bool:
        """Whether its field has the same regions and inputs as those rows, and a like scale."""
        assert self.u
        pair = self.u, collocation.zero_u
        theirs, ours = (outline_of(u.unknowns.regions) for u in pair)
        is_alike = theirs == ours and np.array_equal(*(np.r_[u.inputs[:3]] for u in pair))
        ratio = self.u.unknowns.scale / collocation.zero_u.unknowns.scale
        is_alike &= self.u.names == collocation.zero_u.names
        is_alike &= not any(u.unknowns.poles for u in pair)  # which belong to their own problem
        return is_alike and _LEAST_SCALE < ratio < 1 / _LEAST_SCALE


def as_guess(given: Any, problem: Problem) -> Guess | None:
    if given is None:
        return None
    if isinstance(given, Solution):
        if given.domain.dim != problem.dim:
            raise ProblemError(
                f"`guess` is a solution in {given.domain.dim} dimensions, and the problem has "
                f"{problem.dim}. Give a function of the problem's points instead."
            )
        own, names = given._u.inputs.variables, [v.name for v in problem.variables]
        for variable in (variable for variable in own if variable.name not in names):
            raise ProblemError(
                f"`guess` depends on `{variable.name}`, and the problem does not. Give a function "
                f"instead, such as lambda x: solution(x, {variable.name}=...)."
            )
        columns = [*range(problem.dim), *(problem.dim + names.index(v.name) for v in own)]
        if (theirs := tuple(own.name for own in given._u.unknowns.fields)) != problem.fields:
            raise ProblemError(
                f"`guess` has the fields {list(theirs)}, and the problem has "
                f"{list(problem.fields)}. Give a function, or for a System one for each field."
            )
        parts = [
            partial(scalars, "guess", lambda z, own=own: own.values(z[:, columns]))
            for own in given._u.components
        ]
    else:
        data = by_field("guess", given, problem.fields)

        def read(datum: Any, z: Array) -> Array:
            return scalars("guess", datum, z[:, : problem.dim], named_columns(z, problem.variables))

        count = len(problem.fields) or 1
        parts = [partial(read, filled(data.get(k, 0), problem.usual)) for k in range(count)]
    values = (lambda z: np.column_stack([own(z) for own in parts])) if problem.fields else parts[0]
    guess = Guess(values, given._u.unprojected if isinstance(given, Solution) else None)
    z = wanted_points(problem, 64, 0)
    require_pointwise_in_x("guess", guess.values, z)
    return guess


class _Interpolation(ResidualBlock):
    """u = values, wherever the problem's own constraints draw their rows."""

    def __init__(self, collocation: Collocation, values: Values) -> None:
        super().__init__(collocation)
        self._collocation, self._values = collocation, values

    def draw(self, count: int, rng: np.random.Generator, batches: int) -> Rows:
        own = self._collocation.draw(count - count // 4, count // 4, rng, batches).values()
        x, side = np.vstack([rows.x for rows in own]), np.vstack([rows.side for rows in own])
        values = self._values(x)
        if values.ndim == 2:  # a condition's rows would favour its own field
            side = np.eye(side.shape[1])[rng.integers(side.shape[1], size=len(x))]
            values = (values * side).sum(axis=1)
        rows = self.rows(x, side.argmax(axis=1), side[:, None], values, np.ones(len(x)))
        return rows._replace(weight=np.full(len(x), batches / len(x)))


def fitted(
    u: Field,
    values: Values,
    collocation: Collocation,
    steps: int,
    rng: np.random.Generator,
    replicas: Replicas = ALONE,
) -> Field:
    """By that many Gauss-Newton steps at most."""
    count = int(np.clip(_POINTS_PER_PARAMETER * len(u.parameters), _FEWEST_POINTS, _MOST_POINTS))
    rows = collocation.with_only(_Interpolation(collocation, values))
    sample = rows.draw(collocation.affordable(count), 0, rng)
    objective = LeastSquares(rows, sample, u, 1.0, replicas=replicas)
    damping, before = FIRST_DAMPING, math.inf
    for _ in range(steps):
        u, damping, residual, moved = damped_step(objective, u, damping)
        misfit = float(replicas.agree(np.linalg.norm(residual)))
        if not moved or misfit > _SLOW_STEP * before:
            break
        before = misfit
    return u


def guessed(problem: Problem, like: Field, values: Values) -> Field:
    """A small network near the values, for splines to start from."""
    rows, rng = Collocation(problem, like.with_terms([])), np.random.default_rng(0)
    neurons = rows.neurons(rng, rows.draw(_FEWEST_POINTS, 1, rng)[INTERIOR])
    ridges = with_zero_output(neurons.broad("ridge", 24 * problem.dim), like.unknowns.outputs)
    return fitted(like.with_terms([ridges]), values, rows, 8, rng)
