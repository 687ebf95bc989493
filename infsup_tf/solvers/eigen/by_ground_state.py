"""Eigenpairs beyond 3-D.

The ground state W is positive, so its logarithm is fitted: by Newton's method, until AW/W is
constant. Every eigenfunction is then W times a smoother function, and Galerkin's method finds those
all at once. Its integrals are sampled, but a function that the basis holds is found without noise,
as in Nightingale and Melik-Alaverdian's method.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import eig
from scipy.special import logsumexp, softmax

from infsup_tf.common.arguments import Array
from infsup_tf.geometry.cube_points import CubePoints, sampling_for
from infsup_tf.geometry.space import Space
from infsup_tf.geometry.surface import SurfaceSample
from infsup_tf.networks.field import Field
from infsup_tf.networks.ground_state import GroundState, Monomials, Series
from infsup_tf.networks.jets import JetRequest, chain, multiply_back
from infsup_tf.numerics.eigenvalues import GUARDS, clusters_of
from infsup_tf.numerics.levenberg_marquardt import DenseObjective, levenberg_marquardt
from infsup_tf.numerics.stalling import has_stalled
from infsup_tf.numerics.threads import THREADS
from infsup_tf.problem.refusals import EIGEN_BEYOND_3D, NEAR, require_compatible
from infsup_tf.residuals.block import ResidualBlock
from infsup_tf.residuals.boundary import Boundary
from infsup_tf.residuals.interior import Interior
from infsup_tf.residuals.rows import Rows
from infsup_tf.residuals.setting import Setting
from infsup_tf.solvers.eigen.bases import Bases, walls_of
from infsup_tf.solvers.eigen.laws import Law, Normal, Quantiles
from infsup_tf.solvers.solver import Task
from infsup_tf.splines.eigenpairs import Pair, Round
from infsup_tf.walks.walls import Walls

_FIRST_COUNT, _GROWTH, _MOST_COUNT = 60, 1.8, 2200  # of the monomials
_POINTS_PER_MONOMIAL, _FEWEST_POINTS, _NORMING_POINTS = 10, 4096, 2**15
_MOST_FLOATS = 1.5e8  # in the jets of the monomials
_JUDGES = 4  # times the points of a fit, at most
_FIRST_FITS, _NEWTON_STEPS = 8, 6
_LEAST_SHARE = 0.1  # of the points, that the weights must leave in effect for a law to follow them
_PENALTY = 30  # on the rows of conditions, beside the spread of the eigenvalues
_DAMPING, _DAMPING_IF_REFUSED = 1e-12, 1e-3  # near the ground state, a step is all but linear


class _Site(NamedTuple):
    """Rows at scaled points y, which act on U/W."""

    y: Array
    weights: Array
    slopes: Array
    request: JetRequest

    def jets(self, monomials: Monomials, vectors: Array | None = None) -> Array:
        """Returns those (C, n, count) of the monomials, or of their sums with those weights."""
        count = len(monomials.factors) if vectors is None else vectors.shape[1]
        table = np.empty((self.request.count, len(self.y), count))

        def fill(rows: Array) -> None:
            own = monomials.jets(self.y[rows], self.request.at(rows))
            table[:, rows] = own if vectors is None else own @ vectors

        THREADS.map(fill, _parts(len(self.y)))
        return table

    def applied(self, logarithm: Array, jets: Array | None = None) -> tuple[Array, Array | None]:
        """What the rows make of W, and of W times each function, over W."""
        ones = np.ones((len(self.y), 1))
        ground = chain(logarithm, ones, ones, ones, self.request)
        back = multiply_back(ground, self.slopes, self.request)[:, :, 0]
        return back[0], None if jets is None else np.einsum("cn,cnp->np", back, jets)


def _parts(count: int) -> list[Array]:
    return np.array_split(np.arange(count), count // 128 + 1)


class ByGroundState:
    """Gives one round after another, each with more monomials."""

    astray = 1

    def __init__(self, task: Task, zero_u: Field, count: int) -> None:
        self._task, self._problem, self._zero_u, self._count = task, task.problem, zero_u, count
        problem, inputs = task.problem, zero_u.inputs
        require_compatible(problem, EIGEN_BEYOND_3D, *([] if task.near is None else [NEAR]))
        self._is_whole, self._walls = isinstance(problem.domain, Space), walls_of(problem, inputs)
        setting, boundary = Setting(problem, zero_u), problem.boundary_map
        self._interior, self._boundary = Interior(setting), Boundary(setting)
        self._is_open = np.array([not c.is_silent for c in boundary.conditions])[boundary.usual]
        self._is_open &= not self._is_whole and ~Walls(problem).is_dirichlet
        self._sampling = sampling_for(problem.dim)

    def _logarithm(self, ground: GroundState, y: Array, request: JetRequest) -> Array:
        parts = THREADS.map(
            lambda rows: ground.logarithm(y[rows], request.at(rows)), _parts(len(y))
        )
        return np.concatenate(parts, axis=1)

    def _drawn(
        self, ground: GroundState, law: Law, count: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Points inside, and logarithms of weights that integrate over W²."""
        inputs, dim = self._zero_u.inputs, self._problem.dim
        y, logs = law.place(CubePoints(dim, rng, self._sampling).take(count)[:, :dim])
        inside = self._problem.domain.is_inside(inputs.unscaled(y))
        own = 2 * self._logarithm(ground, y[inside], JetRequest("value", dim))[0, :, 0]
        return y[inside], own - logs[inside] + dim * np.log(inputs.length) - np.log(count)

    def _law(self, ground: GroundState, rng: np.random.Generator) -> Law:
        problem, inputs, dim = self._problem, self._zero_u.inputs, self._problem.dim
        if self._is_whole:
            jet = ground.exponents[0].jet(
                np.vstack([np.zeros(dim), np.eye(dim)]), JetRequest("gradient", dim)
            )
            slopes = jet[1:, :, 0]
            sizes, turns = np.linalg.eigh(-2 * (slopes[:, 1:] - slopes[:, :1]))
            if not sizes.min() > 0:
                raise np.linalg.LinAlgError("None fades in Space, where `c` must rise far out.")
            root = turns / np.sqrt(sizes)
            return Normal(2 * root @ (root.T @ slopes[:, 0]), root)
        bounds = inputs.scaled(np.array(problem.domain.bounds))
        y = inputs.scaled(
            problem.domain.sample_interior(2 * _FEWEST_POINTS, rng, sampling="random")
        )
        law = Quantiles.of(y, np.full(len(y), 1 / len(y)), bounds)
        for _ in range(12):
            y, logs = self._drawn(ground, law, 2 * _FEWEST_POINTS, rng)
            weights, is_whole = _tempered(logs)
            law = Quantiles.of(y, weights, bounds)
            if is_whole:
                break
        return law

    def _sites(self, y: Array, weights: Array) -> list[_Site]:
        """Those points, and for the conditions that no wall holds, their feet on the boundary."""

        def site(block: ResidualBlock, rows: Rows, weights: Array) -> _Site:
            slopes = rows.coefficients.transpose(1, 0, 2)
            return _Site(rows.y, weights, slopes, block.request(rows))

        problem, x = self._problem, self._zero_u.inputs.unscaled(y)
        sites = [site(self._interior, self._interior.at(x, np.zeros(len(x), int)), weights)]
        if self._is_open.any():
            feet, pieces = Walls(problem).nearest(x[::3], self._is_open)
            inside = problem.domain.level(feet) < problem.domain.margin
            feet, pieces, own = feet[inside], pieces[inside], weights[::3][inside]
            rows = self._boundary.at(
                SurfaceSample(feet, problem.boundary_map.normals(feet, pieces), own, pieces)
            )
            sizes = np.linalg.norm(rows.coefficients, axis=1, keepdims=True)
            rows = rows._replace(coefficients=rows.coefficients / sizes)
            sites.append(site(self._boundary, rows, own / own.sum()))
        return sites

    def _stiffness(self, site: _Site) -> float:
        """The size of A on a function that varies as widely as the points lie."""
        spreads = site.weights @ (site.y - site.weights @ site.y) ** 2
        return float(site.weights @ abs(site.slopes[-1, :, 0]) / spreads.mean())

    def _fitted(self, ground: GroundState, monomials: Monomials, sites: list[_Site]) -> Array:
        """The weights of those monomials in the exponent. The constant's column stands for λ."""
        tables = [site.jets(monomials) for site in sites]
        logs = [self._logarithm(ground, site.y, site.request) for site in sites]
        gains = [1.0, 3 * self._stiffness(sites[0])]
        roots = np.concatenate([g * np.sqrt(s.weights) for g, s in zip(gains, sites, strict=False)])
        weights = np.zeros(len(monomials.factors))

        def linearised(weights: Array, with_slopes: bool) -> tuple[Array, Array]:
            values, slopes = [], []
            for site, log, jets in zip(sites, logs, tables, strict=True):
                own, table = site.applied(
                    log + jets @ weights[:, None], jets if with_slopes else None
                )
                values.append(own)
                slopes.append(own[:, None] if table is None else table - own[:, None] * jets[0])
            values[0] = values[0] - sites[0].weights @ values[0]
            slopes[0] = slopes[0] - sites[0].weights @ slopes[0]
            return roots * np.concatenate(values), roots[:, None] * np.vstack(slopes)

        objective = DenseObjective(
            lambda own: linearised(own, False)[0],
            lambda own: linearised(own, True),
            lambda norms: norms + 1e-6 * norms.mean() + 1e-300,
            effective_damping=_DAMPING_IF_REFUSED,
        )
        losses = [objective.evaluate(weights).loss ** 0.5]
        for iterate in levenberg_marquardt(objective, weights, _DAMPING, _NEWTON_STEPS):
            weights, losses = iterate.x, [*losses, iterate.evaluation.loss**0.5]
            if has_stalled(losses, 1):
                break
        return weights

    def _first_ground(self, rng: np.random.Generator) -> GroundState:
        """With a quadratic exponent, which alone decides how W fades in a Space."""
        problem, inputs = self._problem, self._zero_u.inputs
        y = inputs.scaled(
            problem.domain.sample_interior(_FEWEST_POINTS, rng, sampling=self._sampling)
        )
        weights = np.full(len(y), 1 / len(y))
        monomials = Bases(problem, inputs, y, weights).quadratic(self._most // 2)
        start = np.zeros(len(monomials.factors))
        start[1 + problem.dim :][: problem.dim] = -(8**-0.5) * self._is_whole
        ground = GroundState(self._walls, (Series(monomials, start),))
        count = max(_FEWEST_POINTS, 4 * len(start))
        for _ in range(_FIRST_FITS):
            y, logs = self._drawn(ground, self._law(ground, rng), count, rng)
            sites = self._sites(y, _tempered(logs)[0])
            change = self._fitted(ground, monomials, sites)
            for share in 0.5 ** np.arange(12):
                trial = replace(ground, exponents=(Series(monomials, start + share * change),))
                try:
                    if self._is_whole:
                        self._law(trial, rng)
                except np.linalg.LinAlgError:
                    continue
                ground, start = trial, start + share * change
                break
            moved = Series(monomials, change).jet(y, JetRequest("value", problem.dim))
            if moved.std() < 0.05:
                break
        return ground

    @property
    def _most(self) -> int:
        floats = _POINTS_PER_MONOMIAL * (self._problem.dim + 2)
        return int(min(_MOST_COUNT, (_MOST_FLOATS / floats) ** 0.5))

    def __call__(self, last: Round | None, number: int) -> Round:
        """Raises numpy.linalg.LinAlgError if no pairs are found."""
        problem, rng = self._problem, np.random.default_rng([self._task.seed, number])
        first = max(_FIRST_COUNT, 3 * problem.dim + 1, 4 * (self._count + GUARDS))
        count = max(min(int(first * _GROWTH ** (number - 1)), self._most), first)
        ground: Any = last.pairs[0].u.terms[0] if last else self._first_ground(rng)
        law = self._law(ground, rng)

        def sample(monomials: int) -> list[_Site]:
            size = max(_POINTS_PER_MONOMIAL * monomials, _FEWEST_POINTS)
            y, logs = self._drawn(ground, law.widened(), size, rng)
            return self._sites(y, softmax(logs))

        sites = sample(count)
        bases = Bases(problem, self._zero_u.inputs, *sites[0][:2])
        # Afresh beside the quadratic, so that no earlier round's errors stay in the tails.
        ground = GroundState(self._walls, ground.exponents[:1])
        soft = bases.lowest(count, self._is_whole)
        more = Series(soft, self._fitted(ground, soft, sites))
        ground = replace(ground, exponents=(*ground.exponents, more))
        basis = bases.lowest(count if self._count > 1 else first, False)
        vectors = self._galerkin(ground, basis, sample(len(basis.factors)))
        norming = self._drawn(ground, law, _NORMING_POINTS, rng)
        # Fresh points cost far less than fitted ones, and their noise limits the eigenvalue.
        judges = sample(
            min(_JUDGES * count, int(_MOST_FLOATS / 100 / (problem.dim + 2) / vectors.shape[1]))
        )
        pairs = self._judged(ground, basis, vectors, judges, norming)
        return Round(pairs, np.zeros(0), None, int(count >= self._most))

    def _galerkin(self, ground: GroundState, basis: Monomials, sites: list[_Site]) -> Array:
        """The weights (monomials, pairs) of the factors that seem the lowest."""
        tables = [site.jets(basis) for site in sites]
        images = self._images(ground, sites, tables)
        tests = sites[0].weights[:, None] * tables[0][0]
        sizes, turns = np.linalg.eigh(tests.T @ tables[0][0])
        turns = turns[:, sizes > 1e-11 * sizes[-1]] / np.sqrt(sizes[sizes > 1e-11 * sizes[-1]])
        matrix = tests.T @ images[0]
        for site, image in zip(sites[1:], images[1:], strict=True):
            matrix += (
                _PENALTY * self._stiffness(sites[0]) * image.T @ (site.weights[:, None] * image)
            )
        values, vectors = eig(turns.T @ matrix @ turns)
        order = np.argsort(values.real)[: 3 * (self._count + GUARDS) + len(values) // 8]
        vectors = np.where(values.imag < 0, vectors.imag, vectors.real)[:, order]
        return turns @ vectors

    def _figures(
        self, ground: GroundState, basis: Monomials, vectors: Array, sites: list[_Site]
    ) -> Array:
        """(3, pairs): Rayleigh's quotients, the residuals' norms, and the quotients' noise."""
        tables = [site.jets(basis, vectors) for site in sites]
        weights, (inside, *edges) = sites[0].weights, self._images(ground, sites, tables)
        norms = np.sqrt(weights @ tables[0][0] ** 2)
        own, inside = tables[0][0] / norms, inside / norms
        values = weights @ (own * inside)
        left = inside - values * own
        residuals, noises = np.sqrt(weights @ left**2), 2 * np.sqrt(weights**2 @ (own * left) ** 2)
        for site, image in zip(sites[1:], edges, strict=True):
            missed = self._stiffness(sites[0]) * np.sqrt(site.weights @ image**2) / norms
            residuals, noises = np.hypot(residuals, missed), np.hypot(noises, missed)
        return np.array([values, residuals, noises])

    def _images(self, ground: GroundState, sites: list[_Site], tables: list[Array]) -> list[Any]:
        pairs = zip(sites, tables, strict=True)
        return [s.applied(self._logarithm(ground, s.y, s.request), t)[1] for s, t in pairs]

    def _judged(
        self,
        ground: GroundState,
        basis: Monomials,
        vectors: Array,
        sites: list[_Site],
        norming: tuple[Array, Array],
    ) -> list[Pair]:
        """On fresh points, where a vector that only fitted the gaps between the others shows its
        noise. By the residual r and the gap to the other eigenvalues, u is within r/gap of its
        eigenspace, and λ within r²/gap of the truth, beside its sampling error."""
        figures = self._figures(ground, basis, vectors, sites)
        order = np.argsort(figures[0] + figures[2])[: self._count + GUARDS]
        order = order[np.argsort(figures[0, order])]
        later = order[self._count :]
        (values, residuals, noises), vectors = figures[:, order], vectors[:, order]
        (y, logs), request = norming, JetRequest("value", self._problem.dim)
        table = np.vstack(
            THREADS.map(lambda k: basis.jets(y[k], request)[0] @ vectors, _parts(len(y)))
        )
        gram, usual = table.T @ (softmax(logs)[:, None] * table), self._stiffness(sites[0])
        gaps = np.zeros(len(values))
        for own in clusters_of(values, np.minimum(noises, usual / 600)):
            distances = abs(np.delete(values, own)[:, None] - values[own])
            gaps[own] = distances.min(axis=0, initial=2 * usual)
            mixture = np.linalg.inv(np.linalg.cholesky(gram[np.ix_(own, own)])).T
            vectors[:, own] = vectors[:, own] @ mixture
            residuals[own] = np.hypot.reduce(
                mixture.T * gram.diagonal()[own] ** 0.5 * residuals[own], 1
            )
        errors = (residuals / gaps).clip(1e-14, 1)
        value_errors = np.maximum(noises + residuals * errors, 1e-14 * abs(values))
        if self._count > 1:  # a later pair that is still rough may belong among the wanted ones
            lowest = np.min(figures[0, later] - figures[1, later], initial=np.inf)
            value_errors = np.maximum(
                value_errors, (values - lowest) * (np.arange(len(values)) > 0)
            )
        shift = Series(replace(basis, factors=basis.factors[:1]), np.array([-logsumexp(logs) / 2]))
        pairs = []
        for vector, value, value_error, error in zip(
            vectors.T, values, value_errors, errors, strict=True
        ):
            factor = Series(basis, vector * np.sign(vector[abs(vector).argmax()]))
            term = replace(ground, exponents=(*ground.exponents, shift), factors=(factor,))
            u = self._zero_u.plus(term)
            pairs.append(Pair(u, float(value), float(value_error), float(error)))
        return pairs


def _tempered(logs: Array) -> tuple[Array, bool]:
    """Weights from their logarithms, flattened until enough points count; and whether they were
    left as they are."""
    for power in 0.7 ** np.arange(60):
        weights = softmax(power * logs)
        if 1 / (weights @ weights) > _LEAST_SHARE * len(logs):
            break
    return weights, bool(power == 1)
