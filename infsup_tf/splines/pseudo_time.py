"""Newton's method, with pseudo-transient continuation to fall back on (Kelley and Keyes, SIAM J.
Numer. Anal. 35, 1998). Galerkin's equations have no loss that a damped step could lower."""

import math
from collections.abc import Callable

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.networks.field import Field
from infsup_tf.numerics.norms import rms
from infsup_tf.splines.forms import Solved
from infsup_tf.splines.sites import Site

_CURVATURE = 5.0  # of a nonlinear term, in units of u's size
_LAYERS = 3.0
_FIRST_INERTIA, _LEAST_INERTIA, _LONGEST_STEP = 1.0, 1e-2, 0.3  # the last, of u's size


def newton_with_pseudo_time(
    step: Callable[[Field, float], Solved], start: Field, site: Site, steps: int, tol: float
) -> Solved:
    """Returns the last iterate.

    `step` takes U and an inertia to the next U, and changes are measured at the `site`. Steps that
    do not shrink are taken again with an inertia, which falls as U settles. Raises
    numpy.linalg.LinAlgError if no step is of use.
    """
    sizes = start.unknowns.sizes[: len(start.names)]
    weights = site.weights.repeat(len(sizes))

    def values_of(u: Field) -> Array:
        return (u.values(site.places.x) / sizes).ravel()

    u, values, found, sound = start, values_of(start), None, start
    inertia, before, has_failed = 0.0, math.inf, False
    for _ in range(steps):
        try:
            trial = step(u, inertia)
            change = rms((reached := values_of(trial.u)) - values, weights)
            sound = u
        except np.linalg.LinAlgError:  # the last step left the values where the data is defined
            u, values, found, change = sound, values_of(sound), None, math.inf
        size = max(rms(values - values.mean(), weights), u.unknowns.scale)
        if not change < (_LONGEST_STEP * size if inertia else before):
            if not has_failed:  # Newton's steps so far may have led astray
                u, sound, values, has_failed = start, start, values_of(start), True
            inertia, before = max(4 * inertia, _FIRST_INERTIA), math.inf
            continue
        # Newton's next step is about the square of this one.
        share = 1 + inertia if inertia else min(_CURVATURE * abs(reached - values).max() / size, 1)
        u, values, found = trial.u, reached, trial._replace(left=share * change)
        if not inertia and share * change < tol * rms(values, weights):
            break
        before = math.inf if inertia else change
        inertia = inertia / 2 * (inertia > _LEAST_INERTIA)
    if found is None:
        raise np.linalg.LinAlgError("No step of Newton's method was of use.")
    return found


def until_contact_settles(
    step: Callable[[Field, float], Solved], start: Field, site: Site, steps: int, tol: float
) -> Solved:
    """Takes plain Newton steps beside obstacles, and returns the last iterate.

    A contact set that is too large shrinks by one layer of quadrature points in a step. So a small
    change does not show that the next is smaller, and what is left is taken to be several times it.
    """
    sizes, u = start.unknowns.sizes[: len(start.names)], start
    weights, values = site.weights.repeat(len(sizes)), (u.values(site.places.x) / sizes).ravel()
    for _ in range(steps):
        found, before = step(u, 0.0), values
        u, values = found.u, (found.u.values(site.places.x) / sizes).ravel()
        if (left := _LAYERS * rms(values - before, weights)) < tol * rms(values, weights):
            break
    return found._replace(left=left)
