"""How much error a residual stands for in high dimensions, measured on a random wave.

It is about one under Dirichlet conditions, and grows as √d under Neumann ones.
"""

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.networks.field import Field
from infsup_tf.networks.perceptron import Perceptron
from infsup_tf.networks.propagation import Layer
from infsup_tf.numerics.norms import rms
from infsup_tf.residuals.least_squares import LeastSquares

_SIZE = 1e-6  # small enough for a nonlinear equation to respond linearly
_WAVENUMBER = 2.6  # across the half-width of a box


def amplification(
    objective: LeastSquares, u: Field, start: Array, x: Array, rng: np.random.Generator
) -> float:
    """Returns the wave's size at the points x (n, d) over the change that it makes in U's residual
    `start`, in scaled units."""
    direction = rng.normal(size=(x.shape[1], 1))
    kernel = _WAVENUMBER * u.inputs.stretch[:, None] * direction / np.linalg.norm(direction)
    outputs = Layer(np.full((1, u.unknowns.outputs), _SIZE), np.zeros(u.unknowns.outputs))
    wave = Perceptron([Layer(kernel, np.full(1, np.pi / 4), "sin"), outputs])
    change = objective(u.plus(wave)) - start
    return float(rms(u.unscaled([wave]).values(x)) / (np.linalg.norm(change) or np.inf))
