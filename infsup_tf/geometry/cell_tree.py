"""Cells that cover a box, and are halved wherever more detail is wanted."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from infsup_tf.common.arguments import Array

DEEPEST = 40  # halvings, after which float64 tells no more places apart


class Place(NamedTuple):
    """For n points: their `cells`, the coordinates `t` (n, d) from 0 to 1 within them, and the
    cells' `widths` (n, d)."""

    cells: Array
    t: Array
    widths: Array


@dataclass(frozen=True, eq=False)
class CellTree:
    """The first cells lie between the `lines` of each axis, in C order. A cell that was halved has
    its 2^d children from `first_child` on, and a leaf has -1 there. Cells keep their numbers."""

    lines: Sequence[Array]
    first_child: Array

    @classmethod
    def between(cls, lines: Sequence[Array]) -> CellTree:
        return cls(tuple(lines), np.full(math.prod(len(line) - 1 for line in lines), -1))

    @property
    def dim(self) -> int:
        return len(self.lines)

    @cached_property
    def shape(self) -> Array:
        return np.array([len(line) - 1 for line in self.lines])

    @cached_property
    def corners(self) -> Array:
        """(2^d, d): where each child lies in its parent."""
        return np.array(list(product((0, 1), repeat=self.dim)))

    @cached_property
    def leaves(self) -> Array:
        return np.flatnonzero(self.first_child < 0)

    @cached_property
    def _lineage(self) -> tuple[Array, Array, Array]:
        count, cells = len(self.first_child), np.arange(self.shape.prod())
        levels = np.zeros(count, int)
        parents = np.full(count, -1)
        indices = np.zeros((count, self.dim), int)
        indices[cells] = np.indices(self.shape.tolist()).reshape(self.dim, -1).T
        for level in range(1, DEEPEST + 1):
            cells = cells[self.first_child[cells] >= 0]
            children = self.first_child[cells, None] + np.arange(len(self.corners))
            levels[children], parents[children] = level, cells[:, None]
            indices[children] = 2 * indices[cells, None] + self.corners
            cells = children.ravel()
        return levels, parents, indices

    @property
    def levels(self) -> Array:
        return self._lineage[0]

    @property
    def parents(self) -> Array:
        return self._lineage[1]

    @property
    def indices(self) -> Array:
        """(cells, d): each cell's place among all those that its level could have."""
        return self._lineage[2]

    @cached_property
    def boxes(self) -> tuple[Array, Array]:
        """The cells' lower corners and widths, each (cells, d)."""
        first, rest = np.divmod(self.indices, 2 ** self.levels[:, None])
        lower = np.column_stack([line[k] for line, k in zip(self.lines, first.T, strict=True)])
        widths = np.column_stack(
            [np.diff(line)[k] for line, k in zip(self.lines, first.T, strict=True)]
        )
        widths = widths / 2 ** self.levels[:, None]
        return lower + rest * widths, widths

    @cached_property
    def _middles(self) -> Array:
        return self.boxes[0] + self.boxes[1] / 2

    def place(self, x: Array, cells: Array) -> Place:
        lower, widths = (column.take(cells, 0) for column in self.boxes)
        return Place(cells, (x - lower) / widths, widths)

    def locate(self, x: Array) -> Place:
        """A point outside goes to the nearest leaf."""
        first = np.column_stack(
            [np.searchsorted(line[1:-1], t) for line, t in zip(self.lines, x.T, strict=True)]
        )
        cells = np.ravel_multi_index(tuple(first.T), tuple(self.shape))
        bits, live = 2 ** np.arange(self.dim)[::-1], np.flatnonzero(self.first_child[cells] >= 0)
        while len(live):
            own = cells[live]
            own = self.first_child[own] + (x.take(live, 0) > self._middles.take(own, 0)) @ bits
            cells[live], live = own, live[self.first_child[own] >= 0]
        return self.place(x, cells)

    def holder(self, indices: Array, levels: Array) -> Array:
        """The cells with those indices and levels, or the coarser leaves that hold them."""
        cells = np.ravel_multi_index(tuple((indices >> levels[:, None]).T), tuple(self.shape))
        bits, live, left = 2 ** np.arange(self.dim)[::-1], np.arange(len(cells)), levels.copy()
        while len(live := live[(left[live] > 0) & (self.first_child[cells[live]] >= 0)]):
            left[live] -= 1
            child = (indices[live] >> left[live, None]) % 2 @ bits
            cells[live] = self.first_child[cells[live]] + child
        return cells

    def halved(self, leaves: Array) -> CellTree:
        leaves, each = np.unique(leaves), len(self.corners)
        first_child = np.r_[self.first_child, np.full(each * len(leaves), -1)]
        first_child[leaves] = len(self.first_child) + each * np.arange(len(leaves))
        return CellTree(self.lines, first_child)

    def halved_around(self, leaves: Array, is_periodic: Array, reach: int = 1) -> CellTree:
        """With those leaves halved, and the cells of their size up to `reach` away."""
        steps = np.array(list(product(range(-reach, reach + 1), repeat=self.dim)))
        indices = (self.indices[leaves, None] + steps).reshape(-1, self.dim)
        levels = np.repeat(self.levels[leaves], len(steps))
        counts = self.shape * 2 ** levels[:, None]
        indices = np.where(is_periodic, indices % counts, np.clip(indices, 0, counts - 1))
        tree = self
        while len(indices):
            cells = tree.holder(indices, levels)
            is_coarse = tree.levels[cells] < levels
            tree = tree.halved(cells[tree.first_child[cells] < 0])
            indices, levels = indices[is_coarse], levels[is_coarse]
        return tree

    def is_sound(self) -> bool:
        """Whether every cell has one parent, which comes before it."""
        parents, each = np.flatnonzero(self.first_child >= 0), 2**self.dim
        starts = self.shape.prod() + each * np.arange(len(parents) + 1)
        return bool(
            all((np.diff(line) > 0).all() for line in self.lines)
            and starts[-1] == len(self.first_child)
            and np.array_equal(np.sort(self.first_child[parents]), starts[:-1])
            and (self.first_child[parents] > parents).all()
            and self.levels[starts[0] :].all()
        )
