"""A problem's data at given points, by which files tell one problem from another.

Every number here, and its place in the list, is part of the file format.
"""

import json
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from infsup_tf.common.arguments import Array
from infsup_tf.geometry.partition import locate
from infsup_tf.geometry.space import Space
from infsup_tf.problem.conditions import Periodic
from infsup_tf.problem.data import Given, rows_of, scalars
from infsup_tf.problem.nonlinear import Derivatives, Residual
from infsup_tf.problem.parameters import UnknownField
from infsup_tf.problem.periodic import periodic_axes
from infsup_tf.problem.problem import Problem
from infsup_tf.problem.systems import BoundaryEquation

Spread = Callable[[Array], Given]  # the time and the parameters for each of some points (n, d)


def data_at(problem: Problem, where: dict[str, Any]) -> list[Array]:
    """Returns the data at the points of `where`: those "inside" each material, and those on the
    "edge" with their "pieces"."""
    values = _stated(problem, where, lambda x: {}) + _of_family(problem, where)
    return values + _of_obstacles(problem, where, lambda x: {})


def data_over_ranges(problem: Problem, where: dict[str, Any]) -> list[Array]:
    """Likewise at many times and values of the parameters, one for each point. The points are
    repeated as often as that needs."""
    if not (variables := problem.variables):
        return []

    def spread(x: Array) -> Given:
        # A Kronecker sequence, which covers the range of each variable evenly.
        steps = np.exp(1 / np.arange(1, len(variables) + 1))
        scaled = 2 * (np.outer(np.arange(1, len(x) + 1), steps) % 1) - 1
        return {own.name: own.unscaled(at) for own, at in zip(variables, scaled.T, strict=True)}

    def repeated(rows: Array) -> Array:
        count = int(np.clip(2**17 // problem.dim**2, 32, 512))
        return np.resize(rows, (count * bool(len(rows)), *rows.shape[1:]))

    dense: dict[str, Any] = {name: repeated(where[name]) for name in ("edge", "pieces")}
    dense["inside"] = [repeated(x) for x in where["inside"]]
    x = dense["inside"][0]
    starts = [scalars(own.label, own.data, x, spread(x)) for own in problem.beginnings]
    return _stated(problem, dense, spread) + starts + _of_obstacles(problem, dense, spread)


def _of_obstacles(problem: Problem, where: dict[str, Any], spread: Spread) -> list[Array]:
    x, values = np.vstack(where["inside"]), []
    for side in problem.obstacles.sides:
        times = np.zeros(0) if side.times is None else side.times
        values += [np.r_[side.field, side.sign, times] * 1.0, side.heights(x, spread(x))]
    return values


def _stated(problem: Problem, where: dict[str, Any], spread: Spread) -> list[Array]:
    """Returns the data of the equations and the conditions."""
    if problem.coupling:
        return _of_coupling(problem, where, spread)
    edge, pieces = where["edge"], where["pieces"]
    values = list(problem.boundary_map.data(edge, pieces, given=spread(edge)))
    values += _of_later_statements(problem, edge, pieces, spread(edge))
    dim = problem.dim
    seconds = {"gradient": 0, "hessian": dim * (dim + 1) // 2}.get(problem.derivatives, 1)
    for material, region, x in zip(
        problem.materials, problem.regions, where["inside"], strict=True
    ):
        pde = material.coefficients(x, region, spread(x))
        second = pde.second.reshape(len(x), -1).sum(axis=1)
        # The drift holds differences of `a`, whose last digits vary between machines.
        drift = pde.gradient @ np.linspace(1, 2, region.dim)
        values += [pde.value, pde.source, second, drift + 1e3 * second / region.half_widths.min()]
        if not material.is_linear:
            jet = 1 + np.sin(np.arange(len(x) * (1 + dim + seconds))).reshape(-1, len(x)) / 2
            value, first, rest = (
                tf.constant(part.T) for part in (jet[0], jet[1:][:dim], jet[1 + dim :])
            )
            extras: dict[str, Any] = {"rates": [value**2, value**3]} if problem.evolution else {}
            extras["given"] = spread(x)
            values.append(material.nonlinear_part(x, extras, value, first, rest).numpy())
    return values


def _of_coupling(problem: Problem, where: dict[str, Any], spread: Spread) -> list[Array]:
    """Every residual, for some fixed values of the fields and their derivatives."""
    assert (coupling := problem.coupling)

    def fields(x: Array) -> list[Derivatives]:
        sizes = np.cumsum(
            [
                1,
                problem.dim,
                problem.dim * (problem.dim + 1) // 2 if coupling.order == "hessian" else 1,
                2,
            ]
        )
        jets = 1 + np.sin(np.arange(coupling.count * len(x) * sizes[-1])) / 2
        parts = (
            map(tf.constant, np.hsplit(own, sizes[:-1]))
            for own in jets.reshape(coupling.count, len(x), -1)
        )
        return [
            Derivatives(u[:, 0], first, second, tf.unstack(rates, axis=1)[: coupling.times])
            for u, first, second, rates in parts
        ]

    x, edge = np.vstack(where["inside"]), where["edge"]
    values = [
        _as_numbers(coupling.names),
        *(
            coupling.equations(x, fields(x), spread(x))
            if problem.fields
            else [_single(problem, x, fields(x), spread(x))]
        ),
    ]
    values += [scalars(own.label, own.data, x) for own in coupling.beginnings]
    normals = problem.boundary_map.normals(edge, where["pieces"])
    for clause, held in zip(
        coupling.clauses, coupling.places.holds(edge, where["pieces"]), strict=True
    ):
        values += [np.r_[held, clause.fields, isinstance(clause.condition, Periodic)] * 1.0]
        own, condition, given = (edge[held], normals[held]), clause.condition, spread(edge[held])
        if held.any() and isinstance(condition, BoundaryEquation):
            values += coupling.on_boundary(condition.fn, own[0], fields(own[0]), own[1], given)
        elif held.any():
            values += coupling.linear_condition(condition, *own, given)
    return list(map(np.array, values))


def _single(problem: Problem, x: Array, fields: list[Derivatives], given: Given) -> Array:
    """Returns the residual (n,) of a single equation beside a BoundaryEquation."""
    assert problem.coupling
    (u,), owners, total = fields, locate(problem.regions, x), np.empty(len(x))
    for index, (material, region) in enumerate(
        zip(problem.materials, problem.regions, strict=True)
    ):
        rows = np.flatnonzero(owners == index)
        pieces = [tf.gather(own, rows) for own in (u.value, u.gradient, u.second, *u.rates)]
        own, pde = (
            Derivatives(pieces[0], pieces[1], pieces[2], pieces[3:]),
            material.coefficients(x[rows], region, rows_of(given, rows)),
        )
        terms = [own.value * pde.value, np.sum(own.gradient * pde.gradient, axis=1), -pde.source]
        if pde.second.ndim > 1:
            terms.append(np.sum(own.hessian * pde.second, axis=(1, 2)))
        else:
            terms.append(own.laplacian * pde.second)
        if own.rates and not isinstance(material, Residual):
            terms.append(problem.coupling.direction_of_time * own.rates[-1])
        if not material.is_linear:
            terms += problem.nonlinear_parts(x[rows], [own], rows_of(given, rows), pde.extras)
        total[rows] = np.sum(terms, axis=0)
    return total


def _as_numbers(names: Any) -> Array:
    return np.frombuffer(json.dumps(names).encode(), np.uint8) * 1.0


def _of_family(problem: Problem, where: dict[str, Any]) -> list[Array]:
    """The ranges, the initial data, and the data of two snapshots that are not the usual one."""
    values = [np.array(pair) for pair in sorted(problem.integrals.items())]
    if problem.integral is not None:  # stored without its field's index
        values = [np.array([problem.integral])]
    if isinstance(problem.domain, Space):
        values += [
            np.ravel(shape.bounds) for shape in problem.material_shapes
        ]  # no region has them
    if problem.readings:
        values += [_as_numbers(list(problem.known)), *(1.0 * column for column in problem.readings)]
        fields = (own for own in problem.unknowns if isinstance(own, UnknownField))
        values += [np.r_[own.guess, own.spread, own.length] for own in fields]
    if not (variables := problem.variables):
        return values
    values += [
        _as_numbers([(v.name, v.log) for v in variables]),
        *(np.array([end]) for v in variables for end in v[1:3]),
    ]
    x = np.vstack(where["inside"])
    for phase in (1, 2):
        given = {
            v.name: float(v.unscaled(np.sin(2.3 * phase + 1.7 * phase * k)))
            for k, v in enumerate(variables)
        }
        values += data_at(problem.snapshot(given), where)
        columns = {name: np.full(len(x), value) for name, value in given.items()}
        if (evolution := problem.evolution) and not problem.coupling:
            values += [evolution.start(x, columns, order) for order in range(evolution.order)]
    return values


def _of_later_statements(problem: Problem, x: Array, pieces: Array, given: Given) -> list[Array]:
    """Nothing, for a problem that the first releases could state."""
    boundary = problem.boundary_map
    values = [np.r_[source.at, source.strength] for source in problem.sources]
    values += [np.array(sorted(axes), float)] if (axes := periodic_axes(problem.boundary)) else []
    for grid in problem.grids:  # one changed cell may lie between the points
        values.append(np.array([np.cos(np.arange(grid.values.size)) @ grid.values.ravel()]))
    if boundary.reads_u.any():
        u = problem.typical_u + (abs(problem.typical_u) or 1) * np.linspace(0, 1, len(x))
        chosen = boundary.condition_at(x, pieces)
        values += boundary.data_at(chosen, x, boundary.normals(x, pieces), u, given)
    return values
