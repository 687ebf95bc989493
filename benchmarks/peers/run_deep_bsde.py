"""One run of the Deep BSDE method (E, Han and Jentzen, arXiv:1706.04702), compiled by XLA.

The equation is uₜ + ½C:∇∇u + f(x, u, ∇u) = 0 in a `Space`, with a constant C. Y starts at a network
of X₀, follows dY = -f·dt + ∇u·dX with a second network for ∇u, and is to end at the terminal data.
To its benefit, x and u are normalised, the first network also reads the terminal data and the
second its gradient, the rate falls along a cosine, and the result is a moving average of weights.
"""

from types import SimpleNamespace

import keras
import numpy as np
import tensorflow as tf
from stopwatch import Trace

import infsup_tf as isn
from benchmarks.correlated.cases import TARGETS
from benchmarks.families.cases import FAMILIES

_POOL, _DIFFERENCE = 2**22, 1e-4  # the coordinates of the paths that are drawn at once


def covariance_and_driver(equation, dim):
    """Returns C (d, d) and f, read from a `Diffusion` with constant data or from a `Residual`."""
    if isinstance(equation, isn.Diffusion):
        return (
            equation.covariance,
            lambda x, u, slopes: (
                tf.reduce_sum(slopes * equation.drift, axis=1) - equation.discount * u
            ),
        )

    def rest(x, u, slopes, hessian=None):
        hessian = tf.zeros((1, dim, dim), tf.float64) if hessian is None else hessian
        seconds = {"hessian": hessian, "laplacian": tf.linalg.trace(hessian)}
        return equation.fn(x, SimpleNamespace(dt=0 * u, value=u, gradient=slopes, **seconds))

    zero, origin = tf.zeros((1, dim, dim), tf.float64), tf.zeros((1, dim), tf.float64)
    with tf.GradientTape() as tape:
        tape.watch(zero)
        value = rest(origin, origin[:, 0], origin, zero)
    return 2 * tape.gradient(value, zero)[0].numpy(), rest


def perceptron(inputs, width, outputs):
    """Two layers beside a linear map, which start at zero."""
    x = keras.Input((inputs,))
    hidden = keras.layers.Dense(width, "silu")(keras.layers.Dense(width, "silu")(x))
    both = keras.layers.Concatenate()([x, hidden])
    return keras.Model(x, keras.layers.Dense(outputs, kernel_initializer="zeros")(both))


class DeepBSDE:
    def __init__(self, problem, setting, rng):
        self.problem, self.setting, self.rng, dim = problem, setting, rng, problem.dim
        covariance, self.driver = covariance_and_driver(problem.equation, dim)
        self.dt = problem.duration / setting["steps"]
        self.root = np.linalg.cholesky(covariance * self.dt)
        ends = self.paths(1024)[:, -1]
        self.center, self.spread = problem.domain.center, ends.std(axis=0)
        self.level, self.size = (own(self.terminal(ends)) for own in (np.mean, np.std))
        self.unit = np.sqrt(np.mean(self.terminal_gradient(ends) ** 2))
        self.start = perceptron(dim + 1, setting["width"], 1)
        self.average = keras.models.clone_model(self.start)
        self.slope = perceptron(2 * dim + 1, setting["width"], dim)
        self.optimizer = keras.optimizers.Adam(setting["rate"])

    def terminal(self, x):
        return self.problem.initial_values(x)

    def terminal_gradient(self, x):
        """By differences, at the starts of the paths alone, since each takes d values."""
        moved = x[:, None] + _DIFFERENCE * np.eye(x.shape[1])
        ahead = self.terminal(moved.reshape(-1, x.shape[1])).reshape(x.shape)
        return (ahead - self.terminal(x)[:, None]) / _DIFFERENCE

    def paths(self, count):
        """Returns their points (n, steps + 1, d)."""
        space, shape = self.problem.domain, (count, self.setting["steps"] + 1, self.problem.dim)
        normals = self.rng.standard_normal(shape)
        starts = space.center + space.deviations * normals[:, :1]
        return np.concatenate([starts, normals[:, 1:] @ self.root.T], axis=1).cumsum(axis=1)

    def batches(self):
        """Yields paths, the terminal data at both their ends, and its gradient at their starts."""
        batch, dim = self.setting["batch"], self.problem.dim
        count = max(_POOL // (batch * dim * (self.setting["steps"] + dim)), 1)
        while True:
            x = self.paths(count * batch)
            hints = self.terminal_gradient(x[:, 0]) if self.setting["hints"] else 0 * x[:, 0]
            arrays = x, self.terminal(x[:, 0]), self.terminal(x[:, -1]), hints
            yield from zip(*(np.split(own, count) for own in arrays), strict=True)

    def first_values(self, network, x, data):
        inputs = [(x - self.center) / self.spread, (data[:, None] - self.level) / self.size]
        return self.level + self.size * tf.cast(network(tf.concat(inputs, 1))[:, 0], tf.float64)

    @tf.function(jit_compile=True)
    def step(self, x, first, last, hints):
        steps, ones = self.setting["steps"], tf.ones_like(x[:, 1:, :1])
        times = ones * np.linspace(-1, 1, steps)[:, None]
        inputs = [(x[:, :-1] - self.center) / self.spread, times, ones * hints[:, None] / self.unit]
        inputs = tf.reshape(tf.concat(inputs, 2), (-1, 2 * self.problem.dim + 1))
        with tf.GradientTape() as tape:
            slopes = self.unit * tf.cast(self.slope(inputs), tf.float64)
            slopes = tf.reshape(slopes, (-1, steps, self.problem.dim))
            y = self.first_values(self.start, x[:, 0], first)
            for k in range(steps):
                change = tf.reduce_sum(slopes[:, k] * (x[:, k + 1] - x[:, k]), axis=1)
                y += change - self.dt * self.driver(x[:, k], y, slopes[:, k])
            loss = tf.reduce_mean(((y - last) / self.size) ** 2)
        weights = self.start.trainable_weights + self.slope.trainable_weights
        self.optimizer.apply(tape.gradient(loss, weights), weights)
        for mean, own in zip(self.average.weights, self.start.weights, strict=True):
            mean.assign(0.99 * mean + 0.01 * own)

    def predict(self, points):
        x = points[:, : self.problem.dim]
        return self.first_values(self.average, x, self.terminal(x)).numpy()


def main():
    trace = Trace()
    job, cases = trace.job, FAMILIES | {case.name: case for case in TARGETS}
    keras.utils.set_random_seed(job["seed"])
    rng = np.random.default_rng(job["seed"])
    solver = DeepBSDE(cases[job["case"]].state(), job["setting"], rng)
    for batch in solver.batches():
        share = trace.seconds / job["seconds"]
        if share > 1:
            break
        solver.optimizer.learning_rate = job["setting"]["rate"] * (1 + np.cos(np.pi * share)) / 2
        solver.step(*batch)
        if len(trace.points) > 1:
            trace.record(solver.predict)
    trace.record(solver.predict, force=True)
    trace.write()


if __name__ == "__main__":
    main()
