"""Applies a problem's residual blocks to U's derivatives on a batch, in tensors.

A batch has n rows for each block, and a jet is an array (C, n, F) as in `networks.jets`.
"""

from collections.abc import Callable
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from infsup_tf.descent_ascent.algorithm import Derivatives, Residuals, Tensor
from infsup_tf.networks.jets import JetRequest
from infsup_tf.residuals.block import INTERIOR
from infsup_tf.residuals.collocation import Collocation
from infsup_tf.residuals.rows import Rows, Sample

JetAt = Callable[[Rows, JetRequest], Tensor]


class Operators:
    """A and B of one problem, in the form that `Algorithm1` calls."""

    def __init__(self, collocation: Collocation) -> None:
        self._blocks = collocation.blocks

    def __call__(self, batch: Sample, derivatives: Callable[[Tensor], Derivatives]) -> Residuals:
        def jet_at(rows: Rows, request: JetRequest) -> Tensor:
            return _as_jet(derivatives(rows.y), request)

        return self.gathered(batch, self.by_block(batch, jet_at))

    def by_block(self, batch: Sample, jet_at: JetAt) -> list[Tensor]:
        """Returns the residuals (n,) of each block, with the equation's first."""
        residuals = []
        for name, block in self._blocks.items():
            sites = batch[name].sites
            jets = [jet_at(site, block.request(site, keras.ops)) for site in sites]
            residuals.append(tf.add_n(list(map(block.residual_tensor, sites, jets))))
        return residuals

    def gathered(self, batch: Sample, by_block: list[Tensor]) -> Residuals:
        """Every block but the equation counts as a boundary condition."""
        weights = [batch[name].weight for name in self._blocks]
        boundary, boundary_weights = tf.concat(by_block[1:], 0), tf.concat(weights[1:], 0)
        return Residuals(batch[INTERIOR].y, by_block[0], weights[0], boundary, boundary_weights)


def _as_jet(derivatives: Derivatives, request: JetRequest) -> Tensor:
    value, gradient, hessian = derivatives
    channels: list[Any] = [value]
    if request.kind != "value":
        channels += tf.unstack(gradient, axis=1)
    if request.kind == "laplacian":
        channels.append(tf.add_n([hessian[:, axis, axis] for axis in range(request.dim)]))
    elif request.kind == "metric":
        channels.append(tf.reduce_sum(hessian * request.metric[..., None], axis=(1, 2)))
    elif request.kind == "hessian":
        channels += [hessian[:, i, j] for i, j in zip(*np.triu_indices(request.dim), strict=True)]
    return tf.stack(channels)
