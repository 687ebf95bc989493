"""Numbers that tell one problem from another, without storing its code.

The points are stored with the values, so the comparison does not depend on any sampler.
"""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from infsup_tf.common.arguments import Array
from infsup_tf.geometry.cube_points import CubePoints
from infsup_tf.geometry.domain import Domain
from infsup_tf.networks.jets import JetRequest
from infsup_tf.problem.conditions import Periodic
from infsup_tf.problem.data import scalars
from infsup_tf.problem.nonlinear import Derivatives
from infsup_tf.problem.periodic import periodic_axes
from infsup_tf.problem.problem import Problem
from infsup_tf.problem.systems import BoundaryEquation
from infsup_tf.walks.walls import Walls


def fingerprint(problem: Problem) -> dict[str, Any]:
    dim, boundary = problem.dim, problem.boundary_map
    count = int(np.clip(2**13 // dim**2, 4, 512))
    inside = [region.sample_interior(count, seed=0) for region in problem.regions]
    drawn = problem.surface.draw(
        max(count, min(len(boundary.is_outer), 256)), CubePoints(dim, seed=0)
    )
    outer = boundary.is_outer[drawn.pieces]
    where = {"inside": inside, "edge": drawn.points[outer], "pieces": drawn.pieces[outer]}
    return where | {"layout": _layout(problem), "values": _values(problem, where)}


def matches(problem: Problem, stored: dict[str, Any]) -> bool:
    (regions, pieces), (own_regions, own_pieces) = map(
        json.loads, (stored["layout"], _layout(problem))
    )
    if regions != own_regions:
        return False
    has_tables = any(f'"kind": "{kind}"' in stored["layout"] for kind in ("Implicit", "Mesh"))
    if has_tables and not _fits(problem, stored):
        return False
    if pieces != own_pieces:  # another release found more of the boundary, or less
        found = Walls(problem).nearest(stored["edge"], problem.boundary_map.is_outer)[1]
        stored = stored | {"pieces": found}
    values = _values(problem, stored)
    return len(values) == len(stored["values"]) and all(map(_agree, values, stored["values"]))


def _fits(problem: Problem, stored: dict[str, Any]) -> bool:
    """For shapes whose tables are left out of the layout."""
    pairs, slack = zip(problem.regions, stored["inside"], strict=True), 1e3 * problem.domain.margin
    is_on = abs(problem.domain.level(stored["edge"])) < slack
    return bool(is_on.all()) and all((region.level(x) < slack).all() for region, x in pairs)


def _agree(a: Array, b: Array) -> bool:
    size = np.ptp(np.nan_to_num(b))
    return a.shape == b.shape and np.allclose(a, b, rtol=1e-11, atol=1e-9 * size, equal_nan=True)


def outline_of(regions: Sequence[Domain]) -> str:
    """Their arguments, less any arrays."""
    return json.dumps([region.get_config() for region in regions], default=lambda array: None)


def _layout(problem: Problem) -> str:
    def unnamed(entry: dict[str, Any]) -> dict[str, Any]:
        return {key: value for key, value in entry.items() if key not in ("name", "likeness")}

    regions = outline_of(problem.regions)
    return json.dumps(
        [json.loads(regions, object_hook=unnamed), len(problem.boundary_map.is_outer)]
    )


def _values(problem: Problem, where: dict[str, Any]) -> list[Array]:
    if problem.coupling:
        return _of_coupling(problem, where) + _of_family(problem, where)
    values = list(problem.boundary_map.data(where["edge"], where["pieces"]))
    values += _of_later_statements(problem, where["edge"], where["pieces"])
    request = JetRequest(problem.derivatives, problem.dim)
    for material, region, x in zip(
        problem.materials, problem.regions, where["inside"], strict=True
    ):
        pde = material.coefficients(x, region)
        second = pde.second.reshape(len(x), -1).sum(axis=1)
        # The drift holds differences of `a`, whose last digits vary between machines.
        drift = pde.gradient @ np.linspace(1, 2, region.dim)
        values += [pde.value, pde.source, second, drift + 1e3 * second / region.half_widths.min()]
        if not material.is_linear:
            jet = 1 + np.sin(np.arange(len(x) * request.count)).reshape(-1, len(x)) / 2
            value, first, rest = (tf.constant(part.T) for part in request.split(jet))
            rates = {"rates": [value**2, value**3]} if problem.evolution else {}
            values.append(material.nonlinear_part(x, rates, value, first, rest).numpy())
    return values + _of_family(problem, where)


def _of_coupling(problem: Problem, where: dict[str, Any]) -> list[Array]:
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
        *coupling.equations(x, fields(x), {}, coupling.extras(x, {})),
    ]
    values += [scalars(own.label, own.data, x) for own in coupling.beginnings]
    normals = problem.boundary_map.normals(edge, where["pieces"])
    for clause, held in zip(
        coupling.clauses, coupling.places.holds(edge, where["pieces"]), strict=True
    ):
        values += [np.r_[held, clause.fields, isinstance(clause.condition, Periodic)] * 1.0]
        own, condition = (edge[held], normals[held]), clause.condition
        if held.any() and isinstance(condition, BoundaryEquation):
            values += coupling.on_boundary(condition.fn, own[0], fields(own[0]), own[1], {})
        elif held.any():
            values += coupling.linear_condition(condition, *own, {})
    return list(map(np.array, values))


def _as_numbers(names: Any) -> Array:
    return np.frombuffer(json.dumps(names).encode(), np.uint8) * 1.0


def _of_family(problem: Problem, where: dict[str, Any]) -> list[Array]:
    """The ranges, the initial data, and the data of two snapshots that are not the usual one."""
    values = [np.array(pair) for pair in sorted(problem.integrals.items())]
    if problem.integral is not None:  # stored without its field's index
        values = [np.array([problem.integral])]
    if problem.readings:
        values += [_as_numbers(list(problem.known)), *(1.0 * column for column in problem.readings)]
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
        values += _values(problem.snapshot(given), where)
        columns = {name: np.full(len(x), value) for name, value in given.items()}
        if (evolution := problem.evolution) and not problem.coupling:
            values += [evolution.start(x, columns, order) for order in range(evolution.order)]
    return values


def _of_later_statements(problem: Problem, x: Array, pieces: Array) -> list[Array]:
    """Nothing, for a problem that the first releases could state."""
    boundary = problem.boundary_map
    values = [np.r_[source.at, source.strength] for source in problem.sources]
    values += [np.array(sorted(axes), float)] if (axes := periodic_axes(problem.boundary)) else []
    for grid in problem.grids:  # one changed cell may lie between the points
        values.append(np.array([np.cos(np.arange(grid.values.size)) @ grid.values.ravel()]))
    if boundary.reads_u.any():
        u = problem.typical_u + (abs(problem.typical_u) or 1) * np.linspace(0, 1, len(x))
        chosen = boundary.condition_at(x, pieces)
        values += boundary.data_at(chosen, x, boundary.normals(x, pieces), u)
    return values
