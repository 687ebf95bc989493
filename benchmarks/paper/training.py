"""Trains one experiment by descent-ascent, keeping its state after every epoch."""

import json
import os
from pathlib import Path

import keras

import infsup_tf as isn
from benchmarks.paper.experiments import PROBLEMS

STEPS_PER_EPOCH = 500


class Run:
    """`column` is "bare" or "defaults". Experiments that differ only in length share a run."""

    def __init__(self, experiment, column, folder):
        self.experiment, self.column = experiment, column
        shape = f"{experiment.depth}x{experiment.width}-{experiment.points[0]}"
        self.folder = Path(folder, f"{experiment.case_name}-{shape}-{column}")
        self._log = self.folder / "history.json"

    def _rows(self):
        return json.loads(self._log.read_text()) if self._log.exists() else []

    @property
    def history(self):
        return [row for row in self._rows() if row["step"] <= self.experiment.iterations]

    @property
    def is_done(self):
        return len(self.history) * STEPS_PER_EPOCH >= self.experiment.iterations

    def _weights(self, epochs):
        return self.folder / f"{epochs}.weights.h5"

    def model(self):
        """The model as the last finished epoch left it."""
        experiment = self.experiment
        model = isn.InfSupNet(
            experiment.case.state(),
            bare=self.column == "bare",
            seed=0,
            width=experiment.width,
            depth=experiment.depth,
            interior_points=experiment.points[0],
            boundary_points=experiment.points[1],
            derivatives="forward",
        )
        model.compile(steps_per_execution=100, jit_compile=True)
        if rows := self._rows():
            model.load_weights(self._weights(len(rows)))
        return model

    def train(self):
        if self.is_done:
            return
        experiment, model, rows = self.experiment, self.model(), self._rows()
        self.folder.mkdir(parents=True, exist_ok=True)

        def keep(epoch, logs):
            error = experiment.case.error(lambda x: model.fields()[0].values(x))
            logs = {name: float(value) for name, value in logs.items()}
            rows.append(logs | {"step": int(model.steps_done), "error": error})
            # The log names the weights that count, so a kill at any moment loses one epoch at most.
            model.save_weights(self._weights(len(rows)))
            draft = self._log.with_suffix(".draft")
            draft.write_text(json.dumps(rows))
            os.replace(draft, self._log)
            self._weights(len(rows) - 1).unlink(missing_ok=True)

        schedule = keras.callbacks.LearningRateScheduler(
            lambda epoch, _: experiment.rate_at(epoch * STEPS_PER_EPOCH)
        )
        gap = [isn.DualityGap()] if experiment in PROBLEMS.values() else []
        model.fit(
            epochs=experiment.iterations // STEPS_PER_EPOCH,
            initial_epoch=len(rows),
            steps_per_epoch=STEPS_PER_EPOCH,
            callbacks=[schedule, *gap, keras.callbacks.LambdaCallback(on_epoch_end=keep)],
            verbose=0,
        )
