"""What the stochastic trace is worth to descent-ascent: the error at equal time, in 100-D.

    python -m benchmarks.stochastic_trace

The conditions are Neumann ones, since under Dirichlet conditions the boundary alone nearly fixes u.
"""

import time

import numpy as np
import tensorflow as tf

import infsup_tf as isn
from benchmarks.high_dimensions import ball, directions

SECONDS, SEEDS, DIM, WIDTHS = 10, (0, 1, 2), 100, (32, 128)
WAVE = directions(DIM, 1, 15)[:, 0]


class SquaredEstimate(isn.InfSupNet):
    """What a least-squares loss would do with a single estimate."""

    def _lagrangian(self, batch, residuals, v):
        inside = batch.interior["weight"] * residuals[0] ** 2
        return super()._lagrangian(batch, residuals, v) + tf.reduce_sum(inside) / 2


VARIANTS = {
    "exact trace, ρ = 1": {},
    "exact trace, ρ = 0": {"augmentation": 0},
    "one estimate, ρ = 0": {"probes": 1, "augmentation": 0},
    "two estimates, ρ = 1": {"probes": 1},
    "one estimate squared, ρ = 1 (biased)": {"probes": 1, "augmentation": 0},
}


def problem():
    equation = isn.Elliptic(c=DIM, f=lambda x: (WAVE @ WAVE + DIM) * np.sin(x @ WAVE))
    return isn.Problem(ball(DIM), equation, isn.Neumann(lambda x: x @ WAVE * np.cos(x @ WAVE)))


def measure(name, width, seed):
    kind = SquaredEstimate if "biased" in name else isn.InfSupNet
    sizes = {"width": width, "depth": 2, "interior_points": 128, "boundary_points": 128}
    model = kind(problem(), seed=seed, **sizes, **VARIANTS[name])
    model.compile()
    model.run_steps(1)
    start, steps = time.perf_counter(), 0
    while time.perf_counter() - start < SECONDS:
        model.run_steps(8)
        steps += 8
    model.stop_sampling()
    x = ball(DIM).sample_interior(20_000, seed=2718, sampling="random")
    error = model.fields()[0].values(x) - np.sin(x @ WAVE)
    return steps, np.linalg.norm(error) / np.linalg.norm(np.sin(x @ WAVE))


def main():
    print(f"| trace | steps, and the error, at each width of {WIDTHS} |")
    for name in VARIANTS:
        medians = [np.median([measure(name, w, seed) for seed in SEEDS], axis=0) for w in WIDTHS]
        cells = " | ".join(f"{steps:.0f} | {error:.3f}" for steps, error in medians)
        print(f"| {name} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
