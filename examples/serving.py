"""Exports a solution, and queries it with TensorFlow alone."""

import tensorflow as tf

import infsup_tf as isn

isn.solve(isn.catalog.semilinear(3), seed=0).export("output/semilinear")

served = tf.saved_model.load("output/semilinear")
x = tf.constant([[0.1, 0.2, 0.3]], tf.float64)
u = served.signatures["serving_default"](x=x)["u"]
gradient = served.signatures["gradient"](x=x)["gradient"]
print(u.numpy(), gradient.numpy())
assert abs(u[0] - 1.14) < 1e-5 and tf.norm(gradient - 2 * x) < 1e-4  # u = 1 + ‖x‖²
