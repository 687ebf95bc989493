"""The conductivity of the lagging on a hot pipe, from twelve thermometers good to 0.3 K."""

import numpy as np

import infsup_tf as isn

steam, air, film = 450.0, 293.0, 10.0  # K, K, W/(m²·K)
inner, outer, true_k = 0.03, 0.08, 0.06  # m, m, W/(m·K)

# In place of an experiment: the textbook's resistances in series, and noise.
rng = np.random.default_rng(0)
radii, angles = np.linspace(0.04, outer, 12), rng.uniform(0, 2 * np.pi, 12)
places = radii[:, None] * np.c_[np.cos(angles), np.sin(angles)]
resistance = np.log(outer / inner) / true_k + 1 / (film * outer)
readings = steam - (steam - air) * np.log(radii / inner) / true_k / resistance
readings += 0.3 * rng.normal(size=12)

k = isn.Unknown("k", guess=0.5)
problem = isn.Problem(
    isn.Ball([0, 0], outer) - isn.Ball([0, 0], inner, name="pipe"),
    isn.Elliptic(a=k),
    [isn.Dirichlet(steam, on="pipe"), isn.Robin(film, k, film * air)],
    parameters=[k],
    measurements=isn.Measurements(places, readings, sigma=0.3),
)
solution = isn.solve(problem, seed=0)
print(solution)
print(f"The pipe loses {solution.flux(on='pipe'):.1f} W for each metre")
solution.plot("fitted_conductivity.png")

assert abs(solution.unknowns["k"] - true_k) < 3 * solution.standard_errors["k"] < 0.1 * true_k
