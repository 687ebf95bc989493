"""The splines of one degree on one tree of cells: their quadrature, and sparse assembly."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from infsup_tf.common.arguments import Array
from infsup_tf.geometry.cell_tree import CellTree
from infsup_tf.networks.jets import JetRequest
from infsup_tf.networks.splines import product_jets
from infsup_tf.numerics.threads import THREADS
from infsup_tf.problem.problem import Problem
from infsup_tf.residuals.places import Places, Region
from infsup_tf.splines.basis import SplineBasis
from infsup_tf.splines.layout import Layout
from infsup_tf.splines.rules import Cover, boundary_points, gauss_count
from infsup_tf.splines.sites import CellBasis, Site

_NUMBERS_AT_ONCE = 2**21
_ROUGHNESS_IN_THE_MASS = 1e-11  # of a cut cell's volume


class MatrixRows(NamedTuple):
    """Sparse `rows` of a matrix among the cells' own splines, and the number of each row."""

    numbers: Array
    rows: Any

    def merged(self) -> MatrixRows:
        """Sums the rows of one number. A product does that ten times as fast as sorting does."""
        used, own = np.unique(self.numbers, return_inverse=True)
        places = own.astype(np.int32), np.arange(len(own), dtype=np.int32)
        return MatrixRows(used, sparse.csr_array((np.ones(len(own)), places)) @ self.rows)


class SplineSpace:
    """N truncated hierarchical B-splines for each of F fields.

    Coefficients are arrays (N, F), and a matrix acts on them flattened. Matrices and loads are
    summed among the plain B-splines of each cell's level, and are brought to the N at the end.

    Attributes:
        size: N.
        inside: the quadrature rule of the domain.
        boundary: that of the pieces of the boundary which were asked for, if there are any.
    """

    def __init__(
        self,
        problem: Problem,
        layout: Layout,
        cover: Cover,
        tree: CellTree,
        degree: int,
        pieces: Array,
    ) -> None:
        self._problem, self.tree, self.degree = problem, tree, degree
        is_alive, dim = cover.alive(tree), problem.dim
        self.leaves = tree.leaves[is_alive[tree.leaves]]
        self.splines = SplineBasis(tree, is_alive, degree, layout)
        self.size, self.fields = self.splines.weights.shape[1], len(problem.fields) or 1
        count, self._widths = gauss_count(degree, dim), tree.boxes[1].max(axis=1)
        x, weights, cells, owners = cover.interior(tree, count)
        places = Places.inside(x, dim, owners)
        self.inside = Site(Region.INSIDE, places, weights, cells, self._widths[cells], count**dim)
        self.boundary: Site | None = None
        if len(pieces):
            surface, margin = problem.surface, problem.domain.margin
            edge, cells, lengths = boundary_points(surface, margin, tree, pieces, count)
            places, group = Places.on(surface, edge), 8 ** (dim - 1)
            self.boundary = Site(Region.BOUNDARY, places, edge.shares, cells, lengths, group)

    def at_points(self, x: Array) -> tuple[Site, Array]:
        """Returns a site with weights of one at the points (m, d), and the order that they have."""
        # A point of the boundary may fall into a cell outside.
        nearest = cKDTree(self.inside.places.x).query(x)[1]
        cells = self.tree.locate(x).cells
        cells = np.where(np.isin(cells, self.leaves), cells, self.inside.cells[nearest])
        places = Places.inside(x, self.tree.dim, self.inside.places.owners[nearest])
        site = Site(Region.POINTS, places, np.ones(len(x)), cells, self._widths[cells], 1)
        order = np.argsort(cells, kind="stable")
        return site.take(order), order

    def evaluation_matrix(self, x: Array) -> Any:
        """Returns the sparse matrix (m, N) of the splines' values at the points (m, d)."""
        site, order = self.at_points(x)
        _, t, widths = self.tree.place(site.places.x, site.cells)
        values = product_jets(self.splines.table, t, widths, JetRequest("value", self.tree.dim))
        columns = self.splines.functions[site.cells]
        places = order.repeat(columns.shape[1]), columns.ravel()
        shape = len(x), self.splines.weights.shape[0]
        return sparse.csr_array((values.ravel(), places), shape) @ self.splines.weights

    def chunks(self, site: Site) -> list[Site]:
        """Splits a site into parts whose arrays are of a moderate size."""
        per_point = (self.tree.dim + 2) * self.fields * self.splines.functions.shape[1]
        return site.chunks(_NUMBERS_AT_ONCE // max(per_point, 4 * len(self._problem.materials)))

    def basis(self, site: Site, request: JetRequest) -> CellBasis:
        return CellBasis(self.tree, self.splines.table, site, request.in_space)

    def by_cell(self, values: Array) -> Array:
        """Returns each cell's integral (cells,) of the values (n,) at the points `inside`."""
        return np.bincount(self.inside.cells, self.inside.weights * values, len(self._widths))

    @cached_property
    def volumes(self) -> Array:
        return self.by_cell(np.ones(len(self.inside.cells)))

    def matrix_rows(self, functions: Array, blocks: Array) -> MatrixRows:
        """From blocks (k, F·m, F·m) among the cells' own splines `functions` (k, m)."""
        fields = blocks.shape[1] // functions.shape[1]
        numbers = fields * functions[:, None] + np.arange(fields, dtype=np.int32)[:, None]
        numbers = numbers.reshape(len(functions), -1)
        columns = np.repeat(numbers, numbers.shape[1], axis=0).ravel()
        starts = np.arange(0, blocks.size + 1, numbers.shape[1], dtype=np.int32)
        shape = numbers.size, fields * self.splines.weights.shape[0]
        rows = sparse.csr_array((blocks.ravel(), columns, starts), shape)
        return MatrixRows(numbers.ravel(), rows).merged()

    def assembled(self, basis: CellBasis, test: Array, trial: Array) -> MatrixRows:
        """The part of a matrix that one site gives, as in `CellBasis.matrices`."""
        return self.matrix_rows(self.splines.functions[basis.cells], basis.matrices(test, trial))

    def matrix(self, parts: list[MatrixRows]) -> Any:
        """Returns the sum of the parts, (N·F, N·F). It empties the list, to free its memory."""
        numbers = np.concatenate([part.numbers for part in parts])
        whole = MatrixRows(numbers, sparse.vstack([part.rows for part in parts], "csr"))
        del parts[:]
        whole, weights = whole.merged(), self.splines.weights
        if (fields := whole.rows.shape[1] // weights.shape[0]) > 1:
            weights = sparse.kron(weights, sparse.eye_array(fields), "csr")
        return weights[whole.numbers].T.tocsr() @ (whole.rows @ weights)

    def load(self, parts: Iterable[tuple[Array, Array]]) -> Array:
        """Returns (N, K), from pairs of cells (k,) and what `CellBasis.integrate` gave in them."""
        cells, sums = map(np.concatenate, zip(*parts, strict=True))
        functions, count = self.splines.functions[cells].ravel(), self.splines.weights.shape[0]
        starts = np.arange(len(functions) + 1, dtype=functions.dtype)
        summing = sparse.csc_array(
            (np.ones(len(functions)), functions, starts), (count, len(functions))
        )
        return self.splines.weights.T @ (summing @ sums.reshape(len(functions), -1))

    def moments(self, site: Site, values: Array) -> Array:
        """Returns the integrals (N, K) of the splines against the values (n, K) at the site."""
        request, size = JetRequest("value", self.tree.dim), len(self.chunks(site)[0].cells)

        def of_chunk(start: int) -> tuple[Array, Array]:
            chunk = site.take(span := slice(start, start + size))
            basis = self.basis(chunk, request)
            return basis.cells, basis.integrate((chunk.weights[:, None] * values[span])[:, None])

        return self.load(THREADS.map(of_chunk, range(0, len(values), size)))

    def roughness(self, factors: Array, fields: int = 1) -> list[MatrixRows]:
        """A penalty in the cells that the boundary cuts, times the factors (cells,). It settles
        the splines that hardly touch the domain."""
        is_cut = self.volumes < 0.99 * self.tree.boxes[1].prod(axis=1)
        if not len(cells := self.leaves[is_cut[self.leaves]]):
            return []
        blocks = factors[cells, None, None] * np.kron(np.eye(fields), self.splines.roughness())
        return [self.matrix_rows(self.splines.functions[cells], blocks)]

    @cached_property
    def mass(self) -> Any:
        """The mass matrix (N, N) of one field."""

        def of_chunk(chunk: Site) -> MatrixRows:
            basis = self.basis(chunk, JetRequest("value", self.tree.dim))
            weights = chunk.weights[:, None, None, None]
            return self.assembled(basis, weights, np.ones_like(weights))

        return self.matrix(THREADS.map(of_chunk, self.chunks(self.inside)))

    @cached_property
    def root_masses(self) -> Array:
        """(N,): each spline's root mean square over the domain."""
        return np.sqrt(abs(self.mass.diagonal()) / self.volumes.sum())

    def means(self, coefficients: Array) -> Array:
        """Returns the means (..., F) over the domain, of coefficients (..., N, F)."""
        return self._integrals @ coefficients / self._integrals.sum()

    @cached_property
    def _integrals(self) -> Array:
        return self.mass @ np.ones(self.size)

    def stabilised_mass(self) -> Any:
        """Returns a mass matrix that can be factorised, however small a cut cell is."""
        penalty = self.roughness(_ROUGHNESS_IN_THE_MASS * self.tree.boxes[1].prod(axis=1))
        return self.mass + self.matrix(penalty) if penalty else self.mass
