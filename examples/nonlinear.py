"""-∇·((1 + u)²∇u) = 0 on [0, 1]^5 (the paper's §5.5)."""

import infsup_tf as isn

problem = isn.Problem(
    isn.Box([0] * 5, [1] * 5),
    isn.NonlinearDiffusion(lambda x, u: (1 + u) ** 2),
    [isn.Dirichlet(0, on="x0-"), isn.Dirichlet(1, on="x0+"), isn.Neumann(0)],
)

solution = isn.solve(problem, seed=0)
print(solution)
assert abs(solution([0.5] * 5)[0] - (4.5 ** (1 / 3) - 1)) < 1e-5
