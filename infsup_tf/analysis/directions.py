"""Finds the directions along which a function varies, from its values alone.

The Hessians of Σ φₖ(wₖ·y) all lie in the span of the matrices wₖwₖᵀ. The wₖ are then the matrices
of rank one in that span (Fornasier, Vybíral and Daubechies, Inf. Inference 10, 2021), and the
subspace power method finds those (Kileel and Pereira, arXiv:1912.04007, 2019). Where the function
kinks, the jump in its gradient is itself the direction.
"""

import numpy as np

from infsup_tf.analysis.kinks import kink_points
from infsup_tf.common.arguments import Array
from infsup_tf.numerics.norms import finite
from infsup_tf.problem.data import Reading

MOST_DIMENSIONS = 40  # beyond, a Hessian takes too many values
_STEP, _KINK_STEP = 2e-3, 1e-4  # of the points' spread
_MATRICES_PER_AXIS, _MOST_PER_AXIS = 6, 3  # that are sampled; and the most that span the rest
_NOISE = 1e-4  # of the largest singular value
_STARTS, _ITERATIONS = 8, 150  # the first is for each dimension of the span
_RANK_ONE, _PARALLEL = 0.8, 0.98  # the least share of wwᵀ in the span; the cosine between repeats
_MOST_CONDITION = 100  # of a frame
_MOST_KINKS, _FEWEST_ON_A_PLANE, _FLAT = 400, 3, 1 - 1e-5  # the last is a cosine
_IN_A_PLANE = 1e-2  # of the points' spread


def ridge_directions(function: Reading, y: Array, rng: np.random.Generator) -> Array:
    """Returns directions (d, K) for a function of points like y (n, d), the surest first. The
    points' projections on each have a standard deviation of one."""
    dim, spreads = y.shape[1], y.std(axis=0) + 1e-300
    if dim > MOST_DIMENSIONS:
        return np.zeros((dim, 0))
    points = rng.permutation(y)[: _MATRICES_PER_AXIS * dim + 30] / spreads
    hessians = _hessians(lambda own: function(own * spreads), points)
    return standardised(_of_rank_one(hessians, rng) / spreads[:, None], y)


def frame_of(function: Reading, y: Array, rng: np.random.Generator) -> Array | None:
    """Returns d independent `ridge_directions` (d, d), the surest that there are, or else None."""
    directions, dim = ridge_directions(function, y, rng), y.shape[1]
    frame = directions[:, :dim]
    if frame.shape[1] < dim or np.linalg.cond(y.std(axis=0)[:, None] * frame) > _MOST_CONDITION:
        return None
    return frame[:, abs(frame).argmax(axis=0).argsort(kind="stable")]  # axes keep their order


def kink_directions(function: Reading, y: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Returns the normals (d, K) of the planes on which the function kinks, scaled as those of
    `ridge_directions` are, and the projection (K,) of each plane on its normal."""
    dim, spreads = y.shape[1], y.std(axis=0) + 1e-300
    points = kink_points(function, y, rng)[:_MOST_KINKS]
    if dim > MOST_DIMENSIONS or not len(points):
        return np.zeros((dim, 0)), np.zeros(0)
    across = _KINK_STEP * spreads * rng.normal(size=points.shape)
    steps = 1e-3 * _KINK_STEP * spreads
    ahead, behind = (gradients(function, points + sign * across, steps) for sign in (1, -1))
    jumps = finite((ahead - behind) * spreads)
    is_kink = jumps.any(axis=1)
    normals = jumps[is_kink] / np.linalg.norm(jumps[is_kink], axis=1, keepdims=True)
    normals, feet = _shared_planes(normals, points[is_kink] / spreads)
    normals = standardised(normals.T / spreads[:, None], y)
    return normals, np.einsum("kd,dk->k", feet * spreads, normals)


def _shared_planes(normals: Array, points: Array) -> tuple[Array, Array]:
    """From a surface's unit normals (n, d) at its points (n, d), returns the normals (K, d) of the
    planes that several of them share, and a point (K, d) of each. A curved surface has none."""
    cosines = normals @ normals.T
    heights = normals @ points.T - np.einsum("nd,nd->n", normals, points)[:, None]
    is_shared = (abs(cosines) > _FLAT) & (abs(heights) < _IN_A_PLANE)
    found = []
    while len(points) and (counts := is_shared.sum(axis=1)).max() >= _FEWEST_ON_A_PLANE:
        first = counts.argmax()
        members = is_shared[first].copy()
        aligned = normals[members] * np.sign(cosines[first, members])[:, None]
        found.append([np.median(aligned, axis=0), points[members].mean(axis=0)])
        is_shared[members], is_shared[:, members] = False, False
    planes = np.reshape(found, (len(found), 2, points.shape[1]))
    return planes[:, 0], planes[:, 1]


def standardised(directions: Array, y: Array) -> Array:
    """Scales directions (d, K) so that the projections of y (n, d) have a deviation of one."""
    deviations = (y @ directions).std(axis=0)
    return directions / np.where(deviations, deviations, 1)


def gradients(function: Reading, y: Array, steps: Array) -> Array:
    """Returns them (n, d) by central differences, with those steps (d,)."""
    moves = np.diag(steps)
    ahead, behind = (function((y[:, None] + s * moves).reshape(-1, len(steps))) for s in (1, -1))
    return (ahead - behind).reshape(y.shape) / (2 * steps)


def _hessians(function: Reading, y: Array) -> Array:
    """Returns them (n, d, d), from second differences along each axis and each sum of two."""
    (count, dim), (rows, columns) = y.shape, np.triu_indices(y.shape[1])
    moves = _STEP * np.maximum(np.eye(dim)[rows], np.eye(dim)[columns])
    ahead, behind = (function((y[:, None] + s * moves).reshape(-1, dim)) for s in (1, -1))
    middle = function(y)[:, None]
    differences = (ahead + behind).reshape(count, -1) - 2 * middle
    differences *= abs(differences) > 1e-13 * abs(middle)  # rounding
    hessians = np.empty((count, dim, dim))
    hessians[:, rows, columns] = hessians[:, columns, rows] = differences
    on_axes = np.einsum("nii->ni", hessians).copy()
    hessians = (hessians - on_axes[:, :, None] - on_axes[:, None]) / 2
    hessians[:, np.arange(dim), np.arange(dim)] = on_axes
    return hessians[np.isfinite(differences).all(axis=1)]


def _of_rank_one(matrices: Array, rng: np.random.Generator) -> Array:
    """Returns unit vectors w (d, K) whose wwᵀ lie nearly in the span of symmetric matrices."""
    dim = matrices.shape[1]
    flat = matrices.reshape(len(matrices), dim**2)
    sizes = np.linalg.norm(flat, axis=1, keepdims=True)
    if not sizes.any():
        return np.zeros((dim, 0))
    # A difference that straddles a kink is huge, and must not outweigh the others.
    flat = flat / np.maximum(sizes, np.median(sizes[sizes > 0]))
    _, values, span = np.linalg.svd(flat, full_matrices=False)
    most = min(_MOST_PER_AXIS * dim, max(dim * (dim - 1) // 2, dim))
    span = span[: min((values > _NOISE * values[0]).sum(), most)]
    vectors = rng.normal(size=(_STARTS * len(span), dim))
    for _ in range(_ITERATIONS):
        vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
        images = (vectors @ span.reshape(-1, dim).T).reshape(len(vectors), -1, dim)
        shares = np.einsum("srd,sd->sr", images, vectors)
        vectors = np.einsum("sr,srd->sd", shares, images) + 0.05 * vectors
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    scores, kept = (shares**2).sum(axis=1), np.zeros((0, dim))
    for index in np.argsort(-scores)[: (scores > _RANK_ONE).sum()]:
        if len(kept) < len(span) and (abs(kept @ vectors[index]) < _PARALLEL).all():
            kept = np.vstack([kept, vectors[index]])
    return kept.T
