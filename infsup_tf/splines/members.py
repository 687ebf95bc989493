"""Members of a family of problems, all solved in the units of one tree."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.geometry.cell_tree import CellTree
from infsup_tf.geometry.surface import OUTSIDE
from infsup_tf.networks.field import Field
from infsup_tf.networks.splines import SplineTerm
from infsup_tf.numerics.norms import rms
from infsup_tf.numerics.threads import THREADS
from infsup_tf.problem.features import Feature
from infsup_tf.problem.problem import Problem
from infsup_tf.residuals.centring import centred
from infsup_tf.residuals.family_points import evenly
from infsup_tf.splines.adaptation import Adaptation
from infsup_tf.splines.discretisation import Discretisation
from infsup_tf.splines.galerkin import Galerkin
from infsup_tf.splines.junctions import Junctions
from infsup_tf.splines.layout import lay_out, suits_splines
from infsup_tf.splines.space import SplineSpace
from infsup_tf.walks.walls import plane_of

_NEWTON_STEPS, _NEWTON_TOL = 60, 1e-9
_POINTS, _PROBES, _EVENED = 2048, 4, 24
_MOST_ROUNDS, _MOST_UNITS = 8, 30_000


def suits_members(problem: Problem) -> bool:
    """Curved interfaces are better left to the dense networks, where those apply."""
    if problem.evolution or problem.coupling:
        return False
    inner = (piece for piece in problem.surface.pieces if piece.outer != OUTSIDE)
    is_square = all(plane_of(piece.patch, problem.dim) for piece in inner)
    has_no_other_way = bool(problem.has_free_constant or problem.sources or problem.is_rough)
    return suits_splines(problem) and (is_square or has_no_other_way)


class Members:
    """`zero_u` has the family's inputs and unknowns. A member is named by its scaled parameters."""

    def __init__(self, problem: Problem, zero_u: Field, near: Array | None) -> None:
        self._problem, self._near, self.work = problem, near, 0.0
        self._zero_u, self._layout = zero_u.snapshot(problem.usual), lay_out(problem)
        self._usual = self._setup(np.zeros(len(problem.variables)))
        self._space: SplineSpace | None = None
        self.x = problem.domain.sample_interior(_POINTS, seed=0)
        if near is not None:  # together they count as much as all the others
            self.x = np.vstack([self.x, np.resize(near, (max(_POINTS, len(near)), problem.dim))])

    def _member(self, p: Array) -> Problem:
        pairs = zip(self._problem.variables, p, strict=True)
        return self._problem.snapshot({v.name: float(v.unscaled(at)) for v, at in pairs})

    def _setup(self, p: Array) -> Discretisation:
        return Discretisation(self._member(p), self._zero_u, self._near, self._layout)

    def _adaptation(self, p: Array) -> Adaptation:
        return Adaptation(self._setup(p))

    def _corners(self, count: int, rng: np.random.Generator) -> Array:
        return rng.choice([-1.0, 1.0], (count, len(self._problem.variables)))

    def _evened(self, tree: CellTree) -> CellTree:
        for p in self._corners(_EVENED, np.random.default_rng(0)):
            tree = Junctions(self._member(p), self._layout).evened(tree)
        return tree

    def first_tree(self, features: Sequence[Feature]) -> CellTree:
        return self._evened(self._usual.first_tree(features))

    def finer(
        self, tree: CellTree, gain: float, start: Callable[[Array], Field], rng: np.random.Generator
    ) -> CellTree | None:
        """Halves cells for one corner after another, until the error has about fallen by `gain`.
        None if there is no room."""
        probe, first, before = rng.uniform(-1, 1, len(self._problem.variables)), tree, 0.0
        for corner in self._corners(_MOST_ROUNDS // 2, rng):
            for p in (probe, corner):
                attempt = self._adaptation(p)(tree, None, start(p))
                self.work, before = self.work + attempt.work, before or attempt.gap
                is_full = not attempt.tree or attempt.u.terms[0].size > _MOST_UNITS / 2
                if is_full or (p is probe and attempt.gap < gain * before):
                    return None if tree is first else self._evened(tree)
                tree = attempt.tree or tree
        return self._evened(tree)

    def error_of(
        self, tree: CellTree, start: Callable[[Array], Field], rng: np.random.Generator
    ) -> float:
        """The relative error that the tree leaves in a few members, from one further round each."""
        errors, sizes = [], []
        for p in evenly(_PROBES, len(self._problem.variables), rng):
            adaptation, member = self._adaptation(p), self._member(p)
            coarse = adaptation(tree, None, start(p))
            fine = adaptation(coarse.tree, coarse) if coarse.tree else coarse
            self.work += coarse.work + fine.work
            own, better = (centred(member, attempt.u).values(self.x) for attempt in (coarse, fine))
            sizes.append(rms(better))
            errors.append(math.hypot(rms(own - better), fine.error * sizes[-1]))
        return rms(np.array(errors)) / (rms(np.array(sizes)) or 1)

    def blank_units(self, tree: Any) -> SplineTerm:
        """With zeros for the coefficients."""
        shape = len(tree.leaves), (self._layout.degree + 1) ** tree.dim
        return SplineTerm(
            self._usual.scaled(tree),
            np.zeros(shape),
            self._zero_u.unknowns.outputs,
            0,
        )

    def solved(
        self, tree: CellTree, points: Array, start: Callable[[Array], Field]
    ) -> list[SplineTerm | None]:
        """None for a member that has no solution."""
        if not self._space or self._space.tree is not tree:
            self._space = self._usual.space(tree)
        space = self._space

        def one(p: Array) -> tuple[SplineTerm | None, float]:
            setup = self._setup(p)
            member, form = setup.problem, Galerkin(setup, space)
            if setup.junctions.evened(tree) is not tree:
                setup.junctions = Junctions(member, self._layout._replace(is_smooth=True))  # none
            try:
                first = self._zero_u if member.is_linear else start(p)
                u, _, left = form.solve(first, _NEWTON_STEPS, _NEWTON_TOL)
            except np.linalg.LinAlgError:
                return None, form.work
            units = u.split(SplineTerm)[0][0]
            if member.has_free_constant:
                mean = np.average(u.values(space.inside.places.x), weights=space.inside.weights)
                shift = ((member.integral or 0) / member.domain.volume - mean) / u.unknowns.scale
                units.coefficients[units.coefficients.any(axis=1), 0] += shift
            return (
                units if left < 1e-4 * max(u.unknowns.scale, rms(u.values(self.x[:64]))) else None
            ), form.work

        found = THREADS.map(one, points)
        self.work += sum(work for _, work in found)
        return [units for units, _ in found]
