"""Poisson's equation on an L-shaped domain (the paper's §5.2)."""

import numpy as np

import infsup_tf as isn

domain = isn.Box([-1, -1], [1, 1]) - isn.Box([0, 0], [1, 1])
equation = isn.Poisson(lambda x: np.exp(-((x + 0.5) ** 2).sum(axis=1)))

solution = isn.solve(isn.Problem(domain, equation, isn.Dirichlet(0)), tol=1e-4, seed=0)
print(solution)
solution.plot("l_shape.png")
assert abs(solution([-0.5, -0.5])[0] - 0.108884) < 5e-5  # scikit-fem's value
