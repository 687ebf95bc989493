"""Imported first, to say at once if Keras is set to another backend."""

import os
import sys


def _require_tensorflow(backend: str) -> None:
    if backend != "tensorflow":
        raise ImportError(
            f"infsup_tf needs Keras to run on TensorFlow, and its backend is {backend!r}. Set the "
            "environment variable KERAS_BACKEND=tensorflow before Keras is first imported."
        )


def _check() -> None:
    if "keras" not in sys.modules:  # importing it would fail obscurely without that backend
        _require_tensorflow(os.environ.get("KERAS_BACKEND") or "tensorflow")
    try:
        import keras
    except ModuleNotFoundError as error:  # keras.json names a backend that is not installed
        if error.name in ("jax", "torch", "openvino"):
            _require_tensorflow(error.name)
        raise
    _require_tensorflow(keras.backend.backend())


_check()
