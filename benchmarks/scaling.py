"""Time and memory of one step, for d = 2 to 1,000, at a fixed number of points.

    python -m benchmarks.scaling

Time includes drawing the points. Memory is the peak of NumPy's arrays plus that of TensorFlow's.
"""

import os
import time
import tracemalloc
from functools import partial
from pathlib import Path

# The allocator that keeps statistics, chosen before an imported case starts TensorFlow.
os.environ["TF_CPU_ALLOCATOR_USE_BFC"] = "true"

import numpy as np
import tensorflow as tf
from matplotlib.figure import Figure

import infsup_tf as isn
from benchmarks.high_dimensions import PARABOLA_AND_SINE, cube, directions, ridges
from infsup_tf.networks.ridges.basis import Basis
from infsup_tf.networks.ridges.enlargements import (
    RIDGES,
    empty_network,
    first_units,
    pruned,
    with_degree,
    with_direction,
)
from infsup_tf.numerics.threads import THREADS
from infsup_tf.residuals.formulation import formulate
from infsup_tf.residuals.least_squares import LeastSquares
from infsup_tf.solvers.gauss_newton import damped_step

DIMENSIONS = (2, 5, 10, 30, 100, 300, 1000)
ROUNDS = 5


def problem(dim):
    u, f = ridges(directions(dim, 1), *PARABOLA_AND_SINE)
    return isn.Problem(cube(0, dim), isn.Poisson(f), isn.Dirichlet(u))


def newton(dim):
    """A ridge network with one trained direction, on 512 + 512 points."""
    collocation, rng = formulate(problem(dim), enriched=False), np.random.default_rng(0)
    direction = rng.normal(size=dim) / dim**0.5
    network = empty_network(Basis.of(0, None), dim, 1, frame=direction[:, None])
    network = with_direction(network, RIDGES, direction, first_units(rng.normal(size=512), 1))
    u = collocation.zero_u.plus(pruned(with_degree(network, RIDGES, "directions", 1)))

    def step():
        with THREADS.active():
            damped_step(LeastSquares(collocation, collocation.draw(512, 512, 0), u), u, 1.0)

    return step, 1


def descent_ascent(dim, **options):
    """The default networks and points. A round is long enough to wait for the sampler."""
    model = isn.InfSupNet(problem(dim), derivatives="auto", singular_terms=False, seed=0, **options)
    model.compile()
    count = max(2 * model.batches.block_size, 4)
    return partial(model.run_steps, count), count


METHODS = {
    "Newton": newton,
    "descent-ascent": descent_ascent,
    "descent-ascent, probes=1": partial(descent_ascent, probes=1),
}


def megabytes(run):
    tf.config.experimental.reset_memory_stats("CPU:0")
    held = tf.config.experimental.get_memory_info("CPU:0")["current"]
    tracemalloc.start()
    run()
    arrays = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return (arrays + tf.config.experimental.get_memory_info("CPU:0")["peak"] - held) / 1e6


def measure(prepare):
    """Milliseconds and megabytes at each dimension. The rounds take turns, to share any noise."""
    steps, times = [prepare(dim) for dim in DIMENSIONS], []
    for _ in range(1 + ROUNDS):
        for run, count in steps:
            start = time.perf_counter()
            run()
            times.append(1e3 * (time.perf_counter() - start) / count)
    times = np.median(np.reshape(times, (-1, len(steps)))[1:], axis=0)
    return times, [megabytes(run) for run, _ in steps]


def main():
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    frames, low = figure.subplots(1, 2), DIMENSIONS.index(100)
    print("| step | ms at 100 | at 1,000 | ratio | MB at 100 | at 1,000 | ratio |")
    for name, prepare in METHODS.items():
        cells = []
        for frame, values in zip(frames, measure(prepare), strict=True):
            frame.loglog(DIMENSIONS, values, "o-", label=name)
            cells += [f"{values[low]:.1f}", f"{values[-1]:.0f}", f"{values[-1] / values[low]:.1f}"]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
    for frame, label in zip(frames, ("milliseconds a step", "peak megabytes"), strict=True):
        frame.set(xlabel="dimension d", ylabel=label)
    frames[0].legend()
    figure.savefig(Path(__file__).parents[1] / "docs/images/scaling.png", dpi=90)


if __name__ == "__main__":
    main()
