"""Keras's own callbacks in `solve`: each is honoured, or left out with a warning."""

import os
import warnings
from typing import Any, NamedTuple

import keras

from infsup_tf.common.atomic import PathLike
from infsup_tf.solvers.reporting import callback_list

_OF_AN_OPTIMIZER = (keras.callbacks.LearningRateScheduler, keras.callbacks.ReduceLROnPlateau)


class Vetted(NamedTuple):
    """`checkpoint` is the user's own, or the file that stands for a `BackupAndRestore`."""

    callbacks: list[keras.callbacks.Callback]
    checkpoint: PathLike | None
    is_temporary: bool  # to be deleted once the run is over


def vet(given: Any, has_learning_rate: bool, checkpoint: PathLike | None) -> Vetted:
    callbacks, is_temporary = [], False
    for callback in callback_list(given):
        objection = ""
        if isinstance(callback, keras.callbacks.BackupAndRestore):
            if checkpoint is None:
                checkpoint = os.path.join(callback.backup_dir, "solve.checkpoint")
                is_temporary = callback.delete_checkpoint
                continue
            objection = "`checkpoint=` does its work"
        elif not has_learning_rate and isinstance(callback, _OF_AN_OPTIMIZER):
            objection = 'the Newton method has no learning rate. It applies to method="rmsprop"'
        if objection:
            warnings.warn(f"{type(callback).__name__} is ignored: {objection}.", stacklevel=3)
        else:
            callbacks.append(callback)
    return Vetted(callbacks, checkpoint, is_temporary)
