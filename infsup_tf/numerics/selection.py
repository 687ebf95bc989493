"""Chooses, among trial columns of a Jacobian, those that remove the most residual."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from infsup_tf.common.arguments import Array
from infsup_tf.numerics.normal_equations import cholesky, gram_matrix

MOST_TRIALS = 1200
_RIDGE = 1e-13  # of each column's squared norm, which is what rounding leaves of a dependent one


class Trials(NamedTuple):
    """The trials' normal equations and the loss, less all that the network can already do."""

    gram: Array
    gradient: Array
    loss: float
    damping: float

    @classmethod
    def beyond(
        cls,
        jacobian: Array,
        residual: Array,
        known: Array | int,
        scales: Callable[[Array], Array],
        damping: float,
    ) -> Trials:
        """`known` marks the network's own columns, or counts them if they come first. `scales`
        gives their damping from their squared norms."""
        gram, gradient = gram_matrix(jacobian), residual @ jacobian
        old = known if isinstance(known, np.ndarray) else np.arange(len(gram)) < known
        norms, new = gram.diagonal(), ~old
        factor = cholesky(
            gram[np.ix_(old, old)], damping * scales(norms[old]) + _RIDGE * norms[old]
        )[0]
        right = np.c_[gram[np.ix_(old, new)], gradient[old]]
        shared = solve_triangular(factor, right, lower=True, check_finite=False)
        shared, explained = shared[:, :-1], shared[:, -1]
        fresh = gram[np.ix_(new, new)] - shared.T @ shared + np.diag(damping + _RIDGE * norms[new])
        loss = residual @ residual - explained @ explained
        return cls(fresh, gradient[new] - explained @ shared, loss, damping)

    def most_useful(
        self, costs: Array, room: float, least: Array, prices: Any = None, floors: Any = 0
    ) -> Array:
        """Marks trials greedily, until their costs fill the `room` or the best one removes less
        than its `least` share of the loss. The best gains most for the root of its price, which is
        its cost unless given. `floors` are further shares, of the first loss."""
        gram, gradient, loss, damping = self
        chosen, fresh = np.zeros(len(gradient), bool), gram.diagonal().copy()
        basis = np.zeros((min(len(gradient), max(math.ceil(room), 0)), len(gradient)))
        for rank in range(len(basis)):
            worth = gradient**2 / np.maximum(fresh, damping)
            is_open = ~chosen & (worth >= least * loss + floors * self.loss)
            if room <= 0 or not is_open.any():
                break
            best = np.where(
                is_open, worth / np.sqrt(costs if prices is None else prices), -1
            ).argmax()
            size = math.sqrt(max(fresh[best], damping))
            basis[rank] = direction = (gram[best] - basis[:rank, best] @ basis[:rank]) / size
            gradient, fresh = gradient - direction * gradient[best] / size, fresh - direction**2
            chosen[best], room, loss = True, room - costs[best], loss - worth[best]
        return chosen
