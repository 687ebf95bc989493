"""The saddle point, with U and V both sums of the same local units: one sparse linear system."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import bicgstab, splu
from scipy.spatial import cKDTree

from infsup_tf.common.arguments import Array
from infsup_tf.geometry.cell_tree import CellTree
from infsup_tf.geometry.surface import SurfaceSample
from infsup_tf.networks.jets import JetRequest
from infsup_tf.networks.splines import product_jets
from infsup_tf.numerics.threads import THREADS
from infsup_tf.problem.data import Reading
from infsup_tf.problem.problem import Problem
from infsup_tf.problem.sources import PointSource
from infsup_tf.splines.basis import SplineBasis
from infsup_tf.splines.forms import Form, Tested
from infsup_tf.splines.junctions import Junctions
from infsup_tf.splines.layout import Layout
from infsup_tf.splines.rules import Cover, boundary_points, gauss_count

_NUMBERS_AT_ONCE = 2**21
_ROUGHNESS = 1e-7  # of a cut cell's own stiffness
_WORK_OF_A_POINT, _WORK_OF_AN_ENTRY = 3e3, 5e3  # for each spline there; of the factors
_WORK_OF_A_PRODUCT = 60  # for each entry of the matrix, in one step of an iteration
_MOST_FACTORED = 12_000  # units, where an iteration would do too
_MOST_ITERATIONS, _SETTLED = 3000, 1e-11  # the second is a share of the load
_PIVOT = 1e-3  # of the column's largest entry; a smaller one on the diagonal is passed over


class Solved(NamedTuple):
    """What a linear solve gave.

    Attributes:
        polynomials: (leaves, m), of what the units add to u, in the user's units.
        sizes: (cells,), the operator's mean size.
        sources: (cells,), the integral of the load.
        work: in the coin of the Newton method.
    """

    polynomials: Array
    sizes: Array
    sources: Array
    work: float


class System(NamedTuple):
    """The sparse `matrix` and the `load` of the units. The rest is as in `Solved`."""

    matrix: Any
    load: Array
    sizes: Array
    sources: Array
    work: float


class _Part(NamedTuple):
    """Sparse `rows` and their `loads`, each of which one of the splines `functions` tests."""

    functions: Array
    rows: Any
    loads: Array

    def merged(self) -> _Part:
        """With one row for each spline. A product sums them ten times as fast as sorting does."""
        used, own = np.unique(self.functions, return_inverse=True)
        places = own.astype(np.int32), np.arange(len(own), dtype=np.int32)
        sums = sparse.csr_array((np.ones(len(own)), places))
        return _Part(used, sums @ self.rows, sums @ self.loads)


class Galerkin:
    """For one tree and one degree."""

    def __init__(
        self,
        problem: Problem,
        layout: Layout,
        cover: Cover,
        tree: CellTree,
        degree: int,
        pieces: Array,
    ) -> None:
        self._problem, self._layout, self.tree = problem, layout, tree
        self._is_alive, count = cover.alive(tree), gauss_count(degree, problem.dim)
        self.splines = SplineBasis(tree, self._is_alive, degree, layout)
        self._functions, self._weights = self.splines.functions, self.splines.weights
        self.points, self._group = cover.interior(tree, count), count**problem.dim
        self._edge = (
            boundary_points(problem.surface, problem.domain.margin, tree, pieces, count)
            if len(pieces)
            else None
        )

    def solve(self, form: Form, junctions: Junctions) -> Solved:
        """Raises numpy.linalg.LinAlgError if the system is singular or not finite."""
        matrix, load, sizes, sources, assembly = self.system(form, junctions)
        units, work = _solved(matrix, load, self._layout.iterates and len(load) > _MOST_FACTORED)
        return Solved(self.splines.polynomials(units), sizes, sources, work + assembly)

    def system(self, form: Form, junctions: Junctions) -> System:
        points, tree, count = self.points, self.tree, len(self._is_alive)
        own_sizes, own_loads = np.zeros((2, len(points.x)))

        def inside(span: slice) -> Tested:
            part = points.take(span)
            tested, own_sizes[span] = form.inside(part, tree.boxes[1][part.cells])
            own_loads[span] = tested.load[:, 0]
            return tested

        parts = self._assembled(inside, points.x, points.weights, points.cells, self._group)
        volumes = np.bincount(points.cells, points.weights, count)
        sizes = np.bincount(points.cells, points.weights * own_sizes, count)
        sizes = np.where(sizes > 0, sizes / np.where(volumes, volumes, 1), np.median(own_sizes))
        if self._edge:
            edge, cells, lengths = self._edge

            def on_edge(span: slice) -> Tested:
                part = SurfaceSample(*(column[span] for column in edge))
                return form.on_edge(part, lengths[span], sizes[cells[span]])

            parts += self._assembled(on_edge, edge.points, edge.shares, cells, 8 ** (tree.dim - 1))
        parts += self._settling(volumes, sizes) + self._point_loads(form.problem.sources)
        parts += [self._part(*blocks) for blocks in junctions.blocks(tree, self.splines)]
        sources = np.bincount(points.cells, points.weights * own_loads, count)
        work = _WORK_OF_A_POINT * len(points.x) * self.splines.functions.shape[1]
        return System(*self._of_units(parts), sizes, sources, work)

    def moments(self, form: Form, values: Reading) -> tuple[Any, Array]:
        """The mass matrix, and the integrals of a function of x against the same tests."""
        points = self.points

        def inside(span: slice) -> Tested:
            part = points.take(span)
            _, _, test, request = form.inside(part, self.tree.boxes[1][part.cells])[0]
            trial = np.broadcast_to(np.eye(1, request.count), (len(part.x), 1, request.count))
            return Tested(trial, values(part.x)[:, None], test[:, :1], request)

        return self._of_units(
            self._assembled(inside, points.x, points.weights, points.cells, self._group)
        )

    def _of_units(self, parts: list[_Part]) -> tuple[Any, Array]:
        """The matrix and the load. It empties the list, to free its memory."""
        functions, rows, loads = zip(*parts, strict=True)
        whole = _Part(np.concatenate(functions), sparse.vstack(rows, "csr"), np.concatenate(loads))
        del parts[:], rows
        whole, weights = whole.merged(), self._weights
        tests = weights[whole.functions].T.tocsr()
        return tests @ (whole.rows @ weights), tests @ whole.loads

    def _assembled(
        self, rows_at: Callable[[slice], Tested], x: Array, weights: Array, cells: Array, group: int
    ) -> list[_Part]:
        """Points are sorted by cell, and padded to whole groups, each of which is one product."""
        lower, widths = self.tree.boxes

        def part(span: slice) -> _Part:
            (trial, load, test, request), own = rows_at(span), cells[span]
            jets = product_jets(
                self.splines.table, (x[span] - lower[own]) / widths[own], widths[own], request
            )
            used, starts, counts = np.unique(own, return_index=True, return_counts=True)
            groups = -(-counts // group)
            firsts = np.cumsum(groups) - groups
            slots = np.arange(len(own)) + np.repeat(group * firsts - starts, counts)
            shape = group * groups.sum(), load.shape[1], self._functions.shape[1] + 1
            left, right = np.zeros((2, *shape))
            left[slots, :, 1:] = self._paired((weights[span] * test.T).T, jets)
            right[slots, :, 1:], right[slots, :, 0] = self._paired(trial, jets), load
            left, right = (a.reshape(groups.sum(), -1, a.shape[2]) for a in (left, right))
            blocks = (left.swapaxes(1, 2) @ right)[:, 1:]
            blocks = np.add.reduceat(blocks, firsts) if len(blocks) > len(used) else blocks
            return self._part(self._functions[used], blocks[:, :, 1:], blocks[:, :, 0])

        size = _NUMBERS_AT_ONCE // ((self.tree.dim + 2) * self._functions.shape[1])
        size = min(size, 8 * _NUMBERS_AT_ONCE // (32 * len(self._problem.materials)))
        return THREADS.map(part, [slice(k, k + size) for k in range(0, len(x), size)])

    def _paired(self, factors: Array, jets: Array) -> Array:
        """(n, k, splines): rows (n, k, channels) applied to the splines' jets."""
        return factors @ jets

    def _part(self, functions: Array, blocks: Array, loads: Array | float = 0) -> _Part:
        """From blocks (n, m, m) among the splines `functions` (n, m)."""
        columns = np.repeat(functions, functions.shape[1], axis=0).ravel()
        starts = np.arange(0, blocks.size + 1, functions.shape[1], dtype=np.int32)
        shape = functions.size, self._weights.shape[0]
        rows = sparse.csr_array((blocks.ravel(), columns, starts), shape)
        return _Part(functions.ravel(), rows, (loads + 0.0 * functions).ravel()).merged()

    def _settling(self, volumes: Array, sizes: Array) -> list[_Part]:
        widths, leaves = self.tree.boxes[1], self.tree.leaves
        is_short = volumes < 0.99 * widths.prod(axis=1)
        if not len(cells := leaves[(self._is_alive & is_short)[leaves]]):
            return []
        stiffness = sizes[cells] * widths[cells].prod(axis=1) / widths[cells].max(axis=1) ** 2
        blocks = _ROUGHNESS * stiffness[:, None, None] * self.splines.roughness()
        return [self._part(self.splines.functions[cells], blocks)]

    def _point_loads(self, sources: Sequence[PointSource]) -> list[_Part]:
        if not (self._layout.is_weak and sources):
            return []
        x, strengths = (np.array([getattr(s, key) for s in sources]) for key in ("at", "strength"))
        return [self._loads_at(x, strengths)]

    def _loads_at(self, x: Array, strengths: Array) -> _Part:
        # A point of the boundary may fall into a cell outside.
        middles = self.points.x[cKDTree(self.points.x).query(x)[1]]
        cells = self.tree.locate(x).cells
        cells = np.where(self._is_alive[cells], cells, self.tree.locate(middles).cells)
        _, t, widths = self.tree.place(x, cells)
        values = product_jets(self.splines.table, t, widths, JetRequest("value", self.tree.dim))
        loads = values[:, 0] * strengths[:, None]
        blocks = np.zeros((*loads.shape, loads.shape[1]))
        return self._part(self.splines.functions[cells], blocks, loads)

    def load_at(self, x: Array, strengths: Array) -> Array:
        """That of the units, from point loads."""
        return self._of_units([self._loads_at(x, strengths)])[1]


def _balanced(matrix: Any) -> tuple[Any, Any]:
    """With ones on its diagonal, and the scales on either side that do that."""
    if not np.isfinite(matrix.data).all():
        raise np.linalg.LinAlgError("The equation is not finite there.")
    least = 1e-6 * abs(matrix).max(axis=1).toarray().ravel() + 1e-300  # a diagonal may cancel
    scales = sparse.diags_array(np.maximum(abs(matrix.diagonal()), least) ** -0.5)
    return (scales @ matrix @ scales).tocsc(), scales


def factored(matrix: Any, is_definite: bool = False) -> tuple[Callable[[Array], Array], float]:
    """The map from a load to the solution, and the work that it took to make."""
    matrix, scales = _balanced(matrix)
    try:
        pivot = 0.0 if is_definite else _PIVOT
        factors = splu(matrix, "MMD_AT_PLUS_A", pivot, options={"SymmetricMode": True})
    except RuntimeError as error:
        raise np.linalg.LinAlgError(str(error)) from error
    return lambda load: scales @ factors.solve(scales @ load), _WORK_OF_AN_ENTRY * factors.nnz


def _solved(matrix: Any, load: Array, by_iteration: bool) -> tuple[Array, float]:
    """The solution, and the work that it took."""
    if not np.isfinite(load).all():
        raise np.linalg.LinAlgError("The equation is not finite there.")
    if not by_iteration:
        solve, work = factored(matrix)
        units = solve(load)
        return units + solve(load - matrix @ units), work
    (matrix, scales), steps = _balanced(matrix), list[None]()
    units, failure = bicgstab(
        matrix,
        scales @ load,
        rtol=_SETTLED,
        maxiter=_MOST_ITERATIONS,
        callback=lambda _: steps.append(None),
    )
    if failure:
        raise np.linalg.LinAlgError("The iteration did not settle.")
    return scales @ units, _WORK_OF_A_PRODUCT * matrix.nnz * len(steps)
