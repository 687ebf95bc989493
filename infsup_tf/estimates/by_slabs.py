"""The error of a U with time or parameters, by solving the linearised error equation.

Each slab gets one correction, which starts from the one before. So an early error that later
times magnify counts in full.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from infsup_tf.analysis.summary_neurons import ViewSampler
from infsup_tf.common.arguments import Array
from infsup_tf.estimates.by_correction import ROUGH_ERROR, UNEXPLAINED_POWER
from infsup_tf.estimates.correction import correct, fixed_if_expensive
from infsup_tf.networks.expansion import Expansion
from infsup_tf.networks.field import Field
from infsup_tf.networks.perceptron import with_zero_output
from infsup_tf.networks.summary_network import SummaryNetwork, View
from infsup_tf.networks.time_slabs import slabs_of
from infsup_tf.numerics.norms import rms
from infsup_tf.residuals.family_points import wanted_points
from infsup_tf.residuals.family_rows import FamilyCollocation
from infsup_tf.residuals.focusing import focused_sample
from infsup_tf.residuals.least_squares import LeastSquares

_RIDGE, _NEURONS, _POINTS = 1e-5, 600, 2048
_PRODUCTS_PER_SECOND, _ROUNDING = 1e10, 1e-12


class SlabErrors(NamedTuple):
    """`corrections` are those of the slabs, each a sum of fields with factors. `rest` is the
    error that they may have missed, and `hidden` what a weak direction may hide; both in u's
    units."""

    joints: Array
    corrections: list[Sequence[tuple[float, Field]]]
    rest: float
    hidden: float

    def at(self, u: Field, z: Array) -> Array:
        """u - U (n,), at points (n, columns)."""
        errors, owners = np.zeros(len(z)), np.zeros(len(z), int)
        if len(self.joints):
            owners = np.searchsorted(self.joints, u.inputs.scaled(z)[:, u.dim])
        for index in np.unique(owners):
            for factor, field in self.corrections[index]:
                errors[owners == index] += factor * field.values(z[owners == index])
        return errors


def errors_by_slabs(
    collocation: FamilyCollocation, u: Field, rng: np.random.Generator, seconds: float = math.inf
) -> SlabErrors:
    slabs, before = slabs_of(u), list[tuple[float, Field]]()
    corrections, rests, hidden = [], [], 0.0
    for span, own in slabs:
        rows = replace(collocation, near=None).within(span, before, u)
        found, rest, unseen = _corrected(rows, own, rng, seconds / len(slabs))
        before, hidden = [(1.0, own), *found], max(hidden, unseen)
        corrections.append(found)
        rests.append(rest)
    joints = np.array([span[0] for span, _ in slabs[1:]])
    return SlabErrors(joints, corrections, rms(np.array(rests), np.diff([-1, *joints, 1])), hidden)


def _corrected(
    rows: FamilyCollocation, u: Field, rng: np.random.Generator, seconds: float
) -> tuple[Sequence[tuple[float, Field]], float, float]:
    u, outputs = fixed_if_expensive(u), u.unknowns.outputs
    if 4 * (len(u.parameters) + _NEURONS) ** 3 > _PRODUCTS_PER_SECOND * seconds:
        u = u.fixed() if len(u.parameters) > _NEURONS else u
    count = rows.affordable(4 * (len(u.parameters) + _NEURONS))
    objective = LeastSquares(
        rows, focused_sample(rows, u, rows.counts(count), rng), u, remember=False
    )
    residual, y = objective(u), np.vstack([own.y for own in objective.sample.values()])
    if not 0 < (norm := float(np.linalg.norm(residual))) < math.inf:
        return (), 0.0 if norm == 0 else math.inf, 0.0
    if norm < _ROUNDING:  # a correction would find only its own noise
        return (), norm * u.unknowns.scale, 0.0
    assert rows.survey
    term = getattr(u.terms[0], "term", u.terms[0])
    view = term.view if isinstance(term, SummaryNetwork) else View.over(rows.survey.summaries, y)
    neurons, richer = ViewSampler(view, y, rng, residual**2), u
    if not (isinstance(term, SummaryNetwork) and term.fading and len(u.parameters)):
        kinds = ("tanh", 3), ("tanh", 30), ("sin", 12)
        trials = [f for k, top in kinds for f in neurons.fixed(k, _NEURONS // 3, top, outputs)]
        richer = u.plus(Expansion(trials, outputs))
    else:  # these fade as it does
        extra = with_zero_output(neurons.layer("tanh", _NEURONS // 4, 4))
        richer = u.with_terms([replace(term, networks=(*term.networks, extra)), *u.terms[1:]])
    objective = LeastSquares(rows, objective.sample, richer, remember=False)
    z = wanted_points(rows.problem, _POINTS, rng, rows.span)
    _, removed, left, weakness, change = correct(objective, richer, _RIDGE, z)
    if not change:
        return (), math.inf, 0.0
    size = rms(np.sum([f * field.values(z) for f, field in change], axis=0))
    left = min(left, 1.0)
    scale = u.unknowns.scale
    rough = ROUGH_ERROR * min(size, scale * norm) * left / max(removed, 0.1)
    rest = math.hypot(rough, ROUGH_ERROR * left**UNEXPLAINED_POWER * scale * norm)
    return change, rest, weakness * norm * scale
