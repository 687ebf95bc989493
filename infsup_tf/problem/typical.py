"""A value that u is likely to take, at which nonlinear data is first read, and those it may."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy.optimize import brentq

from infsup_tf.common.arguments import Array
from infsup_tf.geometry.partition import Partition
from infsup_tf.geometry.surface import SurfaceSample
from infsup_tf.problem.boundary import BoundaryMap
from infsup_tf.problem.data import scalars
from infsup_tf.problem.equations import Equation

_SIZES = 10.0 ** np.arange(-12, 12, 0.25)  # that are tried, with both signs
_POINTS = 256
_STEEP = 1e4  # times the values beside it: a change of sign is then a pole, and no root


def typical_value(
    boundary: BoundaryMap,
    edge: SurfaceSample,
    partition: Partition,
    materials: Sequence[Equation],
    power: float,
) -> float:
    """The mean of what linear conditions give. If only nonlinear ones hold u, the constant at which
    as much leaves as enters, with the `power` of point sources. `edge` is on the outer boundary."""
    chosen = boundary.condition_at(edge.points, edge.pieces)
    data = boundary.data(edge.points, edge.pieces, normals=edge.normals)
    if (is_given := (data.alpha != 0) & ~boundary.reads_u[chosen]).any():
        return float(np.mean(data.g[is_given] / data.alpha[is_given]))
    if not boundary.reads_u.any():
        return 0.0
    source, decay = power, 0.0
    for region, material in zip(partition.regions, materials, strict=True):
        x = region.sample_interior(_POINTS, seed=0)
        f, c = (scalars(name, material.data.get(name, 0), x).mean() for name in "fc")
        source, decay = source + region.volume * f, decay + region.volume * c
    a, length = float(materials[-1].conductivity(x).max()), partition.domain.half_widths.max()
    rows = slice(None, None, len(chosen) // _POINTS + 1)
    areas = edge.shares[rows] / edge.shares[rows].sum() * partition.domain.area

    def gain(u: float) -> float:
        at = chosen[rows], edge.points[rows], edge.normals[rows], np.full(len(areas), u)
        with np.errstate(all="ignore"):
            alpha, beta, kappa, g = boundary.data_at(*at)
            inflow = (g - alpha * u) * np.where(kappa, 1, a / np.where(beta, beta, 1e-6 * length))
            return float(areas @ inflow + source - decay * u)

    for values in (np.r_[0, _SIZES], np.r_[0, -_SIZES]):
        for ends in pairwise(values):
            low, high = sorted(ends)
            if math.inf > gain(low) >= 0 > gain(high) > -math.inf:  # so that it is stable
                return float(brentq(gain, low, high))
    return 0.0 if math.isfinite(gain(0.0)) else 1.0


def branch_of(boundary: BoundaryMap, edge: SurfaceSample) -> tuple[float, float]:
    """The values of u around the typical one within which no condition has a pole. Beyond that of
    u/(K + u) lies a second solution that means nothing, and one step of Newton's can reach it."""
    chosen, typical = boundary.condition_at(edge.points, edge.pieces), boundary.typical_u
    rows = np.flatnonzero(boundary.reads_u[chosen])
    rows, sizes = rows[:: len(rows) // 16 + 1], np.r_[-_SIZES, _SIZES] * np.e  # no round number
    grid = np.unique([sizes, typical + sizes])

    def left(own: Array, u: Array) -> Array:
        with np.errstate(all="ignore"):
            alpha, _, _, g = boundary.data_at(chosen[own], edge.points[own], edge.normals[own], u)
            return alpha * u - g

    values = left(np.repeat(rows, len(grid)), np.tile(grid, len(rows))).reshape(
        len(rows), len(grid)
    )
    row, gap = np.nonzero(np.sign(values[:, 1:]) * np.sign(values[:, :-1]) < 0)
    at, step, first = grid[gap], np.diff(grid)[gap], values[row, gap]
    for _ in range(40):
        step = step / 2
        at = at + step * (np.sign(left(rows[row], at + step)) == np.sign(first))
    poles = at[
        abs(left(rows[row], at)) > _STEEP * np.maximum(abs(first), abs(values[row, gap + 1]))
    ]
    below, above = poles[poles < typical], poles[poles > typical]
    return float(below.min()) if len(below) else -math.inf, float(above.max()) if len(
        above
    ) else math.inf
