"""The driven cavity at a Reynolds number of 100: a lid drags the fluid in a square box."""

import numpy as np

import infsup_tf as isn


def navier_stokes(x, u, v, p):
    def momentum(w, axis):
        carried = u.value * w.gradient[:, 0] + v.value * w.gradient[:, 1]
        return carried + p.gradient[:, axis] - 0.01 * w.laplacian

    return [momentum(u, 0), momentum(v, 1), u.gradient[:, 0] + v.gradient[:, 1]]


lid = isn.Dirichlet(lambda x: 4 * x[:, 0] * (1 - x[:, 0]), on="x1+", field="u")
walls = isn.Dirichlet(0, field=["u", "v"])
box = isn.Box([0, 0], [1, 1])
problem = isn.Problem(box, isn.System(navier_stokes, ["u", "v", "p"]), [lid, walls])
flow = isn.solve(problem, tol=1e-3, seed=0)
print(flow)
flow.plot("cavity.png")

# By the finite elements of benchmarks/coupled/cavity.py.
assert np.allclose(flow([0.5, 0.5])[0, :2], [-0.17875, 0.05436], atol=1e-4)
