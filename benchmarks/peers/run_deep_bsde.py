"""One run of the Deep BSDE method (E, Han and Jentzen, arXiv:1706.04702) on T4 or T5, in PyTorch.

Y starts at a trained value, follows dY = ‖∇u‖²dt + √2·∇u·dW with a network for ∇u, and is to end at
the terminal data. To its benefit, Y starts at that data's mean, the rate falls along a cosine, and
the result is a moving average of the weights.
"""

import numpy as np
import torch
from stopwatch import Trace
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

trace, DIM = Trace(), 100
setting, is_point = trace.job["setting"], trace.job["case"] == "T4"
torch.manual_seed(trace.job["seed"])
weights = torch.ones(DIM) if is_point else torch.linspace(0.5, 1.5, DIM)
steps, width, batch = setting["steps"], setting["width"], setting["batch"]


def terminal(x):
    return torch.log((1 + x**2 @ weights) / 2)


def perceptron(inputs, outputs):
    sizes = (inputs, width), (width, width), (width, outputs)
    first, second, last = (torch.nn.Linear(*size) for size in sizes)
    return torch.nn.Sequential(first, torch.nn.SiLU(), second, torch.nn.SiLU(), last)


class Start(torch.nn.Module):
    """u at t = 0."""

    def __init__(self, level):
        super().__init__()
        self.level = torch.nn.Parameter(level)
        self.network = None if is_point else perceptron(DIM, 1)

    def forward(self, x):
        return self.level.expand(len(x)) if is_point else self.level + 0.1 * self.network(x)[:, 0]


def paths(count):
    """Their points (steps + 1, n, d), and their steps."""
    moves = (2 / steps) ** 0.5 * torch.randn(steps, count, DIM)
    return torch.cat([torch.randn(1, count, DIM) * (not is_point), moves]).cumsum(0), moves


start = Start(terminal(paths(1024)[0][-1]).mean())
slope, skip = perceptron(DIM + 1, DIM), torch.nn.Parameter(torch.zeros(steps, 1, DIM))
optimizer = torch.optim.Adam([*start.parameters(), *slope.parameters(), skip])
average = AveragedModel(start, multi_avg_fn=get_ema_multi_avg_fn(0.995))
times = torch.arange(steps)[:, None, None].expand(steps, batch, 1) / steps


def predict(points):
    with torch.no_grad():
        return average(torch.as_tensor(points[:, :DIM], dtype=torch.float32)).numpy()


while not trace.expired:
    share = trace.seconds / trace.job["seconds"]
    optimizer.param_groups[0]["lr"] = setting["rate"] * (1 + np.cos(np.pi * share)) / 2
    x, moves = paths(batch)
    gradients = (slope(torch.cat([x[:-1], times], 2)) + skip * x[:-1]) / DIM
    ends = start(x[0]) + (gradients * (gradients / steps + moves)).sum((0, 2))
    optimizer.zero_grad()
    ((ends - terminal(x[-1])) ** 2).mean().backward()
    optimizer.step()
    average.update_parameters(start)
    if not is_point:
        trace.record(predict)
trace.record(predict, force=True)
trace.write()
