"""Turns a problem into rows in well-scaled units."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from infsup_tf.analysis.enrichment import Enrichment
from infsup_tf.analysis.magnitudes import Magnitudes, poles_of
from infsup_tf.analysis.paths import FEWEST_DIMENSIONS, Paths
from infsup_tf.common.arguments import Array
from infsup_tf.geometry.cube_points import sampling_for
from infsup_tf.geometry.domain import Domain
from infsup_tf.networks.expansion import Expansion, FixedNeurons
from infsup_tf.networks.field import Field
from infsup_tf.networks.perceptron import quadratic
from infsup_tf.networks.scales import Inputs, Unknowns
from infsup_tf.numerics.normal_equations import NormalEquations
from infsup_tf.numerics.replicas import ALONE, Replicas
from infsup_tf.numerics.threads import THREADS
from infsup_tf.problem.problem import Problem
from infsup_tf.problem.refusals import WHOLE_SPACE, require_compatible
from infsup_tf.residuals.block import INTERIOR
from infsup_tf.residuals.collocation import Collocation
from infsup_tf.residuals.coupled_formulation import formulate_coupled
from infsup_tf.residuals.family_formulation import formulate_family
from infsup_tf.residuals.least_squares import LeastSquares
from infsup_tf.residuals.rows import Rows
from infsup_tf.walks.diffusion import Diffusion

_MISSED = 100  # times the size that uniform points suggest
_MOST_FITTED_REGIONS = 8  # the cost of the rough fit grows as their cube
_GOOD_FIT = 0.3  # of the residual; a rough fit that leaves more says nothing of u's size


def formulate(
    problem: Problem,
    like: Field | None = None,
    *,
    balanced: bool = True,
    enriched: bool = True,
    sampling: str = "sobol",
    replicas: Replicas = ALONE,
    on_paths: bool = True,
    near: Array | None = None,
    allows_energy: bool = False,
    **of_enrichment: Any,
) -> Collocation:
    """x and u are scaled as for the field `like`, or else normalised. `balanced` normalises the
    rows, and `enriched` adds singular terms and clusters the points. From four dimensions,
    `on_paths` puts points along the diffusion's paths, some of which start at the points `near`.
    `allows_energy` is for a solver that minimises the rows' squares and nothing else."""
    require_compatible(problem, WHOLE_SPACE)
    sampling = sampling_for(problem.dim, sampling)
    if not problem.is_plain:
        shared: dict[str, Any] = {"sampling": sampling, "replicas": replicas, "near": near}
        special = formulate_coupled if problem.coupling else formulate_family
        return special(problem, like, balanced=balanced, enriched=enriched, **shared)
    magnitudes, dim = Magnitudes(problem), problem.dim
    zero_u = like.with_terms([]) if like else Field(magnitudes.inputs, magnitudes.unknowns)
    enrichment = (
        Enrichment(problem, magnitudes, zero_u.inputs, **of_enrichment) if enriched else None
    )
    paths = None
    if balanced and on_paths and dim >= FEWEST_DIMENSIONS:
        paths = Paths(Diffusion(problem), magnitudes, near, allows_energy)
    sizes = magnitudes if balanced else None
    collocation = Collocation(
        problem, zero_u, sizes, enrichment, paths, near, sampling, not balanced
    )
    if like:
        return collocation
    offset, scale = zero_u.unknowns.offset, zero_u.unknowns.scale
    if enrichment and any(enrichment.foci) and problem.is_linear:
        # Clustered points may meet a source that uniform ones missed.
        rows = _sized(collocation, offset, 1.0).draw(1024, 1, seed=0)[INTERIOR]
        size = float(replicas.agree(abs(rows.target) @ rows.weight))
        scale = size if size > _MISSED * scale else scale
    mean, spread = map(float, replicas.agree(_rough_size(_sized(collocation, offset, scale))))
    return _sized(collocation, offset + scale * mean, scale * spread)


def users_scale(problem: Problem) -> Field:
    """For a network that sees the user's own x and u."""
    return Field(
        Inputs.identity(problem.dim, problem.variables),
        Unknowns.of(problem.output_regions, problem.fields)._replace(poles=poles_of(problem)),
    )


def _sized(collocation: Collocation, offset: float, scale: float) -> Collocation:
    unknowns = collocation.zero_u.unknowns._replace(offset=offset, scale=scale)
    return collocation.rescaled(Field(collocation.inputs, unknowns))


def near_points(domain: Domain, near: ArrayLike | None) -> Array | None:
    """The user's argument as (m, d), or None if it names no point."""
    points = domain.require_inside("near", [] if near is None else near)
    return points if len(points) else None


def _rough_size(collocation: Collocation) -> tuple[float, float]:
    """The mean and spread of u in scaled units. The data alone can be wrong by a factor of a
    thousand, as behind a poor conductor or on a fin."""
    if not (fit := rough_fit(collocation)):
        return 0.0, 1.0
    rows, values = fit
    mean = float(np.average(values, weights=rows.weight))
    spread = float(np.average((values - mean) ** 2, weights=rows.weight)) ** 0.5
    offset = 0.0 if len(collocation.null_space) else mean
    return offset, max(spread, 1e-3 * abs(mean), 1e-3)


def rough_fit(collocation: Collocation) -> tuple[Rows, Array] | None:
    """Interior rows and u there in scaled units, from one small linear fit, if that is any good."""
    rng = np.random.default_rng(0)
    dim = collocation.dim
    outputs = collocation.zero_u.unknowns.outputs
    if dim > 30 or outputs > _MOST_FITTED_REGIONS or not collocation.problem.is_linear:
        return None
    sample = collocation.draw(600 * outputs, 300 * outputs, rng)
    neurons = collocation.neurons(rng, sample[INTERIOR])
    ridges = Expansion(
        [FixedNeurons(k, neurons.broad("ridge", 48)) for k in range(outputs)], outputs
    )
    u = collocation.zero_u.unscaled(
        [
            quadratic(len(collocation.inputs.stretch), outputs),
            ridges,
            *collocation.singular_terms(0),
        ]
    )
    with THREADS.active():
        start, jacobian = LeastSquares(collocation, sample, u, 1.0).linearise(u)
        if not (np.isfinite(jacobian).all() and np.isfinite(start).all()):
            return None
        step = NormalEquations(jacobian, lambda norms: norms + 1e-30).factorised(1e-11)(start)
    if not np.linalg.norm(start + jacobian @ step) < _GOOD_FIT * np.linalg.norm(start):
        return None
    return sample[INTERIOR], u.with_parameters(step).values(sample[INTERIOR].x)
