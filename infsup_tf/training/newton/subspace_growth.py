"""Gives a subspace network more directions and more sines, without changing its function."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from infsup_tf.arguments import Array
from infsup_tf.networks.blocks import family
from infsup_tf.networks.field import Field
from infsup_tf.networks.index_unit import IndexUnit
from infsup_tf.networks.perceptron import Perceptron
from infsup_tf.networks.propagation import Layer
from infsup_tf.networks.subspace import SubspaceNetwork
from infsup_tf.training import index_units
from infsup_tf.training.least_squares import Residuals
from infsup_tf.training.newton.proposals import Proposal, most_useful
from infsup_tf.training.newton.scouting import scout

_MOST_DIRECTIONS, _MOST_SINES = 16, 160


def grow_subspace(
    field: Field, scouting: Residuals, judging: Residuals, damping: float, rng: np.random.Generator
) -> Field:
    plain, dim = field.terms[0], len(field.scaling.stretch)
    assert isinstance(plain, IndexUnit)
    others = [term for term in field.terms if not isinstance(term, SubspaceNetwork)]
    empty = Perceptron(
        [Layer(np.zeros((0, 0)), np.zeros(0), "sin"), Layer(np.zeros((0, 1)), np.zeros(1))]
    )
    network = next(
        (term for term in field.terms if isinstance(term, SubspaceNetwork)),
        SubspaceNetwork(3**0.5 * plain.stretch, np.zeros((dim, 0)), empty),
    )
    y, known = judging.sample.interior["y"][:512], np.linalg.qr(network.directions)[0]
    proposals = []
    for direction in scout(field, [plain], scouting, bends=4)[0].directions:
        beyond = direction - known @ (direction @ known)
        if trial := index_units.silent_unit(plain, [family((1,), dim)], [beyond], y, rng):
            proposals.append(Proposal(0, trial, dim))
    room = min(_MOST_DIRECTIONS, dim) - known.shape[1]
    chosen = (
        most_useful(proposals, [plain], field, judging, damping, room * dim) if proposals else ()
    )
    for proposal in chosen:
        assert isinstance(proposal.trial, IndexUnit)
        network = _with_direction(network, proposal.trial.weights[0])
    if not (rank := network.directions.shape[1]):
        return field
    width = network.profile.width
    count = min(max(6 * rank - width, 6, width // 3), _MOST_SINES - width)
    return replace(field, terms=[*others, index_units.with_more_sines(network, count, rng)])


def _with_direction(network: SubspaceNetwork, direction: Array) -> SubspaceNetwork:
    known = np.linalg.qr(network.directions)[0]
    beyond = direction - known @ (direction @ known)
    hidden, output = network.profile.layers
    hidden = hidden._replace(kernel=np.pad(hidden.kernel, ((0, 1), (0, 0))))
    directions = np.c_[network.directions, beyond / np.linalg.norm(beyond)]
    return SubspaceNetwork(network.scales, directions, Perceptron([hidden, output]))
