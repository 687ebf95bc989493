"""A system in local units, by weighted least squares. That needs no weak form, and no special pair
of spaces for a velocity and a pressure."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from infsup_tf.common.arguments import Array
from infsup_tf.geometry.cell_tree import CellTree
from infsup_tf.networks.field import Field
from infsup_tf.networks.jets import JetRequest
from infsup_tf.networks.splines import SplineFields, SplineTerm, product_jets
from infsup_tf.numerics.norms import finite
from infsup_tf.numerics.threads import THREADS
from infsup_tf.residuals.block import INTERIOR
from infsup_tf.residuals.coupled import CoupledCollocation
from infsup_tf.residuals.coupled_rows import Coupled, JoinedFields, OnBoundary
from infsup_tf.splines.forms import Tested
from infsup_tf.splines.galerkin import Galerkin, factored
from infsup_tf.splines.iteration import scaled_tree
from infsup_tf.splines.layout import Layout
from infsup_tf.splines.rules import Cover

_RIDGE = 1e-13  # of the diagonal. It damps the steps along free motions, and moves no solution
_REACH = 4  # cells
_OF_LOWER_FIELDS = 1e-4  # their share in the size of a row
_POINTS_AT_ONCE, _HALVINGS = 4096, 7
_CLOSE, _BRISK = 0.02, 0.3  # a change after which the factors are kept; while they gain this much
_WORK_OF_A_POINT = 3e3  # for each unit there


class _Site(NamedTuple):
    """Points at which one block holds, sorted by cell."""

    block: Coupled
    x: Array
    normals: Array
    weights: Array
    cells: Array


class _Linearised(NamedTuple):
    """Weighted `residuals` (n, k) and `slopes` (n, k, channels, fields), and U's own part."""

    residuals: Array
    slopes: Array
    own: Array


class Squares(Galerkin):
    """For one tree and one degree. Each row is divided by what it does to a wave as short as its
    cell. Towards a singular point the weights fall with the distance, as in Kondratiev's norms, so
    that what cannot be resolved there does not spoil the rest."""

    def __init__(
        self, rows: CoupledCollocation, layout: Layout, cover: Cover, tree: CellTree, degree: int
    ) -> None:
        problem, count = rows.problem, rows.zero_u.unknowns.outputs
        super().__init__(
            problem, layout, cover, tree, degree, np.arange(len(problem.surface.pieces))
        )
        self._rows, self._degree, self.work = rows, degree, 0.0
        own: Any = count * self.splines.functions[:, :, None] + np.arange(count, dtype=np.int32)
        self._functions = own.reshape(len(own), -1)
        self._weights = sparse.kron(self.splines.weights, sparse.eye_array(count), "csr")
        self._sites = list(self._placed())

    def _placed(self) -> Iterator[_Site]:
        assert self._edge and (coupling := self._problem.coupling)
        (x, weights, cells, _), widths = self.points, self.tree.boxes[1].max(axis=1)
        reaches, length, dim = self._reaches(), self._rows.inputs.length, self.tree.dim

        def grading(x: Array) -> Array:
            return (reaches(x) / length) ** 2 * length ** (4 - dim)

        weights = weights * grading(x) / widths[cells] ** 4
        yield _Site(self._rows.coupled[INTERIOR], x, x, weights, cells)
        (x, normals, weights, pieces), cells, _ = self._edge
        weights = weights * grading(x) / widths[cells] ** 3
        held = coupling.places.holds(x, pieces)
        for own in self._rows.coupled.values():
            # Units are periodic by themselves.
            if isinstance(own, OnBoundary) and not isinstance(own, JoinedFields):
                columns = x, normals, weights, cells
                yield _Site(own, *(column[held[own.index]] for column in columns))

    def _reaches(self) -> Callable[[Array], Array]:
        """The least, over the leaves, of the distance to one plus a few of its widths."""
        tree, (lower, widths) = self.tree, self.tree.boxes
        leaves = tree.leaves[self._is_alive[tree.leaves]]
        groups = [leaves[tree.levels[leaves] == k] for k in np.unique(tree.levels[leaves])]
        finders = [(cKDTree(lower[own] + widths[own] / 2), widths[own].max()) for own in groups]
        widest = _REACH * widths.max()
        return lambda x: np.min(
            [
                np.hypot(finder.query(x)[0], _REACH * size)
                if _REACH * size < widest
                else 0 * x[:, 0] + self._rows.inputs.length
                for finder, size in finders
            ],
            axis=0,
        )

    def _paired(self, factors: Array, jets: Array) -> Array:
        """Of `factors` (n, k, channels, fields)."""
        return (jets.swapaxes(1, 2)[:, None] @ factors).reshape(*factors.shape[:2], -1)

    def _plain(self, site: _Site, u: Field) -> _Linearised:
        block, count = site.block, len(site.block.owners)

        def part(span: slice) -> tuple[Array, Array, Array]:
            rows = block.plain_rows(site.x[span], site.normals[span])
            jet = u.jet(rows.y[::count], block.request(rows)).repeat(count, axis=1)
            with np.errstate(all="ignore"):
                residuals, slopes = block.linearise(rows, jet)
                return residuals, slopes.swapaxes(0, 1), np.einsum("cnk,cnk->n", slopes, jet)

        spans = [slice(k, k + _POINTS_AT_ONCE) for k in range(0, len(site.x), _POINTS_AT_ONCE)]
        columns = map(np.concatenate, zip(*THREADS.map(part, spans), strict=True))
        return _Linearised(*(a.reshape(-1, count, *a.shape[1:]) for a in columns))

    def _roots(self, site: _Site, slopes: Array) -> Array:
        """(n, k): the factors on the rows."""
        assert (coupling := self._problem.coupling)
        waves = self._degree * self._rows.inputs.length / self.tree.boxes[1][site.cells].max(axis=1)
        lags = max(coupling.degrees) - np.array(coupling.degrees)
        powers = site.block.request().orders[:, None] + lags
        factors = waves[:, None, None] ** powers * np.where(lags, _OF_LOWER_FIELDS, 1)
        parts = np.einsum("nkcm,ncm->nkm", abs(finite(slopes)), factors)
        sizes = parts.sum(axis=2)
        sizes /= np.where(parts[:, :, lags == 0].any(axis=(0, 2)), 1, _OF_LOWER_FIELDS)
        sizes = np.maximum(sizes, 1e-6 * np.median(sizes, axis=0))
        return np.sqrt(site.weights)[:, None] / np.where(sizes, sizes, np.inf)

    def _linearised(self, u: Field, roots: list[Array]) -> list[_Linearised]:
        """The `roots` are found, if the list is empty."""
        found = [self._plain(site, u) for site in self._sites]
        roots[:] = roots or [
            self._roots(*p) for p in zip(self._sites, (f.slopes for f in found), strict=True)
        ]
        self.work += _WORK_OF_A_POINT * len(self.points.x) * self._functions.shape[1]
        return [
            _Linearised(own.residuals * root, own.slopes * root[:, :, None, None], own.own * root)
            for own, root in zip(found, roots, strict=True)
        ]

    def _factored(self, found: list[_Linearised]) -> Callable[[Array], Array]:
        parts = []
        for site, own in zip(self._sites, found, strict=True):
            request = site.block.request()
            slopes = own.slopes * (self._rows.inputs.length**request.orders)[:, None]

            def rows_at(
                span: slice, slopes: Array = slopes, request: JetRequest = request
            ) -> Tested:
                return Tested(slopes[span], np.zeros(slopes[span].shape[:2]), slopes[span], request)

            group = self._group if site.block is self._sites[0].block else 8 ** (self.tree.dim - 1)
            parts += self._assembled(rows_at, site.x, np.ones(len(site.x)), site.cells, group)
        matrix = self._of_units(parts)[0]
        # On a line no unit is idle, and a deep tree's slowest mode is as weak as that ridge.
        is_damped = self.tree.dim > 1 or len(self._rows.null_space) > 0
        ridge = _RIDGE * is_damped * matrix.diagonal() + 1e-30 * matrix.diagonal().max()
        solve, work = factored(matrix + sparse.diags_array(ridge), is_definite=True)
        self.work += work
        return solve

    def _gradient(self, found: list[_Linearised], residuals: list[Array]) -> Array:
        total = np.zeros(size := self._weights.shape[0])
        for site, own, left in zip(self._sites, found, residuals, strict=True):
            pulled = np.einsum("nk,nkcm->ncm", left, own.slopes)

            def part(start: int, site: _Site = site, pulled: Array = pulled) -> Array:
                span = slice(start, start + _POINTS_AT_ONCE)
                cells, t, widths = self.tree.place(site.x[span], site.cells[span])
                widths, request = widths / self._rows.inputs.length, site.block.request()
                sums = (
                    product_jets(self.splines.table, t, widths, request).swapaxes(1, 2)
                    @ pulled[span]
                )
                return np.bincount(self._functions[cells].ravel(), sums.ravel(), size)

            total += np.sum(THREADS.map(part, range(0, len(site.x), _POINTS_AT_ONCE)), axis=0)
        return self._weights.T @ total

    def _field(self, units: Array) -> Field:
        zero_u, tree = self._rows.zero_u, scaled_tree(self.tree, self._rows.inputs)
        columns = units.reshape(-1, zero_u.unknowns.outputs).T
        fields = (SplineTerm(tree, self.splines.polynomials(own), 1, len(own)) for own in columns)
        return zero_u.plus(SplineFields(tuple(fields)))

    def settled(self, start: Field, steps: int, tol: float) -> tuple[Field, float, Array]:
        """By Gauss-Newton steps: U, its last change in scaled units, and each cell's squared
        residual. Raises numpy.linalg.LinAlgError if the equations are not finite."""
        roots: list[Array] = []
        found, y = self._linearised(start, roots), self._rows.inputs.scaled(self.points.x)
        y, request = y[:: len(y) // 2048 + 1], JetRequest("gradient", self.tree.dim)
        solve = self._factored(found)
        units = -solve(self._gradient(found, [own.residuals - own.own for own in found]))
        u, change = self._field(units), math.inf
        found, moved = self._linearised(u, roots), abs(u.jet(y, request) - start.jet(y, request))
        is_stale: Any = not self._rows.is_linear and np.median(moved[1:]) > _CLOSE
        for _ in range(steps):
            if not math.isfinite(loss := _loss(found)):
                raise np.linalg.LinAlgError("The equations are not finite there.")
            solve = self._factored(found) if is_stale else solve
            step = -solve(self._gradient(found, [own.residuals for own in found]))
            before, change = change, float(self._field(step).jet(y, request)[0].std(axis=0).max())
            for share in 0.5 ** np.arange(_HALVINGS):
                trial = self._linearised(moved_u := self._field(units + share * step), roots)
                if _loss(trial) <= loss * (1 + 1e-3):
                    u, units, found = moved_u, units + share * step, trial
                    break
            else:
                if is_stale or self._rows.is_linear:
                    break
            if change < tol or (self._rows.is_linear and change > _BRISK * before):
                break
            is_stale = not self._rows.is_linear and (
                change > min(_CLOSE, _BRISK * before) or share < 1
            )
        cells = len(self.tree.first_child)
        pairs = zip(self._sites, found, strict=True)
        squares: Any = sum(
            np.bincount(s.cells, (f.residuals**2).sum(axis=1), cells) for s, f in pairs
        )
        return u, change, squares


def _loss(found: list[_Linearised]) -> float:
    return sum(float(np.sum(own.residuals**2)) for own in found)
