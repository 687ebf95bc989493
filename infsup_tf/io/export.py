"""U as a SavedModel that needs only TensorFlow."""

from collections.abc import Sequence
from typing import Any

import tensorflow as tf

from infsup_tf.common.atomic import PathLike, replacing_folder
from infsup_tf.networks.field import Field


def export_saved_model(u: Field, path: PathLike) -> None:
    """Time and each parameter are inputs (n,) of their own, or (1,) for one value at every
    point. For a system both signatures have an output for each field, by its name."""
    fields = dict(zip(u.names, u.components, strict=True))

    def tensor(own: Field, x: Any, columns: Sequence[Any]) -> Any:
        ones = tf.ones_like(x[:, 0])
        return own.tensor(tf.concat([x, *((c * ones)[:, None] for c in columns)], axis=1))

    def values(x: Any, *columns: Any) -> dict[str, Any]:
        return {name: tensor(own, x, columns) for name, own in fields.items()}

    def gradients(x: Any, *columns: Any) -> dict[str, Any]:
        with tf.GradientTape(persistent=True) as tape:
            tape.watch(x)
            results = values(x, *columns)
        return {
            name if u.unknowns.fields else "gradient": tf.convert_to_tensor(
                tape.gradient(result, x, unconnected_gradients="zero")
            )
            for name, result in results.items()
        }

    inputs = [tf.TensorSpec((None, u.dim), tf.float64, name="x")]
    inputs += [tf.TensorSpec((None,), tf.float64, name=v.name) for v in u.inputs.variables]
    signatures = {
        name: tf.function(function, input_signature=inputs, autograph=False)
        for name, function in (("serving_default", values), ("gradient", gradients))
    }
    with replacing_folder(path) as draft:
        tf.saved_model.save(tf.Module(), str(draft), signatures=signatures)
