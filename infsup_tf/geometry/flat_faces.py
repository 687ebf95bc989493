"""Triangles for the flat faces of a mesh: for its polygons, and where two bodies touch."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import shapely

from infsup_tf.common.arguments import Array


def triangles_of(vertices: Array, polygons: Sequence[Sequence[int]]) -> Array:
    """Returns faces (m, 3) that cover the polygons, which need not be convex. Those with a corner
    that does not exist are left for the mesh to refuse."""
    sizes, found = np.array([len(own) for own in polygons]), [np.zeros((0, 3), int)]
    for size in np.unique(sizes[sizes > 2]):
        own: Array = np.array([polygon for polygon in polygons if len(polygon) == size], np.int64)
        is_bent = np.zeros(len(own), bool)
        if size > 3 and 0 <= own.min() <= own.max() < len(vertices):
            is_bent = ~_is_fan(vertices[own])
        fans = [own[~is_bent][:, [0, k, k + 1]] for k in range(1, size - 1)]
        found += [np.stack(fans, axis=1).reshape(-1, 3)]
        found += [polygon[_triangulated(vertices[polygon])] for polygon in own[is_bent]]
    return np.vstack(found)


def _fan_areas(corners: Array) -> Array:
    """Returns the area vectors (m, k - 2, 3) of the fans of polygons (m, k, 3), doubled."""
    spokes = corners[:, 1:] - corners[:, :1]
    return np.cross(spokes[:, :-1], spokes[:, 1:])


def _is_fan(corners: Array) -> Array:
    """Says whether no triangle from each polygon's first corner is turned over."""
    areas = _fan_areas(corners)
    return ~(np.einsum("mkd,md->mk", areas, areas.sum(axis=1)) < 0).any(axis=1)


def _triangulated(corners: Array) -> Array:
    """Returns triangles (m, 3) of one polygon (k, 3), as numbers of its corners."""
    normal = _fan_areas(corners[None])[0].sum(axis=0)
    flat = np.delete(corners, abs(normal).argmax(), axis=1)
    triangles = _triangles_in(shapely.make_valid(shapely.Polygon(flat)))
    return abs(triangles[:, :, None] - flat).sum(axis=3).argmin(axis=2)


def _triangles_in(region: Any) -> Array:
    """Returns the corners (m, 3, 2) of triangles that fill a region of the plane."""
    parts = shapely.get_parts(shapely.constrained_delaunay_triangles(region))
    return shapely.get_coordinates(parts).reshape(-1, 4, 2)[:, :3]


def without_overlaps(corners: Array, suspects: Array, slack: float) -> tuple[Array, Array]:
    """Where two bodies touch, both have triangles, and neither is boundary. This looks at the plane
    of each of the `suspects` among the triangles (m, 3, 3). It returns which triangles (m,) lie in
    a plane with such an overlap, and the triangles (k, 3, 3) that take their place."""
    is_replaced, is_seen = np.zeros((2, len(corners)), bool)
    found = [np.zeros((0, 3, 3))]
    for index in suspects:
        if is_seen[index]:
            continue
        origin, sides = corners[index, 0], corners[index, 1:] - corners[index, 0]
        *axes, normal = np.linalg.svd(sides)[2]
        is_in_plane = abs((corners - origin) @ normal).max(axis=1) < slack
        is_seen |= is_in_plane
        triangles = shapely.polygons((corners[is_in_plane] - origin) @ np.transpose(axes))
        edges = shapely.union_all(shapely.boundary(triangles), grid_size=slack / 1000)
        cells = shapely.get_parts(shapely.polygonize([edges]))
        inner, _ = shapely.STRtree(triangles).query(shapely.point_on_surface(cells), "intersects")
        covers = np.bincount(inner, minlength=len(cells))
        if covers.max(initial=0) > 1:
            is_replaced |= is_in_plane
            found.append(origin + _triangles_in(shapely.union_all(cells[covers % 2 > 0])) @ axes)
    return is_replaced, np.concatenate(found)
