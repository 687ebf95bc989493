"""One DeepXDE run on Y1 or Y2: Adam for a fifth of the time, then L-BFGS, in float64.

A "hard" setting builds the boundary values into the network, by Coons's patch.
"""

import deepxde as dde
import numpy as np
import torch
from deepxde_training import train
from stopwatch import Trace

trace = Trace()
is_cavity, setting = trace.job["case"] == "Y2", trace.job["setting"]
dde.config.set_default_float("float64")
dde.config.set_random_seed(trace.job["seed"])
lower, upper = np.array([[0, 0], [1, 1]] if is_cavity else [[-0.5, -0.5], [1, 1.5]], float)
viscosity = 0.01 if is_cavity else 1 / 40


def on_walls(xp, x, y):
    if is_cavity:
        return 4 * x * (1 - x) * y, 0 * x
    rate = 20 - np.sqrt(400 + 4 * np.pi**2)
    decay, phase = xp.exp(rate * x), 2 * np.pi * y
    return 1 - decay * xp.cos(phase), rate / (2 * np.pi) * decay * xp.sin(phase)


def given(field):
    return lambda z: on_walls(np, z[:, :1], z[:, 1:])[field]


def equations(z, out):
    def slope(field, axis):
        return dde.grad.jacobian(out, z, i=field, j=axis)

    def momentum(k):
        bend = sum(dde.grad.hessian(out, z, component=k, i=axis, j=axis) for axis in range(2))
        return out[:, :1] * slope(k, 0) + out[:, 1:2] * slope(k, 1) + slope(2, k) - viscosity * bend

    return [momentum(0), momentum(1), slope(0, 0) + slope(1, 1)]


def built_in(z, out):
    x, y = z[:, :1], z[:, 1:]
    s, t = ((own - a) / (b - a) for own, a, b in zip((x, y), lower, upper, strict=True))

    def wall(x, y):
        return torch.cat(on_walls(torch, x + 0 * s, y + 0 * s), 1)

    def across(y):
        return (1 - s) * wall(lower[0], y) + s * wall(upper[0], y)

    ends = [wall(x, end) - across(end) for end in (lower[1], upper[1])]
    patch = across(y) + (1 - t) * ends[0] + t * ends[1]
    return torch.cat([patch + 16 * s * (1 - s) * t * (1 - t) * out[:, :2], out[:, 2:]], 1)


geometry, count = dde.geometry.Rectangle(lower, upper), setting["points"]
conditions = [
    dde.icbc.DirichletBC(geometry, given(k), lambda _, on: on, component=k)
    for k in range(0 if setting.get("hard") else 2)
]
data = dde.data.PDE(geometry, equations, conditions, count, count // 5)
network = dde.nn.FNN([2, *setting["layers"], 3], setting["activation"], "Glorot normal")
middle, half = torch.tensor((lower + upper) / 2), torch.tensor((upper - lower) / 2)
frequency = 3 if setting["activation"] == "sin" else 1
network.apply_feature_transform(lambda z: frequency * (z - middle) / half)
if setting.get("hard"):
    network.apply_output_transform(built_in)
train(dde.Model(data, network), [1] * 3 + [setting["weight"]] * len(conditions), trace)
