"""Turns a problem into rows in well-scaled units."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from infsup_tf.arguments import Array
from infsup_tf.geometry.domain import Domain
from infsup_tf.networks.field import Field, Scaling
from infsup_tf.networks.perceptron import quadratic
from infsup_tf.networks.singular import SingularTerm
from infsup_tf.problem.problem import Problem
from infsup_tf.problem.wedges import MOST_CORNERS
from infsup_tf.training.collocation import Collocation
from infsup_tf.training.enrichment import Enrichment
from infsup_tf.training.least_squares import Residuals
from infsup_tf.training.magnitudes import Magnitudes
from infsup_tf.training.normal_equations import NormalEquations
from infsup_tf.training.operators import Rows
from infsup_tf.training.paths import FEWEST_DIMENSIONS, Paths
from infsup_tf.training.team import ALONE, Team
from infsup_tf.training.units import FixedUnits, UnitSource
from infsup_tf.training.workers import Workers
from infsup_tf.walks.diffusion import Diffusion

_MISSED = 100  # times the size that uniform points suggest
_MOST_FITTED_REGIONS = 8  # the cost of the rough fit grows as their cube


def formulate(
    problem: Problem,
    scaling: Scaling | None = None,
    *,
    balanced: bool = True,
    enriched: bool = True,
    sampling: str = "sobol",
    team: Team = ALONE,
    on_paths: bool = True,
    near: Array | None = None,
    allows_energy: bool = False,
    with_edges: bool = True,
    most_corners: int = MOST_CORNERS,
) -> Collocation:
    """Without a `scaling`, x and u are normalised. `balanced` normalises the rows, and `enriched`
    adds singular terms and clusters the points. From four dimensions, `on_paths` puts points along
    the diffusion's paths, some of which start at the points `near`. `allows_energy` is for a method
    that minimises the rows' squares and nothing else; see `Landscape`."""
    magnitudes = Magnitudes(problem)
    guess = scaling or magnitudes.scaling
    enrichment = (
        Enrichment(problem, magnitudes, guess, with_edges, most_corners) if enriched else None
    )
    paths = None
    if balanced and on_paths and problem.domain.dim >= FEWEST_DIMENSIONS:
        paths = Paths(Diffusion(problem), magnitudes, near, allows_energy)
    collocation = Collocation(
        problem, guess, magnitudes if balanced else None, enrichment, sampling, True, paths, near
    )
    if scaling:
        return collocation
    if enrichment and any(enrichment.foci) and problem.equation.is_linear:
        guess = guess._replace(scale=float(team.agree(_size_with_peaks(collocation))))
        collocation = collocation.rescaled(guess)
    mean, spread = map(float, team.agree(_rough_size(collocation)))
    scaling = guess._replace(offset=guess.offset + guess.scale * mean, scale=guess.scale * spread)
    return collocation.rescaled(scaling)


def near_points(domain: Domain, near: ArrayLike | None) -> Array | None:
    """The user's argument as (m, d), or None if it names no point."""
    points = domain.require_inside("near", [] if near is None else near)
    return points if len(points) else None


def _size_with_peaks(collocation: Collocation) -> float:
    """The size of u, raised if clustered points meet a source that uniform ones missed."""
    scaling = collocation.scaling
    rows = collocation.rescaled(scaling._replace(scale=1.0)).draw(1024, 1, seed=0).interior
    size = float(abs(rows["target"]) @ rows["weight"])
    return size if size > _MISSED * scaling.scale else scaling.scale


def _rough_size(collocation: Collocation) -> tuple[float, float]:
    """The mean and spread of u in scaled units. The data alone can be wrong by a factor of a
    thousand, as behind a poor conductor or on a fin."""
    if not (fit := rough_fit(collocation)):
        return 0.0, 1.0
    rows, values = fit
    mean = float(np.average(values, weights=rows["weight"]))
    spread = float(np.average((values - mean) ** 2, weights=rows["weight"])) ** 0.5
    return 0.0 if collocation.problem.is_floating else mean, max(spread, 1e-3 * abs(mean), 1e-3)


def rough_fit(collocation: Collocation) -> tuple[Rows, Array] | None:
    """Interior rows and u there in scaled units, from one small linear fit, if that is any good."""
    rng, dim, regions = np.random.default_rng(0), collocation.dim, len(collocation.regions)
    if dim > 30 or regions > _MOST_FITTED_REGIONS or not collocation.problem.equation.is_linear:
        return None
    sample = collocation.draw(600 * regions, 300 * regions, rng)
    units = UnitSource(collocation, sample.interior, rng)
    features = [FixedUnits(region, units.broad("ridge", 48)) for region in range(regions)]
    terms = [quadratic(dim, regions), SingularTerm(features, regions)]
    terms += collocation.singular_terms(0)
    field = Field(collocation.scaling.unitless(), collocation.regions, terms)
    with Workers() as workers:
        residuals = Residuals(collocation, sample, 1.0, field, workers)
        start, jacobian = residuals.linearise(field)
        if not (np.isfinite(jacobian).all() and np.isfinite(start).all()):
            return None
        step = NormalEquations(jacobian, workers, lambda norms: norms + 1e-30).solver(1e-11)(start)
    if not np.linalg.norm(start + jacobian @ step) < 0.3 * np.linalg.norm(start):
        return None
    return sample.interior, field.with_parameters(step).values(sample.interior["x"])
