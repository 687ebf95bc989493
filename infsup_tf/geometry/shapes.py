"""Boxes, balls, polygons, and their Cartesian products."""

from __future__ import annotations

import re
from abc import abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from infsup_tf.common.arguments import Array, format_point
from infsup_tf.common.errors import ProblemError
from infsup_tf.geometry.cube_points import directions
from infsup_tf.geometry.curves import Arc, Segment, cross
from infsup_tf.geometry.domain import Combination, Domain, require_shape
from infsup_tf.geometry.extrusions import Extrusion, Hull, Round, as_extrusion
from infsup_tf.geometry.loops import Loops
from infsup_tf.geometry.outline import Outline
from infsup_tf.geometry.patches import Face, Patch, Sphere, log_ball_volume
from infsup_tf.geometry.splines import Spline
from infsup_tf.geometry.surface import Piece, Solid, Stratum, Surface

NamedPatches = Iterable[tuple[str | None, Patch]]
LARGEST_DIMENSION, MOST_VERTICES = 2000, 20_000


def coordinates(name: str, value: ArrayLike, ndim: int, expected: str) -> Array:
    try:
        array = np.array(value, dtype=float, ndmin=min(ndim, 1))
    except (TypeError, ValueError) as error:
        for cause in (error, error.__cause__):
            if isinstance(cause, ProblemError):  # a Parameter's own words
                raise cause from None
        array = np.array(np.nan)
    if array.ndim != ndim or not array.size or not np.isfinite(array).all():
        raise ProblemError(f"`{name}` must be {expected}. Received: {value!r}")
    if ndim == 1 and len(array) > LARGEST_DIMENSION:
        raise ProblemError(
            f"`{name}` has {len(array)} coordinates. Use at most {LARGEST_DIMENSION} dimensions."
        )
    array.flags.writeable = False
    return array


def vector(name: str, value: ArrayLike) -> Array:
    return coordinates(name, value, 1, "a list of finite numbers, one for each dimension")


class Shape(Domain):
    """A domain that is not a combination of others."""

    blur, has_tensor_level = 0.0, True
    fills_hull = False  # as only boxes, balls and their products do
    has_direct_map = False  # whether `place` maps a cube of d coordinates onto it, for products

    def __init__(self, name: str | None) -> None:
        if name is not None and not (isinstance(name, str) and name):
            raise ProblemError(f"`name` must be a non-empty string or None. Received: {name!r}")
        self.name = name

    @property
    @abstractmethod
    def pieces(self) -> Sequence[Piece]:
        """The whole boundary."""

    def _named(self, patches: NamedPatches) -> list[Piece]:
        return [Piece(patch, self.name, face) for face, patch in patches]

    @property
    def hull(self) -> Hull:
        return Hull(*self.bounds)

    @cached_property
    def cover(self) -> Sequence[Any]:
        return [self if hasattr(self, "place") else Box(*self.bounds)]

    @property
    def factors(self) -> Sequence[Shape]:
        return [self]

    def __mul__(self, other: Domain) -> Domain:
        require_shape("*", other)
        self.require_bounded()
        other.require_bounded()
        if isinstance(other, Combination):
            return other.of_each(lambda shape: self * shape)
        assert isinstance(other, Shape)
        return Prism([*self.factors, *other.factors])

    @property
    def solids(self) -> Sequence[Solid]:
        return [self]

    @cached_property
    def surface(self) -> Surface:
        return Surface(self.pieces, self.middle)

    def __repr__(self) -> str:
        config = self.get_config()
        kind = config.pop("kind")
        if len(config.get("vertices", ())) > 50:
            return f"<Polygon of {len(config['vertices']):,} vertices>"
        shown = (f"{key}={value!r}" for key, value in config.items() if value is not None)
        return f"{kind}({', '.join(shown)})"


class Box(Shape):
    """The points with lower <= x <= upper. Its faces are named "x0-", "x0+", "x1-", ..."""

    fills_hull = True

    def __init__(self, lower: ArrayLike, upper: ArrayLike, name: str | None = None) -> None:
        super().__init__(name)
        self.lower, self.upper = vector("lower", lower), vector("upper", upper)
        if len(self.lower) != len(self.upper):
            raise ProblemError(
                f"`lower` and `upper` have different dimensions. Received: lower={lower!r}, "
                f"upper={upper!r}. Give both the same number of coordinates."
            )
        for axis in np.flatnonzero(self.lower >= self.upper):
            raise ProblemError(
                f"The box is empty: along axis {axis}, lower={self.lower[axis]:g} is not below "
                f"upper={self.upper[axis]:g}. Give the lower corner first, then the upper one."
            )

    @property
    def bounds(self) -> tuple[Array, Array]:
        return self.lower, self.upper

    @cached_property
    def pieces(self) -> Sequence[Piece]:
        if self.dim == 2:
            (x0, y0), (x1, y1) = self.bounds
            a, b, c, d = np.array([(x0, y0), (x1, y0), (x1, y1), (x0, y1)])
            edges = Segment(d, a), Segment(b, c), Segment(a, b), Segment(c, d)
            return self._named(zip(["x0-", "x0+", "x1-", "x1+"], edges, strict=True))
        return self._named(
            (f"x{axis}{mark}", Face(self.lower, self.upper, axis, sign))
            for axis in range(self.dim)
            for mark, sign in (("-", -1), ("+", 1))
        )

    def level(self, x: Any, xp: Any = np) -> Any:
        if xp is np and self.dim <= 8:  # NumPy is slow along a short axis
            columns = zip(x.T, self.lower, self.upper, strict=True)
            return reduce(np.maximum, (np.maximum(low - t, t - high) for t, low, high in columns))
        return xp.max(xp.maximum(self.lower - x, x - self.upper), axis=1)

    def place(self, cube: Array) -> Array:
        return self.lower + cube[:, : self.dim] * (self.upper - self.lower)

    def get_config(self) -> dict[str, Any]:
        lower, upper = self.lower.tolist(), self.upper.tolist()
        return {"kind": "Box", "lower": lower, "upper": upper, "name": self.name}


class Ball(Shape):
    """The points within `radius` of `center`: an interval, a disc, a ball and so on."""

    fills_hull = True

    def __init__(self, center: ArrayLike, radius: float, name: str | None = None) -> None:
        super().__init__(name)
        self.center = vector("center", center)
        self.radius = float(coordinates("radius", radius, 0, "a positive number"))
        if self.radius <= 0:
            raise ProblemError(f"The ball is empty: `radius` must be positive. Received: {radius}")

    @property
    def bounds(self) -> tuple[Array, Array]:
        return self.center - self.radius, self.center + self.radius

    @property
    def spread(self) -> Array:
        return self.half_widths * np.sqrt(3 / (self.dim + 2))

    @cached_property
    def log_volume(self) -> float:
        return log_ball_volume(self.dim, self.radius)

    @cached_property
    def pieces(self) -> Sequence[Piece]:
        if self.dim == 1:
            return self._named((None, Face(*self.bounds, 0, sign)) for sign in (-1, 1))
        return self._named([(None, (Arc if self.dim == 2 else Sphere)(self.center, self.radius))])

    @property
    def hull(self) -> Hull:
        whole = Round(np.arange(self.dim), self.center, self.radius)
        return Hull(*self.bounds, [whole] if self.dim > 1 else [])

    def level(self, x: Any, xp: Any = np) -> Any:
        offsets = x - self.center
        squares = (
            np.einsum("nd,nd->n", offsets, offsets) if xp is np else xp.sum(offsets**2, axis=1)
        )
        return xp.sqrt(squares) - self.radius

    def place(self, cube: Array) -> Array:
        return self.center + self.radius * cube[:, :1] ** (1 / self.dim) * directions(cube[:, 1:])

    def get_config(self) -> dict[str, Any]:
        center = self.center.tolist()
        return {"kind": "Ball", "center": center, "radius": self.radius, "name": self.name}


class Polygon(Shape):
    """A simple polygon, in either orientation. "edge0" runs from vertex 0 to vertex 1.

    With `smooth`, it is the closed cubic spline through the vertices, which has no edges.
    """

    def __init__(
        self, vertices: ArrayLike, name: str | None = None, *, smooth: bool = False
    ) -> None:
        super().__init__(name)
        self.smooth = bool(smooth)
        self._loops: Loops | None = None
        corners = coordinates("vertices", vertices, 2, "a list of finite (x, y) pairs")
        rounding = 1e-10 * np.ptp(corners, axis=0).max() + 32 * np.spacing(abs(corners).max())
        if abs(corners[0] - corners[-1]).max() <= rounding / 2:
            corners = corners[:-1]
        if corners.shape[1] != 2 or len(corners) < 3:
            raise ProblemError(
                f"A polygon needs three or more (x, y) vertices. Received shape {corners.shape}."
            )
        if len(corners) > MOST_VERTICES:
            raise ProblemError(
                f"A polygon may have at most {MOST_VERTICES:,} vertices. Received: "
                f"{len(corners):,}. Thin them out, as shapely.simplify does."
            )
        self.vertices, self._outline = corners, Outline(corners)
        self._check_simple()
        if smooth:
            self._loops = self._rounded()

    @property
    def _is_counterclockwise(self) -> bool:
        return bool(cross(self.vertices - self.vertices[0], self._outline.edges).sum() > 0)

    def _rounded(self) -> Loops:
        closed = np.vstack([self.vertices, self.vertices[:1]])
        loops = Loops([[Spline.through(closed if self._is_counterclockwise else closed[::-1])]])
        if crossing := loops.outlines[0].first_crossing(self.margin):
            raise ProblemError(
                "The spline through the vertices crosses itself near "
                f"{format_point(loops.outlines[0].starts[crossing[0]])}. Add vertices there."
            )
        return loops

    def _check_simple(self) -> None:
        for i in np.flatnonzero(~self._outline.edges.any(axis=1)).tolist():
            raise ProblemError(
                f"The polygon repeats vertex {i}, {format_point(self.vertices[i])}. "
                "List each vertex once."
            )
        if crossing := self._outline.first_crossing(self.margin):
            first, second = (f"edge {i} from {format_point(self.vertices[i])}" for i in crossing)
            raise ProblemError(
                f"The polygon crosses itself: {first} meets {second}. List the vertices in order "
                "around it."
            )

    @property
    def bounds(self) -> tuple[Array, Array]:
        return (self._loops or self._outline).bounds

    @cached_property
    def pieces(self) -> Sequence[Piece]:
        if self._loops:
            return self._named([(None, self._loops.curves[0])])
        counterclockwise = self._is_counterclockwise
        return self._named(
            (f"edge{i}", Segment(a, b) if counterclockwise else Segment(b, a))
            for i, (a, b) in enumerate(zip(self.vertices, self._outline.stops, strict=True))
        )

    def level(self, x: Any, xp: Any = np) -> Any:
        return (self._loops or self._outline).level(x, xp)

    def side(self, x: Array) -> Array:
        if self._loops:
            return self._loops.side(x)
        return 0.5 - self._outline.is_inside(x) if self._outline.is_long else self.level(x)

    def get_config(self) -> dict[str, Any]:
        config = {"kind": "Polygon", "vertices": self.vertices.tolist(), "name": self.name}
        return config | ({"smooth": True} if self.smooth else {})


def _filled(points: Array, cube: Array, parts: Iterable[tuple[Any, slice]]) -> Array:
    """The points (n, d), with the coordinates of each part placed in its own shape."""
    for shape, span in parts:
        points[:, span] = shape.place(cube[:, span])
    return points


@dataclass(frozen=True, eq=False)
class _FilledSide(Extrusion):
    """A side of a product, only to draw from. Its points go straight into the other factors that
    are `parts`, which may fill too little of their boxes for rejection."""

    parts: Sequence[tuple[Shape, slice]]

    def place(self, cube: Array) -> tuple[Array, Array]:
        points, normals = super().place(cube)
        return _filled(points, cube, self.parts), normals


class Prism(Shape):
    """A product of shapes. Each side keeps its factor's name, and faces are numbered afresh."""

    def __init__(self, factors: Sequence[Shape]) -> None:
        super().__init__(None)
        self._factors = list(factors)
        ends = np.cumsum([0, *(factor.dim for factor in factors)]).tolist()
        self._spans = [slice(start, stop) for start, stop in zip(ends, ends[1:], strict=False)]
        lower, upper = np.hstack([factor.bounds for factor in factors])
        self._box = Box(lower, upper)
        self.blur = max(factor.blur for factor in factors)
        self.has_tensor_level = all(factor.has_tensor_level for factor in factors)
        self.fills_hull = all(factor.fills_hull for factor in factors)
        self._mapped = [(f, s) for f, s in self._parts() if f.has_direct_map and not f.fills_hull]

    @property
    def factors(self) -> Sequence[Shape]:
        return self._factors

    def _parts(self) -> Iterable[tuple[Shape, slice]]:
        return zip(self._factors, self._spans, strict=True)

    @property
    def bounds(self) -> tuple[Array, Array]:
        return self._box.bounds

    @property
    def spread(self) -> Array:
        return np.concatenate([factor.spread for factor in self._factors])

    @cached_property
    def log_volume(self) -> float:
        return sum(factor.log_volume for factor in self._factors)

    @cached_property
    def hull(self) -> Hull:
        rounds = [
            ball._replace(axes=ball.axes + span.start)
            for factor, span in self._parts()
            for ball in factor.hull.rounds
        ]
        return Hull(*self.bounds, rounds)

    @cached_property
    def cover(self) -> Sequence[Any]:
        tiles = [f if f.fills_hull or f.has_direct_map else Box(*f.bounds) for f in self._factors]
        return [self if tiles == self._factors else Prism(tiles)]

    def place(self, cube: Array) -> Array:
        cube = cube[:, 1:] if self.hull.rounds else cube[:, :-1]
        return _filled(self.hull.place(cube), cube, self._mapped)

    @cached_property
    def pieces(self) -> Sequence[Piece]:
        return [self._trimmed(p, s) for f, s in self._parts() for p in self._sides(f, s)]

    def _sides(self, factor: Shape, span: slice) -> Iterable[Piece]:
        rounds = [ball for ball in self.hull.rounds if ball.axes[0] != span.start]
        hull, axes = Hull(*self.bounds, rounds), np.arange(span.start, span.stop)
        if not factor.fills_hull or factor.hull.rounds:
            for piece in factor.pieces:
                base = Sphere(*factor.hull.rounds[0][1:]) if factor.hull.rounds else piece.patch
                name = piece.face_name
                if name and (match := re.fullmatch(r"x(\d+)([-+])", name)):
                    name = f"x{int(match[1]) + span.start}{match[2]}"
                yield replace(piece, patch=Extrusion(base, axes, hull), face_name=name)
            return
        for index, piece in enumerate(self._box.pieces[2 * span.start : 2 * span.stop]):
            patch = piece.patch
            if rounds:
                patch = replace(as_extrusion(patch, self.dim), hull=hull)
            # A polytope that happens to be a box keeps the names of its rows.
            named = piece if isinstance(factor, Box | Ball) else factor.pieces[index]
            yield Piece(patch, factor.name, named.face_name)

    def _trimmed(self, piece: Piece, own: slice) -> Piece:
        """A side runs along the bounding boxes of the other factors, and must be trimmed."""
        others = [(f, s) for f, s in self._parts() if not f.fills_hull and s is not own]
        if not (others or piece.keeps):
            return piece

        def keeps(points: Array, normals: Array) -> Array:
            kept = [piece.keeps(points[:, own], normals[:, own])] if piece.keeps else []
            return np.all(kept + [shape.is_inside(points[:, span]) for shape, span in others], 0)

        filled = sum(shape.log_volume - shape.hull.log_volume() for shape, _ in others)
        trimmed = replace(piece, keeps=keeps, log_fraction=piece.log_fraction + filled)
        if mapped := [(shape, span) for shape, span in self._mapped if span is not own]:
            side = as_extrusion(piece.patch, self.dim)
            direct = _FilledSide(side.base, side.axes, side.hull, mapped)
            return replace(trimmed, strata=[Stratum(direct, keeps, trimmed.log_area)])
        return trimmed

    def level(self, x: Any, xp: Any = np) -> Any:
        return reduce(xp.maximum, (factor.level(x[:, span], xp) for factor, span in self._parts()))

    def side(self, x: Array) -> Array:
        return reduce(np.maximum, (factor.side(x[:, span]) for factor, span in self._parts()))

    def get_config(self) -> dict[str, Any]:
        return {"kind": "*", "factors": [factor.get_config() for factor in self._factors]}

    def __repr__(self) -> str:
        return f"({' * '.join(map(repr, self._factors))})"
