"""The inside of a closed triangle surface."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import cKDTree

from infsup_tf.common.arguments import Array, format_point
from infsup_tf.common.atomic import PathLike
from infsup_tf.common.errors import ProblemError
from infsup_tf.common.frozen import frozen
from infsup_tf.geometry.cube_points import CubePoints
from infsup_tf.geometry.flat_faces import without_overlaps
from infsup_tf.geometry.mesh_files import read_mesh
from infsup_tf.geometry.parity import Parity
from infsup_tf.geometry.shapes import Shape
from infsup_tf.geometry.surface import Piece
from infsup_tf.geometry.triangles import SLACK, Triangles, area_vectors
from infsup_tf.geometry.welding import edge_keys, groups_of, welded

MOST_TRIANGLES = 2_000_000
_CREASE = math.cos(math.radians(25))  # between normals; a sharper edge parts two pieces
_MOST_PIECES = 24  # beside the box's sides; the smaller ones make one more
_FLAT = 1e-6  # of the size: a triangle this near a side of the bounding box lies in it
_PROBES, _MOST_SUSPECTS = 2**14, 4096
# Of a triangle's corners: a point near its middle, and one near each corner.
_WEIGHTS = np.array([[0.31, 0.33, 0.36], *(0.94 * np.eye(3) + [0.017, 0.02, 0.023])])


class Mesh(Shape):
    """The inside of a closed triangle surface, in the file's own units.

    Flat parts that lie in the sides of its bounding box are named "x0-", "x0+", "x1-", ...

    Args:
        source: the path of an STL, OBJ or PLY file, or a pair of vertices (n, 3) and faces (m, 3).
        name: for conditions to select it by.
    """

    def __init__(
        self, source: PathLike | tuple[ArrayLike, ArrayLike], name: str | None = None
    ) -> None:
        super().__init__(name)
        given = read_mesh(source) if isinstance(source, str | os.PathLike) else source
        vertices, faces = welded(*_checked(given))
        order = cKDTree(vertices[faces].mean(axis=1), compact_nodes=False).indices
        self.vertices, self.faces = frozen((vertices, faces[order].astype(np.int32)))
        if (self.half_widths <= self.margin).any() or not len(self._outward[1]):
            raise ProblemError("The mesh is flat, and has no inside. Export a solid.")
        self._require_one_surface()

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        return self.vertices.min(axis=0), self.vertices.max(axis=0)

    @cached_property
    def _parity(self) -> Parity:
        return Parity(self.vertices[self.faces])

    def _beside(self, x: Array, normals: Array) -> tuple[Array, Array]:
        """Whether the inside lies behind those points, and before them."""
        return self._parity(x - self.margin * normals), self._parity(x + self.margin * normals)

    def _sides_of(self, corners: Array, weights: Array) -> tuple[Array, Array]:
        """As `_beside`, at one point of each triangle (m, 3, 3). A sliver has no inside."""
        vectors = area_vectors(corners)
        areas = np.linalg.norm(vectors, axis=1)
        is_wide = areas > 10 * self.margin * np.ptp(corners, axis=1).max(axis=1)
        sides = np.zeros((2, len(corners)), bool)
        normals = vectors[is_wide] / areas[is_wide, None]
        sides[:, is_wide] = self._beside(weights @ corners[is_wide], normals)
        return sides[0], sides[1]

    @cached_property
    def _outward(self) -> tuple[Array, Array]:
        """Vertices, and the faces that have the inside on one side, each turned away from it. So
        neither a file's normals nor its order of corners matters."""
        vertices, faces = self.vertices, self.faces
        behind, before = self._sides_of(corners := vertices[faces], _WEIGHTS[0])
        is_hidden = behind & before
        for weights in _WEIGHTS[1:] if len(faces) < _PROBES else ():  # large faces may barely meet
            is_hidden |= np.logical_and(*self._sides_of(corners, weights))
        suspects = np.flatnonzero(is_hidden)[:_MOST_SUSPECTS]
        is_replaced, others = without_overlaps(corners, suspects, self.margin)
        if is_replaced.any():
            added, numbers = np.unique(others.reshape(-1, 3), axis=0, return_inverse=True)
            faces = np.vstack([faces[~is_replaced], len(vertices) + numbers.reshape(-1, 3)])
            vertices = np.vstack([vertices, added])
            behind, before = self._sides_of(vertices[faces], _WEIGHTS[0])
        return vertices, np.where(behind[:, None], faces, faces[:, ::-1])[behind != before]

    @cached_property
    def _triangles(self) -> Triangles:
        vertices, faces = self._outward
        return Triangles(vertices[faces])

    def _require_one_surface(self) -> None:
        x, normals = self._triangles.place(CubePoints(3, seed=0).take(_PROBES))
        behind, before = self._beside(x, normals)
        if (is_wrong := before | ~behind).sum() > 2:
            raise ProblemError(
                f"The mesh crosses or touches itself near {format_point(x[is_wrong][0])}, so its "
                "inside is not clear. Unite the bodies before you export them, or give each a "
                "Mesh of its own and join those with `|`."
            )

    @cached_property
    def pieces(self) -> Sequence[Piece]:
        corners, normals = self._triangles.corners, self._triangles.normals
        names = [f"x{axis}{mark}" for axis in range(3) for mark in "-+"]
        gaps = np.stack([abs(corners - corner).max(axis=1) for corner in self.bounds], axis=2)
        is_side = gaps < _FLAT * (self.half_widths + abs(self.middle))[:, None]
        is_side = is_side.reshape(-1, 6) & np.repeat(abs(normals) > _CREASE, 2, axis=1)
        labels = np.where(is_side.any(axis=1), is_side.argmax(axis=1), -1)
        order = np.argsort(keys := edge_keys(self._outward[1]))
        pairs = np.column_stack([order[:-1], order[1:]])[np.diff(keys[order]) == 0] // 3
        is_smooth = np.einsum("nd,nd->n", *normals[pairs.T]) > _CREASE
        groups = groups_of(pairs[is_smooth & (labels[pairs] < 0).all(axis=1)], len(labels))
        areas = np.bincount(groups, self._triangles.areas * (labels < 0))
        ranks = np.minimum(np.argsort(np.argsort(-areas)), _MOST_PIECES)
        labels = np.where(labels < 0, len(names) + ranks[groups], labels)
        return self._named(
            (names[label] if label < len(names) else None, Triangles(corners[labels == label]))
            for label in np.unique(labels)
        )

    def level(self, x: Any, xp: Any = np) -> Any:
        if xp is not np:  # only the sign is needed, to tell materials apart
            ones = xp.ones_like(x[:, 0])
            return 10 * self.margin * xp.where(self._parity(x, xp), -ones, ones)
        is_finite = np.isfinite(x).all(axis=1)
        x = np.where(is_finite[:, None], x, 0.0)
        distances = np.linalg.norm(self._triangles.nearest(x)[0] - x, axis=1) / (1 + SLACK)
        return np.where(is_finite, 2 * self.side(x) * distances, np.nan)

    def side(self, x: Array) -> Array:
        return 0.5 - self._parity(x)

    def get_config(self) -> dict[str, Any]:
        return {"kind": "Mesh", "vertices": self.vertices, "faces": self.faces, "name": self.name}

    def __repr__(self) -> str:
        return f"<Mesh of {len(self.faces):,} triangles>"


class StoredMesh(Mesh):
    """One that was closed when it was written, and need not be welded again."""

    def __init__(self, vertices: Array, faces: Array, name: str | None) -> None:
        Shape.__init__(self, name)
        self.vertices, self.faces = _checked((vertices, faces))[0], faces


def _checked(given: Any) -> tuple[Array, Array]:
    try:
        vertices, faces = (np.asarray(part) for part in given)
        is_pair = vertices.dtype.kind in "fiu" and faces.dtype.kind in "iu"
    except (TypeError, ValueError):
        is_pair = False
    if not (is_pair and vertices.shape[1:] == faces.shape[1:] == (3,) and len(faces)):
        raise ProblemError(
            "`source` must be a path, or a pair of real vertices (n, 3) and integer faces (m, 3). "
            f"Received: {given!r:.200}"
        )
    if len(faces) > MOST_TRIANGLES:
        raise ProblemError(
            f"A mesh may have at most {MOST_TRIANGLES:,} triangles. Received: {len(faces):,}. "
            "Export it more coarsely."
        )
    for face in np.flatnonzero(((faces < 0) | (faces >= len(vertices))).any(axis=1))[:1]:
        raise ProblemError(
            f"Face {face} of the mesh is {faces[face].tolist()}, and its vertices are numbered "
            f"from 0 to {len(vertices) - 1}."
        )
    for vertex in np.flatnonzero(~np.isfinite(vertices).all(axis=1))[:1]:
        raise ProblemError(f"Vertex {vertex} of the mesh is {format_point(vertices[vertex])}.")
    return vertices.astype(float), faces.astype(np.int64)
