"""Random neurons that read a view, for starting a network, growing it, and probing its error."""

from __future__ import annotations

import numpy as np

from infsup_tf.analysis.survey import MOST_PLAIN_COLUMNS, Survey
from infsup_tf.common.arguments import Array
from infsup_tf.networks.expansion import Expansion
from infsup_tf.networks.jets import JetRequest
from infsup_tf.networks.propagation import Layer
from infsup_tf.networks.summary_network import SummaryNeurons, View
from infsup_tf.numerics.norms import finite

_FIXED_NEURONS, _FIXED_IN_MANY_DIMENSIONS = 32, 8


class ViewSampler:
    """Draws neurons that bend at the scaled points y, half of them where the `importance` is."""

    def __init__(
        self, view: View, y: Array, rng: np.random.Generator, importance: Array | None = None
    ) -> None:
        self.view, self.rng = view, rng
        self.seen = view.jets(y, JetRequest("value", 0))[0]
        chances = np.ones(len(y)) if importance is None else finite(importance)
        chances = chances / (chances.sum() or 1) + 1 / len(y)
        self._chances = chances / chances.sum()

    def layer(self, activation: str, count: int, sharpest: float = 1.0) -> Layer:
        rng, size = self.rng, self.seen.shape[1]
        # Each reads a few of the summaries more than the others.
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
    ) -> list[SummaryNeurons]:
        """About `count` in all, for all the outputs."""
        each = max(count // outputs, 1)
        return [
            SummaryNeurons(k, self.view, self.layer(activation, each, sharpest))
            for k in range(outputs)
        ]


def fixed_on_features(
    survey: Survey, y: Array, dim: int, outputs: int, rng: np.random.Generator
) -> Expansion:
    """Returns the survey's input features, and fixed neurons on them that bend at the points y."""
    view = View.over(survey.summaries, y)
    plain = Layer(np.eye(len(view.gain)), np.zeros(len(view.gain)))
    features = [SummaryNeurons(output, view, plain) for output in range(outputs)]
    count = _FIXED_NEURONS if dim <= MOST_PLAIN_COLUMNS else _FIXED_IN_MANY_DIMENSIONS
    neurons = ViewSampler(view, y, rng).fixed("tanh", count, 1, outputs)
    return Expansion(features + neurons, outputs)
