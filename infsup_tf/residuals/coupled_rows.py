"""The rows of a system. Each is one residual at one point, and may read every field."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import tensorflow as tf

from infsup_tf.common.arguments import Array
from infsup_tf.geometry.clustering import ClusteredRegion
from infsup_tf.geometry.cube_points import CubePoints
from infsup_tf.geometry.surface import SurfaceSample
from infsup_tf.networks.jets import JetRequest
from infsup_tf.numerics.tracing import TracedWhenHot
from infsup_tf.problem.conditions import Periodic
from infsup_tf.problem.nonlinear import Derivatives
from infsup_tf.problem.periodic import across
from infsup_tf.problem.systems import BoundaryEquation
from infsup_tf.residuals.block import INTERIOR, PROBED_POINTS, ResidualBlock, evened
from infsup_tf.residuals.places import Places, Region
from infsup_tf.residuals.rows import Rows
from infsup_tf.residuals.setting import Setting

_FEWEST_POINTS = 12
_NUDGE = 1e-5  # of a value, in a difference quotient


class Coupled(ResidualBlock):
    """`owners` has a field for each of the residuals at a point. Only V and new neurons follow that
    choice."""

    owners: tuple[int, ...]

    @property
    def residuals_per_point(self) -> int:
        return len(self.owners)

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        assert self.problem.coupling
        self._coupling = self.problem.coupling

    @abstractmethod
    def _places(self, count: int, rng: np.random.Generator, batches: int) -> SurfaceSample:
        """Points (n, columns) with their weights as shares, and their normals if they have any."""

    @abstractmethod
    def plain_rows(self, z: Array, normals: Array) -> Rows:
        """In the user's units, with all the residuals of each point in turn."""

    def draw(self, count: int, rng: np.random.Generator, batches: int) -> Rows:
        rows = self._drawn(max(round(count * self.share / len(self.owners)), 1), rng, batches)
        return self.balanced(rows)

    def rows_at(self, places: Places) -> Rows:
        return self.balanced(self.plain_rows(places.z, places.normals))

    def _drawn(self, points: int, rng: np.random.Generator, batches: int) -> Rows:
        z, normals, weights, _ = self._places(points, rng, batches)
        return self.plain_rows(z, normals)._replace(weight=np.repeat(weights, len(self.owners)))

    def balanced(self, rows: Rows) -> Rows:
        gain = np.resize(self._gains, len(rows.y)) if self.setting.is_balanced else rows.row_scale
        return rows._replace(
            coefficients=rows.coefficients * gain[:, None, None],
            target=rows.target * gain,
            row_scale=gain,
            far=rows.far and self.balanced(rows.far),
        )

    def _each(self, z: Array, coefficients: Array | float = 0, target: Array | float = 0) -> Rows:
        """`coefficients` (n, residuals, channels, fields) and `target` (n, residuals)."""
        shape = len(z), len(self.owners), self.request().count, self._coupling.count
        coefficients = np.broadcast_to(coefficients, shape).reshape(-1, *shape[2:])
        z, target = z.repeat(shape[1], axis=0), np.broadcast_to(target, shape[:2]).ravel()
        owners, unknowns = np.resize(self.owners, len(z)), self.zero_u.unknowns
        return self.rows(z, owners, coefficients, target, unknowns.scale * unknowns.sizes[owners])

    @cached_property
    def probed(self) -> Rows:
        """A few plain rows."""
        return self._drawn(PROBED_POINTS, np.random.default_rng(0), 1)

    @property
    def is_linear(self) -> bool:
        """A system's equations are functions, so their slopes are compared at two states."""
        return np.allclose(self.slopes_at(0)[1], self.slopes_at(3)[1], rtol=1e-12, atol=0)

    @cached_property
    def _gains(self) -> Array:
        sizes = np.maximum(self.sizes_at(0)[1], self.sizes_at(0.5)[1]).max(axis=1)
        return 1 / np.where(sizes, sizes, 1)

    def request(self, rows: Rows | None = None, xp: Any = np) -> JetRequest:
        return replace(super().request(rows, xp), needed=None)

    def _in_user_units(self, rows: Rows, jet: Any, xp: Any) -> tuple[Any, ...]:
        levels = np.outer(np.eye(len(self._scales))[0], self.zero_u.unknowns.levels)
        return self._split(jet * self._scales + (levels + self._offset)[:, None], xp)

    def _split(self, jet: Any, xp: Any = np) -> tuple[Any, ...]:
        """Returns, for one field after another, its value (n,), its gradient (n, d), its
        second-order terms (n, s) and each of its rates (n,), from a jet (C, n, F)."""
        in_time, dim, pieces = np.flatnonzero(self._is_in_time).tolist(), self.setting.dim, []
        start = 1 + dim + bool(in_time)
        stop = len(self._is_in_time) - (len(in_time) == 2)
        for field in range(self._coupling.count):
            own = jet[:, :, field]
            pieces += [own[0], xp.transpose(own[1 : 1 + dim]), xp.transpose(own[start:stop])]
            pieces += [own[channel] for channel in in_time]
        return tuple(pieces)

    @cached_property
    def _is_in_time(self) -> Array:
        return self.request().is_in_time

    @cached_property
    def _scales(self) -> Array:
        return self.zero_u.jet_scales(self.request())[:, None, None] * self.zero_u.unknowns.sizes

    @property
    def _offset(self) -> Array:
        return self.zero_u.unknowns.offset * np.eye(len(self._scales), 1)

    def _linearised_part(self, rows: Rows, jet: Array) -> tuple[Array, Array]:
        assert self.nonlinear_part
        pieces = [tf.constant(own) for own in self._in_user_units(rows, jet, np)]
        with tf.GradientTape() as tape:
            tape.watch(pieces)
            part = self.nonlinear_part(rows.x, rows.extras, *pieces)
        slopes = np.zeros(jet.shape)
        for view, found in zip(self._split(slopes), tape.gradient(part, pieces), strict=True):
            if found is not None:
                view[...] = tf.convert_to_tensor(found).numpy()
        return rows.row_scale * part.numpy(), slopes * self._scales * rows.row_scale[:, None]

    def _fields(self, pieces: Sequence[Any]) -> list[Derivatives]:
        """Returns what the user's function reads of each field, from the pieces of `_split`."""
        size = 3 + self.times
        groups = (pieces[start : start + size] for start in range(0, len(pieces), size))
        return [Derivatives(own[0], own[1], own[2], own[3:]) for own in groups]

    def _with_turns(self, rows: Rows, extras: dict[str, Array]) -> Rows:
        """With what a nonlinear part needs at each point, and which residual each row is."""
        count = len(self.owners)
        extras = {name: column.repeat(count, axis=0) for name, column in extras.items()}
        return rows._replace(extras=extras | {"turn": np.arange(len(rows.y)) % count})


def _in_turn(residuals: list[Any], turns: Any) -> Any:
    is_own = tf.equal(turns[:, None], np.arange(len(residuals)))
    return tf.reduce_sum(tf.where(is_own, tf.stack(residuals, axis=1), tf.zeros((), "float64")), 1)


class Equations(Coupled):
    """The system's own rows."""

    name, region = INTERIOR, Region.INSIDE

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self.order, self.times = self._coupling.order, self._coupling.times
        self.owners, self.nonlinear_part = tuple(range(self._coupling.count)), self._part
        if self.problem.fields and not setting.is_balanced:
            self.residuals_at = self._all_residuals
        foci = setting.enrichment.foci[0] if setting.enrichment else []
        self._sampler = ClusteredRegion(self.problem.domain, foci)

    def _places(self, count: int, rng: np.random.Generator, batches: int) -> SurfaceSample:
        source = CubePoints(self.setting.dim + 1, rng, self.setting.sampling)
        x, weights = self._sampler.draw(count, source, batches)
        z, factors = self.setting.lifted(x.reshape(-1, self.setting.dim), rng)
        return SurfaceSample(z, z, weights.ravel() * factors, z)

    def plain_rows(self, z: Array, normals: Array) -> Rows:
        return self._with_turns(self._each(z), self._coupling.extras(*self.parts(z)))

    def _part(self, z: Any, extras: dict[str, Any], *pieces: Any) -> Any:
        x, given = self.parts(z, extras)
        residuals = self._coupling.equations(x, self._fields(pieces), given, extras)
        return _in_turn(residuals, extras["turn"])

    def _all_residuals(self, places: Places) -> Callable[[Array], Array]:
        """Calls the user's function once for each point, and not once for each of its rows."""
        unknowns, (x, given) = self.zero_u.unknowns, self.parts(places.z)

        @TracedWhenHot
        def residuals(*pieces: Any) -> Any:
            return tf.stack(self._coupling.equations(x, self._fields(pieces), given, {}), axis=1)

        def of_jet(jet: Array) -> Array:
            by_field = np.multiply(jet.transpose(2, 0, 1), unknowns.sizes[:, None, None], order="C")
            by_field[:, 0] += unknowns.levels[:, None]
            return residuals(*self._split(by_field.transpose(1, 2, 0)))

        return of_jet


class OnBoundary(Coupled):
    """One of the `clauses`, at points of its own part of the boundary."""

    region: ClassVar[Region | None] = Region.BOUNDARY

    def __init__(self, setting: Setting, index: int) -> None:
        super().__init__(setting)
        self.index, self._clause = index, self._coupling.clauses[index]
        self._held = self._coupling.places.shares[index]
        self._shares = evened(self.problem.surface.shares) * (self._held > 0)
        self.owners = tuple(np.resize(self._clause.fields, self._clause.residuals).tolist())
        self.order = "value" if self._clause.condition.gives_values else "gradient"
        self.share = self._shares.sum() * len(self.owners) / self._coupling.count

    def holds(self, places: Places) -> Array:
        return self._coupling.places.holds(places.x, places.pieces)[self.index]

    def _places(self, count: int, rng: np.random.Generator, batches: int) -> SurfaceSample:
        setting, surface, pieces = self.setting, self.problem.surface, np.flatnonzero(self._held)
        own = type(surface)([surface.pieces[index] for index in pieces], surface.origin)
        count = len(pieces) if setting.is_counted else max(count, _FEWEST_POINTS)
        source, shares = CubePoints(setting.dim, rng, setting.sampling), self._shares[pieces]
        x, normals, weights, drawn = own.draw(count, source, batches, shares=shares / shares.sum())
        is_held = self._coupling.places.holds(x, pieces[drawn])[self.index]
        if not is_held.all():  # its data need not exist elsewhere
            spares = self._coupling.places.points_of(self.index)
            x, normals = (
                np.where(is_held[:, None], a, np.resize(b, a.shape))
                for a, b in zip((x, normals), spares, strict=True)
            )
        z, factors = setting.lifted(x, rng)
        return SurfaceSample(z, normals, weights * shares.sum() * is_held * factors, pieces[drawn])


class LinearCondition(OnBoundary):
    """Dirichlet, Neumann, Robin or Flux, on one field."""

    def plain_rows(self, z: Array, normals: Array) -> Rows:
        (x, given), count = self.parts(z), self.request().count
        factors, g = self._coupling.linear_condition(self._clause.condition, x, normals, given)
        field = np.eye(self._coupling.count)[self.owners[0]]
        return self._each(z, factors[:, None, :count, None] * field, g[:, None])


class EquationsOnBoundary(OnBoundary):
    """A `BoundaryEquation`."""

    def __init__(self, setting: Setting, index: int) -> None:
        super().__init__(setting, index)
        self.order, self.nonlinear_part = "gradient", self._part

    def plain_rows(self, z: Array, normals: Array) -> Rows:
        return self._with_turns(self._each(z), {"normal": normals})

    def _part(self, z: Any, extras: dict[str, Any], *pieces: Any) -> Any:
        (x, given), fn = self.parts(z, extras), self._clause.condition.fn  # type: ignore[attr-defined]
        residuals = self._coupling.on_boundary(fn, x, self._fields(pieces), extras["normal"], given)
        return _in_turn(residuals, extras["turn"])


class NonlinearCondition(EquationsOnBoundary):
    """Dirichlet, Neumann, Robin or Flux, with data that reads u, which is its field's value."""

    def _part(self, z: Any, extras: dict[str, Any], *pieces: Any) -> Any:
        """The data is NumPy's to compute, so its slope by u is a central difference."""
        (x, given), field = self.parts(z, extras), self._fields(pieces)[self.owners[0]]
        fixed, condition = field.value.numpy(), self._clause.condition
        step = _NUDGE * np.maximum(abs(fixed), _NUDGE * self._scales[0, 0, self.owners[0]])

        def residual(u: Array) -> Any:
            normals = np.asarray(extras["normal"])
            factors, g = self._coupling.linear_condition(condition, x, normals, given | {"u": u})
            return factors[:, 0] * u - g + tf.reduce_sum(factors[:, 1:] * field.gradient, axis=1)

        slope = (residual(fixed + step) - residual(fixed - step)).numpy() / (2 * step)
        return residual(fixed) + slope * (field.value - fixed)


class JoinedFields(OnBoundary):
    """`Periodic`: each field agrees at the two ends, and so does its slope if it is of second
    order. Splines are periodic by themselves, and do not read this."""

    region = None

    def __init__(self, setting: Setting, index: int) -> None:
        super().__init__(setting, index)
        fields, degrees = self._clause.fields, self._coupling.degrees
        self.owners = (*fields, *(field for field in fields if degrees[field] == 2))
        self.order, self.share = "gradient", self._shares.sum()

    def plain_rows(self, z: Array, normals: Array) -> Rows:
        is_slope = np.arange(len(self.owners)) >= len(self._clause.fields)
        factors = np.where(is_slope[:, None], np.c_[0 * z[:, 0], normals][:, None], 0)
        factors[:, ~is_slope, 0] = 1
        coefficients = factors[..., None] * np.eye(self._coupling.count)[list(self.owners), None]
        far = self._each(across(self.problem.domain, z, normals), -coefficients)
        return self._each(z, coefficients)._replace(far=far)


def blocks_of_a_system(setting: Setting) -> dict[str, ResidualBlock]:
    """Returns its equations and its conditions, by name."""
    assert (coupling := setting.problem.coupling)
    found: dict[str, ResidualBlock] = {INTERIOR: Equations(setting)}
    kinds = {Periodic: JoinedFields, BoundaryEquation: EquationsOnBoundary}
    for index, (condition, *_) in enumerate(coupling.clauses):
        plain = NonlinearCondition if condition.reads("u") else LinearCondition
        kind = kinds.get(type(condition), None if condition.is_silent else plain)
        if kind and coupling.places.shares[index].any():
            found[f"boundary {index}"] = kind(setting, index)
    return found
