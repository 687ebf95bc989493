"""Enlarges a network without changing its function."""

from functools import partial
from typing import Any

import numpy as np

from infsup_tf.analysis.neurons import KINDS, NeuronSampler, parameters_per_neuron
from infsup_tf.networks.expansion import Expansion
from infsup_tf.networks.field import Field
from infsup_tf.networks.perceptron import Perceptron, with_zero_output
from infsup_tf.networks.propagation import Layer
from infsup_tf.numerics.selection import MOST_TRIALS, Trials
from infsup_tf.residuals.least_squares import LeastSquares
from infsup_tf.solvers.newton.architectures import NEURON_KINDS, deep_first_layer, deep_widened

_FEWEST_TRIALS = 400
_LEAST_GAIN_IF_DEEP = 0.02  # of the loss; what is not spent on such neurons widens the two layers


def grow_dense(
    architecture: str,
    field: Field,
    extra: int,
    objective: LeastSquares,
    damping: float,
    rng: np.random.Generator,
) -> Field:
    """Adds about `extra` parameters: the trial neurons that remove the most residual."""
    neurons = objective.collocation.neurons(rng, *objective.sample.values())
    count = int(np.clip(len(field.parameters) // 2, _FEWEST_TRIALS, 0.6 * MOST_TRIALS))
    importance, is_deep = objective(field) ** 2, architecture == "tanh"
    offers = neurons.trials(NEURON_KINDS[architecture] or KINDS, count, importance)
    sources = neurons.sources(count // 3, importance)
    costs = [parameters_per_neuron(o.layer.kind, neurons.dim, neurons.outputs) for o in offers]
    sizes = [family.count for family in (*offers, *sources)]
    each = np.repeat(costs + [1] * len(sources), sizes)
    extended = field.plus(Expansion([*offers, *sources], neurons.outputs))
    residual, jacobian = objective.linearise(extended, remember=False)
    trials = Trials.beyond(jacobian, residual, len(field.parameters), field.damping_scales, damping)
    del jacobian
    chosen = trials.most_useful(each, extra, _LEAST_GAIN_IF_DEEP * is_deep * each / each.max())
    masks, larger = iter(np.split(chosen, np.cumsum(sizes)[:-1])), field
    for offer, mask in zip(offers, masks, strict=False):
        larger = _with_neurons(larger, offer.layer.take(mask)) if mask.any() else larger
    if kept := [s.take(mask) for s, mask in zip(sources, masks, strict=True) if mask.any()]:
        larger = larger.plus(Expansion(kept, neurons.outputs))
    if not is_deep:
        return larger
    left = extra - len(larger.parameters) + len(field.parameters)
    first, network, *rest = larger.terms
    return larger.with_terms([first, _widen(network, left, neurons), *rest])


def _with_neurons(u: Field, new: Layer) -> Field:
    for host in (term for term in u.split(Perceptron)[0] if term.can_take(new)):
        return u.with_terms([host.widened(new) if term is host else term for term in u.terms])
    return u.plus(with_zero_output(new, u.unknowns.outputs))


def _widen(network: Any, extra: int, neurons: NeuronSampler) -> Perceptron:
    first_layer = partial(deep_first_layer, neurons=neurons)
    return deep_widened(network, extra, neurons.dim + 1, first_layer, neurons.rng)
