"""A number below the lowest eigenvalue, about which inverse iteration can start."""

import numpy as np

from infsup_tf.common.errors import ProblemError
from infsup_tf.geometry.cube_points import CubePoints
from infsup_tf.problem.data import scalars
from infsup_tf.problem.problem import Problem
from infsup_tf.residuals.block import INTERIOR
from infsup_tf.splines.discretisation import Discretisation
from infsup_tf.splines.space import SplineSpace


def below_the_spectrum(setup: Discretisation, space: SplineSpace) -> float:
    """Goes by the least c / weight, and by what a Robin condition that feeds u may take off."""
    problem, (x, owners, _, _) = setup.problem, space.inside.places
    if problem.coupling:
        return _of_a_system(setup)
    weights, least, diffusions = problem.weight_at(x)[:, 0], np.inf, []
    for index in np.unique(owners):
        material, here = problem.materials[index], (owners == index) & (weights > 0)
        least = (scalars("c", material.data["c"], x[here]) / weights[here]).min(initial=least)
        a = abs(material.conductivity(x[owners == index]))
        diffusions.append(np.median(a.reshape(len(a), -1).max(axis=1)) / weights.mean())
    feeding, reach = _feeding(problem), problem.domain.area / problem.domain.volume
    waves = 1 / problem.domain.half_widths.max() ** 2
    return least - min(diffusions) * waves - max(diffusions) * feeding * (8 * feeding + 2 * reach)


def _feeding(problem: Problem) -> float:
    """Returns the largest −alpha / beta of the conditions, or zero."""
    edge = problem.surface.draw(1024, CubePoints(problem.dim, 0))
    is_outer = problem.boundary_map.is_outer[edge.pieces]
    alpha, beta, *_ = problem.boundary_map.data(edge.points[is_outer], edge.pieces[is_outer])
    return max(-float((alpha / np.where(beta, beta, np.inf)).min()), 0)


def _of_a_system(setup: Discretisation) -> float:
    """Its terms with derivatives are taken to be positive semidefinite."""
    _require_homogeneous(setup)
    equations, fields = setup.blocks.own_blocks[INTERIOR], len(setup.zero_u.names)
    slopes = equations.slopes_at(0)[1].reshape(equations.request().count, -1, fields, fields)
    weights = setup.problem.weight_at(equations.probed.x[::fields])
    roots = np.where(weights > 0, weights, np.inf) ** -0.5
    reactions = roots[:, :, None] * slopes[0] * roots[:, None]
    least = np.linalg.eigvalsh(reactions + reactions.swapaxes(1, 2)).min() / 2
    seconds = abs(slopes[1 + setup.problem.dim :]).max(initial=0) or abs(slopes).max()
    return float(least - seconds / weights.max())


def _require_homogeneous(setup: Discretisation) -> None:
    loads = (block.slopes_at(0)[0] for block in setup.blocks.own_blocks.values())
    if not setup.blocks.is_linear or any(own.any() for own in loads):
        raise ProblemError(
            "`eigen` solves Au = λu, so the equations and the conditions must be linear, and have "
            "no term without a field."
        )
