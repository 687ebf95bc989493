"""The conductivity of a heated plate, as a function of x, from 60 noisy thermometers."""

import numpy as np

import infsup_tf as isn

plate, rng = isn.Box([0, 0], [1, 1]), np.random.default_rng(0)


def true_conductivity(x):
    return np.exp(0.6 * np.sin(5 * x[:, 0] + 1) * np.cos(4 * x[:, 1]))


# The readings are made up here. None is taken in the top fifth of the plate.
real = isn.Problem(plate, isn.Elliptic(a=true_conductivity, f=10), isn.Dirichlet(0))
points = rng.uniform([0.03, 0.03], [0.97, 0.8], (60, 2))
values = isn.solve(real, tol=1e-5, seed=0)(points) + rng.normal(0, 3e-3, len(points))

a = isn.UnknownField("a", guess=1, spread=0.5, length=0.25)
problem = isn.Problem(
    plate,
    isn.Elliptic(a=a, f=10),
    isn.Dirichlet(0),
    parameters=[a],
    measurements=isn.Measurements(points, values, sigma=3e-3),
)
fit = isn.solve(problem, seed=0)
print(fit)
fit.plot("conductivity_field.png")

x = plate.sample_interior(1000, seed=0)
misses = abs(fit.unknowns["a"](x) - true_conductivity(x)) / fit.standard_errors["a"](x)
assert np.mean(misses < 2) > 0.85
