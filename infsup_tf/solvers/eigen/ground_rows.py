"""Points from the square of a ground state, and the rows of an eigenproblem at them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from infsup_tf.common.arguments import Array
from infsup_tf.geometry.cube_points import CubePoints, sampling_for
from infsup_tf.geometry.space import Space
from infsup_tf.geometry.surface import SurfaceSample
from infsup_tf.networks.field import Field
from infsup_tf.networks.ground_state import GroundState
from infsup_tf.networks.jets import JetRequest
from infsup_tf.numerics.threads import THREADS
from infsup_tf.problem.periodic import periodic_axes
from infsup_tf.problem.problem import Problem
from infsup_tf.residuals.block import ResidualBlock
from infsup_tf.residuals.boundary import Boundary
from infsup_tf.residuals.collocation import Collocation
from infsup_tf.residuals.interior import Interior
from infsup_tf.residuals.joined_ends import JoinedEnds
from infsup_tf.residuals.least_squares import LeastSquares
from infsup_tf.residuals.local_energy import Eigenvalue, OverExponential, conjugated
from infsup_tf.residuals.places import Places
from infsup_tf.residuals.rows import Rows
from infsup_tf.solvers.eigen.bases import walls_of
from infsup_tf.solvers.eigen.distributions import Distribution, Normal, Quantiles
from infsup_tf.walks.walls import Walls

_POINTS, _MOST_ADAPTATIONS = 8192, 12  # to which a distribution is fitted
_LEAST_SHARE = 0.1  # of the points, that tempered weights leave in effect
_CONDITIONS_WEIGHT = 9.0  # beside the equation's
_FLOATS_AT_ONCE = 2**18


class BlockRows(NamedTuple):
    """Some rows, whose weights sum to one, and the block that reads them."""

    block: ResidualBlock
    rows: Rows

    @property
    def request(self) -> JetRequest:
        return self.block.request(self.rows)

    def chunks(self, floats_per_point: int) -> list[BlockRows]:
        size = max(_FLOATS_AT_ONCE // floats_per_point, 16)
        starts = range(0, len(self.rows.y), size)
        return [self._replace(rows=self.rows.take(slice(at, at + size))) for at in starts]

    def beside(self, ground: GroundState) -> BlockRows:
        """Returns the rows that act on u/W, for that ground state W."""

        def of_chunk(own: BlockRows) -> Rows:
            return conjugated(own.rows, ground.logarithm(own.rows.y, own.request), own.request)

        first, *rest = THREADS.map(of_chunk, self.chunks(16 * self.request.count))
        return self._replace(rows=first.map(lambda *columns: np.concatenate(columns), *rest))


class GroundRows:
    """For one problem, whose `zero_u` is in the user's units."""

    def __init__(self, problem: Problem, zero_u: Field) -> None:
        self.problem, self.zero_u, self.inputs = problem, zero_u, zero_u.inputs
        self.walls, self.is_whole = (
            walls_of(problem, self.inputs),
            isinstance(problem.domain, Space),
        )
        self._setting, boundary = Collocation(problem, zero_u), problem.boundary_map
        self._interior, self._boundary = Interior(self._setting), Boundary(self._setting)
        self._is_open = np.array([not c.is_silent for c in boundary.conditions])[boundary.usual]
        self._is_open &= not self.is_whole and ~Walls(problem).is_dirichlet

    def draw(
        self, ground: GroundState, source: Distribution, count: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Returns scaled points inside, and the logarithms of weights that integrate over W²."""
        inputs, dim = self.inputs, self.problem.dim
        y, logs = source.place(CubePoints(dim, rng, sampling_for(dim)).take(count)[:, :dim])
        inside, request = (
            self.problem.domain.is_inside(inputs.unscaled(y)),
            JetRequest("value", dim),
        )
        parts = np.array_split(y[inside], count // 1024 + 1)
        own = np.concatenate(THREADS.map(lambda y: ground.logarithm(y, request)[0, :, 0], parts))
        return y[inside], 2 * own - logs[inside] + dim * np.log(inputs.length) - np.log(count)

    def distribution(self, ground: GroundState, rng: np.random.Generator) -> Distribution:
        """Returns one that is near W², by adaptive importance sampling."""
        domain, count = self.problem.domain, max(_POINTS, 100 * self.problem.dim)
        y = self.inputs.scaled(domain.sample_interior(count, rng, sampling="random"))

        def fitted(y: Array, weights: Array) -> Distribution:
            if self.is_whole:
                return Normal.of(y, weights)
            return Quantiles.of(y, weights, self.inputs.scaled(np.array(domain.bounds)))

        source = fitted(y, np.full(len(y), 1 / len(y)))
        for _ in range(_MOST_ADAPTATIONS):
            y, logs = self.draw(ground, source, count, rng)
            weights, is_near = tempered(logs)
            source = fitted(y, weights)
            if is_near:
                break
        return source

    def at(self, y: Array, weights: Array) -> list[BlockRows]:
        """Returns the equation's rows at those points, and for the conditions that no wall holds,
        rows at the feet of some of them."""
        problem, x = self.problem, self.inputs.unscaled(y)
        inside = self._interior.at(x, np.zeros(len(x), int))._replace(weight=weights)
        if not self._is_open.any():
            return [BlockRows(self._interior, inside)]
        feet, pieces = Walls(problem).nearest(x[::3], self._is_open)
        is_kept = problem.domain.level(feet) < problem.domain.margin
        feet, pieces, own = feet[is_kept], pieces[is_kept], weights[::3][is_kept]
        normals = problem.boundary_map.normals(feet, pieces)
        edge = _normalised(self._boundary.at(SurfaceSample(feet, normals, own, pieces)))
        return [BlockRows(self._interior, inside), BlockRows(self._boundary, edge)]

    def at_joined_ends(self, y: Array, weights: Array) -> list[BlockRows]:
        """Returns rows that say that log W is periodic, at the feet of some of those points."""
        problem, found = self.problem, []
        for joint in problem.joints:
            x = self.inputs.unscaled(y[::3])
            axes = np.resize(periodic_axes(problem.boundary), len(x))
            x[np.arange(len(x)), axes] = problem.domain.bounds[0][axes]
            places = Places.inside(x, problem.dim, 0 * axes)._replace(
                normals=-np.eye(problem.dim)[axes]
            )
            block = JoinedEnds(self._setting, joint)
            rows = block.plain_rows_at(places)._replace(weight=weights[::3].repeat(2))
            found.append(BlockRows(block, _normalised(rows)))
        return found

    def objective(self, u: Field, y: Array, weights: Array) -> LeastSquares:
        """Returns the residuals of the exponent U, in units of the operator's `stiffness`."""
        inside, *edges = self.at(y, weights)
        rows = inside.rows.divided_by(np.full(len(y), stiffness(inside.rows)))
        parts = [
            own.beside(GroundState(self.walls, ())) for own in (inside._replace(rows=rows), *edges)
        ]
        parts = [own._replace(block=OverExponential(own.block)) for own in parts]
        parts += self.at_joined_ends(y, weights)
        mean = Eigenvalue(self.problem.domain.middle)
        setting = self._setting.with_only(*(own.block for own in parts), mean=mean)
        sample = dict(zip(setting.blocks, (own.rows for own in parts), strict=True))
        return LeastSquares(setting, sample, u, 1 / _CONDITIONS_WEIGHT)


def _normalised(rows: Rows) -> Rows:
    rows = rows.divided_by(np.linalg.norm(rows.coefficients, axis=(1, 2)))
    return rows._replace(weight=rows.weight / rows.weight.sum())


def stiffness(inside: Rows) -> float:
    """Returns the size of A on a function that varies as widely as the rows' points lie."""
    spreads = inside.weight @ (inside.y - inside.weight @ inside.y) ** 2
    return float(inside.weight @ abs(inside.coefficients[:, -1, 0]) / spreads.mean())


def tempered(logs: Array) -> tuple[Array, bool]:
    """Returns weights from their logarithms, flattened until enough points count; and whether they
    were left as they are."""
    for power in 0.7 ** np.arange(60):
        weights = softmax(power * logs)
        if 1 / (weights @ weights) > _LEAST_SHARE * len(logs):
            break
    return weights, bool(power == 1)
