"""Steers a noisy particle in 50 dimensions towards a shell, at a cost for the effort.

dX = 2m·dt + √2·dW, and the cost is ∫‖m‖²dt + g(X) at the end. Its least mean u solves the
Hamilton-Jacobi-Bellman equation, and the best control is m = -∇u.
"""

import numpy as np
import tensorflow as tf

import infsup_tf as isn

dim, paths, steps = 50, 4000, 200


def final_cost(x):
    return 2 * np.log(1 + ((x**2).sum(axis=1) / 30 - 2) ** 2)


bellman = isn.Residual(lambda x, u: u.dt + u.laplacian - tf.reduce_sum(u.gradient**2, axis=1))
problem = isn.Problem(isn.Space(np.zeros(dim), 0.5), bellman, time=(0, 1), terminal=final_cost)
solution = isn.solve(problem, tol=1e-3, time_limit=120, seed=0)
print(solution)
solution.plot("control.png", t=0)

# Following that control must cost what u promises, and less than doing nothing.
rng, x, effort = np.random.default_rng(0), np.zeros((paths, dim)), np.zeros(paths)
for t in np.arange(steps) / steps:
    control = -solution.gradient(x, t=t)
    effort += (control**2).sum(axis=1) / steps
    x += 2 * control / steps + (2 / steps) ** 0.5 * rng.normal(size=x.shape)
promised, paid = solution(np.zeros(dim), t=0)[0], np.mean(effort + final_cost(x))
idle = final_cost(2**0.5 * rng.normal(size=x.shape)).mean()
print(f"u promises {promised:.3f}; the control costs {paid:.3f}, and doing nothing {idle:.3f}")
assert abs(paid / promised - 1) < 0.04 and paid < 0.9 * idle
