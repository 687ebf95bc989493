"""-∇·(a∇u) = f with a = Σxᵢ, on [0, 1]^5 (the paper's §5.4)."""

import infsup_tf as isn

d = 5
problem = isn.Problem(
    isn.Box([0] * d, [1] * d),
    isn.Elliptic(a=lambda x: x.sum(axis=1), f=lambda x: -(2 * d + 2) * x.sum(axis=1)),
    isn.Dirichlet(lambda x: 1 + (x**2).sum(axis=1)),
)

solution = isn.solve(problem, seed=0)
print(solution)
assert abs(solution([0.5] * d)[0] - 2.25) < 1e-5
