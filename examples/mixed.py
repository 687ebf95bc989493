"""Dirichlet conditions left and right, Neumann above and below (the paper's §5.3)."""

import numpy as np

import infsup_tf as isn

problem = isn.Problem(
    isn.Box([0, 0], [1, 1]),
    isn.Poisson(lambda x: 10 * np.exp(-((x - 0.5) ** 2).sum(axis=1) / 0.02)),
    [isn.Dirichlet(0, on=["x0-", "x0+"]), isn.Neumann(lambda x: np.sin(5 * x[:, 0]))],
)

solution = isn.solve(problem, tol=1e-4, seed=0)
print(solution)
assert abs(solution([0.5, 0.5])[0] - 0.252994) < 1e-4  # scikit-fem's value
