"""Enlarges a network without changing its function."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from infsup_tf.networks.field import Field
from infsup_tf.networks.perceptron import Perceptron
from infsup_tf.networks.propagation import Layer
from infsup_tf.networks.singular import SingularTerm, Sources
from infsup_tf.networks.term import Term
from infsup_tf.training.least_squares import Residuals
from infsup_tf.training.newton.architectures import UNIT_KINDS, deep_first_layer, deep_second_layer
from infsup_tf.training.newton.selection import MOST_TRIALS, Trials
from infsup_tf.training.normal_equations import gram_matrix
from infsup_tf.training.stiffness import stiffness
from infsup_tf.training.units import (
    KINDS,
    FixedUnits,
    UnitSource,
    join_units,
    kind_of,
    parameters_per_unit,
)

Trial = FixedUnits | Sources


def grow(
    architecture: str,
    field: Field,
    extra: int,
    residuals: Residuals,
    damping: float,
    rng: np.random.Generator,
) -> Field:
    """Adds about `extra` parameters: the trial units that remove the most residual."""
    units, importance = (
        UnitSource(residuals.collocation, residuals.all_rows(), rng),
        residuals(field) ** 2,
    )
    count = int(np.clip(len(field.parameters) // 2, 400, 0.6 * MOST_TRIALS))
    trials: list[Trial] = [*units.trials(UNIT_KINDS[architecture] or KINDS, count, importance)]
    trials += units.sources(count // 3, importance)
    is_deep = architecture == "tanh"
    chosen = _most_useful(trials, field, extra, residuals, damping, 0.02 if is_deep else 0)
    terms = list(field.terms)
    for trial in chosen:
        if isinstance(trial, FixedUnits):
            _add_units(terms, trial.layer, units.regions)
    if sources := [trial for trial in chosen if isinstance(trial, Sources)]:
        terms.append(SingularTerm(sources, units.regions))
    if is_deep:
        assert isinstance(terms[1], Perceptron)
        added = sum(len(term.parameters) for term in terms) - len(field.parameters)
        terms[1] = _widen(terms[1], extra - added, units)
    return replace(field, terms=terms)


def _add_units(terms: list[Term], new: Layer, regions: int) -> None:
    silent = np.zeros((len(new.bias), regions))
    for index, term in enumerate(terms):
        if isinstance(term, Perceptron) and len(term.layers) == 2:
            hidden, output = term.layers
            if kind_of(hidden) == kind_of(new):
                output = output._replace(kernel=np.vstack([output.kernel, silent]))
                terms[index] = Perceptron([join_units(hidden, new), output])
                return
    terms.append(Perceptron([new, Layer(silent, silent[0])]))


def _widen(network: Perceptron, extra: int, units: UnitSource) -> Perceptron:
    first, second, output = network.layers
    middle = network.width + units.dim + 1
    added = max(1, round(math.sqrt(middle**2 + max(extra, 0)) - middle))
    second = second._replace(kernel=np.pad(second.kernel, ((0, added), (0, 0))))
    return Perceptron(
        [
            join_units(first, deep_first_layer(added, units)),
            join_units(second, deep_second_layer(network.width + added, added, units)),
            output._replace(kernel=np.pad(output.kernel, ((0, added), (0, 0)))),
        ]
    )


def _most_useful(
    trials: Sequence[Trial],
    field: Field,
    extra: int,
    residuals: Residuals,
    damping: float,
    least: float,
) -> list[Trial]:
    """Greedy selection, until `extra` is spent or a trial removes under `least` of the loss."""
    extended = replace(field, terms=[*field.terms, SingularTerm(trials, len(field.regions))])
    residual, jacobian = residuals.linearise(extended, remember=False)
    gram, pull = gram_matrix(jacobian, residuals.workers), residual @ jacobian
    del jacobian
    known = stiffness(field, gram.diagonal()[: len(field.parameters)])
    beyond = Trials.beyond(gram, pull, float(residual @ residual), known, damping)
    dim, regions = len(field.scaling.stretch), len(field.regions)
    each = [
        parameters_per_unit(kind_of(t.layer), dim, regions) if isinstance(t, FixedUnits) else 1
        for t in trials
    ]
    costs = np.repeat(each, [trial.count for trial in trials])
    chosen = beyond.most_useful(costs, extra, least * costs / costs.max())
    masks = np.split(chosen, np.cumsum([trial.count for trial in trials])[:-1])
    return [trial.take(mask) for trial, mask in zip(trials, masks, strict=True) if mask.any()]
