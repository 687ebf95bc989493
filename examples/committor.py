"""The chance that a particle in a 10-D double well reaches the right basin before the left one.

The potential is 3(x₀² - 1)² + 4(x₁ + x₀² - 1)² + 5Σxᵢ² over the other axes, so the valley bends.
"""

import numpy as np

import infsup_tf as isn


def force(x):
    well, bend = x[:, 0] ** 2 - 1, x[:, 1] + x[:, 0] ** 2 - 1
    return np.c_[x[:, 0] * (12 * well + 16 * bend), 8 * bend, 10 * x[:, 2:]]


plane = isn.Box([-1.6, -1.2], [1.6, 2]) - isn.Ball([-1, 0], 0.2, "left")
domain = (plane - isn.Ball([1, 0], 0.2, "right")) * isn.Box([-1] * 8, [1] * 8)
basins = [isn.Dirichlet(0, on="left"), isn.Dirichlet(1, on="right"), isn.Neumann(0)]

solution = isn.solve(
    isn.Problem(domain, isn.Elliptic(b=force), basins), tol=1e-2, max_steps=120, seed=0
)
solution.plot("committor.png")

valley = np.pad([[t, 1 - t**2] for t in (-0.3, 0.0, 0.3)], ((0, 0), (0, 8)))
checked = solution.verify(valley, walks=200, seed=0)
print(f"Along the valley: {solution(valley).round(3)}, and by walks {checked.value.round(3)}")
assert abs(solution(valley)[1] - 0.5) < 0.01  # by symmetry
assert np.allclose(solution(valley), checked.value, atol=0.02)
