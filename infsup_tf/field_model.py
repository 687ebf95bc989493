"""U as a Keras model."""

from typing import Any

import keras
import numpy as np
import tensorflow as tf

from infsup_tf.arguments import Array, as_points, at_points
from infsup_tf.io.archive import as_array, from_array
from infsup_tf.io.formats import read_field, write_field
from infsup_tf.networks.field import Field


@keras.saving.register_keras_serializable("infsup_tf", name="GrowingModel")  # as files have it
class FieldModel(keras.Model):
    """U as a Keras model from points (n, d) to values (n, 1).

    Its size may change between epochs, so its weights are one array of bytes in the package's
    format.
    """

    def __init__(self, **options: Any) -> None:
        super().__init__(**(options | {"dtype": "float64"}))
        self.optimizer, self.built = None, True

    def show(self, u: Field, v: Field) -> None:
        self._u, self._v = u, v

    def fields(self) -> tuple[Field, Field]:
        return self._u, self._v

    def call(self, x: Any) -> Any:
        x = tf.cast(x, tf.float64)
        if x.shape.rank == 2:
            return self._u.tensor(x)[:, None]
        values = self._u.tensor(tf.reshape(x, (-1, self._u.dim)))
        return tf.reshape(values, tf.shape(x)[:-1])[..., None]

    def compute_output_shape(self, input_shape: Any) -> Any:
        return (*input_shape[:-1], 1)

    def predict(self, x: Any, *arguments: Any, **options: Any) -> Any:
        return predicted(self, self._u, x, *arguments, **options)

    def get_weights(self) -> list[Array]:
        return [as_array("model", {"u": write_field(self._u), "v": write_field(self._v)})]

    def set_weights(self, weights: list[Array]) -> None:
        state = from_array(weights[0], "model")
        self.show(read_field(state["u"]), read_field(state["v"]))

    def save_own_variables(self, store: Any) -> None:
        store["0"] = self.get_weights()[0]

    def load_own_variables(self, store: Any) -> None:
        self.set_weights([np.array(store["0"])])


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
        points = np.asanyarray(x)
        if not (steps or callbacks):
            return at_points(u.values, points, u.dim).astype(model.dtype)[..., None]
        flat = as_points(points, u.dim).astype(float)
        x = tf.data.Dataset.from_tensor_slices(flat).batch(batch_size or 32)
    return keras.Model.predict(model, x, None, verbose, steps, callbacks)
