"""Picks one of the solutions that the conditions allow.

Whatever lies in the null space can be added to a solution: a constant under flux conditions alone,
a pressure's level, or a rotation of a solid under tractions. The centred solution has its stated
Integrals, and otherwise the least norm. A density is free up to a factor, and is scaled instead.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.polynomial.legendre import legvander

from infsup_tf.common.arguments import Array
from infsup_tf.common.errors import ProblemError
from infsup_tf.common.variables import with_columns
from infsup_tf.geometry.domain import Domain
from infsup_tf.geometry.quadrature import interior_rule, iterated_rule
from infsup_tf.networks.field import Field
from infsup_tf.networks.perceptron import Perceptron
from infsup_tf.networks.propagation import Layer
from infsup_tf.numerics.norms import field_norms
from infsup_tf.problem.points import parameter_values, wanted_points
from infsup_tf.problem.problem import Problem
from infsup_tf.residuals.collocation import Collocation
from infsup_tf.residuals.densities import mass_constraint
from infsup_tf.residuals.means import Rule, by_material
from infsup_tf.residuals.null_space import null_functions

_SNAPSHOTS, _NEURONS = 320, 96  # for the mean as a function of the time and the parameters
_CHECKED_SNAPSHOTS = 16
_DEGREES = {1: 40, 2: 20, 3: 9}  # of a short rule, by dimension
_AGREED = 1e-9  # between two means, in units of u's size: no other rule is then tried


def null_space(problem: Problem, u: Field) -> Array:
    """Returns `Collocation.null_space` in the units of that U."""
    return Collocation(problem, u.with_terms([])).null_space


def centred(problem: Problem, u: Field) -> Field:
    """Returns the U that differs from this one only by what the conditions leave free."""
    if _is_centred_by_snapshots(problem):
        return u
    if mass := mass_constraint(problem, u.inputs):
        return mass.imposed_on(u)
    if not (u.terms and len(functions := null_space(problem, u))):
        return u
    # A single u has an output for each material, and all of them move alike.
    spread = functions * np.ones(u.unknowns.outputs)
    rng, count = np.random.default_rng(0), len(problem.variables)
    rule = _rules_for(problem, u)(0)
    if not count:
        excess = _excess(problem, u, functions, rule, np.zeros((1, 0)))[0]
        change = -np.tensordot(excess, spread, 1)
        return u.plus(Perceptron([Layer(change[1:], change[0])]))
    # The constants depend on the time and the parameters, so a layer of neurons is fitted to them.
    columns = parameter_values(_SNAPSHOTS, count, rng)
    kernel = rng.normal(size=(count, _NEURONS)) * np.geomspace(0.5, 8, _NEURONS) / count
    bias = -(kernel * rng.uniform(-1, 1, kernel.shape)).sum(axis=0)
    table = np.c_[np.tanh(columns @ kernel + bias), np.ones(_SNAPSHOTS)]
    changes = -_excess(problem, u, functions, rule, columns) @ spread[:, 0]
    weights = np.linalg.lstsq(table, changes, 1e-11)[0]
    hidden = Layer(np.pad(kernel, ((u.dim, 0), (0, 0))), bias, "tanh")
    return u.plus(Perceptron([hidden, Layer(weights[:-1], weights[-1])]))


def error_of_centring(problem: Problem, u: Field, negligible: float = 0.0) -> Array:
    """Returns the relative error (F,) that other quadrature rules find in a centred U. One that is
    `negligible` may be overstated."""
    if _is_centred_by_snapshots(problem):
        return np.zeros(len(u.names))
    if mass := mass_constraint(problem, u.inputs):
        return np.array([mass.error(u, negligible)])
    if not len(functions := null_space(problem, u)):
        return np.zeros(len(u.names))
    z, count = wanted_points(problem, 1024, 0), len(problem.variables)
    y = u.inputs.scaled(z)
    columns = y[: _CHECKED_SNAPSHOTS if count else 1, problem.dim :]
    table, rules, errors = null_functions(functions, y), _rules_for(problem, u), []
    for variant in (1,) if count else (1, 2):  # one difference may be small by chance
        left = table @ _excess(problem, u, functions, rules(variant), columns).T
        errors.append(np.mean(left**2, axis=(0, 2)) ** 0.5)
    return np.max(errors, axis=0) / field_norms(u.relative_values(z), not u.unknowns.fields)


def notes_on(problem: Problem, u: Field) -> list[str]:
    """Returns a note on what the conditions leave free, if the user has not fixed it."""
    if problem.needs_a_box:
        return []
    functions = null_space(problem, u).round(6)
    if len(functions) <= len(problem.integrals):
        return []
    names = [f"`{name}`" for name in problem.fields] or ["u"]
    free = [name for k, name in enumerate(names) if functions[:, :, k].any()]
    if functions[:, 1:].any():
        what = (
            "a constant or a linear function, such as a rotation. This solution has none of those"
        )
    else:
        what = "a constant, so this is the solution with zero mean"
    return [f"The conditions fix {' and '.join(free)} only up to {what}."]


def require_free_constants(problem: Problem, functions: Array) -> None:
    """Refuses an Integral of a field that the equations and the conditions already fix."""
    fields = list(problem.integrals) if problem.integral is None else []  # else it is checked
    if fields and (
        not len(functions) or np.linalg.matrix_rank(functions[:, 0, fields], 1e-6) < len(fields)
    ):
        raise ProblemError(
            "Integral asks too much here: in a System it picks a constant that could be added to "
            "its field, and the equations and the conditions leave no such choice."
        )


def _is_centred_by_snapshots(problem: Problem) -> bool:
    """With parameters only splines solve such a problem, and they centre each snapshot."""
    return bool(problem.parameters) and not problem.is_determined


def _excess(problem: Problem, u: Field, functions: Array, rule: Rule, columns: Array) -> Array:
    """Returns how much (T, m) of each function of the null space U must lose, at T scaled values of
    the time and the parameters, to have its Integrals and otherwise the least norm."""
    (x, weights), fields = rule, list(problem.integrals)
    table = null_functions(functions, u.inputs.in_space.scaled(x))
    wanted = np.array([*problem.integrals.values()]) / u.units[fields]
    wanted = wanted / problem.domain.volume if wanted.any() else wanted  # a volume may underflow
    loads = []
    for own in columns:
        values = u.relative_values(with_columns(x, problem.variables, np.tile(own, (len(x), 1))))
        moments = np.einsum("n,nkm,nk->m", weights, table, values)
        loads.append(np.r_[moments, weights @ values[:, fields] - wanted])
    gram = np.einsum("n,nkm,nkl->ml", weights, table, table)
    means = np.tensordot(weights, table[:, fields], 1)
    saddle = np.block([[gram, means.T], [means, np.zeros((len(fields),) * 2)]])
    return np.linalg.solve(saddle, np.transpose(loads))[: len(functions)].T


def _rules_for(problem: Problem, u: Field) -> Callable[[int], Rule]:
    """Returns the variants of the rule that suits U. Gauss points are far better for a smooth one,
    and Sobol points for one with kinks or narrow layers."""
    if problem.variables:
        return partial(_short_rule, problem)
    gauss, sobol = (partial(by_material, problem, own) for own in (_gauss_rule, interior_rule))
    if not any(_iterated(region, 0) for region in problem.regions):
        return sobol

    def gap(rules: Callable[[int], Rule]) -> float:
        first, second = (weights @ u.relative_values(x) for x, weights in map(rules, (0, 1)))
        return float(abs(first - second).max())

    of_gauss = gap(gauss)
    return gauss if of_gauss < _AGREED or of_gauss < gap(sobol) else sobol


def _iterated(region: Domain, variant: int) -> Rule | None:
    """In 2-D, `interior_rule` has Gauss points of its own."""
    return iterated_rule(region, variant) if region.dim != 2 else None


def _gauss_rule(region: Domain, variant: int) -> Rule:
    return _iterated(region, variant) or interior_rule(region, variant)


def _short_rule(problem: Problem, variant: int) -> Rule:
    """Returns few points, with weights that integrate polynomials as the long rule does."""
    domain = problem.domain
    x = domain.sample_interior(1024, seed=variant)
    if not (degree := _DEGREES.get(domain.dim)):
        return x, np.full(len(x), 1 / len(x))
    powers = np.indices([degree + 1] * domain.dim).reshape(domain.dim, -1)
    powers = powers[:, powers.sum(axis=0) <= degree]

    def table(points: Array) -> Array:
        along = legvander(((points - domain.middle) / domain.half_widths).T, degree)
        return np.prod([own[:, k] for own, k in zip(along, powers, strict=True)], axis=0)

    long, weights = by_material(problem, _gauss_rule, variant)
    parts = np.array_split(np.arange(len(long)), len(long) // 8192 + 1)
    moments = sum(weights[part] @ table(long[part]) for part in parts)
    return x, np.linalg.lstsq(table(x).T, moments, rcond=1e-11)[0]
