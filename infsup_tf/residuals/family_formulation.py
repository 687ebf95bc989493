"""Turns a problem with time, parameters or the whole space into rows in well-scaled units."""

from dataclasses import replace

import numpy as np

from infsup_tf.analysis.enrichment import Enrichment
from infsup_tf.analysis.magnitudes import Magnitudes
from infsup_tf.analysis.survey import Motion, Survey
from infsup_tf.common.arguments import Array
from infsup_tf.geometry.space import Space
from infsup_tf.networks.field import Field
from infsup_tf.networks.scales import Inputs, Unknowns
from infsup_tf.numerics.norms import finite, rms
from infsup_tf.numerics.replicas import ALONE, Replicas
from infsup_tf.problem.families import require_decay
from infsup_tf.problem.points import wanted_points
from infsup_tf.problem.problem import Problem
from infsup_tf.residuals.collocation import Collocation
from infsup_tf.residuals.means import law_of
from infsup_tf.residuals.particles import Particles
from infsup_tf.residuals.process import Process
from infsup_tf.residuals.whole_space import SpaceCollocation, along_paths

_POINTS = 1024


def formulate_family(
    problem: Problem,
    like: Field | None = None,
    *,
    balanced: bool = True,
    enriched: bool = True,
    sampling: str = "sobol",
    replicas: Replicas = ALONE,
    near: Array | None = None,
) -> Collocation:
    """The arguments are those of `formulate`."""
    require_decay(problem)
    magnitudes, rng = Magnitudes(problem), np.random.default_rng(0)
    is_whole = isinstance(problem.domain, Space)
    offset = problem.typical_u if problem.evolution else magnitudes.unknowns.offset
    unknowns = Unknowns(problem.regions, offset * (not problem.is_density))
    zero_u = Field(magnitudes.inputs.with_variables(problem.variables), unknowns)
    z = wanted_points(problem, _POINTS, rng)
    particles = None
    if is_whole and Process(problem, _unscaled(problem)).carries_a_density:
        particles = Particles(problem, zero_u)
        x = particles.places.reshape(-1, problem.dim)
        middle, widths = replicas.agree(
            np.array([x.mean(axis=0), 2 * particles.places.std(axis=1).max(axis=0)])
        )
        widths = np.maximum(widths, replicas.agree(2 * x.std(axis=0)))
        zero_u = Field(_inputs(problem, middle, widths), Unknowns(problem.regions))
        z[:, : problem.dim] = particles.draw(np.full(_POINTS, -1.0), rng)
    elif is_whole:
        z = along_paths(Process(problem, zero_u), np.full(_POINTS, -1.0), near, rng)
        zero_u = _fitted_to(zero_u, z, problem, replicas)
    zero_u = like.with_terms([]) if like else zero_u
    enrichment = None
    if enriched and not is_whole:
        enrichment = Enrichment(problem, magnitudes, zero_u.inputs.in_space)
    singular = enrichment and enrichment.term(0)
    survey = Survey(
        problem,
        zero_u.inputs,
        zero_u.inputs.scaled(z),
        _motion(problem, zero_u),
        singular.families if singular else (),
    )
    rows = (SpaceCollocation if is_whole else Collocation)(
        problem,
        zero_u,
        magnitudes,
        enrichment,
        None,
        near,
        sampling,
        survey=survey,
        is_enriched=enriched,
        particles=particles,
    )
    if not like:
        scale = float(replicas.agree(_size_of_u(rows, rng)))
        rows = replace(rows, zero_u=Field(zero_u.inputs, zero_u.unknowns._replace(scale=scale)))
    return rows if balanced else replace(rows, magnitudes=None)


def _unscaled(problem: Problem) -> Field:
    return Field(Inputs.identity(problem.dim, problem.variables), Unknowns(problem.regions))


def _fitted_to(zero_u: Field, z: Array, problem: Problem, replicas: Replicas) -> Field:
    """With inputs that hold the paths' ends z."""
    x, middle = z[:, : problem.dim], problem.domain.middle
    widths = replicas.agree(2 * np.sqrt(np.quantile((x - middle) ** 2, 0.68, axis=0)))
    offset = problem.evolution.start(x).mean() if problem.evolution else zero_u.unknowns.offset
    inputs = _inputs(problem, middle, widths)
    return Field(inputs, zero_u.unknowns._replace(offset=float(replicas.agree(offset))))


def _inputs(problem: Problem, middle: Array, widths: Array) -> Inputs:
    if np.ptp(widths) < 0.3 * widths.max():  # hardly more than the sample's noise
        widths = np.full(len(widths), widths.mean())
    widths = np.where(widths, widths, widths.max() or 1)
    inputs = Inputs(middle, float(widths.max()), widths.max() / widths)
    return inputs.with_variables(problem.variables)


def _motion(problem: Problem, zero_u: Field) -> Motion:
    process, inputs = Process(problem, zero_u), zero_u.inputs

    def unit() -> float:
        return process.horizon / 2 / inputs.length

    def diffusion(y: Array, along: Array) -> Array:
        return unit() / inputs.length * process(inputs.unscaled(y)).across(along)

    return Motion(diffusion, lambda y: unit() * process(inputs.unscaled(y)).drift)


def _size_of_u(rows: Collocation, rng: np.random.Generator) -> float:
    """The rows are of the size of u, so it is about what a constant leaves of them."""
    problem, domain = rows.problem, rows.problem.domain
    if problem.is_density:
        volume = (
            np.prod(np.sqrt(2 * np.pi) * law_of(rows.inputs)[1])
            if isinstance(domain, Space)
            else domain.volume
        )
        return abs(problem.integral or 1) / float(volume)
    sample = rows.draw(*rows.counts(rows.affordable(_POINTS)), rng)
    with np.errstate(all="ignore"):
        sizes = [
            rms(finite(rows.blocks[k].residual_of(rows.zero_u, r)), r.weight)
            for k, r in sample.items()
        ]
    offset = abs(rows.zero_u.unknowns.offset)
    return max(sizes) if max(sizes) > 1e-13 * offset else offset or 1.0
