"""The walls of a ground state, and the polynomials by which the other modes multiply it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from itertools import combinations, islice, product
from typing import Any

import numpy as np

from infsup_tf.analysis.directions import frame_of
from infsup_tf.common.arguments import Array
from infsup_tf.common.errors import ProblemError
from infsup_tf.geometry.extrusions import Round
from infsup_tf.geometry.space import Space
from infsup_tf.networks.ground_state import Monomials
from infsup_tf.networks.input_features import Sums
from infsup_tf.networks.jets import JetRequest
from infsup_tf.networks.scales import Inputs
from infsup_tf.problem.data import scalars
from infsup_tf.problem.periodic import periodic_axes
from infsup_tf.problem.problem import Problem
from infsup_tf.walks.walls import Walls, plane_of, round_of

_MOST_DEGREE, _MOST_FACTORS = 14, 4
_CORRELATED, _SURE = 0.1, 5  # the second is in standard errors
_ALONE, _RADIAL = 0.6, 0.5  # powers of the cost of a single factor, and of one in a radius


def _square(ball: Round, inputs: Inputs) -> Array:
    """The powers (3, d) of the squared distance from its centre."""
    powers = np.zeros((3, len(inputs.middle)))
    centre = (ball.center - inputs.middle[ball.axes]) / inputs.length
    powers[:, ball.axes] = centre**2, -2 * centre, 1 + 0 * centre
    return powers


def walls_of(problem: Problem, inputs: Inputs) -> Sums:
    """A positive function for each plane or sphere on which u is zero; and a constant one."""
    dim, found = problem.dim, [np.eye(3, 1) * np.eye(1, problem.dim)]
    y = inputs.scaled(problem.domain.sample_interior(1024, seed=0))
    is_whole = isinstance(problem.domain, Space)
    for index in () if is_whole else np.flatnonzero(Walls(problem).is_dirichlet):
        patch, powers = problem.surface.pieces[index].patch, np.zeros((3, dim))
        if plane := plane_of(patch, dim):
            powers[:2, plane[0]] = (inputs.middle[plane[0]] - plane[1]) / inputs.length, 1
        elif ball := round_of(patch, dim):
            powers = _square(ball, inputs)
            powers[0, 0] -= (ball.radius / inputs.length) ** 2
        values = Sums(powers[:, :, None]).jets(y, JetRequest("value", dim))
        if not ((values > 0).all() or (values < 0).all()):
            raise ProblemError(
                "Beyond 3-D, `eigen` supports Dirichlet only on spheres, cylinders and planes "
                "square to an axis, with all of the domain on one side of each."
            )
        if not any(np.allclose(powers / values.mean(), own) for own in found):
            found.append(powers / values.mean())
    return Sums(np.stack(found, axis=2))


def _potential(problem: Problem, inputs: Inputs, y: Array) -> Array:
    return scalars("c", problem.materials[0].data["c"], inputs.unscaled(y))


def _principal_axes(y: Array, weights: Array) -> Array:
    """(d, d), with the widest first; or the plain ones, if the points are not correlated."""
    covariance = np.cov(y.T, aweights=weights)
    spreads, plain = covariance.diagonal() ** 0.5, np.eye(y.shape[1])
    noise = _SURE * np.linalg.norm(weights)
    if abs(covariance / np.outer(spreads, spreads) - plain).max() < max(_CORRELATED, noise):
        return plain
    return np.linalg.eigh(covariance)[1][:, ::-1]


class Bases:
    """Monomials in coordinates that are standardised at the points y with those weights."""

    def __init__(self, problem: Problem, inputs: Inputs, y: Array, weights: Array) -> None:
        dim, self._dim = problem.dim, problem.dim
        axes = np.zeros((3, dim, dim))
        axes[1] = np.eye(dim)
        balls = [round_of(piece.patch, dim) for piece in problem.surface.pieces]
        if isinstance(problem.domain, Space):
            balls = [Round(np.arange(dim), problem.domain.center, 1.0)]
            frame = frame_of(partial(_potential, problem, inputs), y, np.random.default_rng(0))
            axes[1] = _principal_axes(y, weights) if frame is None else frame
        squares = np.unique([_square(ball, inputs) for ball in balls if ball], axis=0)
        powers = np.dstack([axes, *squares])
        values = Sums(powers).jets(y, JetRequest("value", dim))[0]
        means = weights @ values
        spreads = np.sqrt(weights @ (values - means) ** 2)
        self._is_angle = np.isin(np.arange(len(means)), joined := periodic_axes(problem.boundary))
        spreads[joined] = problem.domain.half_widths[joined] / inputs.length / np.pi
        powers[0, 0] -= means
        self._coordinates = Sums(powers / spreads)

    def _of(self, listed: list[tuple[tuple[int, int], ...]]) -> Monomials:
        """Each is (coordinate, degree) pairs."""
        factors = np.zeros((len(listed), max(map(len, listed))), int)
        for row, own in zip(factors, listed, strict=True):
            row[: len(own)] = [degree * len(self._is_angle) + k for k, degree in own]
        return Monomials(self._coordinates, self._is_angle, False, factors)

    def lowest(self, count: int) -> Monomials:
        """A hyperbolic cross, which favours single factors and radii. The low modes of any well are
        nearly quadratics times W, so those come first where there is room."""
        radii = range(self._dim, len(self._is_angle))
        shapes: list[Any] = []
        has_quadratics = self._dim * (self._dim + 3) / 2 < 0.7 * count
        for size, radius in product(range(_MOST_FACTORS + 1), [None, *radii]):
            for degrees in product(range(1, _MOST_DEGREE // max(size, 1) + 1), repeat=size):
                cost = math.prod(degree + 1 for degree in degrees) ** (_ALONE if size == 1 else 1)
                for order in [0] if radius is None else range(1, _MOST_DEGREE // 2 + 1):
                    tail = ((radius, order),) * bool(order)
                    is_first = has_quadratics and sum(degrees) + 2 * order <= 2
                    own = sum(degrees) / 3 if is_first else cost * (order + 1) ** _RADIAL
                    shapes.append((own, len(shapes), degrees, tail))
        listed = (
            (*zip(axes, degrees, strict=True), *tail)
            for _, _, degrees, tail in sorted(shapes)
            for axes in self._sets(len(degrees))
        )
        return self._of(list(islice(listed, count)))

    def _sets(self, size: int) -> Iterator[tuple[int, ...]]:
        """Of axes, with those that lie close together first."""
        if size < 2:
            yield from combinations(range(self._dim), size)
        for span in range(1, self._dim) if size > 1 else ():
            for first in range(self._dim - span):
                for between in combinations(range(first + 1, first + span), size - 2):
                    yield first, *between, first + span
