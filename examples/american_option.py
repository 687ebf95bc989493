"""An American put on the mean of two correlated assets, with its exercise boundary and Greeks."""

import numpy as np
from matplotlib.figure import Figure

import infsup_tf as isn

strike, rate = 100.0, 0.05
covariance = np.array([[0.04, 0.02], [0.02, 0.09]])  # of the returns over one year


def payoff(s):
    return np.maximum(strike - s.mean(axis=1), 0)


market = isn.Diffusion(
    drift=lambda s: rate * s,
    covariance=lambda s: covariance * s[:, :, None] * s[:, None, :],
    discount=rate,
)
prices = isn.Space([100, 100], 15, lower=0)
problem = isn.Problem(prices, market, isn.Obstacle(payoff), time=(0, 1), terminal=payoff)
put = isn.solve(problem, tol=2e-3, seed=0)
put.export("saved_models/american_put")
print(put)

spot = [100, 100]
price, found = put(spot, t=0)[0], put.bounds(spot, t=0, walks=1000, seed=0)
print(f"price {price:.3f}, between {found.lower[0]:.3f} and {found.upper[0]:.3f}")
print("deltas", put.gradient(spot, t=0)[0], "theta", put.time_derivative(spot, t=0)[0])

left, middle, right = (figure := Figure((13, 3.8), layout="constrained")).subplots(1, 3)
line = np.linspace(65, 125, 200)
grid, both = np.stack(np.meshgrid(line, line), axis=-1), np.column_stack([line, line])
for t, colour in [(0, "C0"), (0.5, "C1"), (0.9, "C2")]:
    left.contour(line, line, put.contact(grid, t=t), [0.5], colors=colour)
    middle.plot(line, put.gradient(both, t=t).sum(axis=1), colour, label=f"t = {t}")
    right.plot(line, put.hessian(both, t=t).sum(axis=(1, 2)), colour)
left.set(title="exercise below this boundary", xlabel="first price", ylabel="second price")
middle.set(title="delta, as both prices move", xlabel="price")
right.set(title="gamma", xlabel="price")
middle.legend()
figure.savefig("american_option.png", dpi=90)

# The bounds come from paths, and hold whatever the solution is.
margin = 3 * found.standard_error[0] + 3e-3 * price
assert found.lower[0] - margin < price < found.upper[0] + margin < 1.02 * price
