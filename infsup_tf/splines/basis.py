"""Truncated hierarchical B-splines on a tree of cells (Giannelli, Jüttler and Speleers, Comput.
Aided Geom. Design 29, 2012). A B-spline counts at the level whose cells fill its support, less its
parts that finer ones hold."""

from functools import cache, reduce
from typing import Any

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from infsup_tf.common.arguments import Array
from infsup_tf.geometry.cell_tree import CellTree
from infsup_tf.splines.layout import Layout


@cache
def _table(degree: int, is_smooth: bool) -> Array:
    """The columns are the coefficients, in powers of t, of the splines that touch one cell."""
    t, values = np.linspace(0, 1, degree + 1), np.eye(degree + 1)  # Lagrange's, which may kink
    if is_smooth:
        values = BSpline(np.arange(-degree, degree + 2.0), values, degree)(t)
    return np.linalg.solve(np.vander(t, increasing=True), values)


def two_scale(table: Array, corners: Array) -> Array:
    """(children, m, m): from the weights in a cell to those in each child."""
    t = np.linspace(0, 1, len(table))
    own, *halves = (np.vander(at, increasing=True) @ table for at in (t, t / 2, (t + 1) / 2))
    maps = np.linalg.solve(own, np.array(halves))
    maps *= abs(maps) > 1e-9
    return np.array([reduce(np.kron, [maps[side] for side in corner]) for corner in corners])


class SplineBasis:
    """The N hierarchical splines of one degree.

    Attributes:
        table: as `product_jets` takes it.
        functions: (cells, m), the numbers of the splines of each cell's own level that touch it.
        weights: sparse (splines, N), from the N coefficients to the weights of these splines.
    """

    def __init__(self, tree: CellTree, is_alive: Array, degree: int, layout: Layout) -> None:
        """A cell that is not alive lies outside the domain, and gets no splines."""
        self._tree, self._is_alive, self._is_periodic = tree, is_alive, layout.is_periodic
        self._degree, self._stride = degree, 1 if layout.is_smooth else degree
        self.table = _table(degree, layout.is_smooth)
        halves = two_scale(self.table, tree.corners)
        self.functions = np.zeros((len(is_alive), halves.shape[1]), np.int32)
        blocks: list[Any] = []
        first = count = 0
        for level in range(tree.levels[is_alive].max() + 1):
            cells = np.flatnonzero(is_alive & (tree.levels == level))
            numbers, seen, keys = self._numbered(cells, level)
            self.functions[cells] = first + numbers
            overhangs = self._overhanging(keys, level)
            is_active = np.zeros(len(keys), bool)
            is_active[numbers[tree.first_child[cells] < 0]] = True
            own = np.flatnonzero(is_active & ~overhangs)
            shape = len(keys), count + len(own)
            block = sparse.csr_array((np.ones(len(own)), (own, np.arange(count, shape[1]))), shape)
            if level:
                rows = np.flatnonzero(overhangs)
                at, which = np.divmod(seen[rows], numbers.shape[1])
                parents = tree.parents[cells[at]]
                factors = halves[cells[at] - tree.first_child[parents], which]
                columns = self.functions[parents] - (first - blocks[-1].shape[0])
                places = (
                    np.broadcast_to(rows[:, None], factors.shape)[factors != 0],
                    columns[factors != 0],
                )
                coarser = sparse.csr_array(
                    (factors[factors != 0], places), (len(keys), blocks[-1].shape[0])
                )
                blocks[-1].resize(blocks[-1].shape[0], shape[1])
                block = block + coarser @ blocks[-1]
            blocks.append(block)
            first, count = first + len(keys), shape[1]
        for block in blocks:
            block.resize(block.shape[0], count)
        self.weights = sparse.vstack(blocks, format="csr")

    def _numbered(self, cells: Array, level: int) -> tuple[Array, Array, Array]:
        """The splines' numbers in each cell, one flat place there for each, and its indices."""
        dim, counts = self._tree.dim, self._stride * self._tree.shape * 2**level
        offsets = np.indices([self._degree + 1] * dim).reshape(dim, -1).T
        keys = (self._stride * self._tree.indices[cells, None] + offsets).reshape(-1, dim)
        keys = np.where(self._is_periodic, keys % counts, keys)
        flat = np.ravel_multi_index(tuple(keys.T), tuple(counts + self._degree + 1))
        _, seen, numbers = np.unique(flat, return_index=True, return_inverse=True)
        return numbers.reshape(len(cells), -1), seen, keys[seen]

    def _overhanging(self, keys: Array, level: int) -> Array:
        """Which splines reach into a coarser leaf."""
        tree, reach = self._tree, self._degree // self._stride
        if not level:
            return np.zeros(len(keys), bool)
        steps = np.indices([reach + 1] * tree.dim).reshape(tree.dim, -1).T
        cells, counts = keys[:, None] // self._stride - steps, tree.shape * 2**level
        touches = (keys[:, None] - self._stride * cells <= self._degree).all(axis=2)
        cells = np.where(self._is_periodic, cells % counts, cells)
        touches &= ((cells >= 0) & (cells < counts)).all(axis=2)
        flat, back = np.unique(
            np.ravel_multi_index(tuple(cells[touches].T), tuple(counts)), return_inverse=True
        )
        holders = tree.holder(
            np.column_stack(np.unravel_index(flat, counts)), np.full(len(flat), level)
        )
        touches[touches] = (self._is_alive[holders] & (tree.levels[holders] < level))[back]
        return touches.any(axis=1)

    def polynomials(self, coefficients: Array) -> Array:
        """Returns each leaf's coefficients of the powers of t (leaves, m, ...), from the
        coefficients (N, ...) of the hierarchical splines."""
        leaves, columns = self._tree.leaves, coefficients.reshape(len(coefficients), -1)
        weights = (self.weights @ columns)[self.functions[leaves]]
        weights *= self._is_alive[leaves, None, None]
        powers = np.tensordot(reduce(np.kron, [self.table] * self._tree.dim), weights, (1, 1))
        return np.ascontiguousarray(powers.swapaxes(0, 1)).reshape(
            *weights.shape[:2], *coefficients.shape[1:]
        )

    def roughness(self) -> Array:
        """(m, m): a small quadratic form in one cell's weights, which is zero on a constant and
        nearly so on any lower degree. It settles the splines that hardly touch the domain."""
        dim, size = self._tree.dim, self._degree + 1
        total = np.zeros((size**dim,) * 2)
        for order, factor in ((self._degree, 1.0), (1, 1e-4)):
            differences = np.diff(np.eye(size), order, axis=0)
            for axis in range(dim):
                parts: Any = (
                    differences.T @ differences if k == axis else np.eye(size) / size
                    for k in range(dim)
                )
                total += factor * reduce(np.kron, parts)
        return total
