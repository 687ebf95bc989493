"""All of R^d, or what bounds and walls leave of it."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from infsup_tf.common.arguments import Array
from infsup_tf.common.errors import ProblemError
from infsup_tf.geometry.cube_points import CubePoints
from infsup_tf.geometry.domain import Combination, Domain, require_shape
from infsup_tf.geometry.patches import Patch, Plane
from infsup_tf.geometry.polytopes import Polytope
from infsup_tf.geometry.shapes import Box, vector
from infsup_tf.geometry.surface import Piece, Stratum

_REACH = 4  # standard deviations, to the sides of the box that pictures show
_PROBES, _LEAST_SHARE = 4096, 2e-3  # of the distribution, that walls must leave
_SHUNNING = 100  # a foot that is not on the boundary counts as so many times farther from it


class Space(Box):
    """The whole space, or a part of it that need not be bounded.

    u is wanted, and its error measured, under a normal distribution, less what lies outside.
    `space - shape` and `space & shape` add walls. `bounds` are only what a plot shows.

    Args:
        center: (d,), that distribution's mean.
        spread: its standard deviation: a number, or one for each axis. With time it may be 0.
        lower: a bound for all the axes, or one for each, which may be None or infinite. The faces
            are named as a Box's are. One that the diffusion does not cross needs no condition.
        upper: likewise.

    Attributes:
        limits: (2, d), those bounds.
        cuts: each operator, "-" or "&", with its shape.
    """

    is_space = True

    def __init__(
        self, center: ArrayLike, spread: ArrayLike, lower: Any = None, upper: Any = None
    ) -> None:
        self.center, deviations = vector("center", center), vector("spread", spread)
        if len(deviations) not in (1, len(self.center)) or (deviations < 0).any():
            raise ProblemError(
                "`spread` must be a standard deviation, which is not negative: one number, or one "
                f"for each of the {len(self.center)} axes. Received: {spread!r}"
            )
        self.deviations = np.broadcast_to(deviations, self.center.shape)
        self.limits = _checked_limits(lower, upper, self.center)
        self.cuts: tuple[tuple[str, Domain], ...] = ()
        reach = _REACH * np.where(self.deviations, self.deviations, deviations.max() or 1 / _REACH)
        super().__init__(*np.clip([self.center - reach, self.center + reach], *self.limits))

    @property
    def has_walls(self) -> bool:
        """Whether it has a boundary: a bound, or a shape."""
        return bool(self.cuts) or bool(np.isfinite(self.limits).any())

    @property
    def is_exterior(self) -> bool:
        """Whether it has walls, all of which belong to bounded holes."""
        are_holes = all(operator == "-" and _is_bounded(shape) for operator, shape in self.cuts)
        return bool(self.cuts) and are_holes and not np.isfinite(self.limits).any()

    @property
    def middle(self) -> Array:
        return self.center if self.has_walls else super().middle

    def level(self, x: Any, xp: Any = np) -> Any:
        levels = [0 * x[:, 0] - 1e6 * self.half_widths.max()]
        if np.isfinite(self.limits).any():
            lower, upper = np.clip(self.limits, -1e300, 1e300)
            levels.append(xp.max(xp.maximum(lower - x, x - upper), axis=1))
        levels += [shape.level(x, xp) * (1 if own == "&" else -1) for own, shape in self.cuts]
        return reduce(xp.maximum, levels)

    def _normal(self, cube: Array) -> Array:
        """Maps points of the cube to the normal distribution, cut off at the bounds."""
        if not np.isfinite(self.limits).any():
            return self.center + self.deviations * ndtri(cube[:, : self.dim])
        first, last = ndtr(
            (self.limits - self.center) / np.where(self.deviations, self.deviations, 1)
        )
        shares = (first + (last - first) * cube[:, : self.dim]).clip(1e-16, 1 - 1e-16)
        return np.clip(self.center + self.deviations * ndtri(shares), *self.limits)

    def _propose(self, cube: Array) -> Array:
        points = self._normal(cube)
        return points[self._contains(points)]

    def draw(self, count: int, source: CubePoints) -> Array:
        """Returns points of the distribution."""
        return super().draw(count, source) if self.cuts else self._normal(source.take(count))

    @cached_property
    def pieces(self) -> Sequence[Piece]:
        """The walls, which all count as equally large. Without any, the sides of the `bounds` stand
        in for them."""
        if not self.has_walls:
            return Box(*self.bounds).pieces
        return [
            replace(own, log_fraction=-own.patch.log_area, strata=[self._stratum(own.patch)])
            for own in self._walls()
        ]

    def _walls(self) -> Iterator[Piece]:
        for axis, end in np.argwhere(np.isfinite(self.limits.T)).tolist():
            sign = 2 * end - 1
            plane = Plane(sign * np.eye(self.dim)[axis], sign * self.limits[end, axis])
            yield Piece(plane, None, f"x{axis}{'-+'[end]}")
        for operator, shape in self.cuts:
            if isinstance(shape, Polytope) and not shape.is_bounded:
                rows = enumerate(zip(shape.normals, shape.offsets, strict=True))
                pieces = [Piece(Plane(*plane), shape.name, f"f{row}") for row, plane in rows]
            else:
                pieces = shape.surface.pieces
            for own in pieces:
                yield replace(own, sign=own.sign if operator == "&" else -own.sign)

    def _stratum(self, patch: Patch) -> Stratum:
        return Stratum(_Shadow(patch, self), None, 0.0)

    def nearest_wall(self, x: Array, among: Array) -> tuple[Array, Array]:
        """Returns the closest points (n, d) on the pieces that `among` marks, and their pieces."""
        feet, pieces, best = x.copy(), np.zeros(len(x), int), np.full(len(x), np.inf)
        for index in np.flatnonzero(among).tolist():
            own = np.clip(self.pieces[index].patch.nearest(x)[0], *self.limits)
            distances = np.linalg.norm(x - own, axis=1) + _SHUNNING * abs(self.level(own))
            is_closer = distances < best
            feet[is_closer], pieces[is_closer] = own[is_closer], index
            best = np.minimum(best, distances)
        return feet, pieces

    def mirrored(self, x: Array, otherwise: Array) -> Array:
        """Returns points (n, d) with those outside reflected in the nearest wall. Any that are
        still outside give way to those of `otherwise`."""
        if not self.has_walls:
            return x
        x = np.clip(2 * np.clip(x, *self.limits) - x, *self.limits)
        if len(outside := np.flatnonzero(~self._contains(x))):
            of_shapes = np.arange(len(self.pieces)) >= np.isfinite(self.limits).sum()
            images = 2 * self.nearest_wall(x[outside], of_shapes)[0] - x[outside]
            x[outside] = np.where(self._contains(images)[:, None], images, otherwise[outside])
        return x

    def sample_boundary(self, *arguments: Any, **options: Any) -> NoReturn:
        what = "no boundary of finite area" if self.has_walls else "no boundary"
        raise ProblemError(f"Space has {what}.")

    @property
    def volume(self) -> float:
        return math.inf

    def within(self, box: Box) -> Domain:
        """Returns the part of it that lies in a box. The box's own sides keep the box's name."""
        lower, upper = np.clip(box.bounds, *self.limits)
        whole: Domain = Box(lower, upper, box.name)
        for operator, shape in self.cuts:
            whole = Combination(whole, operator, shape)
        return whole

    @property
    def shown(self) -> Domain:
        return self.within(Box(*self.bounds))

    def __sub__(self, other: Domain) -> Space:
        return self.cut("-", other)

    def __and__(self, other: Domain) -> Space:
        return self.cut("&", other)

    def cut(self, operator: str, shape: Domain) -> Space:
        """Returns it less a shape, or within one."""
        require_shape(operator, shape)
        if shape.is_space:
            shape.require_bounded()
        if shape.dim != self.dim:
            raise ProblemError(
                f"Shapes of different dimensions cannot be combined: {self!r} has dimension "
                f"{self.dim} and {shape!r} has {shape.dim}."
            )
        other = Space(self.center, self.deviations, *self.limits)
        other.cuts = (*self.cuts, (operator, shape.frozen_copy()))
        if len(other._propose(CubePoints(self.dim, 0).take(_PROBES))) < _LEAST_SHARE * _PROBES:
            raise ProblemError(
                f"{other!r} has next to none of the points where u is wanted. Move `center` into "
                "it, or widen `spread`."
            )
        return other

    def require_bounded(self) -> NoReturn:
        raise ProblemError(
            "Space is not supported in a union or a product of shapes, and cannot be subtracted. "
            "Write space - shape or space & shape, or use a Box that is wide enough."
        )

    def get_config(self) -> dict[str, Any]:
        spread = self.deviations.tolist() if np.ptp(self.deviations) else float(self.deviations[0])
        config = {"kind": "Space", "center": self.center.tolist(), "spread": spread}
        for name, limit in zip(("lower", "upper"), self.limits.tolist(), strict=True):
            if any(map(math.isfinite, limit)):
                config[name] = [own if math.isfinite(own) else None for own in limit]
        for operator, shape in self.cuts:
            config = {"kind": operator, "left": config, "right": shape.get_config()}
        return config

    def __repr__(self) -> str:
        if not self.cuts:
            return super().__repr__()
        plain = Space(self.center, self.deviations, *self.limits)
        return "(" * len(self.cuts) + repr(plain) + "".join(f" {o} {s!r})" for o, s in self.cuts)


@dataclass(frozen=True, eq=False)
class _Shadow(Patch):
    """A wall, whose points are the feet of those of the Space's distribution."""

    wall: Patch
    space: Space
    log_area = 0.0

    def place(self, cube: Array) -> tuple[Array, Array]:
        return self.nearest(self.space._normal(cube))

    def reach(self, origin: Array) -> float:
        return self.wall.reach(origin)

    def nearest(self, x: Array) -> tuple[Array, Array]:
        feet, normals = self.wall.nearest(x)
        return np.clip(feet, *self.space.limits), normals


def _is_bounded(shape: Domain) -> bool:
    return not isinstance(shape, Polytope) or shape.is_bounded


def _checked_limits(lower: Any, upper: Any, center: Array) -> Array:
    limits = np.empty((2, len(center)))
    for own, name, given, none in zip(
        limits, ("lower", "upper"), (lower, upper), (-1, 1), strict=True
    ):
        try:
            entries = np.broadcast_to(np.array(given, object), center.shape)
            own[...] = [none * np.inf if entry is None else float(entry) for entry in entries]
        except (TypeError, ValueError):
            own[...] = np.nan
        if np.isnan(own).any():
            raise ProblemError(
                f"`{name}` must be a number, or one for each of the {len(center)} axes, with None "
                f"where there is no bound. Received: {given!r}"
            )
    is_sound = (limits[0] <= center) & (center <= limits[1]) & (limits[0] < limits[1])
    for axis in np.flatnonzero(~is_sound)[:1]:
        raise ProblemError(
            f"`center` must lie between `lower` and `upper`, and along axis {axis} they are "
            f"{center[axis]:g}, {limits[0, axis]:g} and {limits[1, axis]:g}."
        )
    limits.flags.writeable = False
    return limits
