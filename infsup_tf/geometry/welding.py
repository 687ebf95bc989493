"""From a list of triangles, as CAD programs write them, to a closed surface."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from infsup_tf.common.arguments import Array, format_point
from infsup_tf.common.errors import ProblemError

_TOLERANCES = (1e-9, 1e-7, 1e-6, 1e-5, 1e-4)  # of the mesh's size, tried in turn on open edges
_MIXERS = np.array([0x9E3779B97F4A7C15, 0xC2B2AE3D27D4EB4F, 0x165667B19E3779F9], np.uint64)


def welded(vertices: Array, faces: Array) -> tuple[Array, Array]:
    """With each vertex once, and an even number of triangles on every edge."""
    kept, numbers = _distinct(vertices + 0.0)
    vertices, faces = vertices[kept], numbers[faces]
    size = np.ptp(vertices[np.unique(faces)], axis=0).max()
    for tolerance in (*_TOLERANCES, None):
        faces = faces[(faces != np.roll(faces, 1, axis=1)).all(axis=1)]
        kept, numbers = _distinct(np.sort(faces, axis=1))
        # A triangle that is listed twice is a slip, or the wall between two bodies.
        for own in (kept, kept[np.bincount(numbers) % 2 > 0])[: 1 + (len(kept) < len(faces))]:
            if len(own) and not len(loose := _open_edges(faces[own])):
                used, numbers = np.unique(faces[np.sort(own)], return_inverse=True)
                return vertices[used], numbers.reshape(-1, 3)
        if not len(faces):
            raise ProblemError("The mesh has no triangle with three different corners.")
        if tolerance:
            faces = _joined(vertices, np.unique(loose), tolerance * size)[faces]
    start, stop = map(format_point, vertices[loose[0]])
    raise ProblemError(
        f"The mesh is not closed, so it has no inside: {len(loose):,} edges have a triangle on one "
        f"side only, such as the one from {start} to {stop}. Fill the holes, or export a solid."
    )


def _distinct(rows: Array) -> tuple[Array, Array]:
    """One index for each different row, and each row's number. Sorting a hash is the quick way."""
    bits = np.ascontiguousarray(rows).view(np.uint64)
    order = np.argsort((bits ^ (bits >> np.uint64(31))) @ _MIXERS)
    is_new = np.r_[
        np.ones(min(len(rows), 1), bool), (np.diff(rows[order], axis=0) != 0).any(axis=1)
    ]
    numbers = np.empty(len(rows), np.int64)
    numbers[order] = np.cumsum(is_new) - 1
    return order[is_new], numbers


def edge_keys(faces: Array) -> Array:
    """(3·faces,): a number for each edge, whichever way it runs."""
    others = np.roll(faces, 1, axis=1).astype(np.int64)
    return (np.minimum(faces, others) << 32 | np.maximum(faces, others)).ravel()


def _open_edges(faces: Array) -> Array:
    keys, counts = np.unique(edge_keys(faces), return_counts=True)
    return np.column_stack(np.divmod(keys[counts % 2 > 0], 2**32))


def groups_of(pairs: Array, count: int) -> Array:
    """A label for each of `count` items, shared by those that `pairs` (m, 2) link."""
    links = sparse.coo_array((np.ones(len(pairs), bool), tuple(pairs.T)), (count, count))
    return connected_components(links, directed=False)[1]


def _joined(vertices: Array, loose: Array, distance: float) -> Array:
    """For each vertex, the one that takes its place."""
    groups = groups_of(
        cKDTree(vertices[loose]).query_pairs(distance, output_type="ndarray"), len(loose)
    )
    places = np.arange(len(vertices))
    places[loose] = loose[np.unique(groups, return_index=True)[1]][groups]
    return places
