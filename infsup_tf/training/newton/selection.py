"""Chooses, among trial columns of a Jacobian, those that remove the most residual."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from infsup_tf.arguments import Array
from infsup_tf.training.normal_equations import cholesky

MOST_TRIALS = 1200


class Trials(NamedTuple):
    """The trials' normal equations and the loss, less all that the network can already do."""

    gram: Array
    pull: Array
    loss: float
    damping: float

    @classmethod
    def beyond(
        cls, gram: Array, pull: Array, loss: float, stiffness: Array, damping: float
    ) -> Trials:
        """The first columns are the network's own, one for each entry of `stiffness`."""
        known, norms = len(stiffness), gram.diagonal()
        factor = cholesky(gram[:known, :known], damping * stiffness + 1e-13 * norms[:known])[0]
        right = np.c_[gram[:known, known:], pull[:known]]
        shared = solve_triangular(factor, right, lower=True, check_finite=False)
        shared, explained = shared[:, :-1], shared[:, -1]
        fresh = gram[known:, known:] - shared.T @ shared + np.diag(damping + 1e-13 * norms[known:])
        return cls(fresh, pull[known:] - explained @ shared, loss - explained @ explained, damping)

    def most_useful(self, costs: Array, room: float, least: Array) -> Array:
        """Marks trials greedily, until their costs fill the `room` or the best one removes less
        than its `least` share of the loss."""
        gram, pull, loss, damping = self
        chosen, fresh = np.zeros(len(pull), bool), gram.diagonal().copy()
        basis = np.zeros((min(len(pull), max(math.ceil(room), 0)), len(pull)))
        for rank in range(len(basis)):
            worth = pull**2 / np.maximum(fresh, damping)
            is_open = ~chosen & (worth >= least * loss)
            if room <= 0 or not is_open.any():
                break
            best = np.where(is_open, worth / np.sqrt(costs), -1).argmax()
            size = math.sqrt(max(fresh[best], damping))
            basis[rank] = direction = (gram[best] - basis[:rank, best] @ basis[:rank]) / size
            pull, fresh = pull - direction * pull[best] / size, fresh - direction**2
            chosen[best], room, loss = True, room - costs[best], loss - worth[best]
        return chosen
