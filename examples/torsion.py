"""The torsion of an L-beam, from Prandtl's stress function: -Δφ = 2, and φ = 0 on the outline."""

import infsup_tf as isn

t = 0.02  # each leg is 20 mm thick and 40 mm long
section = isn.Polygon([(0, 0), (2 * t, 0), (2 * t, t), (t, t), (t, 2 * t), (0, 2 * t)])

solution = isn.solve(isn.Problem(section, isn.Poisson(2), isn.Dirichlet(0)), tol=1e-5, seed=0)
solution.plot("torsion.png")

constant = 2 * section.volume * solution(section.sample_interior(2**16, seed=0)).mean()
print(f"The torsion constant is {constant:.4e} m⁴")
assert abs(constant / (4 * 0.2140758 * t**4) - 1) < 1e-4  # ∫u for -Δu = 1 on the unit L
