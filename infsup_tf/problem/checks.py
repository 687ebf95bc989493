"""Refuses coefficients and data that make a problem unsound."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import tensorflow as tf

from infsup_tf.common.arguments import Array, format_point
from infsup_tf.common.errors import ProblemError
from infsup_tf.common.pointwise import FORM, require_pointwise, require_pointwise_in_x
from infsup_tf.geometry.cube_points import CubePoints
from infsup_tf.geometry.domain import MOST_LOCAL_DIMENSIONS, Domain
from infsup_tf.geometry.partition import Partition
from infsup_tf.geometry.quadrature import interior_rule
from infsup_tf.problem.boundary import BoundaryMap
from infsup_tf.problem.data import DataReading, Given, scalars
from infsup_tf.problem.equations import Elliptic, Equation, Order
from infsup_tf.problem.grid import Grid
from infsup_tf.problem.jumps import find_jumps
from infsup_tf.problem.nonlinear import NonlinearDiffusion
from infsup_tf.problem.stochastic import StochasticEquation


def check_material(
    equation: Equation, region: Domain, x: Array, order: Order, typical_u: float, has_time: bool
) -> None:
    """Checks the equation of one region at its sample x."""
    readings = equation.readings(order, typical_u)
    _check_pointwise(equation, x[:256], order, typical_u)
    if isinstance(equation, Elliptic):
        if equation.conductivity(x[:1]).ndim > 1:
            x = x[: max(16, 2**22 // region.dim**2)]
        if isinstance(equation, StochasticEquation):
            equation.require_sound(x, {})
        elif not has_time:  # with it, `a` may be zero
            require_elliptic(equation.conductivity(x), x, {})
    fixes = {
        "a": "Write it as Piecewise([(shape, value), ...], otherwise=value), or as a Grid itself",
        "q": "Materials need Elliptic with Piecewise; here, smooth the step with tanh",
    }
    if isinstance(a := equation.data.get("a"), Grid):
        _check_grid(a)
        del fixes["a"]
    for name in fixes.keys() & readings.keys():
        _check_continuous(name, partial(_as_usual, readings[name]), region, x, fixes[name])
    equation.coefficients(x[: max(8, 2**15 // region.dim**2)], region)
    for name in equation.stated.keys() & {"c", "f", "discount", "source"}:
        scalars(name, equation.stated[name], x)


def _as_usual(reading: DataReading, x: Array) -> Array:
    """Reads the data in the middle of the ranges of any time and parameters."""
    return reading(x, {})


def _check_pointwise(equation: Equation, x: Array, order: Order, typical_u: float) -> None:
    dim, rng = x.shape[1], np.random.default_rng(0)
    x = x[: max(16, 2**20 // dim**2)] if order in ("metric", "hessian") else x
    for name, reading in Equation.readings(equation, order, typical_u).items():
        require_pointwise_in_x(name, partial(_as_usual, reading), x)
    if equation.is_linear:
        return
    sizes = (), (dim,), (dim * (dim + 1) // 2 if order == "hessian" else 1,)
    jet = [rng.uniform(0.1, 0.9, (len(x), *size)) for size in sizes]
    jet[0] += typical_u

    def values_at(rows: Array) -> Array:
        parts = (tf.constant(part[rows]) for part in jet)
        try:
            with np.errstate(all="ignore"):
                if isinstance(equation, NonlinearDiffusion):
                    return equation.diffusivity(x[rows], next(parts)).numpy()
                return equation.nonlinear_part(x[rows], {}, *parts).numpy()
        except (IndexError, tf.errors.InvalidArgumentError) as error:
            raise ProblemError(
                f"`{name}` failed on {len(rows)} points: {error!r:.200}. {FORM}"
            ) from error

    name = "q" if isinstance(equation, NonlinearDiffusion) else "fn"
    require_pointwise(name, values_at, x)


def require_elliptic(a: Array, x: Array, given: Given) -> None:
    least = a if a.ndim == 1 else np.linalg.eigvalsh((a + a.transpose(0, 2, 1)) / 2)[:, 0]
    worst = least.argmin()
    if least[worst] <= 0:
        cause = "is negative or zero" if a.ndim == 1 else "is indefinite, not positive definite,"
        values = "".join(f", {name} = {column[worst]:g}" for name, column in given.items())
        raise ProblemError(
            f"`a` {cause} at the point {format_point(x[worst])}{values}: "
            f"received {a[worst].tolist()}, so "
            "the equation is not elliptic. Make `a` positive inside the domain; the equation "
            "-∇·(a∇u) already has its minus sign."
        )


def _check_grid(a: Grid) -> None:
    if a.method == "cells" and len(a.lines) > MOST_LOCAL_DIMENSIONS:
        raise ProblemError(
            f'A Grid with method="cells" is not supported as `a` beyond {MOST_LOCAL_DIMENSIONS} '
            'dimensions. Use method="linear", or Piecewise.'
        )


def _check_continuous(
    name: str, function: Callable[[Array], Array], region: Domain, x: Array, fix: str
) -> None:
    """Looks for a jump on short steps along chords between sampled points."""
    chords = x[: max(2, len(x) // 8)]
    t = np.linspace(0, 1, 33)[:, None, None]
    path = chords + t * (np.roll(chords, 1, axis=0) - chords)
    starts, stops = path[:-1].reshape(-1, region.dim), path[1:].reshape(-1, region.dim)
    # Sampled points with extreme values get a chord too, since an inclusion may be small.
    extremes = x[np.argsort(function(x))[[0, 1, 2, -3, -2, -1]]]
    starts, stops = np.vstack([starts, extremes]), np.vstack([stops, np.resize(x, extremes.shape)])

    def inside_only(y: Array) -> Array:
        values, inside = np.full(len(y), np.nan), region.is_inside(y)
        if inside.any():
            values[inside] = function(y[inside])
        return values

    jumps = find_jumps(inside_only, starts, stops, 1e-4 * abs(inside_only(starts)))
    for point, before, after in zip(*jumps, strict=True):
        if abs(after - before) > 1e-4 * max(abs(before), abs(after)):
            raise ProblemError(
                f"`{name}` jumps from {before:.6g} to {after:.6g} at the point "
                f"{format_point(point)}. A plain function does not say where the interface is, "
                f"so the flux cannot be kept continuous across it. {fix}."
            )


def check_balance(
    partition: Partition, materials: Sequence[Equation], boundary: BoundaryMap, power: float
) -> None:
    """With the flux given everywhere and c = 0, ∫f + ∮flux must vanish. `power` is that of the
    point sources."""
    domain, surface = partition.domain, boundary.surface
    area_per_volume = math.exp(surface.log_area - domain.log_volume)
    totals, size = [], 0.0
    for variant in range(3):
        source, inflow = power / domain.volume if power else 0.0, 0.0
        size = abs(source)
        drawn = surface.draw(min(2**16, 2**21 // domain.dim), CubePoints(domain.dim, variant))
        inner = surface.sides[drawn.pieces, 0]
        for index, (region, material) in enumerate(zip(partition.regions, materials, strict=True)):
            x, weights = interior_rule(region, variant)
            f = partition.volume_shares[index] * weights * scalars("f", material.data["f"], x)
            here = boundary.is_outer[drawn.pieces] & (inner == index)
            flux = np.zeros(0)
            if here.any():
                flux = _given_flux(material, boundary, drawn.points[here], drawn.pieces[here])
                flux *= drawn.shares[here] * area_per_volume
            source, inflow = source + f.sum(), inflow + flux.sum()
            size += abs(f).sum() + abs(flux).sum()
        totals.append(source + inflow)
    if abs(np.mean(totals)) > 1e-3 * size + 4 * np.ptp(totals):  # False for NaN: flux unknown
        raise ProblemError(
            "The data does not balance, so there is no solution. With Neumann or flux conditions "
            f"everywhere and c = 0, ∫f + ∮(a∇u)·n must be 0. Received: ∫f = "
            f"{source * domain.volume:.6g} and ∮(a∇u)·n = {inflow * domain.volume:.6g}. Change f "
            "or g, or give part of the boundary a Dirichlet or Robin condition."
        )


def _given_flux(material: Equation, boundary: BoundaryMap, x: Array, pieces: Array) -> Array:
    """(a∇u)·n, or NaN where a normal derivative does not determine it."""
    data, a = boundary.data(x, pieces), material.conductivity(x)
    if a.ndim > 1:
        isotropic = (a == a[:, :1, :1] * np.eye(x.shape[1])).all(axis=(1, 2))
        a = np.where(isotropic, a[:, 0, 0], np.nan)
    elif not material.is_linear:
        a = np.where(data.g == 0, 1, np.nan)
    flux = np.where(data.kappa, 1, a / np.where(data.beta, data.beta, 1)) * data.g
    return np.where(data.kappa + abs(data.beta), flux, 0)  # joined ends cancel
