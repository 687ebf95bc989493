"""Linear programmes and projections for the set where normals @ x <= offsets.

`normals` (m, d) has unit rows throughout, and `offsets` is (m,).
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog, nnls

from infsup_tf.common.arguments import Array
from infsup_tf.common.errors import ProblemError

_TOLERANCES = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
_INFEASIBLE = 2  # a status of `linprog`
_LEAST_CUT = 1e-9  # of the polytope's width; a row that cuts off less is redundant
_MOST_NEWTON_STEPS, _MOST_ACTIVE_ROWS = 500, 24


class InnerBall(NamedTuple):
    """A `radius` within `rounding` of zero means no interior, and one below that no point."""

    center: Array
    radius: float
    rounding: float


class Rounded(NamedTuple):
    """A bounded polytope as the points center + frame @ y with rows @ y <= 1."""

    center: Array
    frame: Array
    rows: Array


def farthest(direction: Array, rows: Array, limits: Array) -> Array:
    """A point (d,) that maximises direction·x where rows @ x <= limits."""
    found = linprog(-direction, rows, limits, bounds=(None, None), options=_TOLERANCES)
    if not found.success:  # planes that are all but parallel can defeat the simplex method
        found = linprog(-direction, rows, limits, bounds=(None, None), method="highs-ipm")
    if not found.success:
        raise ProblemError(
            "The polytope is too thin, or its faces too nearly parallel, to be measured. Scale the "
            f"coordinates so that it is about as wide as long. SciPy says: {found.message}"
        )
    return found.x


def inner_ball(normals: Array, offsets: Array) -> InnerBall:
    """The largest ball inside, after Chebyshev; or some ball, if they have no largest."""
    count, dim = normals.shape
    radius_only = np.eye(1, dim + 1, dim)[0]
    rows = np.vstack([np.c_[normals, np.ones(count)], radius_only])
    sizes = np.sort(abs(offsets[offsets != 0]))
    first_unit = float(sizes[(len(sizes) - 1) // 2]) if len(sizes) else 1.0
    center, unit = np.zeros(dim), first_unit
    # The solver's tolerances are absolute, so a small ball is sought again in its own units.
    for _ in range(3):
        limits = np.r_[(offsets - normals @ center) / unit, 1]
        center = center + unit * farthest(radius_only, rows, limits)[:dim]
        radius = float((offsets - normals @ center).min())
        if abs(radius) > 1e-4 * unit:
            break
        unit *= 1e-4
    return InnerBall(center, radius, 1e-14 * dim * (abs(center).max() + first_unit))


def are_bounding(normals: Array) -> bool:
    """Whether no ray fits inside. By Stiemke's lemma the normals must then span the space, and
    some positive combination of them must vanish."""
    count, dim = normals.shape
    if count <= dim or np.linalg.matrix_rank(normals) < dim:
        return False
    found = linprog(
        np.ones(count), A_eq=normals.T, b_eq=np.zeros(dim), bounds=(1, None), options=_TOLERANCES
    )
    return bool(found.status != _INFEASIBLE)


def rounded(normals: Array, offsets: Array, inside: Array) -> Rounded:
    """Coordinates in which a bounded polytope is about round, from a point (d,) strictly inside.

    They map Dikin's ellipsoid at the analytic centre to the unit ball. That centre minimises the
    logarithmic barrier, and is found by Newton's method with Nesterov's damping.
    """
    center, ones = inside, np.ones(len(offsets))
    for _ in range(_MOST_NEWTON_STEPS):
        rows = normals / (offsets - normals @ center)[:, None]
        step = np.linalg.lstsq(rows, -ones, rcond=None)[0]
        decrement = np.linalg.norm(rows @ step)
        if decrement < 1e-3:
            break
        center = center + step / (1 + decrement)
    rows = normals / (offsets - normals @ center)[:, None]
    round_rows, triangle = np.linalg.qr(rows)
    return Rounded(center, np.linalg.inv(triangle), round_rows)


def rows_with_faces(rows: Array) -> Array:
    """The indices of the rows that the bounded polytope rows @ y <= 1 needs. Of equal rows, the
    first counts."""
    is_kept = np.ones(len(rows), bool)
    for index in reversed(range(len(rows))):
        row = rows[index]
        is_kept[index] = False
        others = rows[is_kept]
        # Where the origin's foot on the plane is clear of all other planes, it lies on a face.
        if (others @ row < (1 - 1e3 * _LEAST_CUT) * (row @ row)).all():
            is_kept[index] = True
            continue
        # The row itself, moved outward, keeps the programme bounded.
        limits = np.r_[np.ones(len(others)), 2]
        beyond = farthest(row / np.linalg.norm(row), np.vstack([others, row]), limits)
        is_kept[index] = row @ beyond > 1 + _LEAST_CUT
    return np.flatnonzero(is_kept)


def projected(normals: Array, offsets: Array, x: Array, tolerance: float) -> Array:
    """The set's closest point to each of x (n, d). A row may be exceeded by `tolerance`.

    All the points move together onto their most violated planes, one more at each pass. While the
    multipliers stay positive, the first feasible point is the closest, by the conditions of Karush,
    Kuhn and Tucker. The few points for which they do not are projected one by one.
    """
    feet, excess = x.copy(), x @ normals.T - offsets
    moving, active = np.arange(len(x)), np.zeros((len(x), 0), int)
    left, hard = excess, []
    for size in range(1, _MOST_ACTIVE_ROWS + 1):
        is_outside = left.max(axis=1) > tolerance
        moving = moving[is_outside]
        if not len(moving):
            break
        active = np.c_[active[is_outside], left[is_outside].argmax(axis=1)]
        planes = normals[active]
        gram = planes @ planes.swapaxes(1, 2) + 1e-15 * size * np.eye(size)
        multipliers = np.linalg.solve(gram, excess[moving[:, None], active, None])[:, :, 0]
        feet[moving] = x[moving] - np.einsum("nk,nkd->nd", multipliers, planes)
        is_sound = (multipliers >= 0).all(axis=1)
        hard += moving[~is_sound].tolist()
        moving, active = moving[is_sound], active[is_sound]
        left = feet[moving] @ normals.T - offsets
    for index in [*hard, *moving]:
        feet[index] = x[index] + _shortest_step(normals, excess[index])
    return feet


def _shortest_step(normals: Array, excess: Array) -> Array:
    """The shortest s with normals @ s <= -excess: Lawson and Hanson's least distance programme."""
    size = excess.max()
    matrix = np.vstack([-normals.T, excess / size])
    target = np.zeros(len(matrix))
    target[-1] = 1
    residual = matrix @ nnls(matrix, target, maxiter=30 * len(excess))[0] - target
    return -size * residual[:-1] / residual[-1]
