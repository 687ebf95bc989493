"""`fit` without a dataset.

Keras's own loop needs one, rounds epochs up to whole executions, and skips epochs in every `fit`
after a restored one. This loop calls the same callbacks in the same order.
"""

import warnings
from typing import Any

import numpy as np

from infsup_tf.solvers.reporting import LOG_NAMES, ExactError


def run_epochs(model: Any, listeners: Any, first: int, epochs: int, steps: int) -> None:
    """`model` is an InfSupNet, and `listeners` a CallbackList."""
    error, logs = ExactError(model.problem), {}
    model.stop_training, model._initial_epoch = False, None
    listeners.on_train_begin()  # BackupAndRestore sets `_initial_epoch` here
    model.follow_chief()
    for epoch in range(model.replicas.agree(model._initial_epoch or first), epochs):
        sound = model.variable_values()
        listeners.on_epoch_begin(epoch)
        logs = _run_epoch(model, listeners, steps)
        model.diverged = not model.is_finite()
        if model.diverged:
            model.assign_variable_values(sound)
            model.stop_training = True
            warnings.warn(
                f"Training produced NaN in epoch {epoch + 1} and has stopped. The weights are "
                "those from the start of that epoch. Lower the learning rates.",
                RuntimeWarning,
                stacklevel=3,
            )
        logs = model.unknowns | logs | error.logs(lambda: model.fields()[0])
        listeners.on_epoch_end(epoch, logs)
        if _is_stopping(model):
            break
    model.was_stopped = bool(model.stop_training)
    listeners.on_train_end(logs)


def _run_epoch(model: Any, listeners: Any, steps: int) -> dict[str, float]:
    total, logs = np.zeros(len(LOG_NAMES)), {}
    for start in range(0, steps, model.steps_per_execution):
        stop = min(start + model.steps_per_execution, steps)
        listeners.on_train_batch_begin(start)
        total += model.run_steps(stop - start)
        logs = dict(zip(LOG_NAMES, (total / stop).tolist(), strict=True))
        listeners.on_train_batch_end(stop - 1, logs)
        if _is_stopping(model) or not np.isfinite(total).all():
            break
    return logs


def _is_stopping(model: Any) -> bool:
    model.stop_training = model.replicas.any(model.stop_training)
    return model.stop_training
