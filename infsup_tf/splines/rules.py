"""Quadrature in the leaves of a tree of cells, and on the boundary that runs through them."""

import math
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import roots_legendre

from infsup_tf.common.arguments import Array
from infsup_tf.geometry.cell_tree import CellTree
from infsup_tf.geometry.cube_points import CubePoints
from infsup_tf.geometry.curves import Segment
from infsup_tf.geometry.partition import locate
from infsup_tf.geometry.patches import Face
from infsup_tf.geometry.surface import OUTSIDE, Piece, Surface, SurfaceSample
from infsup_tf.numerics.threads import THREADS
from infsup_tf.problem.problem import Problem
from infsup_tf.splines.layout import Layout
from infsup_tf.walks.walls import plane_of

_SAMPLES = 9  # along a line through a cut cell, between which crossings are looked for
_BISECTIONS = (40, 20, 5)  # by dimension
_CUT_CELLS_AT_ONCE = 1024
_MOST_RECTANGLES = 500  # each is compared with all the leaves
_FINEST = 8  # a stretch of curve that is this many times shorter than its cell may leave it
_POINTS_PER_FACE, _MOST_SURFACE_POINTS = 48, 2**18  # in 3-D: for a cell; and for all, evenly


class Points(NamedTuple):
    """`x` (n, d), and for each its weight, its cell and its material."""

    x: Array
    weights: Array
    cells: Array
    owners: Array

    def take(self, index: Any) -> Self:
        return type(self)(*(column[index] for column in self))


def gauss_count(degree: int, dim: int) -> int:
    """The points along each axis of a cell."""
    return degree + 1 + (dim < 3)


def _gauss(count: int, dim: int, parts: int = 1) -> tuple[Array, Array]:
    """On the unit cube, with each side in that many parts."""
    nodes, weights = roots_legendre(count)
    t = ((np.arange(parts)[:, None] + (nodes + 1) / 2) / parts).ravel()
    index = np.indices([len(t)] * dim).reshape(dim, len(t) ** dim).T
    return t[index], np.tile(weights / 2 / parts, parts)[index].prod(axis=1)


class Cover:
    """How the domain lies in the cells. What is known of a cell is kept while the tree grows."""

    def __init__(self, problem: Problem, layout: Layout) -> None:
        self._problem, self._is_aligned = problem, layout.is_aligned
        self._forget()

    def _forget(self) -> None:
        self._owners, self._is_cut = np.zeros(0, int), np.zeros(0, bool)
        self._parents = np.zeros(0, int)
        self._rules: dict[int, tuple[int, Points]] = {}

    def _owner_at(self, x: Array) -> Array:
        return np.where(
            self._problem.domain.is_inside(x), locate(self._problem.regions, x), OUTSIDE
        )

    def alive(self, tree: CellTree) -> Array:
        """For each cell, whether it may touch the domain."""
        if not np.array_equal(tree.parents[: len(self._parents)], self._parents):
            self._forget()  # this tree has not grown from the last
        self._parents = tree.parents
        while (known := len(self._owners)) < len(tree.first_child):
            later = np.flatnonzero(tree.parents[known:] >= known)
            new = np.arange(known, known + later[0] if len(later) else len(tree.first_child))
            parents = tree.parents[new]
            owners, is_cut = np.r_[self._owners, 0][parents], np.r_[self._is_cut, True][parents]
            owners[is_cut], is_cut[is_cut] = self._survey(tree, new[is_cut])
            self._owners, self._is_cut = np.r_[self._owners, owners], np.r_[self._is_cut, is_cut]
        return ((self._owners != OUTSIDE) | self._is_cut)[: len(tree.first_child)]

    def _survey(self, tree: CellTree, cells: Array) -> tuple[Array, Array]:
        lower, widths = (column[cells] for column in tree.boxes)
        centres, radii = lower + widths / 2, np.linalg.norm(widths, axis=1) / 2
        owners, is_cut = self._owner_at(centres), np.zeros(len(cells), bool)
        for owner in [] if self._is_aligned else np.unique(owners):
            region = self._problem.domain if owner == OUTSIDE else self._problem.regions[owner]
            here = owners == owner
            is_cut[here] = abs(region.level(centres[here])) < radii[here]
        return owners, is_cut

    def interior(self, tree: CellTree, count: int) -> Points:
        """With `count` Gauss points along each axis, in the order of the cells."""
        is_alive = self.alive(tree)
        known, old = self._rules.get(count, (0, None))
        cells = tree.leaves[is_alive[tree.leaves] & (tree.leaves >= known)]
        cut = cells[self._is_cut[cells]]
        parts = [self._whole(tree, cells[~self._is_cut[cells]], self._owners, count)]
        chunks = np.array_split(cut, len(cut) // _CUT_CELLS_AT_ONCE + 2)
        parts += THREADS.map(lambda chunk: self._cut(tree, chunk, count), filter(len, chunks))
        parts += [old.take(tree.first_child[old.cells] < 0)] if old else []
        points = Points(*map(np.concatenate, zip(*parts, strict=True)))
        points = points.take(np.argsort(points.cells, kind="stable"))
        self._rules[count] = len(tree.first_child), points
        return points

    def _whole(self, tree: CellTree, cells: Array, owners: Array, count: int) -> Points:
        (t, weights), (lower, widths) = _gauss(count, tree.dim), (c[cells] for c in tree.boxes)
        x = (lower[:, None] + t * widths[:, None]).reshape(-1, tree.dim)
        cells = np.repeat(cells, len(t))
        return Points(x, np.outer(widths.prod(axis=1), weights).ravel(), cells, owners[cells])

    def _cut(self, tree: CellTree, cells: Array, count: int) -> Points:
        """Gauss points on the stretches of lines that cross the boundary about squarely."""
        dim, (lower, widths) = tree.dim, (column[cells] for column in tree.boxes)
        probes = np.clip(np.indices([3] * dim).reshape(dim, -1).T / 2, 1e-3, 1 - 1e-3)
        seen = self._owner_at((lower[:, None] + probes * widths[:, None]).reshape(-1, dim))
        seen = seen.reshape(len(cells), -1)
        axes = abs((seen == seen[:, :1]) @ (probes - 0.5)).argmax(axis=1)
        across, areas = _gauss(count, 1, 2) if dim == 2 else _gauss(count + 2, dim - 1)
        starts = np.array([np.insert(across, axis, 0, axis=1) for axis in range(dim)])[axes]
        starts = (lower[:, None] + starts * widths[:, None]).reshape(-1, dim)
        runs = np.repeat(np.eye(dim)[axes] * widths, len(areas), axis=0)
        line, low, high, owners = self._stretches(starts, runs)
        t, weights = _gauss(count, 1)
        x = (
            starts[line, None]
            + (low[:, None, None] + (high - low)[:, None, None] * t) * runs[line, None]
        )
        sizes = np.outer(widths.prod(axis=1), areas).ravel()[line] * (high - low)
        own = (np.repeat(column, count) for column in (cells[line // len(areas)], owners))
        points = Points(x.reshape(-1, dim), np.outer(sizes, weights).ravel(), *own)
        return points.take(self._problem.domain.is_inside(points.x))  # data may end there

    def _stretches(self, starts: Array, runs: Array) -> tuple[Array, Array, Array, Array]:
        """For each stretch in one material: its line, its ends from 0 to 1, and that material."""
        t, dim = np.linspace(1e-6, 1 - 1e-6, _SAMPLES), starts.shape[1]
        owners = self._owner_at((starts[:, None] + t[:, None] * runs[:, None]).reshape(-1, dim))
        owners = owners.reshape(len(starts), -1)
        line, gap = np.nonzero(np.diff(owners, axis=1))
        at, step = (t[gap] + t[gap + 1]) / 2, t[1] / 4
        for halvings in range(_BISECTIONS[dim - 1]):
            is_before = self._owner_at(starts[line] + at[:, None] * runs[line]) == owners[line, gap]
            at += np.where(is_before, step, -step) / 2**halvings
        lows = np.c_[np.zeros(len(starts)), np.full((len(starts), _SAMPLES - 1), np.nan)]
        lows[line, gap + 1] = at
        line, sample = np.nonzero(np.isfinite(lows))
        low, own = lows[line, sample], owners[line, sample]
        high = np.where(np.diff(line, append=-1) == 0, np.roll(low, -1), 1)
        return tuple(column[own != OUTSIDE] for column in (line, low, high, own))


def boundary_points(
    surface: Surface, margin: float, tree: CellTree, pieces: Array, count: int
) -> tuple[SurfaceSample, Array, Array]:
    """Points on those pieces with their areas as shares, their cells, and the lengths across the
    boundary that they resolve."""
    dim = tree.dim
    is_flat = np.array(
        [len(pieces) <= _MOST_RECTANGLES and _is_rectangle(surface.pieces[k], dim) for k in pieces]
    )
    parts = [_on_rectangle(surface, margin, tree, index, count) for index in pieces[is_flat]]
    spacing = np.zeros(len(surface.pieces))
    if dim == 2 and not is_flat.all():
        parts.append(_along_curves(surface, tree, pieces[~is_flat], count))
    elif not is_flat.all():
        rest, spacing = _on_patches(surface, tree, pieces[~is_flat], seed=count)
        parts.append(rest)
    edge = SurfaceSample(*map(np.concatenate, zip(*parts, strict=True)))
    within = edge.points - 10 * margin * edge.normals
    cells, _, widths = tree.locate(within)
    lengths = 1 / np.linalg.norm(edge.normals / widths, axis=1)
    order = np.argsort(cells, kind="stable")
    edge = SurfaceSample(*(column[order] for column in edge))
    return edge, cells[order], np.maximum(lengths[order], spacing[edge.pieces])


def _is_rectangle(piece: Piece, dim: int) -> bool:
    return (
        not piece.keeps
        and isinstance(piece.patch, Face | Segment)
        and bool(plane_of(piece.patch, dim))
    )


def _on_rectangle(
    surface: Surface, margin: float, tree: CellTree, index: int, count: int
) -> SurfaceSample:
    """Gauss points on its part in each leaf."""
    piece, dim = surface.pieces[index], tree.dim
    corners, normals = piece.patch.place(np.outer([0, 1], np.ones(dim)))
    normal = piece.sign * normals[0]
    (lower, widths) = (column[tree.leaves] for column in tree.boxes)
    axis = int(abs(normal).argmax())
    depths = corners[0, axis] - 10 * margin * normal[axis] - lower[:, axis]
    is_met = (depths >= 0) & (depths < widths[:, axis])
    low, high = (
        np.clip(ends[is_met], corners.min(axis=0), corners.max(axis=0))
        for ends in (lower, lower + widths)
    )
    areas, (t, weights) = np.delete(high - low, axis, axis=1).prod(axis=1), _gauss(count, dim - 1)
    x = (low[:, None] + np.insert(t, axis, 0, axis=1) * (high - low)[:, None])[areas > 0].reshape(
        -1, dim
    )
    shares = np.outer(areas[areas > 0], weights).ravel()
    return SurfaceSample(x, np.tile(normal, (len(x), 1)), shares, np.full(len(x), index))


def _along_curves(surface: Surface, tree: CellTree, pieces: Array, count: int) -> SurfaceSample:
    lengths = np.exp(surface.log_area) * surface.shares
    starts, step, done = np.zeros(len(pieces)), 1.0, []
    while len(pieces):
        t = starts + step * np.array([[1e-3], [0.5], [1 - 1e-3]])
        cells, _, widths = tree.locate(surface.curves.at(np.tile(pieces, 3), t.ravel())[0])
        cells, size = cells.reshape(3, -1), widths.min(axis=1).reshape(3, -1).min(axis=0)
        allowed = np.where((cells == cells[0]).all(axis=0), size * 1.01, size / _FINEST)
        is_short = step * lengths[pieces] <= allowed
        done.append((pieces[is_short], starts[is_short], np.full(is_short.sum(), step)))
        pieces, starts, step = np.tile(pieces[~is_short], 2), starts[~is_short], step / 2
        starts = np.r_[starts, starts + step]
    pieces, starts, steps = (np.repeat(np.concatenate(c), count) for c in zip(*done, strict=True))
    t, weights = (np.resize(column, len(pieces)) for column in _gauss(count, 1))
    points, normals = surface.curves.at(pieces, starts + steps * t)
    normals = surface.signs[pieces, None] * normals
    return SurfaceSample(points, normals, lengths[pieces] * steps * weights, pieces)


def _on_patches(
    surface: Surface, tree: CellTree, pieces: Array, seed: int
) -> tuple[SurfaceSample, Array]:
    """Each cell takes as long a first part of a Sobol sequence as its size calls for."""
    parts, spacing = [], np.zeros(len(surface.pieces))
    for index in pieces:
        piece, share = surface.pieces[index], surface.shares[index] / surface.shares[pieces].sum()
        area, most = math.exp(piece.log_area), 256 + _MOST_SURFACE_POINTS * share
        count, drawn = 0, np.zeros((2, 0, tree.dim))
        source, wanted = CubePoints(tree.dim, [seed, index]), np.array([256])
        while count < wanted.max():
            more = piece.draw(int(wanted.max()) - count, source, graded=False)[:2]
            drawn = np.concatenate([drawn, more], axis=1)
            count = drawn.shape[1]
            sizes = tree.locate(drawn[0]).widths.prod(axis=1) ** (2 / 3)
            wanted = 2 ** np.round(np.log2(np.clip(_POINTS_PER_FACE * area / sizes, 256, most)))
        kept = np.arange(count) < wanted
        parts.append((*drawn[:, kept], area / wanted[kept], np.full(kept.sum(), index)))
        spacing[index] = 4 * math.sqrt(area / count)
    return SurfaceSample(*map(np.concatenate, zip(*parts, strict=True))), spacing
