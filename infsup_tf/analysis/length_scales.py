"""Short lengths that the coefficients and the domain announce: waves and boundary layers."""

from typing import NamedTuple

import numpy as np

from infsup_tf.analysis.magnitudes import Magnitudes
from infsup_tf.common.arguments import Array
from infsup_tf.networks.scales import Inputs
from infsup_tf.problem.equations import Coefficients
from infsup_tf.problem.problem import Problem

_THIN = 12  # a layer counts if it is this many times thinner than the domain's half-width


class BoundaryLayers(NamedTuple):
    """Boundary points where u may vary as exp(rate·distance along the normal), in scaled units."""

    y: Array
    normals: Array
    rates: Array
    regions: Array


class LengthScales:
    """The `wavenumber` that c < 0 gives, and the boundary `layers`, in scaled units."""

    def __init__(self, problem: Problem, magnitudes: Magnitudes, inputs: Inputs) -> None:
        self.wavenumber = 0.0
        count, found = int(np.clip(2**15 // problem.dim**2, 16, 1024)), []
        for index, region in enumerate(problem.regions):
            pde = magnitudes.linear_coefficients(region.sample_interior(count, seed=0), index)
            a = -pde.mean_second
            squares = np.maximum(-pde.value, 0) / np.where(a > 0, a, np.inf)
            self.wavenumber = max(self.wavenumber, inputs.length * np.quantile(squares, 0.8) ** 0.5)
            x, normals, _ = region.sample_boundary(count, seed=0)
            step = 1e-6 * region.half_widths.min() * normals
            rates, deeper = (
                _rates(magnitudes.linear_coefficients(x - k * step, index), normals) for k in (1, 4)
            )
            # A rate like 1/r belongs to an axis of the coordinates, where u is smooth.
            rates *= rates <= 1.5 * deeper
            # An end effect dies away over the width of a long, thin domain.
            sideways = ((1 - abs(normals)) / problem.domain.half_widths).max(axis=1)
            rates = np.hypot(rates, np.pi / 2 * sideways * (abs(normals).max(axis=1) > 0.99))
            thin = rates * abs(normals * problem.domain.half_widths).sum(axis=1) > _THIN
            layers = inputs.scaled(x), normals, inputs.length * rates, np.full(len(x), index)
            found.append([column[thin] for column in layers])
        self.layers = BoundaryLayers(
            *(np.concatenate(column) for column in zip(*found, strict=True))
        )


def _rates(pde: Coefficients, normals: Array) -> Array:
    """The growing root of a·k² - (b·n)·k - c = 0."""
    a = -pde.second
    a = a if a.ndim == 1 else np.einsum("ni,nij,nj->n", normals, a, normals)
    outflow = (pde.gradient * normals).sum(axis=1)
    root = outflow + np.sqrt(np.maximum(outflow**2 + 4 * a * pde.value, 0))
    return root / np.where(a > 0, 2 * a, np.inf)
