"""One DeepXDE run: Adam for a fifth of the time, then L-BFGS, in float64."""

import deepxde as dde
import numpy as np
import torch
from deepxde_training import train
from statements import STATEMENTS
from stopwatch import Trace

trace = Trace()
case, setting = STATEMENTS[trace.job["case"]], trace.job["setting"]
dde.config.set_default_float("float64")
dde.config.set_random_seed(trace.job["seed"])
cube = dde.geometry.Hypercube([case.lower] * case.dim, [case.upper] * case.dim)


def equation(x, u):
    axes = range(case.dim)
    gradient = [dde.grad.jacobian(u, x, j=i) for i in axes]
    laplacian = sum(dde.grad.hessian(u, x, i=i, j=i) for i in axes)
    return case.residual(torch, [x[:, i : i + 1] for i in axes], u, gradient, laplacian)


def is_fixed(x):
    return not case.insulated_sides or np.isclose(x[0], [case.lower, case.upper]).any()


conditions = [
    dde.icbc.DirichletBC(
        cube, lambda x: case.dirichlet(np, list(x.T))[:, None], lambda x, on: on and is_fixed(x)
    )
]
if case.insulated_sides:
    conditions.append(
        dde.icbc.NeumannBC(cube, lambda x: 0 * x[:, :1], lambda x, on: on and not is_fixed(x))
    )


def vanishing(x, u):
    """u = 0 on [-1, 1]^d, by the usual product or by a smooth distance to the boundary."""
    gaps = 1 - x**2
    if setting["built_in"] == "product":
        return 0.1 * u * gaps.prod(dim=1, keepdim=True)
    return u / (1 / (gaps + 1e-12)).sum(dim=1, keepdim=True)


if setting.get("keeps_values"):
    conditions = conditions[1:]
    counts = setting["points"], setting["points"] // 2 * len(conditions)
    data = dde.data.PDE(cube, equation, conditions, *counts)
elif "built_in" in setting:
    conditions = []
    data = dde.data.PDE(cube, equation, [], setting["points"], train_distribution="pseudo")
else:
    data = dde.data.PDE(cube, equation, conditions, setting["points"], setting["points"] // 2)
network = dde.nn.FNN([case.dim, *setting["layers"], 1], setting["activation"], "Glorot normal")
network.apply_feature_transform(lambda x: 2 * (x - case.lower) / (case.upper - case.lower) - 1)
if "built_in" in setting:
    network.apply_output_transform(vanishing)
if setting.get("keeps_values"):
    network.apply_output_transform(lambda x, u: case.with_values(torch, x.split(1, dim=1), u))
weights = [1] + [setting["boundary_weight"] for _ in conditions]
between = 2 if "built_in" in setting and case.dim > 50 else 40  # so that the clock is read often
train(dde.Model(data, network), weights, trace, between)
