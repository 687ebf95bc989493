"""The planes and the quadric on which a function kinks or jumps, from its values alone.

At a kink, the jump in the gradient is normal to the surface. At a jump, bisection finds the surface
again a little way along each axis. Everything here is in scaled units.
"""

from typing import NamedTuple

import numpy as np

from infsup_tf.analysis.directions import MOST_DIMENSIONS_OF_A_FRAME, gradients, standardised
from infsup_tf.analysis.kinks import kink_points
from infsup_tf.common.arguments import Array
from infsup_tf.numerics.norms import finite
from infsup_tf.problem.data import Reading

_STEP, _NEARER = 1e-4, 1e-2  # of the points' spread; and of that step
_MOST_POINTS, _FEWEST_ON_A_PLANE, _FLAT = 400, 3, 1 - 1e-5  # the last is a cosine
_IN_A_PLANE, _ON_A_QUADRIC = 1e-2, 1e-5  # of the points' spread
_REACH, _HALVINGS = 30, 36  # of a bisection, in steps
_SPARE_POINTS = 6  # beyond those that any quadric would pass through


class Plane(NamedTuple):
    """Where normal·y = knot. The projections of the points on the normal (d,) have a spread of one.
    If the function jumps there, the normal points to where it is smaller in size."""

    normal: Array
    knot: float
    is_jump: bool = False

    @property
    def form(self) -> Array:
        """The matrix (1 + d, 1 + d) with which it is a `Quadric`."""
        form = np.zeros((1 + len(self.normal),) * 2)
        form[0] = np.r_[-self.knot, self.normal]
        return form


class Quadric(NamedTuple):
    """Where ŷ·form·ŷ = 0, with ŷ as y with a one before it."""

    form: Array
    is_jump: bool = False

    @classmethod
    def over(cls, form: Array, y: Array, is_jump: bool = False) -> "Quadric":
        """Returns it with a form whose values have a spread of one at the points y (n, d)."""
        padded = np.c_[np.ones(len(y)), y]
        return cls(form / ((padded @ form * padded).sum(axis=1).std() or 1), is_jump)


def rough_surfaces(function: Reading, y: Array, rng: np.random.Generator) -> list[Plane | Quadric]:
    """Returns those of a function of points like y (n, d). The planes come first."""
    if y.shape[1] > MOST_DIMENSIONS_OF_A_FRAME:
        return []
    points, spreads = kink_points(function, y, rng)[:_MOST_POINTS], y.std(axis=0) + 1e-300
    if not len(points):
        return []
    across = _STEP * spreads * rng.normal(size=points.shape)
    far, near = (
        function(points + s * across) - function(points - s * across) for s in (1, _NEARER)
    )
    is_jump, normals = abs(near) > abs(far) / 2, np.zeros(points.shape)
    for own, normals_of in ((is_jump, _normals_of_jumps), (~is_jump, _normals_of_kinks)):
        if own.any():
            normals[own] = finite(normals_of(function, points[own], across[own], spreads))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300
    found, is_left = list[Plane | Quadric](), normals.any(axis=1)
    for members, normal in _shared_planes(normals, points / spreads):
        normal = standardised((normal / spreads)[:, None], y)[:, 0]
        knot = float(np.median(points[members] @ normal))
        found.append(Plane(normal, knot, bool(is_jump[members].mean() > 0.5)))
        is_left &= ~members
    if (form := _quadric_through(points[is_left], spreads)) is not None:
        found.append(Quadric.over(form, y, bool(is_jump[is_left].mean() > 0.5)))
    return found


def _normals_of_kinks(function: Reading, points: Array, across: Array, spreads: Array) -> Array:
    """Returns them (n, d), of any length, where each coordinate has a spread of one. The small
    moves `across` (n, d) cross the surface."""
    steps = 1e-3 * _STEP * spreads
    ahead, behind = (gradients(function, points + sign * across, steps) for sign in (1, -1))
    return (ahead - behind) * spreads


def _normals_of_jumps(function: Reading, points: Array, across: Array, spreads: Array) -> Array:
    """Likewise. A move along an axis shifts the crossing by that entry of the normal."""
    dim = points.shape[1]
    starts = points[:, None] + _STEP * spreads * np.eye(1 + dim, dim, -1)
    ahead, behind = (function(points + sign * across)[:, None] for sign in (1, -1))
    crossings, step = np.zeros(starts.shape[:2]), _REACH / 2
    for _ in range(_HALVINGS):
        moved = starts + crossings[:, :, None] * across[:, None]
        values = function(moved.reshape(-1, dim)).reshape(crossings.shape)
        crossings += np.where(abs(values - ahead) < abs(values - behind), -step, step)
        step /= 2
    return (crossings[:, 1:] - crossings[:, :1]) * np.where(abs(ahead) > abs(behind), 1, -1)


def _shared_planes(normals: Array, points: Array) -> list[tuple[Array, Array]]:
    """From a surface's unit normals (n, d) at its points (n, d), returns the planes that several of
    them share: a mask (n,) of the points on each, and its normal (d,)."""
    cosines = normals @ normals.T
    heights = normals @ points.T - np.einsum("nd,nd->n", normals, points)[:, None]
    is_shared = (abs(cosines) > _FLAT) & (abs(heights) < _IN_A_PLANE)
    found = []
    while (counts := is_shared.sum(axis=1)).max() >= _FEWEST_ON_A_PLANE:
        first = counts.argmax()
        members = is_shared[first].copy()
        aligned = normals[members] * np.sign(cosines[first, members])[:, None]
        found.append((members, np.median(aligned, axis=0)))
        is_shared[members], is_shared[:, members] = False, False
    return found


def _quadric_through(points: Array, spreads: Array) -> Array | None:
    """Returns the form of a quadric through all the points (n, d), if there is one. It is diagonal
    if they are too few for a full one."""
    count, dim = points.shape
    left, right = np.triu_indices(1 + dim)
    if len(left) + _SPARE_POINTS > count:
        is_kept = (left == 0) | (left == right)
        left, right = left[is_kept], right[is_kept]
    if len(left) + _SPARE_POINTS > count:
        return None
    padded, units = np.c_[np.ones(count), points / spreads], np.r_[1, spreads]
    _, sizes, vectors = np.linalg.svd(padded[:, left] * padded[:, right], full_matrices=False)
    if sizes[-1] > _ON_A_QUADRIC * count**0.5:
        return None
    form = np.zeros((1 + dim, 1 + dim))
    form[left, right] = vectors[-1]
    return form / np.outer(units, units)
