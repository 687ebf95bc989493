"""Which cells are halved: first around what is known beforehand, and then where the error is."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.geometry.cell_tree import CellTree
from infsup_tf.problem.features import Feature
from infsup_tf.problem.problem import Problem
from infsup_tf.splines.junctions import Junctions
from infsup_tf.splines.layout import Layout
from infsup_tf.splines.slits import Slits

_DEEPEST = (34, 20, 10)  # halvings, by dimension
_DEEPEST_SQUARES_ON_A_LINE = 14  # beyond, rounding in the normal equations lets a flux leak
_MOST_SPLINES = (200_000, 160_000, 45_000)  # about 1 GB of factors; the first also for an iteration
_OF_A_RIDGE = (1024, 32, 2)  # its first cells are at most this much smaller: it may be long
_MARKED_SHARE, _WIDE_SHARE = 0.7, 0.95  # of the error
_LEAST_MARKED, _MOST_MARKED = 0.04, 0.25  # of the leaves
_FEW, _REPEATS = 0.01, 2  # so few leaves lie at a singular point, and are halved again
_LEAST_ROOM, _MOST_GROWTH = 1.15, 3.0  # of the leaves, in a round
_THRIFTS = 0.5 ** np.arange(6)  # of the marked leaves, tried in turn until the tree fits


# `Refinement.next_tree` for one round, which takes `most_growth` by name.
Refiner = Callable[..., CellTree | None]


class Refinement:
    """For the trees of one layout."""

    def __init__(self, problem: Problem, layout: Layout, junctions: Junctions) -> None:
        self._layout, self._junctions, self._slits = layout, junctions, Slits(problem.domain)
        self._deepest = _DEEPEST[problem.dim - 1]
        if layout.by_least_squares and problem.dim == 1:
            self._deepest = _DEEPEST_SQUARES_ON_A_LINE
        self._reach = layout.degree**layout.is_smooth
        self._most_splines = _MOST_SPLINES[0 if layout.iterates else problem.dim - 1]

    def ties(self, tree: CellTree) -> tuple[Array, float]:
        """As `Slits.bridged`."""
        return self._slits.bridged(tree, self._reach)

    def first_tree(self, features: Sequence[Feature], reach: int = 1) -> CellTree:
        """With cells as small as each feature, up to `reach` of them away, and small enough beside
        each slit."""
        layout, tree = self._layout, CellTree.between(self._layout.lines)
        x = np.reshape([feature.point for feature in features], (-1, tree.dim))
        ridge = min(np.diff(line).min() for line in tree.lines) / _OF_A_RIDGE[tree.dim - 1]
        widths = np.array([f.width if f.is_alone else max(8 * f.width, ridge) for f in features])
        while len(x):
            cells, _, sizes = tree.locate(x)
            is_coarse = (sizes.max(axis=1) > widths) & (tree.levels[cells] < self._deepest)
            x, widths = x[is_coarse], widths[is_coarse]
            tree = tree.halved_around(np.unique(cells[is_coarse]), layout.is_periodic, reach)
        most_leaves = self._most_splines / 2 / (1 if layout.is_smooth else layout.degree**tree.dim)
        while len(cells := self.ties(tree)[0]):
            # So widely that no coarse spline is left on both sides of the fine ones.
            cells = cells[tree.levels[cells] < self._deepest]
            finer = tree.halved_around(cells, layout.is_periodic, self._reach // 2)
            if not len(tree.leaves) < len(finer.leaves) < most_leaves:
                break
            tree = finer
        return self._junctions.evened(tree)

    def graded(self, tree: CellTree, x: Array, levels: int) -> CellTree:
        """Halved that often around each of those points."""
        for level in range(levels if len(x) else 0):
            cells = tree.locate(x).cells
            cells = np.unique(cells[tree.levels[cells] <= level])
            tree = tree.halved_around(cells, self._layout.is_periodic, 2)
        return tree

    def next_tree(
        self,
        tree: CellTree,
        leaves: Array,
        indicators: Sequence[Array],
        splines: float,
        marks_widely: bool = False,
        most_growth: float = math.inf,
    ) -> CellTree | None:
        """Each indicator (cells,) marks those of the `leaves` that hold most of its sum. None if
        there is no room for more than the present `splines`. If a round costs much the same however
        many cells it has, it `marks_widely`. `most_growth` bounds the factor on the leaves."""
        room, count = min(self._most_splines / splines, most_growth), len(leaves)
        if room < _LEAST_ROOM or not len(leaves := leaves[tree.levels[leaves] < self._deepest]):
            return None
        ranked = [leaves[np.argsort(-indicator[leaves])] for indicator in indicators]
        share, most = (_WIDE_SHARE, 1) if marks_widely else (_MARKED_SHARE, _MOST_MARKED)
        needed = [_holding(share, indicator[leaves]) for indicator in indicators]
        few = [own[:n] for own, n in zip(ranked, needed, strict=True) if n <= max(_FEW * count, 4)]
        wanted = np.clip(needed, _LEAST_MARKED * count, most * count)
        for thrift in _THRIFTS:
            marked = [own[: math.ceil(thrift * n)] for own, n in zip(ranked, wanted, strict=True)]
            finer = self._halved(tree, np.concatenate(marked))
            if few and tree.dim < 3:
                finer = self._deepened(finer, np.unique(np.concatenate(few)))
            finer = self._junctions.evened(finer)
            growth = len(finer.leaves) / len(tree.leaves)
            if growth <= room and (growth <= _MOST_GROWTH or thrift == _THRIFTS[-1]):
                return finer
        return None

    def _deepened(self, tree: CellTree, cells: Array) -> CellTree:
        for _ in range(_REPEATS):
            firsts = tree.first_child[cells]
            cells = (firsts[firsts >= 0, None] + np.arange(2**tree.dim)).ravel()
            tree = self._halved(tree, cells := cells[tree.levels[cells] < self._deepest])
        return tree

    def _halved(self, tree: CellTree, cells: Array) -> CellTree:
        if self._layout.is_smooth:  # a spline spans several cells
            return tree.halved_around(np.unique(cells), self._layout.is_periodic)
        return tree.halved(cells[tree.first_child[cells] < 0])


def _holding(share: float, indicator: Array) -> int:
    """How many of the largest entries hold that share of the sum."""
    sums = np.cumsum(np.sort(indicator)[::-1])
    return int(np.searchsorted(sums, share * sums[-1])) + 1
