"""An aluminium heat sink with three fins, in SI units: heated from below, cooled by air."""

import infsup_tf as isn

k, h, air, heating = 205.0, 40.0, 298.0, 1e4  # W/(m·K), W/(m²·K), K, W/m²
sink = isn.Box([0, 0], [0.03, 0.005])
for left in (0, 0.013, 0.026):
    sink |= isn.Box([left, 0.005], [left + 0.004, 0.025])

boundary = [isn.Flux(heating, on="x1-"), isn.Robin(h, k, h * air)]
solution = isn.solve(isn.Problem(sink, isn.Elliptic(a=k), boundary), tol=1e-5, seed=0)
print(solution)
print(f"The middle of the base is at {solution([0.015, 0])[0]:.2f} K")
solution.plot("heat_sink.png")

# All the heat that enters must leave to the air.
points, _, lengths = sink.sample_boundary(20_000, seed=0)
cooling = lengths @ (h * (solution(points) - air) * (points[:, 1] > 0))
assert abs(cooling / (heating * 0.03) - 1) < 1e-3
