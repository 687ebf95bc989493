"""`predict` for a Keras model that stands for a field."""

from __future__ import annotations

from typing import Any

import keras
import numpy as np
import tensorflow as tf

from infsup_tf.arguments import as_points
from infsup_tf.networks.field import Field


def predicted(
    model: keras.Model,
    u: Field,
    x: Any,
    batch_size: int | None = None,
    verbose: int | str = "auto",
    steps: int | None = None,
    callbacks: Any = None,
) -> Any:
    """Keras's own would round an array of points to float32, and trace a graph for them."""
    if isinstance(x, list | tuple) or hasattr(x, "__array__"):
        points = as_points(np.asanyarray(x), u.regions[0].dim)
        if not (steps or callbacks):
            return u.values(points).astype(model.dtype)[:, None]
        x = tf.data.Dataset.from_tensor_slices(points.astype(float)).batch(batch_size or 32)
    return keras.Model.predict(model, x, None, verbose, steps, callbacks)
