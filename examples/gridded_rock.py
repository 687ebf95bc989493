"""Water driven through a square of rock, whose permeability is known cell by cell."""

import numpy as np
from scipy.ndimage import gaussian_filter

import infsup_tf as isn

noise = gaussian_filter(np.random.default_rng(4).normal(size=(48, 48)), (3, 1.2))
permeability = np.exp(1.8 * noise / noise.std())


def pressure(cells, high, low):
    rock = isn.Elliptic(a=isn.Grid(cells, [0, 0], [1, 1], method="cells"))
    boundary = [isn.Dirichlet(1, on=high), isn.Dirichlet(0, on=low), isn.Flux(0)]
    return isn.solve(isn.Problem(isn.Box([0, 0], [1, 1]), rock, boundary), tol=1e-4, seed=0)


solution = pressure(permeability, "x0-", "x0+")
effective = solution.flux(on="x0-")
print(solution)
print(f"The rock passes as much as a uniform one of permeability {effective:.4f}")
solution.plot("gridded_rock.png")

# Keller's duality: across the flow, the reciprocal rock passes the reciprocal of that.
assert abs(effective * pressure(1 / permeability, "x1-", "x1+").flux(on="x1-") - 1) < 5e-3
