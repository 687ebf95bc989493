"""Quadrature points in the cells of a tree, and the polynomials of each cell at its points."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.geometry.cell_tree import CellTree
from infsup_tf.networks.jets import JetRequest
from infsup_tf.networks.splines import product_jets
from infsup_tf.residuals.places import Places, Region


class Site(NamedTuple):
    """A quadrature rule of n points on a part of a region, in the order of their cells.

    Attributes:
        weights, cells: (n,).
        lengths: (n,), the width of the cell that each point resolves; on the boundary, across it.
        group: how many points a cell most often has.
    """

    region: Region
    places: Places
    weights: Array
    cells: Array
    lengths: Array
    group: int

    def take(self, index: Any) -> Site:
        weights, cells, lengths = self.weights[index], self.cells[index], self.lengths[index]
        return Site(self.region, self.places.take(index), weights, cells, lengths, self.group)

    def chunks(self, size: int) -> list[Site]:
        """Splits it, between cells if each has a whole group of points, which spares padding."""
        size = max(size // self.group, 1) * self.group
        return [self.take(slice(k, k + size)) for k in range(0, len(self.cells), size)]


class CellBasis:
    """The C derivatives of each cell's m polynomials, at the n points of a site.

    The points of a cell are padded to whole groups, so that the work for a group is one product of
    small matrices.

    Attributes:
        cells: (k,), those that have points.
    """

    def __init__(self, tree: CellTree, table: Array, site: Site, request: JetRequest) -> None:
        """`table` gives the polynomials along one axis, as `product_jets` takes it."""
        self.cells, starts, counts = np.unique(site.cells, return_index=True, return_counts=True)
        self._groups = -(-counts // site.group)
        self._firsts = np.cumsum(self._groups) - self._groups
        self._shape = self._groups.sum(), site.group
        shifts = np.repeat(site.group * self._firsts - starts, counts)
        self._slots = np.arange(len(site.cells)) + shifts
        self._is_full = len(site.cells) == np.prod(self._shape)
        lower, widths = (column[site.cells] for column in tree.boxes)
        self._jets = product_jets(table, (site.places.x - lower) / widths, widths, request)

    def _grouped(self, array: Array) -> Array:
        """From (n, a, b) to (groups, group·a, b)."""
        if not self._is_full:
            array, given = np.zeros((np.prod(self._shape), *array.shape[1:])), array
            array[self._slots] = given
        return array.reshape(self._shape[0], -1, array.shape[2])

    def _summed(self, of_groups: Array) -> Array:
        if len(of_groups) == len(self.cells):
            return of_groups
        return np.add.reduceat(of_groups, self._firsts)

    def evaluate(self, coefficients: Array, channels: int) -> Array:
        """Returns the first of the derivatives (channels, n, K) of K functions, from their
        coefficients (k, m, K)."""
        jets = self._grouped(self._jets[:, :channels]) @ coefficients.repeat(self._groups, axis=0)
        jets = jets.reshape(-1, channels, coefficients.shape[2])
        return (jets if self._is_full else jets[self._slots]).swapaxes(0, 1)

    def integrate(self, factors: Array) -> Array:
        """The transpose of `evaluate`: from factors (n, C, K) on the jets, to sums (k, m, K).
        Here and in `matrices`, an array may leave out the last of the C derivatives."""
        jets = self._grouped(self._jets[:, : factors.shape[1]])
        return self._summed(jets.swapaxes(1, 2) @ self._grouped(factors))

    def matrices(self, test: Array, trial: Array) -> Array:
        """Returns each cell's matrix (k, F·m, F·m) of Σ (test·jet of v)(trial·jet of u), summed
        over its points and the R rows of `test` and `trial`, both (n, R, C, F)."""

        def applied(factors: Array) -> Array:
            count, rows, channels, _ = factors.shape
            by_field = factors.swapaxes(2, 3).reshape(count, -1, channels)
            return self._grouped((by_field @ self._jets[:, :channels]).reshape(count, rows, -1))

        return self._summed(applied(test).swapaxes(1, 2) @ applied(trial))
