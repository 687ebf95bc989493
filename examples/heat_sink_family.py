"""The heat sink again, for every metal from steel to copper and for still or blown air."""

import infsup_tf as isn

k = isn.Parameter("k", 15, 400, log=True)  # W/(m·K)
h = isn.Parameter("h", 10, 200, log=True)  # W/(m²·K)
air, heating = 298.0, 1e4  # K, W/m²
sink = isn.Box([0, 0], [0.03, 0.005])
for left in (0, 0.013, 0.026):
    sink |= isn.Box([left, 0.005], [left + 0.004, 0.025])

boundary = [isn.Flux(heating, on="x1-"), isn.Robin(h, k, lambda x, h: h * air)]
problem = isn.Problem(sink, isn.Elliptic(a=k), boundary, parameters=[k, h])
solution = isn.solve(problem, tol=1e-5, seed=0)
print(solution, solution.report(), sep="\n")
solution.plot("heat_sink_family.png", k=15, h=200)
solution.export("saved_models/heat_sink")

# For each design, all the heat that enters must leave to the air.
points, _, lengths = sink.sample_boundary(20_000, seed=0)
for design in ({"k": 15, "h": 200}, {"k": 205, "h": 40}, {"k": 400, "h": 10}):
    print(design, f"the middle of the base is at {solution([0.015, 0], **design)[0]:.2f} K")
    cooling = lengths @ (design["h"] * (solution(points, **design) - air) * (points[:, 1] > 0))
    assert abs(cooling / (heating * 0.03) - 1) < 2e-3
