"""Finds the axes along which u cannot vary, since nothing that decides it does."""

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.geometry.cube_points import CubePoints
from infsup_tf.geometry.extrusions import as_extrusion
from infsup_tf.problem.data import scalars, vectors
from infsup_tf.walks.diffusion import ScalarDynamics

_POINTS = 2048


def inert_axes(diffusion: ScalarDynamics) -> Array:
    """Booleans (d,). The domain runs straight along such an axis between insulated ends, and no
    data reads it, except the drift along inert axes."""
    walls, domain, problem = diffusion.walls, diffusion.domain, diffusion.problem
    inert = ((walls.ends >= 0) & walls.insulated[walls.ends]).all(axis=0)
    for index in walls.others:
        inert[as_extrusion(walls.pieces[index].patch, domain.dim).axes] = False
    if diffusion.hindrance or problem.obstacles or not inert.any():
        return np.zeros(domain.dim, bool)
    rng, data = np.random.default_rng(0), problem.materials[0].data
    count = int(np.clip(2**21 // domain.dim**2, 64, _POINTS))
    x = domain.sample_interior(count, rng, sampling="random")
    edge = problem.surface.draw(count, CubePoints(domain.dim, rng, "random"))
    is_given = walls.is_dirichlet[edge.pieces]

    def readings(x: Array, feet: Array) -> tuple[Array, Array]:
        others = [scalars(name, data[name], x) for name in "acf"]
        others += [walls.given(feet, edge.pieces[is_given])] if is_given.any() else []
        return np.concatenate(others), vectors("b", data["b"], x)

    others, drift = readings(x, edge.points[is_given])
    lower, upper = domain.bounds
    moves = np.zeros((domain.dim, domain.dim), bool)  # which drifts each axis moves
    for axis in np.flatnonzero(inert):
        moved = x.copy(), edge.points[is_given]
        for points in moved:
            points[:, axis] = rng.uniform(lower[axis], upper[axis], len(points))
        new_others, new_drift = readings(*moved)
        inert[axis], moves[axis] = np.array_equal(others, new_others), (drift != new_drift).any(0)
    while (steering := inert & moves[:, ~inert].any(axis=1)).any():
        inert &= ~steering
    return inert
