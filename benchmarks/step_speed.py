"""The tuned descent-ascent step beside a plain nested-tape step, in one run.

    python -m benchmarks.step_speed [float32|float64]

d = 5, four hidden layers of 100 in U and in V, 10,000 + 1,000 points. Run it on an idle machine.
"""

import resource
import sys
import time

import keras
import numpy as np
import tensorflow as tf

import infsup_tf as isn

DIM, WIDTH, DEPTH, POINTS = 5, 100, 4, 10_000


def library_step(derivatives, points, dtype):
    model = isn.InfSupNet(
        isn.catalog.poisson(DIM),
        width=WIDTH,
        depth=DEPTH,
        interior_points=points,
        boundary_points=points // 10,
        derivatives=derivatives,
        dtype=dtype,
        seed=0,
    )
    model.compile()
    return lambda: model.run_steps(1)


def plain_step(dtype):
    """Algorithm 1 as one would first write it. Its points are drawn beforehand, at no cost."""

    def network():
        hidden = [keras.layers.Dense(WIDTH, "tanh", dtype=dtype) for _ in range(DEPTH)]
        return keras.Sequential(
            [keras.Input((DIM,), dtype=dtype), *hidden, keras.layers.Dense(1, dtype=dtype)]
        )

    domain, u, v = isn.catalog.poisson(DIM).domain, network(), network()
    x = tf.constant(domain.sample_interior(POINTS, 0), dtype)
    edge = tf.constant(domain.sample_boundary(POINTS // 10, 0).points, dtype)
    f = tf.reduce_prod(tf.cos(np.pi / 2 * x), axis=1)
    optimizers = keras.optimizers.RMSprop(), keras.optimizers.RMSprop()

    def loss():
        with tf.GradientTape(persistent=True) as outer:
            outer.watch(x)
            with tf.GradientTape() as inner:
                inner.watch(x)
                values = u(x)
            slopes = tf.unstack(inner.gradient(values, x), axis=1)
        laplacian = sum(outer.gradient(slope, x)[:, i] for i, slope in enumerate(slopes))
        mismatch = domain.area / 2 * tf.reduce_mean(u(edge) ** 2)
        return mismatch + domain.volume * tf.reduce_mean((-laplacian - f) * v(x)[:, 0])

    @tf.function
    def step():
        for model, optimizer, sign in zip((v, u), optimizers, (-1, 1), strict=True):
            with tf.GradientTape() as tape:
                value = sign * loss()
            optimizer.apply(
                tape.gradient(value, model.trainable_variables), model.trainable_variables
            )
        return value

    return lambda: step().numpy()


def median_seconds(functions, rounds):
    """Takes the functions in turn, so that a slow spell of the machine falls on all of them."""
    times = {name: [] for name in functions}
    for _ in range(rounds + 2):
        for name, function in functions.items():
            start = time.perf_counter()
            function()
            times[name].append(time.perf_counter() - start)
    return {name: float(np.median(values[2:])) for name, values in times.items()}


def matrix_product_rate(dtype):
    a = np.ones((2000, 2000), dtype)
    b = tf.constant(a)
    return (
        2
        * 2000**3
        / min(
            median_seconds({"": product}, 5)[""]
            for product in (lambda: a @ a.copy(), lambda: b @ b)
        )
    )


def main():
    dtype = sys.argv[1] if len(sys.argv) > 1 else "float32"
    tuned = library_step("forward", POINTS, dtype)
    median_seconds({"tuned": tuned}, 5)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    steps = {
        "tuned": tuned,
        "plain": plain_step(dtype),
        "tapes": library_step("tapes", POINTS, dtype),
    }
    seconds = median_seconds(steps, 9)
    scaled = median_seconds({1: tuned, 10: library_step("forward", 10 * POINTS, dtype)}, 9)
    # Three products a layer for U on d + 2 channels and on the boundary, and four for V.
    flops = 2 * WIDTH**2 * (DEPTH - 1) * POINTS * (3 * (DIM + 2) + 0.3 + 4)
    rate = matrix_product_rate(dtype)
    print(f"{dtype}: tuned step {1e3 * seconds['tuned']:.0f} ms, peak memory {peak:.2f} GB")
    for name, label in (("plain", "plain nested tapes"), ("tapes", 'derivatives="tapes"')):
        ratio = seconds[name] / seconds["tuned"]
        print(f"{label}: {1e3 * seconds[name]:.0f} ms, {ratio:.2f} times as long")
    share = flops / seconds["tuned"] / rate
    print(f"{share:.0%} of the matrix-product rate, {rate / 1e9:.0f} GFLOP/s")
    print(f"ten times the points: {scaled[10] / scaled[1]:.1f} times as long")


if __name__ == "__main__":
    main()
