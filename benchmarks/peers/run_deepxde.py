"""One DeepXDE run: Adam for a fifth of the time, then L-BFGS, in float64."""

import deepxde as dde
import numpy as np
import torch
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
model = dde.Model(data, network)


def predict(points):
    with torch.no_grad():
        return network(torch.as_tensor(points)).numpy()


class Until(dde.callbacks.Callback):
    def __init__(self, seconds):
        super().__init__()
        self.seconds = seconds

    def on_epoch_end(self):
        trace.record(predict)
        self.model.stop_training = trace.seconds > self.seconds


weights = [1] + [setting["boundary_weight"] for _ in conditions]
model.compile("adam", lr=3e-3, loss_weights=weights, verbose=0)
model.train(
    iterations=10**7, display_every=10**7, callbacks=[Until(trace.job["seconds"] / 5)], verbose=0
)
dde.optimizers.set_LBFGS_options(maxiter=10**7, ftol=0, gtol=0)
between = 2 if "built_in" in setting and case.dim > 50 else 40  # so that the clock is read often
dde.optimizers.LBFGS_options.update(iter_per_step=between, fun_per_step=2 * between)
model.compile("L-BFGS", loss_weights=weights, verbose=0)
model.train(callbacks=[Until(trace.job["seconds"])], verbose=0)
trace.record(predict, force=True)
trace.write()
