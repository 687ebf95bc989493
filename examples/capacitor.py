"""A coaxial capacitor with a dielectric sleeve on its inner conductor."""

import numpy as np

import infsup_tf as isn

vacuum, volts = 8.854e-12, 100.0  # F/m, V
inner, sleeve, outer = 0.5e-3, 1.5e-3, 3e-3  # radii, m
gap = isn.Ball([0, 0], outer) - isn.Ball([0, 0], inner, name="core")
permittivity = isn.Piecewise([(isn.Ball([0, 0], sleeve), 4 * vacuum)], otherwise=vacuum)

boundary = [isn.Dirichlet(volts, on="core"), isn.Dirichlet(0)]
solution = isn.solve(isn.Problem(gap, isn.Elliptic(a=permittivity), boundary), seed=0)
solution.plot("capacitor.png")

# The charge, by Gauss's law on a circle in the air.
points, normals, lengths = isn.Ball([0, 0], 2e-3).sample_boundary(1024, seed=0)
capacitance = -vacuum * lengths @ (solution.gradient(points) * normals).sum(axis=1) / volts
print(f"{1e12 * capacitance:.4f} pF/m")
textbook = 2 * np.pi * vacuum / (np.log(sleeve / inner) / 4 + np.log(outer / sleeve))
assert abs(capacitance / textbook - 1) < 1e-4
