"""Chooses, among trial columns of a Jacobian, those that remove the most residual."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from infsup_tf.common.arguments import Array
from infsup_tf.numerics.normal_equations import cholesky, gram_matrix
from infsup_tf.numerics.threads import THREADS

MOST_TRIALS = 1200
_GROUP_RIDGE = 1e-9  # a combination of columns this much smaller than they are needs huge weights
_THRIFT = 0.75  # the power of its cost by which a gain is divided
_CHANCE, _LEAST_MERIT = 1.5, 0.01  # times what a random column gains; and of the best merit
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


def most_useful_groups(
    known: Array, trials: Array, residual: Array, owners: Array, costs: Array, room: float
) -> list[int]:
    """Chooses groups of trial columns greedily, by what they gain for their cost.

    By chance, any column removes about the residual's mean square where it is not zero, and that is
    not counted. A gain is worked out again only when its group is next in line (Minoux's lazy
    evaluation, 1978).

    Args:
        known: (m, p), the columns that the network has. They are taken to be at their best.
        trials: (m, q), and `owners` (q,) has the group of each.
        costs: of each group. The last that is chosen may overfill the `room`.
    """
    gram = gram_matrix(known)
    factor = cholesky(gram, _GROUP_RIDGE * (gram.diagonal() + gram.diagonal().mean()))[0]
    with THREADS.lent_to_blas(True):
        products = known.T @ trials
        shared = solve_triangular(factor, products, lower=True, check_finite=False)
    explained = solve_triangular(factor, residual @ known, lower=True, check_finite=False)
    gradient = residual @ trials - explained @ shared
    loss, chosen = residual @ residual - explained @ explained, list[int]()

    norms = np.einsum("mq,mq->q", trials, trials) * (residual @ residual) + 1e-300
    chances = np.einsum("mq,mq,m->q", trials, trials, residual**2) / norms
    chances = np.maximum(chances, 1 / len(residual))

    def assessed(group: int) -> tuple[float, Array, Array]:
        """Returns its merit, its columns, and the Cholesky factor of what is new in them."""
        own = np.flatnonzero(owners == group)
        whole = (columns := trials[:, own]).T @ columns
        fresh = whole - shared[:, own].T @ shared[:, own]
        try:
            lower = np.linalg.cholesky(
                fresh + _GROUP_RIDGE * whole.diagonal().max() * np.eye(len(own))
            )
        except np.linalg.LinAlgError:
            return 0.0, own, fresh
        gain = np.sum(solve_triangular(lower, gradient[own], lower=True) ** 2)
        chance = _CHANCE * loss * chances[own].sum()
        return (gain - chance) / costs[group] ** _THRIFT, own, lower

    merits = {int(group): assessed(group)[0] for group in np.unique(owners)}
    least = max(_LEAST_MERIT * max(merits.values(), default=0.0), 0.0)
    while merits and room > 0:
        group = max(merits, key=merits.__getitem__)
        if merits.pop(group) <= least:
            break
        merit, own, lower = assessed(group)
        if merit < max([least, *merits.values()]):
            merits[group] = merit
            continue
        fresh = trials[:, own].T @ trials - shared[:, own].T @ shared
        new, explained = (solve_triangular(lower, a, lower=True) for a in (fresh, gradient[own]))
        gradient, loss = gradient - explained @ new, loss - explained @ explained
        shared, room = np.vstack([shared, new]), room - costs[group]
        chosen.append(group)
    return chosen
