"""`fit` without a dataset."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from infsup_tf.arguments import check_count
from infsup_tf.io.formats import SCALING
from infsup_tf.networks.field import Field
from infsup_tf.training.collocation import join_samples
from infsup_tf.training.descent.running import step_runner
from infsup_tf.training.descent.saddle_model import LOG_NAMES, SaddleModel
from infsup_tf.training.focusing import split_points
from infsup_tf.training.least_squares import AUGMENTATION, Residuals
from infsup_tf.training.reporting import ExactError, callback_list, recorder
from infsup_tf.training.workers import Workers


class FittedModel(SaddleModel):
    """Keras's own loop needs a dataset, rounds epochs up to whole executions, and skips epochs in
    every `fit` after a restored one. This loop calls the same callbacks in the same order."""

    def run_steps(self, count: int) -> Any:
        """Takes `count` steps, and returns the sum of their logs."""
        total = np.zeros(len(LOG_NAMES))
        seed, step = int(self.sampler_seed.numpy()), int(self.steps_done.numpy())
        stop = step + count
        while step < stop:
            blocks, place = self._batches.locate(seed, step)
            taken = min(stop - step, self._batches.block_size - place)
            self.train_function = self.train_function or step_runner(self, self.team, blocks)
            total += self.train_function(blocks, tf.constant(place), tf.constant(taken)).numpy()
            step += taken
        return total

    def fit(
        self,
        *data: Any,
        epochs: int = 1,
        steps_per_epoch: int = 1000,
        callbacks: Sequence[keras.callbacks.Callback] | None = None,
        verbose: int | str = "auto",
        initial_epoch: int = 0,
        **others: Any,
    ) -> keras.callbacks.History:
        """Trains on points that the model draws itself. The arguments are those of Keras."""
        if data or others:
            raise TypeError(
                f"`fit` takes no {f'`{next(iter(others))}`' if others else 'data'}: the model "
                "draws its own points, as many as `interior_points` and `boundary_points` say. "
                "Write fit(epochs=10, steps_per_epoch=1000)."
            )
        check_count("epochs", epochs, 0)
        check_count("steps_per_epoch", steps_per_epoch)
        if not self.compiled:
            raise ValueError("Call `compile()` before `fit()`.")
        listeners = keras.callbacks.CallbackList(
            [*self.team.callbacks(callback_list(callbacks)), recorder(self._keep_logs)],
            add_history=True,
            add_progbar=verbose != 0 and self.team.is_chief,
            model=self,
            verbose=verbose,
            epochs=epochs,
            steps=steps_per_epoch,
        )
        error, logs = ExactError(self.problem), {}
        self.stop_training, self._initial_epoch = False, None
        try:
            listeners.on_train_begin()  # BackupAndRestore sets `_initial_epoch` here
            self.follow_chief()
            for epoch in range(self.team.agree(self._initial_epoch or initial_epoch), epochs):
                sound = self.variable_values()
                listeners.on_epoch_begin(epoch)
                logs = self._run_epoch(listeners, steps_per_epoch)
                self.diverged = not self.is_finite()
                if self.diverged:
                    self._fall_back(sound, epoch)
                logs |= error.logs(lambda: self.fields()[0])
                listeners.on_epoch_end(epoch, logs)
                if self._is_stopping():
                    break
            self.was_stopped = bool(self.stop_training)
            listeners.on_train_end(logs)
        finally:
            self.stop_sampling()
        return self.history

    def follow_chief(self) -> None:
        """Takes over the chief's state, which may come from a backup that only it has."""
        if self.team.is_spread:
            scaling = SCALING.write(self.collocation.scaling)
            state = self.team.share({"values": self.variable_values(), "scaling": scaling})
            self.assign_variable_values(state["values"])
            self.adopt_scaling(SCALING.read(state["scaling"]))

    def _is_stopping(self) -> bool:
        self.stop_training = self.team.any(self.stop_training)
        return self.stop_training

    def _keep_logs(self, logs: dict[str, float]) -> None:
        self.epoch_logs.append({"step": int(self.steps_done.numpy()), **logs})

    def _run_epoch(self, listeners: keras.callbacks.CallbackList, steps: int) -> dict[str, float]:
        total, logs = np.zeros(len(LOG_NAMES)), {}
        for start in range(0, steps, self.steps_per_execution):
            stop = min(start + self.steps_per_execution, steps)
            listeners.on_train_batch_begin(start)
            total += self.run_steps(stop - start)
            logs = dict(zip(LOG_NAMES, (total / stop).tolist(), strict=True))
            listeners.on_train_batch_end(stop - 1, logs)
            if self._is_stopping() or not np.isfinite(total).all():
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
        seed = int(self.sampler_seed.numpy())
        counts = split_points(self.collocation.affordable(6144), self.collocation.dim)
        shares = [self._batches.sample(seed, 0, replica) for replica in range(self.team.size)]
        with Workers() as workers:
            trained, fresh = (
                np.linalg.norm(Residuals(self.collocation, sample, AUGMENTATION, u, workers)(u))
                for sample in (join_samples(shares, 1), self.collocation.draw(*counts, 0))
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
