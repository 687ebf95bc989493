"""A steel flange from an STL file: bolted to a furnace wall, and radiating into a room."""

import numpy as np
import trimesh

import infsup_tf as isn

# In place of a CAD program: a tube with a collar, in metres.
profile = [
    (0.012, 0),
    (0.04, 0),
    (0.04, 0.01),
    (0.02, 0.01),
    (0.02, 0.07),
    (0.012, 0.07),
    (0.012, 0),
]
trimesh.creation.revolve(profile, sections=48).export("flange.stl")


def radiation(x, u):
    return -0.8 * 5.67e-8 * (u**4 - 300.0**4)


boundary = [isn.Dirichlet(1000.0, on="x2-"), isn.Flux(radiation)]
problem = isn.Problem(isn.Mesh("flange.stl"), isn.Elliptic(a=25.0), boundary)
solution = isn.solve(problem, tol=1e-3, seed=0)
print(solution)
print(f"The tip is at {solution([0.016, 0, 0.07])[0]:.0f} K")
solution.plot("radiating_part.png", axes=(0, 2))

# The part is round, so the same problem can be stated on its cross-section, with a = 25·r.
section = isn.Problem(
    isn.Polygon(profile),
    isn.Elliptic(a=lambda x: 25.0 * x[:, 0]),
    [isn.Dirichlet(1000.0, on="edge0"), isn.Flux(lambda x, u: x[:, 0] * radiation(x, u))],
)
rz = isn.Box([0.013, 0], [0.019, 0.07]).sample_interior(200, seed=0)
round_part = isn.solve(section, tol=1e-4, seed=0, verbose=0)
assert abs(solution(np.insert(rz, 1, 0, axis=1)) - round_part(rz)).max() < 4
