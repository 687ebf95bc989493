"""Integrals of a solution over its domain, and its flux through the boundary."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import tensorflow as tf

from infsup_tf.arguments import Array
from infsup_tf.geometry.quadrature import interior_rule, iterated_rule, piece_rule
from infsup_tf.networks.field import Field
from infsup_tf.problem.boundary import BoundaryData, BoundaryMap
from infsup_tf.problem.conditions import Dirichlet, Neumann, Selector
from infsup_tf.problem.data import scalars
from infsup_tf.problem.nonlinear import NonlinearDiffusion
from infsup_tf.problem.pointwise import require_pointwise
from infsup_tf.problem.problem import Problem

_BOUNDARY_POINTS, _FEWEST_PER_PIECE = 2**17, 8
_COORDINATES = 2**24  # of a rule's points, at most


class Quadrature(NamedTuple):
    """`error` is that of the rule alone, relative to the integral of the integrand's size."""

    value: float
    error: float

    @classmethod
    def of(cls, parts: Callable[[int], Array]) -> Self:
        """From the weighted values of each variant of a rule."""
        first, second = parts(0), parts(1)
        return cls(float(first.sum()), abs(first.sum() - second.sum()) / (abs(first).sum() or 1))


def integral(u: Field, fn: Callable[[Array, Array], Any] | None, wanted: float) -> Quadrature:
    """By Gauss points, or by Sobol points if those miss the `wanted` error by less."""

    def parts(rule: Callable[..., Any], variant: int) -> Array:
        found = []
        for region in u.unknowns.regions:
            x, weights = rule(region, variant) or interior_rule(region, variant)
            found.append(region.volume * weights * _integrand(fn, x, u.values(x)))
        return np.concatenate(found)

    found = Quadrature.of(partial(parts, interior_rule if u.dim == 2 else iterated_rule))
    if found.error <= wanted or u.dim == 2:
        return found
    return min(found, Quadrature.of(partial(parts, interior_rule)), key=lambda found: found.error)


def _integrand(fn: Any, x: Array, values: Array) -> Array:
    if fn is None:
        return values
    try:
        inspect.signature(fn).bind(x, values)
    except TypeError:
        raise TypeError(
            f"`fn` must be a function of (x, u), such as lambda x, u: u**2. Received: {fn!r}"
        ) from None

    def at(rows: Any) -> Array:
        return scalars(
            "fn", lambda points: fn(points, np.resize(values[rows], len(points))), x[rows]
        )

    require_pointwise("fn", at, x[:64])
    return at(slice(None))


def flux(problem: Problem, u: Field, on: Selector) -> Quadrature:
    """Where a condition fixes the flux, that counts in place of U's own slope."""
    chosen = BoundaryMap(
        [Dirichlet(0, on), Neumann(0)][: 1 + (on is not None)],
        problem.surface,
        problem.domain.margin,
    )
    surface = chosen.surface
    indices = np.flatnonzero(chosen.is_outer & ((chosen.usual == 0) | callable(on)))
    budget = min(_BOUNDARY_POINTS, _COORDINATES // problem.dim)
    most = 2 ** int(np.log2(max(budget // len(indices), _FEWEST_PER_PIECE)))

    def parts(variant: int) -> Array:
        rules = [piece_rule(surface.pieces[index], problem.dim, variant, most) for index in indices]
        x, normals, weights = map(np.concatenate, zip(*rules, strict=True))
        pieces = np.repeat(indices, [len(rule[0]) for rule in rules])
        weights *= (
            chosen.data(x, pieces).alpha * np.exp([p.log_area for p in surface.pieces])[pieces]
        )
        given = problem.boundary_map.data(x, chosen.origins[pieces])
        return weights * _density(problem, u, x, normals, surface.sides[pieces, 0], given)

    return Quadrature.of(parts)


def _density(
    problem: Problem, u: Field, x: Array, normals: Array, owners: Array, given: BoundaryData
) -> Array:
    """(a∇u)·n at points of the boundary."""
    values, slopes, density = u.values(x), u.gradients(x), np.empty(len(x))
    normal = (given.g - given.alpha * values) / np.where(given.beta, given.beta, 1)
    slopes += normals * ((normal - (slopes * normals).sum(axis=1)) * (given.beta != 0))[:, None]
    for index in np.unique(owners):
        material, here = problem.materials[index], owners == index
        a = material.conductivity(x[here])
        if isinstance(material, NonlinearDiffusion):
            a = material.diffusivity(x[here], tf.constant(values[here])).numpy()
        form = "ni,nij,nj->n" if a.ndim == 3 else "ni,n,ni->n"
        density[here] = np.einsum(form, normals[here], a, slopes[here])
    return np.where(given.kappa, given.g, density)
