"""The directions that a problem offers a ridge network: those of its data, its walls and U's
residual. All are in scaled coordinates."""

from dataclasses import replace

import numpy as np

from infsup_tf.analysis.directions import kink_directions, ridge_directions, standardised
from infsup_tf.analysis.kinks import of_scaled_points
from infsup_tf.common.arguments import Array
from infsup_tf.networks.field import Field
from infsup_tf.networks.ridges.enlargements import AFFINE, changed, pruned
from infsup_tf.networks.ridges.network import RidgeNetwork
from infsup_tf.problem.data import scalars
from infsup_tf.residuals.collocation import Collocation, residual_at
from infsup_tf.solvers.ridges.arrangements import Directions
from infsup_tf.walks.walls import flat_of


def first_directions(
    rows: Collocation, empty: RidgeNetwork, y: Array, rng: np.random.Generator
) -> Directions:
    """Returns those of the initial data, near scaled points y. A steady problem has those of the
    residual of a plane, in which all the equation's data shows. For a density, both go by log u."""
    problem, x = rows.problem, y[:, : rows.dim]
    if not problem.time_order:
        weights = np.r_[1, rng.normal(size=rows.dim) * rows.inputs.in_space.stretch][None]
        plane = pruned(changed(empty, AFFINE, weights=weights))
        u = rows.zero_u.plus(replace(plane, is_positive=rows.holds_a_density))
        return Directions(residual_directions(rows, u, y, rng), x.T[:, :0], np.zeros(0))

    def start(x: Array) -> Array:
        if problem.fields:
            parts = [scalars(own.label, own.data, x) for own in problem.beginnings]
            return _mixed(np.column_stack(parts), rows)
        values = problem.initial_values(x)
        return np.log(abs(values) + 1e-300) if rows.holds_a_density else values

    reading = of_scaled_points(start, problem.domain, rows.inputs)
    found = Directions(ridge_directions(reading, x, rng), *kink_directions(reading, x, rng))
    is_blind = not (found.smooth.size or found.kinks.size) and np.ptp(reading(x))
    # Data that only jumps has no second differences to read.
    return found._replace(smooth=standardised(np.eye(rows.dim), x)) if is_blind else found


def residual_directions(rows: Collocation, u: Field, y: Array, rng: np.random.Generator) -> Array:
    """Returns the directions (d, K) along which U's residual varies, near scaled points y and in
    the middle of the slab. They may come from any of the equation's data, or from U itself."""
    others = rows.inputs.unscaled(y.mean(axis=0, keepdims=True))[:, rows.dim :]

    @np.errstate(all="ignore")
    def residual(x: Array) -> Array:
        z = np.c_[x, others.repeat(len(x), axis=0)]
        if rows.problem.fields:
            return _mixed(residual_at(rows.problem, u, z), rows)
        # That of a density's logarithm is a sum where the density is a product.
        return residual_at(rows.problem, u, z) / (u.values(z) if rows.holds_a_density else 1)

    reading = of_scaled_points(residual, rows.problem.domain, rows.inputs)
    return ridge_directions(reading, y[:, : rows.dim], rng)


def _mixed(values: Array, rows: Collocation) -> Array:
    """Returns one combination (n,) of values (n, F) for the fields, in which none cancels."""
    units = rows.zero_u.units
    return values @ (np.sqrt(np.arange(1, len(units) + 1)) / units)


def wall_directions(rows: Collocation) -> Array:
    """Returns the normals (d, K) of the flat walls that have a condition."""
    boundary = rows.problem.boundary_map
    pairs = zip(boundary.surface.pieces, boundary.usual, strict=True)
    held = (piece for piece, index in pairs if not boundary.conditions[index].is_silent)
    flats = filter(None, (flat_of(piece.patch, rows.dim) for piece in held))
    return np.reshape([normal for normal, _ in flats], (-1, rows.dim)).T
