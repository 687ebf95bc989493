"""Batches of rows, prepared ahead of the step on another thread."""

from __future__ import annotations

from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np
import tensorflow as tf

from infsup_tf.networks.singular import SingularTerm
from infsup_tf.training.collocation import Collocation, Sample, join_samples
from infsup_tf.training.descent.options import DescentOptions
from infsup_tf.training.descent.probes import check_probes, probed
from infsup_tf.training.team import Team

# Users' functions get their own units, which float32 may not hold.
_ALWAYS_FLOAT64 = ("x", "gain", "side", "conormal", "stencil_offsets", "stencil_weights")
_COORDINATES_PER_BLOCK = 2**18


class Batches:
    """A replica's batch depends on the seed and the step's number alone, so those two numbers are
    the whole state of the sampler."""

    def __init__(
        self,
        collocation: Collocation,
        singular: SingularTerm | None,
        options: DescentOptions,
        dtype: str,
        team: Team,
    ) -> None:
        if options.probes:
            check_probes(collocation, singular is not None)
        self.collocation, self.singular, self.options = collocation, singular, options
        self.dtype, self.team, self.resample = dtype, team, options.resample
        self.counts = team.portion((options.interior_points, options.boundary_points))
        per_point = collocation.dim + (len(singular.parameters) if singular else 0)
        self.block_size = int(
            np.clip(_COORDINATES_PER_BLOCK // (sum(self.counts) * per_point), 1, 64)
        )
        self._blocks: dict[tuple[int, int], Future[list[Sample]]] = {}
        self._worker: ThreadPoolExecutor | None = None

    def locate(self, seed: int, step: int) -> tuple[list[Sample], int]:
        """Each local replica's block that holds the step's batch, and its place in them."""
        index, place = divmod(step, self.block_size)
        if not self.resample:
            index = 0
        self._worker = self._worker or ThreadPoolExecutor(1, "infsup-sampler")
        wanted = [(seed, index + ahead) for ahead in range(2 if self.resample else 1)]
        self._blocks = {
            key: self._blocks.get(key) or self._worker.submit(self._draw, *key) for key in wanted
        }
        return self._blocks[seed, index].result(), place

    def close(self) -> None:
        if self._worker:
            self._worker.shutdown()
        self._worker, self._blocks = None, {}

    def sample(self, seed: int, index: int, replica: int) -> Sample:
        """The rows of a block. The weights of all the replicas together make up a whole."""
        key = [seed, index, replica] if replica else [seed, index]
        drawn = self.collocation.draw(*self.counts, key, self.block_size if self.resample else 1)
        return join_samples([drawn], 1 / self.team.size)

    def _draw(self, seed: int, index: int) -> list[Sample]:
        return [self._block(seed, index, replica) for replica in self.team.replicas]

    def _block(self, seed: int, index: int, replica: int) -> Sample:
        batches, sample = self.block_size if self.resample else 1, self.sample(seed, index, replica)
        if self.options.probes:
            rng = np.random.default_rng([seed, index, replica, 1])
            sample = probed(sample, self.options.probes, self.options.estimates_twice, rng)
        blocks = []
        for rows, operator in zip(sample, self.collocation.operators, strict=True):
            if self.singular:
                features = self.singular.features(rows["y"], operator.channels(rows))
                rows["features"] = features.transpose(1, 0, 2)
            if not operator.nonlinear:
                del rows["x"], rows["gain"], rows["side"]
            blocks.append({name: self._stacked(name, rows[name], batches) for name in rows})
        return Sample(*blocks)

    def _stacked(self, name: str, column: Any, batches: int) -> Any:
        dtype = "float64" if name in _ALWAYS_FLOAT64 else self.dtype
        return tf.constant(column.reshape(batches, -1, *column.shape[1:]).astype(dtype))
