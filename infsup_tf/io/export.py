"""U as a SavedModel that needs only TensorFlow."""

from typing import Any

import tensorflow as tf

from infsup_tf.atomic import PathLike, replacing_folder
from infsup_tf.networks.field import Field


def export_saved_model(u: Field, path: PathLike) -> None:
    def values(x: Any) -> dict[str, Any]:
        return {"u": u.tensor(x)}

    def gradients(x: Any) -> dict[str, Any]:
        with tf.GradientTape() as tape:
            tape.watch(x)
            result = u.tensor(x)
        return {"gradient": tape.gradient(result, x, unconnected_gradients="zero")}

    points = [tf.TensorSpec((None, len(u.inputs.middle)), tf.float64, name="x")]
    signatures = {
        name: tf.function(function, input_signature=points, autograph=False)
        for name, function in (("serving_default", values), ("gradient", gradients))
    }
    with replacing_folder(path) as draft:
        tf.saved_model.save(tf.Module(), str(draft), signatures=signatures)
