"""Random neurons on input features, for starting a network, growing it, and probing its error."""

from __future__ import annotations

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.networks.input_features import FeatureNeurons, InputFeatures
from infsup_tf.networks.jets import JetRequest
from infsup_tf.networks.propagation import Layer
from infsup_tf.numerics.norms import finite


class FeatureSampler:
    """Draws neurons that bend at the scaled points y, half of them where the `importance` is."""

    def __init__(
        self,
        inputs: InputFeatures,
        y: Array,
        rng: np.random.Generator,
        importance: Array | None = None,
    ) -> None:
        self.inputs, self.rng = inputs, rng
        self.seen = inputs.jets(y, JetRequest("value", 0))[0]
        chances = np.ones(len(y)) if importance is None else finite(importance)
        chances = chances / (chances.sum() or 1) + 1 / len(y)
        self._chances = chances / chances.sum()

    def layer(self, activation: str, count: int, sharpest: float = 1.0) -> Layer:
        rng, size = self.rng, self.seen.shape[1]
        # Each reads a few of the features more than the others.
        kernel = rng.normal(size=(size, count)) * rng.random((size, count)) ** min(size / 8, 2)
        kernel *= 1.3 * sharpest ** rng.random(count) / np.linalg.norm(kernel, axis=0)
        anchors = self.seen[rng.choice(len(self.seen), count, p=self._chances)]
        phases = (
            rng.uniform(-np.pi, np.pi, count)
            if activation == "sin"
            else 0.4 * rng.normal(size=count)
        )
        return Layer(kernel, phases - (anchors * kernel.T).sum(axis=1), activation)

    def fixed(
        self, activation: str, count: int, sharpest: float, outputs: int
    ) -> list[FeatureNeurons]:
        """About `count` in all, for all the outputs."""
        each = max(count // outputs, 1)
        return [
            FeatureNeurons(k, self.inputs, self.layer(activation, each, sharpest))
            for k in range(outputs)
        ]
