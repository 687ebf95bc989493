"""Draws the fixed neurons of a Keras model of format 3 again."""

import math
from dataclasses import replace

import numpy as np

from infsup_tf.analysis.feature_neurons import FeatureSampler
from infsup_tf.common.arguments import Array
from infsup_tf.descent_ascent.format_3.survey import MOST_PLAIN_COLUMNS, Motion, Survey
from infsup_tf.descent_ascent.singular_basis import SingularBasis, orthonormal
from infsup_tf.networks.expansion import Expansion
from infsup_tf.networks.input_features import FeatureNeurons, InputFeatures
from infsup_tf.networks.propagation import Layer
from infsup_tf.problem.points import wanted_points
from infsup_tf.residuals.block import INTERIOR
from infsup_tf.residuals.collocation import Collocation
from infsup_tf.residuals.interior import Interior
from infsup_tf.residuals.process import Process
from infsup_tf.residuals.whole_space import SpaceCollocation

_POINTS, _FLOATS = 1024, 40_000_000
_NEURONS, _IN_MANY_DIMENSIONS = 32, 8
_LAYERED_SHARE = 0.3  # of the points, that are moved into initial layers


def fixed_neurons(rows: Collocation, first: Collocation) -> SingularBasis | None:
    """Returns the input features and the neurons on them, if the data suggested any. The `first`
    rows are as they were before any guess changed their scaling."""
    if not rows.is_enriched or not (survey := _survey(first)).is_telling:
        return None
    rng, outputs = np.random.default_rng(0), rows.zero_u.unknowns.outputs
    y = _spread_points(rows, survey, rng)
    inputs = InputFeatures.over(y, survey.features)
    plain = Layer(np.eye(len(inputs.gain)), np.zeros(len(inputs.gain)))
    features = [FeatureNeurons(output, inputs, plain) for output in range(outputs)]
    count = _NEURONS if rows.dim <= MOST_PLAIN_COLUMNS else _IN_MANY_DIMENSIONS
    neurons = FeatureSampler(inputs, y, rng).fixed("tanh", count, 1, outputs)
    return orthonormal(Expansion(features + neurons, outputs), rows)


def _survey(rows: Collocation) -> Survey:
    problem, inputs = rows.problem, rows.inputs
    is_whole, z = not rows.is_bounded, wanted_points(problem, _POINTS, np.random.default_rng(0))
    if isinstance(rows, SpaceCollocation):
        z = rows.first_points
    singular = rows.enrichment.term(0) if rows.enrichment else None
    process = Process(problem, rows.zero_u)
    horizon = process.horizon if math.isfinite(process.horizon) else 1.0
    unit = horizon / 2 / inputs.length

    def diffusion(y: Array, along: Array) -> Array:
        return unit / inputs.length * process(inputs.unscaled(y)).across(along)

    motion = Motion(diffusion, lambda y: unit * process(inputs.unscaled(y)).drift)
    families = singular.families if singular else ()
    return Survey(problem, inputs, inputs.scaled(z), motion, families, is_whole)


def _spread_points(rows: Collocation, survey: Survey, rng: np.random.Generator) -> Array:
    """Returns scaled points from all over the slab, with more in the survey's layers."""
    floats = rows.floats_per_row + rows.dim**2 * (rows.blocks[INTERIOR].shared_metric is not None)
    counts = rows.counts(min(_POINTS, max(_FLOATS // floats, 16)))
    if rows.is_bounded and rows.is_graded and survey.layers:
        blocks, rows = rows.blocks | {INTERIOR: _Layered(rows, survey)}, replace(rows)
        vars(rows).update(blocks=blocks)
    return np.vstack([own.y for own in rows.draw(*counts, rng).values()])


class _Layered(Interior):
    """Some of its points are moved into the layers of a survey."""

    def __init__(self, rows: Collocation, survey: Survey) -> None:
        super().__init__(rows)
        self._survey = survey

    def points_inside(
        self, count: int, rng: np.random.Generator, batches: int
    ) -> tuple[Array, Array, Array]:
        (z, weights, _), inputs = super().points_inside(count, rng, batches), self.setting.inputs
        chosen = np.flatnonzero(rng.random(len(z)) < _LAYERED_SHARE)
        y, widths = self._survey.into_layers(inputs.scaled(z[chosen]), rng)
        moved = inputs.unscaled(y)[:, : self.setting.dim]
        is_kept = (widths < 0.2) & self.problem.domain.is_inside(moved)
        z[chosen[is_kept], : self.setting.dim] = moved[is_kept]
        return z, weights, self.zero_u.unknowns.output_at(z)
