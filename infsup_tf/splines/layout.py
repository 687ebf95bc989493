"""The first cells, the kind of spline and the form of the equation that suit a problem."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.geometry.domain import Domain
from infsup_tf.geometry.surface import Surface
from infsup_tf.geometry.triangles import Triangles
from infsup_tf.problem.periodic import periodic_axes
from infsup_tf.problem.problem import Problem
from infsup_tf.walks.walls import plane_of

_FIRST_CELLS, _MOST_ALONG = (32, 200, 300), 512  # by dimension; and along one axis
# The second holds for cut cells in 3-D. A finer Grid is met only as cells are halved.
_MOST_FIRST_CELLS = (70_000, 5000)
# The higher of the two degrees, by dimension: for smooth splines, and for those with kinks.
_SMOOTH_DEGREES, _KINKED_DEGREES = (5, 4, 3), (4, 4, 3)
_LEAST_WALL, _MANY_STEPS = 0.004, 0.04  # of a 3-D boundary: to get a line; to call for kinks
_MOST_FIRST_SPLINES = 20_000  # beyond, the degree is lowered


class Layout(NamedTuple):
    """What stays the same while the cells are halved.

    Attributes:
        lines: of the first cells, along each axis.
        degree: of U's splines. The error is measured against those of one degree less.
        is_smooth: whether they are B-splines, or may have kinks between cells.
        is_weak: whether the equation is integrated by parts.
        is_aligned: whether all the boundary and all interfaces lie in the `lines`.
        is_periodic: for each axis.
        by_least_squares: whether the tests are those of least squares, or Galerkin's.
    """

    lines: Sequence[Array]
    degree: int
    is_smooth: bool
    is_weak: bool
    is_aligned: bool
    is_periodic: Array
    by_least_squares: bool

    @property
    def iterates(self) -> bool:
        """In 3-D factors fill the memory, and with no cut cell an iteration does as well."""
        return len(self.lines) == 3 and self.is_aligned and self.is_weak


def lay_out(problem: Problem, has_end_layers: bool = True) -> Layout:
    """The splines have kinks where u has them along whole planes: between the cells of a Grid and
    between materials. Those also fit a domain made of boxes exactly. If u `has_end_layers`,
    a thin domain gets cells about as long as it is thick."""
    domain, dim = problem.domain, problem.dim
    planes, is_square = _planes(problem.surface)
    walls = _merged(domain, [[at for k, at in planes if k == axis] for axis in range(dim)])
    within = sum(share for (k, at), share in planes.items() if at in walls[k][1:-1])
    has_steps = within > (0 if is_square else _MANY_STEPS if dim == 3 else 1)
    is_elliptic = problem.has_weak_form
    has_kinks = is_elliptic and bool(problem.grids or len(problem.materials) > 1 or has_steps)
    lines, most = _merged(domain, [[]] * dim), _MOST_FIRST_CELLS[dim == 3 and not is_square]
    if has_kinks and _count(walls) <= most:
        lines = walls
    is_aligned = is_square and _count(lines) == _count(walls)
    for stride in 2 ** np.arange(20 if has_kinks and problem.grids else 0):
        own = [[grid.lines[axis][::stride] for grid in problem.grids] for axis in range(dim)]
        finer = _merged(domain, [np.concatenate([a, *b]) for a, b in zip(lines, own, strict=True)])
        if _count(finer) <= most:
            lines = finer
            break
    lines = _subdivided(lines, _spacing(domain, has_end_layers))
    degree = (_KINKED_DEGREES if has_kinks else _SMOOTH_DEGREES)[dim - 1]
    while has_kinks and degree > 2 and _count(lines) * degree**dim > _MOST_FIRST_SPLINES:
        degree -= 1
    # In 3-D a cut cell's quadrature is rough, which the weak form bears better.
    is_weak = has_kinks or (is_elliptic and dim == 3 and not is_aligned)
    is_periodic = np.isin(np.arange(dim), periodic_axes(problem.boundary))
    # Periodic splines cannot make up for a fundamental solution, which is not periodic.
    is_weak |= bool(problem.sources and (is_periodic.any() or not problem.has_fixed_poles))
    by_least_squares = not (is_weak or problem.is_second_order_in_each_field)
    degree += by_least_squares
    return Layout(lines, degree, not has_kinks, is_weak, is_aligned, is_periodic, by_least_squares)


def _planes(surface: Surface) -> tuple[dict[tuple[int, float], float], bool]:
    """The share of the surface in each plane that is square to an axis, and whether that is all."""
    found: dict[tuple[int, float], float] = defaultdict(float)
    for piece, share in zip(surface.pieces, surface.shares, strict=True):
        if isinstance(patch := piece.patch, Triangles):
            own, axes = np.nonzero(np.ptp(patch.corners, axis=1) == 0)
            keys, back = np.unique(
                np.c_[axes, patch.corners[own, 0, axes]], axis=0, return_inverse=True
            )
            areas = np.bincount(back.ravel(), patch.areas[own], len(keys)) / patch.areas.sum()
            for (axis, at), area in zip(keys.tolist(), areas, strict=True):
                found[int(axis), at] += share * area
        elif plane := plane_of(patch, len(surface.origin)):
            found[plane] += share
    if sum(found.values()) > 1 - 1e-9:
        return found, True
    return {
        plane: share
        for plane, share in found.items()
        if share > _LEAST_WALL or len(surface.origin) < 3
    }, False


def _count(lines: Sequence[Array]) -> int:
    return math.prod(len(line) - 1 for line in lines)


def _merged(domain: Domain, places: Sequence[Any]) -> list[Array]:
    lines = []
    for own, low, high in zip(places, *domain.bounds, strict=True):
        least = 1e-7 * (high - low)
        own = np.sort([place for place in own if low + least < place < high - least])
        lines.append(np.r_[low, own[np.diff(own, prepend=low) > least], high])
    return lines


def _spacing(domain: Domain, has_end_layers: bool) -> float:
    """Of cells that are about as long as wide, but for an axis shorter than one of them."""
    widths, count = np.sort(2 * domain.half_widths), _FIRST_CELLS[domain.dim - 1]
    spacings = ((widths[k:].prod() / count) ** (1 / (len(widths) - k)) for k in range(len(widths)))
    spacing = next(size for size, width in zip(spacings, widths, strict=True) if size <= width)
    if not has_end_layers and domain.dim == 3 and spacing > 2 * widths[0]:
        return max(2 * spacing, widths[-1] / _MOST_ALONG)
    return max(min(spacing, 2 * widths[0]), widths[-1] / _MOST_ALONG)


def _subdivided(lines: Sequence[Array], spacing: float) -> list[Array]:
    def parts(line: Array) -> Iterator[Array]:
        # On a single cell across a thin domain, a symmetric u gains nothing from an odd degree, and
        # the two degrees would agree on a wrong answer.
        fewest = 2 if len(line) == 2 else 1
        for low, high in pairwise(line):
            count = round((high - low) / spacing)
            # Even, so that no Gauss point lies in the middle, where data is often singular.
            yield np.linspace(low, high, (count + count % 2 if count > 1 else fewest) + 1)[1:]

    return [np.concatenate([line[:1], *parts(line)]) for line in lines]
