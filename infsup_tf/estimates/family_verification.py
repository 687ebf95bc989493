"""`verify`, for a problem with time, parameters or the whole space."""

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.common.errors import ProblemError
from infsup_tf.estimates.doubts import has_kinks
from infsup_tf.estimates.verification import Plan, Verification, corrected_by_walks, verify
from infsup_tf.geometry.space import Space
from infsup_tf.networks.field import Field
from infsup_tf.networks.modes import Modes
from infsup_tf.problem.data import is_zero
from infsup_tf.problem.parameters import parameters_in
from infsup_tf.problem.problem import Problem
from infsup_tf.residuals.particles import is_carried
from infsup_tf.residuals.process import Process
from infsup_tf.splines.layout import lay_out
from infsup_tf.walks.diffusion import Diffusion
from infsup_tf.walks.walls import Walls


def verify_family(
    problem: Problem,
    u: Field,
    z: Array,
    walks: int | None,
    time_limit: float | None,
    seed: int | None,
) -> Verification:
    """At points (n, columns)."""
    plan, is_whole = Plan.checked(walks, time_limit, seed), isinstance(problem.domain, Space)
    if not (problem.evolution or is_whole or problem.is_density):
        return _snapshot_by_snapshot(problem, u, z, walks, time_limit, plan.rng)
    process = Process(problem, u)
    if obstacle := _obstacle(problem, process.walls):
        raise ProblemError(
            f"`verify` does not cover {obstacle}. It needs a linear equation that diffuses, in one "
            "material, and walls that are Dirichlet or insulated. `error_estimate` and `report` "
            "cover every problem."
        )
    is_kinked = u.split(Modes)[0] and not lay_out(problem).is_smooth
    if is_kinked or has_kinks(u.snapshot(problem.usual), problem.domain):  # so U is no control
        u = u.with_terms([])
    return corrected_by_walks(process, u, z, plan)


def _obstacle(problem: Problem, walls: Walls | None) -> str | None:
    if not problem.is_linear:
        return "a nonlinear problem or a Residual"
    if problem.is_density or is_carried(problem):
        return "a density"
    if problem.evolution and problem.evolution.order == 2:
        return "a wave equation"
    if len(problem.materials) > 1 or problem.is_rough or problem.sources:
        return "several materials, a rough Grid or a PointSource, with time"
    if not walls:
        return None
    for condition in problem.boundary:
        is_insulated = (
            not callable(condition.g)
            and not parameters_in([condition.g, condition.alpha])
            and is_zero(condition.g)
            and is_zero(condition.alpha)
        )
        is_insulated &= problem.derivatives != "metric"
        if condition.is_silent or not (condition.gives_values or is_insulated):
            return f"the condition {condition}"
    return (
        None
        if (walls.is_dirichlet | walls.insulated).all()
        else "a face with two kinds of condition"
    )


def _snapshot_by_snapshot(
    problem: Problem,
    u: Field,
    z: Array,
    walks: int | None,
    time_limit: float | None,
    rng: np.random.Generator,
) -> Verification:
    rows, owners = np.unique(z[:, problem.dim :], axis=0, return_inverse=True)
    found, counts = np.zeros((2, len(z))), list[int]()
    for index, row in enumerate(rows.tolist()):
        values = dict(zip((v.name for v in problem.variables), row, strict=True))
        here = owners.ravel() == index
        limit, seed = time_limit and time_limit / len(rows), int(rng.integers(2**31))
        own = verify(
            Diffusion(problem.snapshot(values)),
            u.snapshot(values),
            z[here, : problem.dim],
            walks,
            limit,
            seed,
        )
        found[:, here], counts = (own.value, own.standard_error), [*counts, own.walks]
    return Verification(found[0], found[1], min(counts, default=0))
