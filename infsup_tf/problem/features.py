"""Searches a problem's data, on millions of points, for features that training would not meet."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.common.variables import TIME
from infsup_tf.geometry.cube_points import CubePoints
from infsup_tf.geometry.domain import Domain
from infsup_tf.problem.data import EdgeReading, Reading, scalars
from infsup_tf.problem.grid import Grid
from infsup_tf.problem.nonlinear import Residual
from infsup_tf.problem.problem import Problem
from infsup_tf.problem.spikes import find_spikes

INSIDE = -1
_MOST_DIMENSIONS, _MOST_BOUNDARY_DIMENSIONS = 12, 6
_POINTS = {1: 2**19, 2: 2**22, 3: 2**22}  # in the bounding box; fewer beyond
_BOUNDARY_POINTS, _BATCH, _STRIDE = 2**19, 2**15, 16
_MOST_SECONDS = 2.0  # for slow data, which is then searched more coarsely
_POINTS_PER_CELL = 4  # of a Grid, along each axis
_ORDINARY_POINTS = 4096  # that an estimate is sure to look at


class Feature(NamedTuple):
    """A narrow peak in a datum, at a `point` (d,)."""

    name: str  # of the datum
    point: Array
    width: float
    piece: int  # of the boundary, or INSIDE
    is_alone: bool  # or one of many, which may be the crest of a thin ridge


def find_features(problem: Problem) -> list[Feature]:
    found: list[Feature] = []
    dim = problem.dim
    readings = _inner_readings(problem) if dim <= _MOST_DIMENSIONS else []
    count = _POINTS.get(dim, 2**23 // dim) // len(problem.materials)
    for region, name, reading in readings:
        read = partial(_read_inside, region, reading)
        deadline = time.perf_counter() + _MOST_SECONDS / len(readings)
        lines = _inner_lines(region, reading, min(count, _enough_points(problem, name)))
        found += _named(name, *find_spikes(read, lines, _reach(region, dim), deadline))
    outer = _edge_readings(problem) if 1 < dim <= _MOST_BOUNDARY_DIMENSIONS else []
    for name, given in outer:
        deadline = time.perf_counter() + _MOST_SECONDS / 2 / len(outer)
        read, lines = partial(_read_edge, problem, given), _edge_lines(problem, given)
        found += _named(name, *find_spikes(read, lines, _reach(problem.domain, dim - 1), deadline))
    return found


def _enough_points(problem: Problem, name: str) -> int:
    """A table has no feature that is narrower than its cells."""
    grid = problem.equation.stated.get(name)
    if not isinstance(grid, Grid):
        return sys.maxsize
    spacings = [np.diff(line).min() for line in grid.lines]
    along = _POINTS_PER_CELL * 2 * (problem.domain.half_widths / spacings).max()
    return math.ceil(along) ** problem.dim


def _inner_readings(problem: Problem) -> list[tuple[Domain, str, Reading]]:
    first = problem.materials[0]
    if isinstance(first, Residual) and not first.reads_x(problem.dim):
        readings = []
    elif problem.fields and problem.coupling:
        readings = [(problem.domain, *pair) for pair in problem.coupling.readings()]
    else:
        readings = [
            (region, name, reading)
            for region, material in zip(problem.regions, problem.materials, strict=True)
            for name, reading in material.readings(problem.derivatives, problem.typical_u).items()
        ]
    starts = [(own.label, own.data) for own in problem.beginnings]

    def at_first(name: str, data: Any, x: Array) -> Array:
        return scalars(name, data, x, {TIME: np.full(len(x), problem.variables[0].start)})

    return readings + [
        (problem.domain, name, partial(at_first, name, data))
        for name, data in starts
        if callable(data)
    ]


def _edge_readings(problem: Problem) -> list[tuple[str, EdgeReading]]:
    if problem.coupling:
        return problem.coupling.edge_readings()

    def g(x: Array, normals: Array, pieces: Array) -> Array:
        return problem.boundary_map.data(x, pieces, normals=normals).g

    return [("g", g)] * any(callable(condition.g) for condition in problem.boundary)


def _named(name: str, points: Array, pieces: Array, widths: Array) -> list[Feature]:
    columns = zip(points, widths.tolist(), pieces.tolist(), strict=True)
    return [Feature(name, *row, len(points) <= 4) for row in columns]


def _reach(region: Domain, dim: int) -> Array:
    return region.half_widths * float(np.clip(6 * _ORDINARY_POINTS ** (-1 / dim), 0.03, 0.7))


def _where(inside: Array, reading: Callable[[Array], Array], x: Array) -> Array:
    """Users' data need not exist outside the domain."""
    if inside.all():
        return np.array(reading(x))
    values = np.full(len(x), np.nan)
    if inside.any():
        values[inside] = reading(np.compress(inside, x, axis=0))
    return values


def _read_inside(
    region: Domain, reading: Callable[[Array], Array], x: Array, labels: Array
) -> tuple[Array, Array]:
    return x, _where(region.is_inside(x), reading, x)


def _inner_lines(
    region: Domain, reading: Callable[[Array], Array], count: int
) -> Iterator[tuple[Array, Array, Array]]:
    """Along the first axis. In Sobol's order, any first part of them covers the region evenly."""
    (lower, upper), dim = region.bounds, region.dim
    length = _STRIDE * max(round(count ** (1 / dim) / _STRIDE), 3)
    lines, source = max(_BATCH // length, 1), CubePoints(dim + 1, seed=0)
    step = (upper[0] - lower[0]) / length
    for _ in range(max(count // (lines * length), 1)):
        cube = source.take(lines)
        starts = lower + cube[:, 1:] * (upper - lower) if dim < 4 else region.draw(lines, source)
        x = np.repeat(starts[:, None], length, axis=1)
        x[:, :, 0] = lower[0] + step * (np.arange(length) + cube[:, :1])
        flat = x.reshape(-1, dim)
        # The level at one point of a run vouches for all of it, away from the boundary.
        levels = np.repeat(region.level(flat[_STRIDE // 2 :: _STRIDE]), _STRIDE)
        inside, unsure = levels < 0, abs(levels) <= step * _STRIDE / 2
        inside[unsure] = region.is_inside(np.compress(unsure, flat, axis=0))
        yield x, _where(inside, reading, flat).reshape(lines, length), np.full(lines, INSIDE)


def _given(problem: Problem, given: EdgeReading, x: Array, normals: Array, pieces: Array) -> Array:
    values, kept = np.full(len(x), np.nan), np.ones(len(x), bool)
    if any(problem.surface.pieces[index].keeps for index in np.unique(pieces)):
        kept = abs(problem.domain.level(x)) <= problem.domain.margin
    if kept.any():
        values[kept] = given(x[kept], normals[kept], pieces[kept])
    return values


def _read_edge(
    problem: Problem, given: EdgeReading, x: Array, pieces: Array
) -> tuple[Array, Array]:
    feet, normals = np.empty((2, *x.shape))
    for index in np.unique(pieces):
        here = pieces == index
        feet[here], normals[here] = problem.surface.pieces[index].patch.nearest(x[here])
    return feet, _given(problem, given, feet, problem.surface.signs[pieces, None] * normals, pieces)


def _edge_lines(problem: Problem, given: EdgeReading) -> Iterator[tuple[Array, Array, Array]]:
    surface, dim = problem.surface, problem.dim
    source = CubePoints(dim, seed=0)
    for index in np.flatnonzero(problem.boundary_map.is_outer):
        patch = surface.pieces[index].patch
        if dim > 2 and not patch.is_quick:  # its points follow no lines
            continue
        count = max(_BOUNDARY_POINTS * surface.shares[index] / (4 if dim == 2 else 1), 32)
        length = max(round(count ** (1 / (dim - 1))), 32)
        cube = np.repeat(source.take(max(int(count // length), 1))[:, None], length, axis=1)
        cube[:, :, [*patch.bounded_axes, 0][0]] = (np.arange(length) + 0.5) / length
        x, normals = patch.place(cube.reshape(-1, dim))
        values = _given(problem, given, x, surface.signs[index] * normals, np.full(len(x), index))
        yield x.reshape(cube.shape), values.reshape(-1, length), np.full(len(cube), index)
