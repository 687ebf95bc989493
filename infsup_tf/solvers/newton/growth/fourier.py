"""The Fourier extension: on any domain, a smooth function is a short series on a larger box."""

import numpy as np

from infsup_tf.networks.field import Field
from infsup_tf.networks.fourier import FourierSeries

_PERIOD = 2  # of the region's width. Shorter ones converge later, and longer ones need more terms
_FIRST_FREQUENCIES, _GROWTH = (16, 80, 200), 2.3  # by dimension; steps are cheap, so few and large
MOST_FOURIER_DIMENSIONS = len(_FIRST_FREQUENCIES)


def with_more_frequencies(u: Field) -> Field:
    """With the next lowest frequencies in each region. It starts from zero again: too short a
    series fits by huge weights, which a damped step would not take back."""
    (old, others), terms = u.split(FourierSeries), []
    dim = len(u.inputs.stretch)
    count = int(_GROWTH * old[0].weights.shape[1]) if old else _FIRST_FREQUENCIES[dim - 1]
    reach = int(count ** (1 / dim)) + 1
    lattice = np.indices([2 * reach + 1] * dim).reshape(dim, -1) - reach
    lattice = lattice[:, lattice.shape[1] // 2 + 1 :]  # k and -k give the same waves
    lowest = lattice[:, np.argsort((lattice**2).sum(axis=0), kind="stable")[:count]]
    for output, region in enumerate(u.unknowns.regions):
        steps = np.pi / _PERIOD * u.inputs.length / region.half_widths[:, None]
        steps = np.pad(steps, ((0, dim - u.dim), (0, 0)), constant_values=np.pi / _PERIOD)
        terms.append(
            FourierSeries(steps * lowest, np.zeros((2, count)), output, u.unknowns.outputs)
        )
    return u.with_terms([*(t.with_parameters(0 * t.parameters) for t in others), *terms])
