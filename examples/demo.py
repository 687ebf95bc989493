"""The paper's 5-D Poisson problem: first with `solve`, then with the Keras model."""

from pathlib import Path

import keras
import numpy as np
import tensorflow as tf

import infsup_tf as isn

output = Path("output")
output.mkdir(exist_ok=True)
problem = isn.catalog.poisson(5)
x = problem.domain.sample_interior(10_000, seed=123, sampling="random")


def error(values):
    return np.linalg.norm(values - problem.exact(x)) / np.linalg.norm(problem.exact(x))


print("1. solve(problem)")
solution = isn.solve(problem, tol=1e-10, time_limit=60, seed=0)
print(solution)
print(f"True relative L² error: {error(solution(x)):.1e}")
print("This u is a finite sum of sines, which a sine network holds exactly. Most get fewer digits.")

print("\n2. The paper's descent-ascent, as a Keras model")
model = isn.InfSupNet(problem, activation="sine", depth=1, width=96, seed=0)
optimizers = keras.optimizers.RMSprop(1e-2, rho=0.99), keras.optimizers.RMSprop(3e-3, rho=0.99)
model.compile(*optimizers, steps_per_execution=50)
slower = keras.callbacks.LearningRateScheduler(lambda epoch, rate: 0.75 * rate)
model.fit(epochs=8, steps_per_epoch=1000, callbacks=[slower])
trained = model.solution()
print(f"True relative L² error: {error(trained(x)):.1e}")

print("\n3. Figures, export and a query")
solution.plot(output / "solve.png", axes=(1, 3))
trained.plot(output / "descent_ascent.png", axes=(1, 3))
solution.export(output / "poisson")
served = tf.saved_model.load(str(output / "poisson"))
centre = served.signatures["serving_default"](x=tf.zeros((1, 5), tf.float64))["u"][0]
print(f"Wrote {output}/. The export gives u(0) = {float(centre):.12f}; the exact value is 1.")

assert error(solution(x)) < 1e-10 and error(trained(x)) < 2e-2 and abs(centre - 1) < 1e-9
