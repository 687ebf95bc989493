"""`fit` without a dataset."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from infsup_tf.arguments import check_count
from infsup_tf.networks.field import Field
from infsup_tf.training.collocation import Sample
from infsup_tf.training.descent.saddle_model import LOG_NAMES, SaddleModel
from infsup_tf.training.least_squares import AUGMENTATION, Residuals
from infsup_tf.training.reporting import ExactError, recorder
from infsup_tf.training.workers import Workers


class FittedModel(SaddleModel):
    """Keras's own loop needs a dataset, rounds epochs up to whole executions, and skips epochs in
    every `fit` after a restored one. This loop calls the same callbacks in the same order."""

    def _step_runner(self, block: Sample) -> Callable[..., Any]:
        """The function that takes `count` steps on a block's batches, from number `first` on."""
        if self.train_function is not None:
            return self.train_function
        step: Any = self.train_step
        if not self.run_eagerly:
            step = tf.function(step, jit_compile=bool(self.jit_compile), autograph=False)

        def run(block: Sample, first: Any, count: Any) -> Any:
            def body(index: Any, total: Any) -> tuple[Any, Any]:
                logs = step(tf.nest.map_structure(lambda a: a[index % a.shape[0]], block))
                return index + 1, total + tf.stack([logs[name] for name in LOG_NAMES])

            start = first, tf.zeros(len(LOG_NAMES), self.dtype)
            return tf.while_loop(
                lambda i, _: i < first + count, body, start, parallel_iterations=1
            )[1]

        self.train_function = run
        if not self.run_eagerly:  # traced here, or TensorFlow takes each new model for a retrace
            number = tf.TensorSpec((), tf.int32)
            self.train_function = tf.function(run, autograph=False).get_concrete_function(
                block, number, number
            )
        return self.train_function

    def run_steps(self, count: int) -> Any:
        """Takes `count` steps, and returns the sum of their logs."""
        total = np.zeros(len(LOG_NAMES))
        seed, step = int(self.sampler_seed.value), int(self.steps_done.value)
        stop = step + count
        while step < stop:
            block, place = self._batches.locate(seed, step)
            taken = min(stop - step, self._batches.block_size - place)
            total += self._step_runner(block)(block, tf.constant(place), tf.constant(taken)).numpy()
            step += taken
        return total

    def fit(
        self,
        *,
        epochs: int = 1,
        steps_per_epoch: int = 1000,
        callbacks: Sequence[keras.callbacks.Callback] | None = None,
        verbose: int | str = "auto",
        initial_epoch: int = 0,
    ) -> keras.callbacks.History:
        """Trains on points that the model draws itself. The arguments are those of Keras."""
        check_count("epochs", epochs, 0)
        check_count("steps_per_epoch", steps_per_epoch)
        if not self.compiled:
            raise ValueError("Call `compile()` before `fit()`.")
        listeners = keras.callbacks.CallbackList(
            [*(callbacks or []), recorder(self._keep_logs)],
            add_history=True,
            add_progbar=verbose != 0,
            model=self,
            verbose=verbose,
            epochs=epochs,
            steps=steps_per_epoch,
        )
        error, logs = ExactError(self.problem), {}
        self.stop_training, self._initial_epoch = False, None
        try:
            listeners.on_train_begin()  # BackupAndRestore sets `_initial_epoch` here
            for epoch in range(self._initial_epoch or initial_epoch, epochs):
                sound = self.variable_values()
                listeners.on_epoch_begin(epoch)
                logs = self._run_epoch(listeners, steps_per_epoch)
                self.diverged = not self.is_finite()
                if self.diverged:
                    self._fall_back(sound, epoch)
                logs |= error.logs(lambda: self.fields()[0])
                listeners.on_epoch_end(epoch, logs)
                if self.stop_training:
                    break
            self.was_stopped = bool(self.stop_training)
            listeners.on_train_end(logs)
        finally:
            self.stop_sampling()
        return self.history

    def _keep_logs(self, logs: dict[str, float]) -> None:
        self.epoch_logs.append({"step": int(self.steps_done), **logs})

    def _run_epoch(self, listeners: keras.callbacks.CallbackList, steps: int) -> dict[str, float]:
        total, logs = np.zeros(len(LOG_NAMES)), {}
        for start in range(0, steps, self.steps_per_execution):
            stop = min(start + self.steps_per_execution, steps)
            listeners.on_train_batch_begin(start)
            total += self.run_steps(stop - start)
            logs = dict(zip(LOG_NAMES, (total / stop).tolist(), strict=True))
            listeners.on_train_batch_end(stop - 1, logs)
            if self.stop_training or not np.isfinite(total).all():
                break
        return logs

    def stop_sampling(self) -> None:
        self._batches.close()

    def is_finite(self) -> bool:
        return all(np.isfinite(value).all() for value in self.get_weights())

    def overfit(self, u: Field) -> float:
        """The residual on fresh points over that on the training points."""
        if self.options.resample:
            return 1.0
        counts, seed = self._batches.counts, int(self.sampler_seed)
        with Workers() as workers:
            trained, fresh = (
                np.linalg.norm(Residuals(self.collocation, sample, AUGMENTATION, u, workers)(u))
                for sample in (
                    self.collocation.draw(*counts, [seed, 0]),
                    self.collocation.draw(4096, 2048, 0),
                )
            )
        return float(fresh / (trained or 1))

    def _state_variables(self) -> list[Any]:
        return self.variables + (self.optimizer.variables if self.compiled else [])

    def variable_values(self) -> list[Any]:
        """Copies of all the weights and of both optimizers' state."""
        return [np.array(variable) for variable in self._state_variables()]

    def assign_variable_values(self, values: Sequence[Any]) -> None:
        for variable, value in zip(self._state_variables(), values, strict=True):
            variable.assign(value)

    def _fall_back(self, sound: Sequence[Any], epoch: int) -> None:
        self.assign_variable_values(sound)
        self.stop_training = True
        warnings.warn(
            f"Training produced NaN in epoch {epoch + 1} and has stopped. The weights are those "
            "from the start of that epoch. Lower the learning rates.",
            RuntimeWarning,
            stacklevel=3,
        )
