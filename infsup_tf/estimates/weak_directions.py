"""Looks for a change in U that the residual barely sees, by inverse iteration.

The true operator may see it less still: a network only bounds its least singular value from above.
"""

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.numerics.normal_equations import Factorisation

WEAK_POINTS, _ITERATIONS, _CAUTION = 768, 3, 3
_WEAK = 0.02  # residual for a unit of u. Rows are scaled so that the smoothest mode gives 0.3


def hidden_error(
    values: Array,
    solve: Factorisation,
    jacobian: Array,
    checks: Array,
    residual: float,
    found: float,
) -> float:
    """Returns the change in u that a residual of that norm may hide, or 0.

    `values` is u's Jacobian at some points. `solve` is for `jacobian`, and `checks` are the seventh
    of the rows that it lacks. `found` is the norm of the correction that `solve` gave.
    """
    if len(jacobian) < jacobian.shape[1] or not jacobian.size:
        return 0.0
    # Several at once, since some may only hide between the rows, as `checks` will show.
    changes = np.c_[np.ones(len(values)), np.random.default_rng(0).normal(size=(len(values), 5))]
    for _ in range(_ITERATIONS):
        gradients = values.T @ np.linalg.qr(changes)[0]
        directions = solve.inverse_times(gradients)
        changes = values @ directions
    if not np.isfinite(changes).all():
        return 0.0
    _, sizes, mixtures = np.linalg.svd(changes, full_matrices=False)
    mixtures = mixtures[sizes > 1e-13 * sizes[0]].T / sizes[sizes > 1e-13 * sizes[0]]
    rows = np.vstack([jacobian @ directions, checks @ directions])
    if not mixtures.size or not np.isfinite(rows).all():
        return 0.0
    mixture = mixtures @ np.linalg.svd(rows @ mixtures, full_matrices=False)[2][-1]
    seen = rows @ mixture
    sigma = float(np.linalg.norm(seen) / abs(changes @ mixture).mean())
    if sigma >= _WEAK:
        return 0.0
    # Damping keeps all but 1 / (1 + share) of the error along the direction out of the correction.
    damped = (gradients @ mixture) @ (directions @ mixture) - np.sum(seen[: len(jacobian)] ** 2)
    share = max(float(damped / (seen @ seen + 1e-300)), 0)
    hidden = residual * share / (sigma + 1e-300)
    if share < 1:  # the correction has most of that error, and so bounds it
        hidden = min(hidden, (1 + share) * found)
    return _CAUTION * hidden
