"""Takes out of a system's fields what its conditions leave free."""

from __future__ import annotations

import numpy as np
from numpy.polynomial.legendre import legvander

from infsup_tf.common.arguments import Array
from infsup_tf.common.errors import ProblemError
from infsup_tf.geometry.domain import Domain
from infsup_tf.geometry.quadrature import interior_rule, iterated_rule
from infsup_tf.networks.field import Field
from infsup_tf.networks.jets import JetRequest
from infsup_tf.networks.perceptron import Perceptron
from infsup_tf.networks.propagation import Layer
from infsup_tf.numerics.norms import field_norms
from infsup_tf.problem.problem import Problem
from infsup_tf.residuals.collocation import Collocation
from infsup_tf.residuals.null_space import null_functions
from infsup_tf.residuals.points import parameter_values, wanted_points

_SNAPSHOTS, _NEURONS = 320, 96  # for the mean as a function of the time and the parameters
_CHECKED_SNAPSHOTS = 16
_DEGREES = {1: 40, 2: 20, 3: 9}  # of a short rule, by dimension


def null_space(problem: Problem, u: Field) -> Array:
    return Collocation(problem, u.with_terms([])).null_space


def notes_on_the_null_space(problem: Problem, u: Field) -> list[str]:
    functions = null_space(problem, u).round(6)
    if len(functions) <= len(problem.integrals):
        return []
    names = [f"`{name}`" for name in problem.fields or "u"]
    if not (free := [name for k, name in enumerate(names) if functions[:, :, k].any()]):
        return []
    if functions[:, 1:].any():
        what = (
            "a constant or a linear function, such as a rotation. This solution has none of those"
        )
    else:
        what = "a constant, so this is the solution with zero mean"
    return [f"The conditions fix {' and '.join(free)} only up to {what}."]


def scaled_values(u: Field, y: Array) -> Array:
    """(n, fields): in units of their sizes, and with their levels."""
    unknowns, request = u.unknowns, JetRequest("value", u.dim)
    values = np.vstack([u.jet(part, request)[0] for part in np.array_split(y, len(y) // 1024 + 1)])
    return values + (unknowns.offset + unknowns.levels) / (unknowns.scale * unknowns.sizes)


def _rule(domain: Domain, variant: int) -> tuple[Array, Array]:
    return (domain.dim != 2 and iterated_rule(domain, variant)) or interior_rule(domain, variant)


def _short_rule(domain: Domain, variant: int) -> tuple[Array, Array]:
    """Few points, with weights that integrate polynomials as the long rule does."""
    x = domain.sample_interior(1024, seed=variant)
    if not (degree := _DEGREES.get(domain.dim)):
        return x, np.full(len(x), 1 / len(x))
    powers = np.indices([degree + 1] * domain.dim).reshape(domain.dim, -1)
    powers = powers[:, powers.sum(axis=0) <= degree]

    def table(points: Array) -> Array:
        along = legvander(((points - domain.middle) / domain.half_widths).T, degree)
        return np.prod([own[:, k] for own, k in zip(along, powers, strict=True)], axis=0)

    long, weights = _rule(domain, variant)
    parts = np.array_split(np.arange(len(long)), len(long) // 8192 + 1)
    moments = sum(weights[part] @ table(long[part]) for part in parts)
    return x, np.linalg.lstsq(table(x).T, moments, rcond=1e-11)[0]


def require_free_constants(problem: Problem, functions: Array) -> None:
    """Refuses an Integral of a field that the equations and the conditions already fix."""
    fields = list(problem.integrals)
    if fields and (
        not len(functions) or np.linalg.matrix_rank(functions[:, 0, fields], 1e-6) < len(fields)
    ):
        raise ProblemError(
            "Integral asks too much here: in a System it picks a constant that could be added to "
            "its field, and the equations and the conditions leave no such choice."
        )


def excess(problem: Problem, u: Field, functions: Array, variant: int, columns: Array) -> Array:
    """Returns how much (T, m) of each function of the null space U must lose, at T scaled values of
    the time and the parameters, to have its Integrals and otherwise the least norm."""
    domain, unknowns, fields = problem.domain, u.unknowns, list(problem.integrals)
    x, weights = (_short_rule if columns.shape[1] else _rule)(domain, variant)
    y = u.inputs.in_space.scaled(x)
    table = null_functions(functions, y)
    wanted = np.array([*problem.integrals.values()]) / domain.volume
    wanted /= unknowns.scale * unknowns.sizes[fields]
    loads = []
    for own in columns:
        values = scaled_values(u, np.c_[y, np.tile(own, (len(y), 1))])
        moments = np.einsum("n,nkm,nk->m", weights, table, values)
        loads.append(np.r_[moments, weights @ values[:, fields] - wanted])
    gram = np.einsum("n,nkm,nkl->ml", weights, table, table)
    means = np.tensordot(weights, table[:, fields], 1)
    saddle = np.block([[gram, means.T], [means, np.zeros((len(fields),) * 2)]])
    return np.linalg.solve(saddle, np.transpose(loads))[: len(functions)].T


def error_of_centring(problem: Problem, u: Field) -> Array:
    """Returns the relative error (F,) that a second rule finds in the centring of U."""
    if not len(functions := null_space(problem, u)):
        return np.zeros(len(u.names))
    y, count = u.inputs.scaled(wanted_points(problem, 1024, 0)), len(problem.variables)
    columns = y[: _CHECKED_SNAPSHOTS if count else 1, problem.dim :]
    left = null_functions(functions, y) @ excess(problem, u, functions, 1, columns).T
    return np.mean(left**2, axis=(0, 2)) ** 0.5 / field_norms(scaled_values(u, y))


def centred_fields(problem: Problem, u: Field) -> Field:
    if not (u.terms and len(functions := null_space(problem, u))):
        return u
    rng, count = np.random.default_rng(0), len(problem.variables)
    if not count:
        change = -np.tensordot(excess(problem, u, functions, 0, np.zeros((1, 0)))[0], functions, 1)
        return u.plus(Perceptron([Layer(change[1:], change[0])]))
    columns = parameter_values(_SNAPSHOTS, count, rng)
    kernel = rng.normal(size=(count, _NEURONS)) * np.geomspace(0.5, 8, _NEURONS) / count
    bias = -(kernel * rng.uniform(-1, 1, kernel.shape)).sum(axis=0)
    table = np.c_[np.tanh(columns @ kernel + bias), np.ones(_SNAPSHOTS)]
    weights = np.linalg.lstsq(
        table, -excess(problem, u, functions, 0, columns) @ functions[:, 0], 1e-11
    )[0]
    hidden = Layer(np.pad(kernel, ((u.dim, 0), (0, 0))), bias, "tanh")
    return u.plus(Perceptron([hidden, Layer(weights[:-1], weights[-1])]))
