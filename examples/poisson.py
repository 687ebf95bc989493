"""-Δu = f on [-1, 1]^5, with u = 0 on the boundary (the paper's §5.1)."""

import numpy as np

import infsup_tf as isn

d = 5
cube = isn.Box([-1] * d, [1] * d)
equation = isn.Poisson(lambda x: d * np.pi**2 / 4 * np.cos(np.pi / 2 * x).prod(axis=1))

solution = isn.solve(isn.Problem(cube, equation, isn.Dirichlet(0)), seed=0)
print(solution)
assert abs(solution([0] * d)[0] - 1) < 1e-5
