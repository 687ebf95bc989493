"""How long eight beads on a chain of springs take until one strays a unit from its rest place."""

import numpy as np

import infsup_tf as isn

stiffness = 2 * np.eye(8) - np.eye(8, k=1) - np.eye(8, k=-1)
equation = isn.Elliptic(b=lambda x: x @ stiffness, f=1)
problem = isn.Problem(isn.Box([-1] * 8, [1] * 8), equation, isn.Dirichlet(0))

solution = isn.solve(problem, tol=3e-3, seed=0)
solution.plot("exit_time.png", axes=(3, 4))

starts = [np.zeros(8), np.full(8, 0.5), 0.5 * (-1) ** np.arange(8)]
checked = solution.verify(starts, seed=0)
for name, u, walked in zip(
    ("rest", "shifted", "zigzag"), solution(starts), checked.value, strict=True
):
    print(f"From {name}: {u:.5f}, and by walks {walked:.5f}")
assert np.allclose(solution(starts), checked.value, rtol=1e-2)
