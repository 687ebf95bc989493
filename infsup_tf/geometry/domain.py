"""What every domain can do, and the set operations that combine domains."""

from __future__ import annotations

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple, NoReturn, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import softmax

from infsup_tf.common.arguments import Array, as_points, at_points, check_count, format_point
from infsup_tf.common.errors import ProblemError
from infsup_tf.common.frozen import Freezable
from infsup_tf.geometry.cube_points import CubePoints, Seed, directions
from infsup_tf.geometry.surface import OUTSIDE, Solid, Surface
from infsup_tf.geometry.tracing import trace_surface

# From here on nearly all of a domain lies close to its boundary, and the methods change to suit.
HIGH_DIMENSION = 9
MOST_LOCAL_DIMENSIONS = 3  # beyond, too many cells would be needed to cover a domain
MOST_SHAPES = 500


class BoundarySample(NamedTuple):
    """`points` (n, d), outward unit `normals` (n, d), and `weights` (n,) that sum to the area."""

    points: Array
    normals: Array
    weights: Array


def _from_log(value: float) -> float:
    # Rounding undoes the last-digit error of the logarithm, so that an area of 6 reads as 6.
    return float(f"{math.exp(value):.15g}") if value < 709 else math.inf


class Domain(Freezable, ABC):
    """A closed, bounded set. Combine domains with `-`, `|`, `&` and the product `*`."""

    shape_count = 1
    is_space = False
    has_walls: Any = True

    @property
    @abstractmethod
    def bounds(self) -> tuple[Array, Array]:
        """The lower and upper corners of a box that holds the domain."""

    @property
    @abstractmethod
    def solids(self) -> Sequence[Solid]: ...

    @property
    @abstractmethod
    def cover(self) -> Sequence[Any]:
        """Shapes whose union holds the domain. Each can `place` points without rejection."""

    @property
    @abstractmethod
    def surface(self) -> Surface: ...

    @abstractmethod
    def level(self, x: Any, xp: Any = np) -> Any:
        """Negative inside and positive outside; never larger in size than the distance to the
        boundary. `xp` is the array module, so that an export can evaluate it too."""

    @abstractmethod
    def get_config(self) -> dict[str, Any]: ...

    @property
    def dim(self) -> int:
        return len(self.bounds[0])

    @property
    def middle(self) -> Array:
        return (self.bounds[0] + self.bounds[1]) / 2

    @property
    def half_widths(self) -> Array:
        return (self.bounds[1] - self.bounds[0]) / 2

    @property
    def spread(self) -> Array:
        """The half-widths of a box whose points spread about as far as the domain's do."""
        return self.half_widths

    @property
    def shown(self) -> Domain:
        """What a mesh of it covers."""
        return self

    @cached_property
    def margin(self) -> float:
        """Boundaries closer than this count as touching."""
        farthest = max(np.abs(solid.bounds).max() for solid in self.solids)
        return float(1e-10 * self.half_widths.max() + 32 * np.spacing(farthest))

    @cached_property
    def log_volume(self) -> float:
        return self.surface.log_volume(0)

    @property
    def volume(self) -> float:
        return _from_log(self.log_volume)

    @property
    def area(self) -> float:
        """The measure of the boundary: a length in 2-D, the number of end points in 1-D."""
        return _from_log(self.surface.log_area)

    def contains(self, x: ArrayLike) -> Array:
        """Booleans (...) for points (..., d). The boundary belongs to the domain."""
        return at_points(lambda points: self._contains(points.astype(float)), x, self.dim)

    def _contains(self, points: Array) -> Array:
        return self.level(points) <= self.margin

    def require_inside(self, name: str, x: ArrayLike) -> Array:
        """The points as a new float array (n, d), if they all belong to the domain."""
        given = as_points(x, self.dim)
        points = given.astype(float)
        outside = np.flatnonzero(~self.contains(points))
        if len(outside) and given.dtype.kind == "f":  # a point of a wall may be rounded outwards
            rounding = np.finfo(given.dtype).eps * np.linalg.norm(points[outside], axis=1)
            outside = outside[~(self.level(points[outside]) <= rounding)]
        for index in outside[:1]:
            raise ValueError(
                f"`{name}` must lie in the domain, and its point {index}, "
                f"{format_point(points[index])}, does not."
            )
        return points

    def warn_of_outsiders(self, x: Array) -> None:
        if len(outside := self._outsiders(x)):
            warnings.warn(
                f"{len(outside):,} of the {len(x):,} points, such as "
                f"{format_point(x[outside[0]])}, lie outside the domain, where the values mean "
                "nothing. The domain's `contains(x)` tells which.",
                stacklevel=6,
            )

    def _outsiders(self, x: Array) -> Array:
        """The indices of the points that lie outside by more than their rounding."""
        farthest = np.abs(self.bounds).max()
        rounding = np.finfo(x.dtype).eps * farthest if x.dtype.kind == "f" else 0
        slack = 1e-6 * self.half_widths.max() + self.margin + rounding * self.dim**0.5
        slack += max(solid.blur for solid in self.solids)
        if math.isinf(slack):
            return np.flatnonzero((abs(x - self.middle) > 1.001 * self.half_widths).any(axis=1))
        size, found = max(2**18 // self.dim, 1), [np.zeros(0, int)]
        for start in range(0, len(x), size):
            chunk = x[start : start + size].astype(float)
            unsure = np.flatnonzero(~self.is_inside(chunk))
            found.append(start + unsure[self.level(chunk[unsure]) > slack])
        return np.concatenate(found)

    def is_inside(self, x: Array) -> Array:
        """A quicker `contains` for points that are not on any solid's boundary."""
        return self.side(x) < 0

    def side(self, x: Array) -> Array:
        """Any numbers with the signs of the level."""
        return self.level(x)

    def sample_interior(self, n: int, seed: Seed = None, *, sampling: str = "sobol") -> Array:
        """Uniform points (n, d). `sampling` is "sobol" (scrambled) or "random"."""
        return self.draw(check_count("n", n, 0), CubePoints(self.dim + 1, seed, sampling))

    def sample_boundary(
        self, n: int, seed: Seed = None, *, sampling: str = "sobol"
    ) -> BoundarySample:
        """Points that are uniform on each part of the boundary.

        A small part gets more than its share of the points, and smaller weights to match.
        """
        drawn = self.surface.draw(check_count("n", n), CubePoints(self.dim, seed, sampling))
        return BoundarySample(drawn.points, drawn.normals, drawn.shares * self.area)

    def draw(self, count: int, source: CubePoints) -> Array:
        """Uniform points from a source of d + 1 coordinates."""
        return source.take_accepted(count, self._propose)

    def _propose(self, cube: Array) -> Array:
        if len(self.cover) == 1:
            points = self.cover[0].place(cube)
            return points if self.cover[0] is self else points[self.is_inside(points)]
        shares = softmax([tile.log_volume for tile in self.cover])
        starts = np.cumsum(shares) - shares
        chosen = np.searchsorted(starts, cube[:, 0]) - 1
        cube[:, 0] = np.clip((cube[:, 0] - starts[chosen]) / shares[chosen], 1e-15, 1 - 1e-15)
        points, kept = np.zeros((len(cube), self.dim)), np.ones(len(cube), bool)
        for index, tile in enumerate(self.cover):
            points[chosen == index] = tile.place(cube[chosen == index])
        for index, tile in enumerate(self.cover):
            kept &= (chosen <= index) | (tile.level(points) > 0)
        return points[kept & self.is_inside(points)]

    @abstractmethod
    def __mul__(self, other: Domain) -> Domain:
        """The Cartesian product, whose coordinates are this domain's and then the other's."""

    def __sub__(self, other: Domain) -> Domain:
        rest = Combination(self, "-", other).require_few().require_points()
        if Combination(self, "&", other).is_empty:
            warnings.warn(
                f"{other!r:.200} lies outside the shape that it is subtracted from, and removes "
                "nothing. Check its position and units.",
                stacklevel=2,
            )
        return rest

    def cut(self, operator: str, shape: Domain) -> Domain:
        """Returns the result of a set operation, with none of the operators' checks."""
        return Combination(self, operator, shape)

    def __or__(self, other: Domain) -> Domain:
        return Combination(self, "|", other).require_few()

    def __and__(self, other: Domain) -> Domain:
        if getattr(other, "is_space", False) and not self.is_space:
            return other & self
        return Combination(self, "&", other).require_few().require_points()

    def __add__(self, other: Domain) -> NoReturn:
        raise _NoSum(
            "Shapes have no `+`. Write a | b for their union, and a * b for their product."
        )

    __radd__ = __add__

    def require_bounded(self) -> None:  # noqa: B027
        """Only `Space` and some polytopes are not."""

    def clipped_around(self, other: Domain) -> Domain:
        """A shape that is the same in and around `other`, and bounded if it can be made so."""
        return self

    def intersection_of(self, parts: Sequence[Domain]) -> Domain | None:
        """One shape that is the intersection of the parts, among them this one, if it knows any."""
        return None

    def frozen_copy(self) -> Self:
        """A shape is frozen itself: what it has worked out would go stale if it changed."""
        return self.freeze()


class _NoSum(ProblemError, TypeError):
    """Also the TypeError that Python gives for a missing operator."""

    pass


def require_shape(operator: str, other: object) -> None:
    if not isinstance(other, Domain):
        raise ProblemError(
            f"`{operator}` needs a shape on both sides. Received: {other!r}. "
            "Use Box, Ball, Polygon, Polytope, Implicit or Mesh."
        )


class Combination(Domain):
    """The difference, union or intersection of two domains.

    A long chain of them is evaluated in a loop, which leaves out the shapes that are subtracted
    from beyond the result's bounds.
    """

    def __init__(self, left: Domain, operator: str, right: Domain) -> None:
        require_shape(operator, right)
        if left.dim != right.dim:
            raise ProblemError(
                f"Shapes of different dimensions cannot be combined: {left!r} has dimension "
                f"{left.dim} and {right!r} has {right.dim}. Give both the same number of "
                "coordinates."
            )
        # An unbounded shape will do where the other one bounds the result.
        if operator == "&":
            left = left.clipped_around(right)
        left.require_bounded()
        if operator != "|":
            right = right.clipped_around(left)
        right.require_bounded()
        self.left, self.operator, self.right = left, operator, right
        self.shape_count = left.shape_count + right.shape_count
        (low, high), (other_low, other_high) = left.bounds, right.bounds
        if operator == "|":
            low, high = np.minimum(low, other_low), np.maximum(high, other_high)
        elif operator == "&":
            low, high = np.maximum(low, other_low), np.minimum(high, other_high)
        self._bounds = low, high
        start = _Chain(left, (), np.zeros((0, 2, left.dim)))
        self._chain: _Chain = getattr(left, "_chain", start).then(operator, right)

    @property
    def bounds(self) -> tuple[Array, Array]:
        return self._bounds

    @cached_property
    def _steps(self) -> list[tuple[str, Domain]]:
        (lower, upper), boxes = self.bounds, self._chain.reaches
        matters = ((boxes[:, 0] < upper) & (lower < boxes[:, 1])).all(axis=1)
        return [self._chain.steps[index] for index in np.flatnonzero(matters)]

    @cached_property
    def _as_one_shape(self) -> Domain | None:
        """An equal shape, which is measured and sampled better than by probes and rejection."""
        if any(operator != "&" for operator, _ in self._steps):
            return None
        parts = [self._chain.first, *(other for _, other in self._steps)]
        for part in parts:
            if shape := part.intersection_of(parts):
                return shape
        return None

    @cached_property
    def spread(self) -> Array:
        if self._as_one_shape:
            return self._as_one_shape.spread
        spread, (lower, upper) = self._chain.first.spread, self._chain.first.bounds
        for operator, other in self._steps:
            if operator == "|":
                spread = (
                    np.maximum(spread, other.spread) + abs((lower + upper) / 2 - other.middle) / 2
                )
                lower = np.minimum(lower, other.bounds[0])
                upper = np.maximum(upper, other.bounds[1])
            elif operator == "&":
                spread = np.minimum(spread, other.spread)
                lower = np.maximum(lower, other.bounds[0])
                upper = np.minimum(upper, other.bounds[1])
        # Many small shapes side by side would add up to more than their bounds.
        return np.minimum(spread, 2 * self.half_widths) if len(self._steps) > 2 else spread

    @cached_property
    def solids(self) -> Sequence[Solid]:
        parts = [self._chain.first, *(other for _, other in self._steps)]
        return list(dict.fromkeys(solid for part in parts for solid in part.solids))

    @cached_property
    def cover(self) -> Sequence[Any]:
        if self._as_one_shape:
            return self._as_one_shape.cover
        tiles = list(self._chain.first.cover)
        for operator, other in self._steps:
            if operator == "|":
                tiles += other.cover
            elif operator == "&" and _log_size(other.cover) < _log_size(tiles):
                tiles = list(other.cover)
        return tiles

    @cached_property
    def surface(self) -> Surface:
        if self._as_one_shape:
            return self._as_one_shape.surface

        def region_at(x: Array) -> Array:
            return np.where(self.is_inside(x), 0, OUTSIDE)

        return trace_surface(self.solids, region_at, self.middle, self.margin)

    def level(self, x: Any, xp: Any = np) -> Any:
        return self._folded(lambda part: part.level(x, xp), xp)

    def side(self, x: Array) -> Array:
        return self._folded(lambda part: part.side(x), np)

    def _folded(self, level_of: Callable[[Domain], Any], xp: Any) -> Any:
        level = level_of(self._chain.first)
        for operator, other in self._steps:
            own = level_of(other)
            if operator == "|":
                level = xp.minimum(level, own)
            else:
                level = xp.maximum(level, own if operator == "&" else -own)
        return level

    def _contains(self, points: Array) -> Array:
        level = self.level(points)
        inside = level < -self.margin
        # The level is also zero on a face that was cut away with its neighbourhood, so a point
        # there counts only if a short step from it enters the domain.
        unsure = np.flatnonzero(abs(level) <= self.margin)
        steps = [np.mean(solid.bounds, axis=0) for solid in self.solids]
        steps += list(self.middle + 1e6 * self.half_widths.max() * self._probe_directions)
        for length, target in product((1e3, 4), steps):  # the short step fits into a cusp
            if not len(unsure):
                break
            step = target - points[unsure]
            step /= np.linalg.norm(step, axis=1, keepdims=True) + self.margin
            entered = self.level(points[unsure] + length * self.margin * step) < -self.margin
            inside[unsure[entered]] = True
            unsure = unsure[~entered]
        return inside

    @cached_property
    def _probe_directions(self) -> Array:
        return directions(CubePoints(self.dim, seed=0).take(64))

    @cached_property
    def _witnesses(self) -> Array:
        """Some points of the domain, or none. They pass down a chain, which spares sampling."""
        known = vars(self.left).get("_witnesses", ())
        if len(known) and self.operator != "|":
            known = known[self.right.is_inside(known) == (self.operator == "&")]
        if len(known):
            return known
        return self._propose(CubePoints(self.dim + 1, seed=0, sampling="random").take(256))

    @cached_property
    def is_empty(self) -> bool:
        if (self.half_widths <= 0).any():
            return True
        return not len(self._witnesses) and not self.surface.pieces

    def __mul__(self, other: Domain) -> Domain:
        # A product distributes over the set operations, which leaves only products of shapes.
        return self.of_each(lambda part: part * other)

    def of_each(self, change: Callable[[Domain], Domain]) -> Domain:
        whole = change(self._chain.first)
        for operator, part in self._chain.steps:
            whole = Combination(whole, operator, change(part)).require_few()
        return whole

    def frozen_copy(self) -> Self:
        for part in (self._chain.first, *(other for _, other in self._chain.steps)):
            part.frozen_copy()
        return self.freeze()

    def require_few(self) -> Combination:
        if self.shape_count > MOST_SHAPES:
            raise ProblemError(
                f"A domain may combine at most {MOST_SHAPES} shapes. Use fewer: merge neighbours "
                "into one Polygon, or solve one cell of a repeating pattern."
            )
        return self

    def require_points(self) -> Domain:
        if self.is_empty:
            fix = "Subtract a smaller shape" if self.operator == "-" else "Let the shapes overlap"
            raise ProblemError(f"The domain {self!r} is empty. {fix}.")
        return self

    def get_config(self) -> dict[str, Any]:
        config = self._chain.first.get_config()
        for operator, other in self._chain.steps:
            config = {"kind": operator, "left": config, "right": other.get_config()}
        return config

    def __repr__(self) -> str:
        steps = self._chain.steps
        return (
            "(" * len(steps) + repr(self._chain.first) + "".join(f" {o} {s!r})" for o, s in steps)
        )


class _Chain(NamedTuple):
    """`reaches` (steps, 2, d) are the boxes within which each step can matter."""

    first: Domain
    steps: tuple[tuple[str, Domain], ...]
    reaches: Array

    def then(self, operator: str, other: Domain) -> _Chain:
        everywhere = np.outer([-np.inf, np.inf], np.ones(other.dim))
        reach = np.array(other.bounds) if operator == "-" else everywhere
        steps = (*self.steps, (operator, other))
        return _Chain(self.first, steps, np.concatenate([self.reaches, reach[None]]))


def _log_size(tiles: Sequence[Any]) -> float:
    return float(np.logaddexp.reduce([tile.log_volume for tile in tiles]))
