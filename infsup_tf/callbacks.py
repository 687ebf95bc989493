"""Keras callbacks for `InfSupNet.fit` and `solve`."""

from typing import Any

import keras

from infsup_tf.estimates.duality import duality_gap
from infsup_tf.numerics.threads import THREADS


class DualityGap(keras.callbacks.Callback):
    """Adds "duality_gap" to each epoch's logs. List it before the callbacks that read it."""

    def on_epoch_end(self, epoch: int, logs: dict[str, Any] | None = None) -> None:
        if logs is not None:
            with THREADS.active():
                u, v = self.model.fields()
                logs["duality_gap"] = duality_gap(self.model.collocation, u, v)
