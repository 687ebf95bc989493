"""The first ridge network: a few arrangements are fitted to the data, and the best one is kept."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from infsup_tf.analysis.directions import kink_directions, ridge_directions
from infsup_tf.common.arguments import Array
from infsup_tf.common.convergence import FIRST_DAMPING
from infsup_tf.networks.field import Field
from infsup_tf.networks.jets import JetRequest
from infsup_tf.networks.ridges.basis import Basis
from infsup_tf.networks.ridges.enlargements import (
    AFFINE,
    HEAD,
    QUADRATIC,
    RIDGES,
    changed,
    complete,
    empty_network,
    first_units,
    layer_of,
    place_of,
    pruned,
    with_channel,
    with_degree,
    with_direction,
    with_head_units,
    with_units,
)
from infsup_tf.networks.ridges.network import RidgeNetwork
from infsup_tf.networks.ridges.parts import RidgeSum
from infsup_tf.numerics.norms import finite
from infsup_tf.numerics.stalling import has_stalled
from infsup_tf.problem.data import Reading
from infsup_tf.residuals.block import INTERIOR
from infsup_tf.residuals.collocation import Collocation, residual_at
from infsup_tf.residuals.focusing import with_outskirts
from infsup_tf.residuals.formulation import motion_of
from infsup_tf.residuals.least_squares import LeastSquares
from infsup_tf.solvers.gauss_newton import damped_step
from infsup_tf.solvers.ridges.growth import grown
from infsup_tf.walks.walls import flat_of

_POINTS, _FIRST_STEPS, _STEPS, _PATIENCE, _FINALISTS = 2000, 8, 30, 4, 2
_UNITS, _MOST_KINKS_IN_THE_HEAD = 3, 3  # the first, of a head that is not one ramp
_MORE_KNOTS = 0.01, 0.3, 0.7, 0.99  # quantiles
_EXACT, _CLOSE = 1e-6, 3e-3  # misfits: no other arrangement is tried; and the fit grows no more
_GROWTHS, _MOST_PARAMETERS = 4, 600


def first_ridge_network(
    rows: Collocation, fitting: Collocation, rng: np.random.Generator
) -> RidgeNetwork:
    """Returns a network for the problem of `rows` that is fitted to the rows of `fitting`, such as
    its initial data. It is constant in time."""
    problem, count = rows.problem, _POINTS
    sample = fitting.draw(*(fitting.counts(count) if fitting is rows else (count, 0)), rng)
    y, span = sample[INTERIOR].y, rows.span if problem.time_order else None
    sample = with_outskirts(fitting, sample, rng)
    x, basis = y[:, : rows.dim], Basis.of(len(problem.variables), span)
    empty = empty_network(basis, rows.dim, rows.zero_u.unknowns.outputs)
    if problem.time_order:
        reading = _in_scaled_space(rows, problem.initial_values)
        if rows.holds_a_density:
            reading = _logarithm_of(reading)
        directions, kinks = ridge_directions(reading, x, rng), kink_directions(reading, x, rng)
    else:
        directions = residual_directions(rows, _tilted(rows, empty, rng), y, rng)
        kinks = np.zeros((rows.dim, 0)), np.zeros(0)
    objective = LeastSquares(fitting, sample, rows.zero_u.plus(pruned(empty)), 1.0)
    affine = _fitted(rows.zero_u.plus(pruned(empty)), objective, 2).u
    fits = []
    for network in _arrangements(affine, x, directions, kinks, objective):
        fits.append(_fitted(rows.zero_u.plus(pruned(network)), objective, _FIRST_STEPS))
        if fits[-1].misfit < _EXACT:
            break
    leaders = sorted(fits, key=_Fit.demerit)[:_FINALISTS]
    best = min(
        (_fitted(fit.u, objective, _STEPS, fit.damping) for fit in leaders), key=_Fit.demerit
    )
    if best.misfit > _CLOSE and (denser := _denser(best.u, x)) is not best.u:
        best = min(best, _fitted(denser, objective, _STEPS, best.damping), key=_Fit.demerit)
    for _ in range(_GROWTHS):
        if best.misfit < _CLOSE or len(best.u.parameters) > _MOST_PARAMETERS:
            break
        extra = max(len(best.u.parameters) // 2, 40)
        larger = grown(best.u, extra, objective, np.c_[directions, kinks[0]], rng)
        fit = _fitted(larger, objective, _STEPS, best.damping)
        if fit.misfit > best.misfit / 1.5:
            break
        best = fit
    term: Any = best.u.terms[0]
    return _diffusing(term, rows, y) if problem.time_order else term


def residual_directions(rows: Collocation, u: Field, y: Array, rng: np.random.Generator) -> Array:
    """Returns the directions (d, K) along which U's residual varies, near scaled points y and in
    the middle of the slab. They may come from any of the equation's data, or from U itself."""
    others = y[:, rows.dim :].mean(axis=0)

    def residual(x: Array) -> Array:
        z = rows.inputs.unscaled(np.c_[x, np.tile(others, (len(x), 1))])
        values, inside = np.full(len(z), np.nan), rows.problem.domain.is_inside(z[:, : rows.dim])
        with np.errstate(all="ignore"):
            values[inside] = residual_at(rows.problem, u, z[inside])
            if rows.holds_a_density:  # that of its logarithm is a sum where u is a product
                values[inside] /= u.values(z[inside])
        return values

    return ridge_directions(residual, y[:, : rows.dim], rng)


def wall_directions(rows: Collocation) -> Array:
    """Returns the normals (d, K) of the flat walls that have a condition."""
    boundary = rows.problem.boundary_map
    pairs = zip(boundary.surface.pieces, boundary.usual, strict=True)
    held = (piece for piece, index in pairs if not boundary.conditions[index].is_silent)
    flats = filter(None, (flat_of(piece.patch, rows.dim) for piece in held))
    return np.reshape([normal for normal, _ in flats], (-1, rows.dim)).T


def _tilted(rows: Collocation, empty: RidgeNetwork, rng: np.random.Generator) -> Field:
    """Returns a U whose residual shows all the data: a plane, or for a density its exponential."""
    weights = np.r_[1, rng.normal(size=rows.dim) * rows.inputs.in_space.stretch][None]
    network = pruned(changed(empty, AFFINE, weights=weights))
    return rows.zero_u.plus(replace(network, is_positive=rows.holds_a_density))


def _logarithm_of(function: Reading) -> Reading:
    return lambda y: np.log(abs(function(y)) + 1e-300)


def _in_scaled_space(rows: Collocation, function: Reading) -> Reading:
    """Returns the function of scaled coordinates, which is NaN outside the domain."""

    def reading(y: Array) -> Array:
        x, values = rows.inputs.in_space.unscaled(y), np.full(len(y), np.nan)
        if (inside := rows.problem.domain.is_inside(x)).any():
            values[inside] = function(x[inside])
        return values

    return reading


class _Fit(NamedTuple):
    """U after some Gauss-Newton steps, with the norm of its residual and the damping."""

    u: Field
    misfit: float
    damping: float

    def demerit(self) -> float:
        """Any further weights fit a little better, so they must earn their place."""
        return max(self.misfit, _EXACT) * len(self.u.parameters) ** 0.5


def _fitted(u: Field, objective: LeastSquares, steps: int, damping: float = FIRST_DAMPING) -> _Fit:
    misfits = list[float]()
    for _ in range(steps):
        u, damping, residual, moved = damped_step(objective, u, damping)
        misfits.append(float(np.linalg.norm(residual)))
        if not moved or has_stalled(misfits, _PATIENCE) or misfits[-1] < _EXACT**2:
            break
    return _Fit(u, misfits[-1], damping)


def _arrangements(
    affine: Field, x: Array, directions: Array, kinks: tuple[Array, Array], objective: LeastSquares
) -> Iterator[RidgeNetwork]:
    """Yields a quadratic form, a sum of ridges and both, each alone and then under a head."""
    term: Any = affine.terms[0]
    network, ridges = complete(term, affine.dim), place_of(0, RIDGES)
    has_time = len(network.head.widths) > 1

    def with_ridges(own: RidgeNetwork, index: int) -> RidgeNetwork:
        for direction in directions.T:
            own = with_direction(own, index, direction, *first_units(x @ direction, 1 + has_time))
        return own

    def with_kinks(own: RidgeNetwork) -> RidgeNetwork:
        """A few get a channel each, in which they can curve and be blurred unevenly."""
        widths = np.full((1 + has_time, 1), 0.01)
        for direction, knot in zip(kinks[0].T, kinks[1], strict=True):
            if len(kinks[1]) > _MOST_KINKS_IN_THE_HEAD:
                own = with_direction(own, ridges, direction, np.full((1, 1), knot), widths)
                continue
            own = with_channel(own, np.zeros((0, 0)), np.zeros((0, 0)))
            own = changed(
                own, place_of(own.channels - 1, AFFINE), weights=np.r_[-knot, direction][None]
            )
            kernel = np.eye(own.channels)[None, :, -1:]
            own = with_head_units(own, kernel, kernel[:0], widths)
        return own

    def under_a_head(fitted: RidgeNetwork, units: int) -> RidgeNetwork:
        """Moves the first output's parts to a new channel, with a spread of one."""
        y = objective.sample[INTERIOR].y
        values = pruned(fitted).channel_jets(y, JetRequest("value", affine.dim))[0, :, 0]
        own = with_channel(_nothing(network), np.zeros((0, 0)), np.zeros((0, 0)))
        spread = values.std() or 1
        for kind in (AFFINE, QUADRATIC):
            weights = layer_of(fitted, kind).weights / spread
            own = changed(own, place_of(network.channels, kind), weights=weights)
        knots = np.quantile(values / spread, (np.arange(units) + 0.5) / units)
        kernel = np.array([[-knots, np.ones(units)]])
        own = with_head_units(own, kernel, kernel[:0], np.full((1 + has_time, units), 0.5))
        return changed(own, HEAD, weights=own.head.weights + spread / units)

    quadratic = with_degree(network, place_of(0, QUADRATIC), "weights", 1)
    yield quadratic
    if kinks[1].size:
        yield with_kinks(network)
    yield under_a_head(network, 1)
    if directions.size:
        yield with_kinks(with_ridges(network, ridges))
        yield with_ridges(under_a_head(network, 1), place_of(network.channels, RIDGES))
        yield with_kinks(with_ridges(quadratic, ridges))
    fitted: Any = _fitted(affine.with_terms([pruned(quadratic)]), objective, 3).u.terms[0]
    yield under_a_head(complete(fitted, affine.dim), _UNITS)


def _denser(u: Field, x: Array) -> Field:
    """Returns U with more units spread along each direction, or U itself if it has none."""
    network: Any = u.terms[0]
    for index, part in enumerate(network.parts):
        if isinstance(part, RidgeSum):
            knots = np.quantile(x @ part.directions[0], _MORE_KNOTS, axis=0).reshape(1, -1)
            owners = np.tile(np.arange(part.directions.shape[2]), len(_MORE_KNOTS))
            widths = np.full((len(part.widths), len(owners)), 0.5)
            network = with_units(network, index, owners, knots, widths)
    return u if network is u.terms[0] else u.with_terms([network])


def _nothing(network: RidgeNetwork) -> RidgeNetwork:
    return network.with_parameters(0 * network.parameters)


def _diffusing(network: RidgeNetwork, rows: Collocation, y: Array) -> RidgeNetwork:
    """Returns it with weights that may change with time, and units that widen as diffusion would
    widen them."""
    y, diffusion = y[:256], motion_of(rows).diffusion

    def widening(slopes: Array) -> Array:
        """From the gradients (n or 1, d, units) of the units' arguments."""
        each = (np.broadcast_to(own, (len(y), rows.dim)) for own in slopes.transpose(2, 0, 1))
        rates = finite(np.array([2 * diffusion(y, own).mean() for own in each]))
        return np.sqrt(rates.clip(1e-6))

    count = 1 + network.basis.degrees.shape[1]
    for index, part in enumerate(network.parts):
        network = with_degree(network, index, "weights", count)
        if isinstance(part, RidgeSum):
            widths = np.array([part.widths[0], widening(part.directions[:1])[part.owners]])
            network = changed(with_degree(network, index, "knots", count), index, widths=widths)
    if network.head.kernel.size:
        slopes = network.channel_jets(y, JetRequest("gradient", rows.dim))[1:, :, network.outputs :]
        along = slopes.swapaxes(0, 1) @ network.head.kernel[0, 1:]
        network = changed(network, HEAD, widths=np.array([network.head.widths[0], widening(along)]))
        network = with_degree(with_degree(network, HEAD, "kernel", count), HEAD, "weights", count)
    # Where the diffusion is weak, a kink does stay sharp.
    layers = [own for own in (*network.parts, network.head) if hasattr(own, "widths")]
    least = np.hstack([own.widths[1] / 3 for own in layers]).min(initial=network.basis.least_width)
    return replace(network, basis=replace(network.basis, least_width=float(least)))
