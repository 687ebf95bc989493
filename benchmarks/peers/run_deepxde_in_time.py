"""One DeepXDE run on T1, T2 or T3: Adam for a fifth of the time, then L-BFGS, in float64.

A "hard" setting builds the boundary values into the network, and the initial ones where they agree.
"""

import deepxde as dde
import numpy as np
import torch
from deepxde_training import train
from stopwatch import Trace

trace = Trace()
name, setting = trace.job["case"], trace.job["setting"]
dde.config.set_default_float("float64")
dde.config.set_random_seed(trace.job["seed"])
lower, upper = (
    np.array(corner, float)
    for corner in {"T1": ([-1, 0], [1, 1]), "T2": ([0, 0, 0], [1, 1, 0.2]), "T3": ([0, 0], [1, 1])}[
        name
    ]
)
shape = (
    dde.geometry.Rectangle(lower[:2], upper[:2])
    if name == "T2"
    else dde.geometry.Interval(lower[0], upper[0])
)
geometry = dde.geometry.GeometryXTime(shape, dde.geometry.TimeDomain(0, upper[-1]))


def start(xp, z):
    x = z[:, :1]
    if name == "T3":
        return xp.sin(np.pi * x) + xp.sin(4 * np.pi * x) / 2
    return -xp.sin(np.pi * x) if name == "T1" else 1 + 0 * x


def equation(z, u):
    def second(axis):
        return dde.grad.hessian(u, z, i=axis, j=axis)

    if name == "T1":
        return (
            dde.grad.jacobian(u, z, j=1)
            + u * dde.grad.jacobian(u, z, j=0)
            - 0.01 / np.pi * second(0)
        )
    if name == "T2":
        return (dde.grad.jacobian(u, z, j=2) - second(0) - second(1)) / 10
    return (second(1) - 4 * second(0)) / 100


def built_in(z, u):
    x, t = z[:, :-1], z[:, -1:]
    bubble = (4 * (x - lower[0]) * (upper[0] - x) / (upper[0] - lower[0]) ** 2).prod(
        1, keepdim=True
    )
    if name == "T2":
        return bubble * u
    return start(torch, z) + bubble * u * (t if name == "T1" else torch.tanh(8 * t) ** 2)


conditions = [dde.icbc.IC(geometry, lambda z: start(np, z), lambda _, is_initial: is_initial)]
if setting.get("hard"):
    conditions *= name == "T2"
else:
    conditions.append(dde.icbc.DirichletBC(geometry, lambda z: 0, lambda _, on: on))
    if name == "T3":
        conditions.append(
            dde.icbc.OperatorBC(
                geometry,
                lambda z, u, _: dde.grad.jacobian(u, z, j=1) / 10,
                lambda z, _: np.isclose(z[1], 0),
            )
        )
count = setting["points"]
data = dde.data.TimePDE(geometry, equation, conditions, count, count // 8, count // 6)
network = dde.nn.FNN([len(lower), *setting["layers"], 1], setting["activation"], "Glorot normal")
middle, half = torch.tensor((lower + upper) / 2), torch.tensor((upper - lower) / 2)
frequency = 8 if name == "T3" and setting["activation"] == "sin" else 1
network.apply_feature_transform(lambda z: frequency * (z - middle) / half)
if setting.get("hard"):
    network.apply_output_transform(built_in)
train(dde.Model(data, network), [1] + [setting["weight"]] * len(conditions), trace)
