"""How much error a residual stands for in high dimensions, measured on random functions.

It is about one under Dirichlet conditions, and grows as √d under Neumann ones.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from infsup_tf.arguments import Array
from infsup_tf.networks.blocks import family
from infsup_tf.networks.field import Field
from infsup_tf.networks.index_unit import IndexUnit
from infsup_tf.networks.perceptron import Perceptron
from infsup_tf.networks.propagation import Layer
from infsup_tf.training.index_units import constants
from infsup_tf.training.least_squares import Residuals
from infsup_tf.training.norms import rms

_SIZE = 1e-6  # small enough for a nonlinear equation to respond linearly


def amplification(
    residuals: Residuals, u: Field, start: Array, x: Array, rng: np.random.Generator
) -> tuple[float, float]:
    """For the interior residual and for the boundary's, in scaled units, at the points x.

    `start` is u's residual.
    """
    dim, units = x.shape[1], constants(residuals.collocation)

    def ratio(hosts: list[IndexUnit]) -> float:
        hidden = Layer(np.full((1, 1), 1.5), np.full(1, np.pi / 4), "sin")
        wave = Perceptron([hidden, Layer(np.full((1, 1), _SIZE), np.zeros(1))])
        direction = rng.normal(size=dim)
        blocks, weights = (family((1,), dim),), (direction / np.linalg.norm(direction),)
        probes = [replace(h, blocks=blocks, weights=weights, profile=wave, slope=0) for h in hosts]
        size = rms(Field(u.scaling.unitless(), u.regions, probes).values(x))
        change = residuals(replace(u, terms=[*u.terms, *probes])) - start
        return float(size / (np.linalg.norm(change) or np.inf))

    plain = ratio([unit for unit in units if not unit.envelope])
    enveloped = [unit for unit in units if unit.envelope]
    smoothest = residuals.augmentation**-0.5  # the mode to which the interior rows are scaled
    return max(plain, smoothest, ratio(enveloped) if enveloped else 0), plain
