"""Convex polytopes in any dimension, given by linear inequalities."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from infsup_tf.common.arguments import Array
from infsup_tf.common.errors import ProblemError
from infsup_tf.geometry.convex_bodies import Body, body_of
from infsup_tf.geometry.domain import MOST_LOCAL_DIMENSIONS, Domain
from infsup_tf.geometry.facets import Facet
from infsup_tf.geometry.halfspaces import are_bounding, inner_ball, rounded, rows_with_faces
from infsup_tf.geometry.patches import Patch
from infsup_tf.geometry.shapes import Box, Polygon, Shape, coordinates
from infsup_tf.geometry.surface import Piece, Surface

MOST_ROWS, LARGEST_DIMENSION = 2000, 256  # the faces of a cube take 2·d³ numbers
_POOL_SIZE = 2**15
_CLEARANCE = 0.1  # the share of volume that a clipping box has beyond the shape that it holds


class Polytope(Shape):
    """The points where normals @ x <= offsets. Its faces are named "f0", "f1", ... by their rows.

    A redundant row has no face, and keeps its number. An unbounded polytope, such as a half-space,
    is no domain by itself. It may be intersected with a bounded shape, or subtracted from one.

    Args:
        normals: (m, d), pointing outward. The rows need not have unit length.
        offsets: (m,).
        name: selects all of its boundary, and as in "name.f0" one face.

    Attributes:
        normals, offsets: the same inequalities, with rows of unit length.
        is_bounded: whether it has `bounds`, a `volume` and samples.
    """

    has_direct_map = True

    def __init__(self, normals: ArrayLike, offsets: ArrayLike, name: str | None = None) -> None:
        super().__init__(name)
        # Files hold the rows as given, since scaling them twice would change their last digits.
        self._given = _checked_rows(normals, offsets)
        self.normals, self.offsets = _unit_rows(*self._given)
        self._ball = inner_ball(self.normals, self.offsets)
        if self._ball.radius < -self._ball.rounding:
            raise ProblemError(
                "The polytope is empty: no point has normals @ x <= offsets in every row. Check "
                "the signs: each normal points outward."
            )
        self.is_bounded = are_bounding(self.normals)
        self._clipped: dict[bytes, Polytope] = {}
        self._unclipped: Polytope | None = None  # as messages show it
        if self._ball.radius <= self._ball.rounding or self._is_within_margin():
            raise ProblemError(
                "The polytope has no interior: its rows hold together only in a plane, or too "
                "close to one. Move opposite faces apart, or use fewer coordinates."
            )

    def _is_within_margin(self) -> bool:
        """Whether opposite faces are so close that they count as touching."""
        if not self.is_bounded:
            return False
        shape = rounded(self.normals, self.offsets, self._ball.center)
        widths = np.linalg.svd(shape.frame, compute_uv=False)
        return bool(widths[-1] < 1e-9 * widths[0])

    @property
    def dim(self) -> int:
        return self.normals.shape[1]

    def require_bounded(self) -> None:
        if not self.is_bounded:
            raise ProblemError(
                f"{self!r} is unbounded, so it cannot be a domain by itself, be part of a union or "
                "a product, or have a shape subtracted from it. Add rows that close it, intersect "
                "it with a bounded shape, or subtract it from one."
            )

    @cached_property
    def _face_rows(self) -> Array:
        """The indices of the rows that are not redundant."""
        self.require_bounded()
        return rows_with_faces(rounded(self.normals, self.offsets, self._ball.center).rows)

    @cached_property
    def _faces(self) -> tuple[Array, Array]:
        """The normals and offsets of those rows."""
        return self.normals[self._face_rows], self.offsets[self._face_rows]

    @cached_property
    def _body(self) -> Body:
        return body_of(*self._faces, _POOL_SIZE)

    @cached_property
    def _equal(self) -> tuple[Box | Polygon, Array] | None:
        """The same set as a Box or a Polygon, if it is one, and the row of each of its pieces."""
        normals, offsets = self._faces
        if (np.count_nonzero(normals, axis=1) == 1).all():
            order = np.argsort(2 * abs(normals).argmax(axis=1) + (normals.sum(axis=1) > 0))
            return Box(0.0 - offsets[order[::2]], offsets[order[1::2]]), self._face_rows[order]
        if self.dim == 2:
            order = np.argsort(np.arctan2(normals[:, 1], normals[:, 0]))
            return Polygon(_vertices(normals[order], offsets[order])), self._face_rows[order]
        return None

    @property
    def fills_hull(self) -> bool:  # type: ignore[override]
        return bool(self._equal and self._equal[0].fills_hull)

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        if self._equal:
            return self._equal[0].bounds
        corners = np.array(self._body.bounds)
        for normal, offset in zip(*self._faces, strict=True):
            if len(axes := np.flatnonzero(normal)) == 1:  # such a side is known without rounding
                corners[int(normal.sum() > 0), axes] = offset * normal.sum() + 0.0
        corners.flags.writeable = False
        return corners[0], corners[1]

    @cached_property
    def spread(self) -> Array:
        if self._equal:
            return self.half_widths
        return 3**0.5 * self.sample_interior(4096, seed=0).std(axis=0)

    @cached_property
    def log_volume(self) -> float:
        if not self._equal and self._body.is_exact:
            return self._body.log_volume
        # The faces together have many more rays than the body, and this agrees with their areas.
        return self.surface.log_volume(0)

    @cached_property
    def surface(self) -> Surface:
        # The middle may lie outside, where it would magnify the errors of the faces' areas.
        return Surface(self.pieces, self._ball.center)

    @cached_property
    def pieces(self) -> Sequence[Piece]:
        if self._equal:
            patches = [piece.patch for piece in self._equal[0].pieces]
            rows = self._equal[1]
        else:
            rows = self._face_rows
            patches = [Facet(*self._faces, index, self.margin) for index in range(len(rows))]
        return [self._piece(patch, row) for patch, row in zip(patches, rows.tolist(), strict=True)]

    def _piece(self, patch: Patch, row: int) -> Piece:
        return Piece(patch, self.name, f"f{row}")

    def level(self, x: Any, xp: Any = np) -> Any:
        if self.dim == 2 and self.is_bounded and self._equal:
            return self._equal[0].level(x, xp)
        if xp is np:  # NumPy is slow along a short axis
            return (self.normals @ x.T - self.offsets[:, None]).max(axis=0)
        return xp.max(x @ self.normals.T - self.offsets, axis=1)

    def _contains(self, points: Array) -> Array:
        if self.is_bounded:
            return super()._contains(points)
        # With no size of its own, it allows for the rounding of each point.
        return self.level(points) <= 1e-13 * abs(points).sum(axis=1)

    @cached_property
    def cover(self) -> Sequence[Any]:
        return [Box(*self.bounds) if self.fills_hull else self]

    def place(self, cube: Array) -> Array:
        return (self.cover[0] if self.fills_hull else self._body).place(cube[:, : self.dim])

    def clipped_around(self, other: Domain) -> Domain:
        """If it is unbounded, it gets further rows after its own, which stay clear of `other`."""
        if self.is_bounded:
            return self
        if isinstance(other, Polytope) and not other.is_bounded:
            raise ProblemError(
                f"{self!r} and {other!r} are both unbounded. Put their rows into one Polytope, or "
                "start from a bounded shape, as in box & first & second."
            )
        other.require_bounded()
        normals, offsets = _enclosure(other)
        # Materials use one half-space several times, and tracing should see one solid.
        key = normals.tobytes() + offsets.tobytes()
        if key not in self._clipped:
            self._clipped[key] = self._within(normals, offsets)
        return self._clipped[key]

    def _within(self, normals: Array, offsets: Array) -> Polytope:
        common = inner_ball(np.vstack([self.normals, normals]), np.r_[self.offsets, offsets])
        width = inner_ball(normals, offsets).radius
        if common.radius < 1e-6 * width:
            # It misses the enclosure, or nearly, which grows until it has a part of the polytope.
            offsets = np.maximum(offsets, normals @ self._ball.center + width)
        given_normals, given_offsets = self._given
        clipped = Polytope(np.r_[given_normals, normals], np.r_[given_offsets, offsets], self.name)
        clipped._unclipped = self
        return clipped

    def intersection_of(self, parts: Sequence[Domain]) -> Domain | None:
        """Up to 3-D probes do well, and they leave a box the rectangles that splines prefer."""
        flat = [part for part in parts if isinstance(part, Box | Polytope)]
        if self.dim <= MOST_LOCAL_DIMENSIONS or len(flat) < len(parts):
            return None
        try:
            return _Intersection(flat)
        except ProblemError:  # it is empty, which the combination will say, or has too many rows
            return None

    def get_config(self) -> dict[str, Any]:
        normals, offsets = (array.tolist() for array in self._given)
        return {"kind": "Polytope", "normals": normals, "offsets": offsets, "name": self.name}

    def __repr__(self) -> str:
        if self._unclipped:
            return repr(self._unclipped)
        if self.normals.size <= 24:
            return super().__repr__()
        name = f" {self.name!r}" if self.name else ""
        return f"<Polytope{name} of {len(self.offsets):,} rows in {self.dim}-D>"


class _Intersection(Polytope):
    """Of boxes and polytopes. Each face keeps the names that it has in its own shape."""

    def __init__(self, parts: Sequence[Box | Polytope]) -> None:
        normals, offsets = [], []
        self._names: list[tuple[str | None, str]] = []
        for part in parts:
            if isinstance(part, Box):
                normals.append(np.kron(np.eye(part.dim), [[-1], [1]]))
                offsets.append(np.c_[-part.lower, part.upper].ravel())
                self._names += [(part.name, str(piece.face_name)) for piece in part.pieces]
            else:
                normals.append(part.normals)
                offsets.append(part.offsets)
                self._names += [(part.name, f"f{row}") for row in range(len(part.offsets))]
        super().__init__(np.vstack(normals), np.concatenate(offsets))

    def _piece(self, patch: Patch, row: int) -> Piece:
        return Piece(patch, *self._names[row])


def has_polytope(domain: Domain) -> bool:
    """Whether a Polytope is among the domain's shapes, or their factors."""
    shapes = (solid for solid in domain.solids if isinstance(solid, Shape))
    return any(isinstance(factor, Polytope) for shape in shapes for factor in shape.factors)


def _checked_rows(normals: ArrayLike, offsets: ArrayLike) -> tuple[Array, Array]:
    rows = coordinates("normals", normals, 2, "an (m, d) array of finite numbers, a row for a face")
    count, dim = rows.shape
    if count > MOST_ROWS or dim > LARGEST_DIMENSION:
        raise ProblemError(
            f"A polytope may have at most {MOST_ROWS:,} rows and {LARGEST_DIMENSION} dimensions. "
            f"`normals` has shape {rows.shape}."
        )
    limits = coordinates("offsets", offsets, 1, "a list of finite numbers, one for each normal")
    if len(limits) != count:
        raise ProblemError(
            f"`normals` has {count} rows and `offsets` has {len(limits)} numbers. Give one offset "
            "for each row."
        )
    for index in np.flatnonzero(~rows.any(axis=1)):
        raise ProblemError(f"Row {index} of `normals` is zero, so it gives no plane. Remove it.")
    return rows, limits


def _unit_rows(normals: Array, offsets: Array) -> tuple[Array, Array]:
    largest = abs(normals).max(axis=1)  # taken out first, or the squares might overflow
    normals, offsets = normals / largest[:, None], offsets / largest
    normals[abs(normals) < 1e-15] = 0  # as cos(π/2) is meant to be
    lengths = np.linalg.norm(normals, axis=1)
    normals, offsets = normals / lengths[:, None], offsets / lengths
    normals.flags.writeable = offsets.flags.writeable = False
    return normals, offsets


def _vertices(normals: Array, offsets: Array) -> Array:
    """(m, 2): where each line meets the one before it, for lines in counterclockwise order."""
    pairs = np.c_[np.roll(np.arange(len(offsets)), 1), np.arange(len(offsets))]
    vertices = np.linalg.solve(normals[pairs], offsets[pairs, None])[:, :, 0]
    # Splines tell an edge along an axis by its ends' being exactly level.
    for line, axis in np.argwhere(normals[:, ::-1] == 0):
        vertices[[line, (line + 1) % len(offsets)], axis] = offsets[line] * normals[line, axis]
    return vertices + 0.0


def _enclosure(domain: Domain) -> tuple[Array, Array]:
    """The unit normals and offsets of a polytope that holds the domain with a little to spare.

    It is the bounding box, unless the domain is cut from a polytope, which may fill little of that.
    """
    tile, *others = domain.cover
    if isinstance(tile, Polytope) and not others:
        normals, offsets = tile._faces
        depths = offsets - normals @ tile._ball.center
    else:
        normals = np.vstack([-np.eye(domain.dim), np.eye(domain.dim)]) + 0.0
        offsets = np.r_[-domain.bounds[0], domain.bounds[1]]
        depths = np.tile(domain.half_widths, 2)
    return normals, offsets + _CLEARANCE / domain.dim * depths + 1e3 * domain.margin
