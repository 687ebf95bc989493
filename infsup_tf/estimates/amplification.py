"""How much error a residual stands for in high dimensions, measured on random functions.

It is about one under Dirichlet conditions, and grows as √d under Neumann ones.
"""

from dataclasses import replace

import numpy as np

from infsup_tf.analysis.first_sums import empty_sums
from infsup_tf.common.arguments import Array
from infsup_tf.networks.blocks import full_block
from infsup_tf.networks.field import Field
from infsup_tf.networks.perceptron import Perceptron
from infsup_tf.networks.propagation import Layer
from infsup_tf.networks.single_index import SingleIndex
from infsup_tf.numerics.norms import rms
from infsup_tf.residuals.least_squares import LeastSquares

_SIZE = 1e-6  # small enough for a nonlinear equation to respond linearly


def amplification(
    objective: LeastSquares, u: Field, start: Array, x: Array, rng: np.random.Generator
) -> tuple[float, float]:
    """For the interior residual and for the boundary's, in scaled units, at the points x.

    `start` is u's residual.
    """
    dim, terms = x.shape[1], empty_sums(objective.collocation.problem, u.inputs)

    def ratio(hosts: list[SingleIndex]) -> float:
        hidden = Layer(np.full((1, 1), 1.5), np.full(1, np.pi / 4), "sin")
        wave = Perceptron([hidden, Layer(np.full((1, 1), _SIZE), np.zeros(1))])
        direction = rng.normal(size=dim)
        blocks, weights = (full_block((1,), dim),), (direction / np.linalg.norm(direction),)
        probes = [replace(h, blocks=blocks, weights=weights, profile=wave, slope=0) for h in hosts]
        size = rms(u.unscaled(probes).values(x))
        change = objective(u.plus(*probes)) - start
        return float(size / (np.linalg.norm(change) or np.inf))

    plain = ratio([term for term in terms if not term.envelope])
    enveloped = [term for term in terms if term.envelope]
    smoothest = objective.augmentation**-0.5  # the mode to which the interior rows are scaled
    return max(plain, smoothest, ratio(enveloped) if enveloped else 0), plain
