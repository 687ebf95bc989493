"""The Newton search, as the loop and the callbacks see it."""

from __future__ import annotations

import math
import warnings
from collections.abc import Generator
from contextlib import closing
from dataclasses import replace
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from infsup_tf.arguments import Array
from infsup_tf.io.archive import as_array, from_array
from infsup_tf.io.codecs import COUNT
from infsup_tf.io.formats import FIELD
from infsup_tf.networks.field import Field
from infsup_tf.networks.prediction import predicted
from infsup_tf.problem.problem import Problem
from infsup_tf.solver.method import Batch
from infsup_tf.training.newton.contender import STORED_CONTENDER
from infsup_tf.training.newton.options import NewtonOptions
from infsup_tf.training.newton.search import Search
from infsup_tf.training.team import Team
from infsup_tf.training.workers import Workers

_BUDGET = 5e12  # in the search's measure of work


@keras.saving.register_keras_serializable("infsup_tf")
class GrowingModel(keras.Model):
    """The best U so far, as a Keras model from points (n, d) to values (n, 1).

    Its size changes between epochs, so its weights are one array of bytes in the package's format.
    """

    def __init__(self, **options: Any) -> None:
        super().__init__(**(options | {"dtype": "float64"}))
        self.optimizer, self.built = None, True

    def show(self, u: Field, v: Field) -> None:
        self._u, self._v = u, v

    def fields(self) -> tuple[Field, Field]:
        return self._u, self._v

    def call(self, x: Any) -> Any:
        return self._u.tensor(tf.cast(x, tf.float64))[:, None]

    def predict(self, x: Any, *arguments: Any, **options: Any) -> Any:
        return predicted(self, self._u, x, *arguments, **options)

    def get_weights(self) -> list[Array]:
        return [as_array("model", {"u": FIELD.write(self._u), "v": FIELD.write(self._v)})]

    def set_weights(self, weights: list[Array]) -> None:
        state = from_array(weights[0], "model")
        self.show(FIELD.read(state["u"]), FIELD.read(state["v"]))

    def save_own_variables(self, store: Any) -> None:
        store["0"] = self.get_weights()[0]

    def load_own_variables(self, store: Any) -> None:
        self.set_weights([np.array(store["0"])])


class NewtonMethod:
    balanced = True

    def __init__(
        self,
        problem: Problem,
        options: NewtonOptions,
        near: Array | None,
        seed: int,
        workers: Workers,
        team: Team,
    ) -> None:
        self._search = Search(problem, options, near, seed, workers, team)
        self.collocation, self.steps = self._search.collocation, 0
        self._pace = self._paced_work = 0.0  # seconds per unit of work, and the step timed
        self.model = GrowingModel()
        self.model.collocation = self.collocation
        self.model.show(*self.best)

    @property
    def notes(self) -> list[str]:
        met_nan = any(contender.met_nan for contender in self._search.contenders)
        return ["Some steps produced NaN; training went on from the last good weights."] * met_nan

    @property
    def loss(self) -> float:
        return self._search.leader.loss

    @property
    def best(self) -> tuple[Field, Field]:
        leader = self._search.leader
        return leader.best, leader.v or replace(
            leader.best, scaling=leader.best.scaling.unitless(), terms=[]
        )

    @property
    def overfit(self) -> float:
        return self._search.leader.overfit

    @property
    def verdict(self) -> str | None:
        if not self._search.has_stalled:
            return None
        return "stalled" if math.isfinite(self.loss) else "diverged"

    @property
    def has_spent_budget(self) -> bool:
        return self._search.work > _BUDGET

    def run_epoch(self, most_steps: float) -> Generator[Batch, None, None]:
        stop = self.steps + most_steps
        if self.model.fields()[0] is not self.best[0]:
            warnings.warn("`set_weights` does not steer the Newton method.", stacklevel=1)
        try:
            with closing(self._search.run_epoch()) as steps:
                for logs, is_last in steps:
                    self.steps += 1
                    yield logs, is_last or self.steps >= stop
        finally:
            self.model.show(*self.best)

    def seconds_ahead(self, step_seconds: float, starts_epoch: bool) -> float:
        # A small network's step is mostly overhead, so only the large ones set the pace.
        work = self._search.step_work
        if not starts_epoch and work >= self._paced_work / 2:
            self._pace, self._paced_work = step_seconds / work, max(work, self._paced_work)
        return self._pace * self._search.work_ahead(starts_epoch)

    def finish_up(self) -> None:
        self._search.is_finishing = True

    def get_state(self) -> dict[str, Any]:
        contenders = [STORED_CONTENDER.write(contender) for contender in self._search.contenders]
        return {"steps": self.steps, "epoch": self._search.epoch, "contenders": contenders}

    def set_state(self, state: dict[str, Any]) -> None:
        contenders = [STORED_CONTENDER.read(contender) for contender in state["contenders"]]
        self._search.resume(COUNT.read(state["epoch"]), contenders)
        self.steps = COUNT.read(state["steps"])
        self.collocation = self.model.collocation = self._search.collocation
        self.model.show(*self.best)

    def close(self) -> None:
        """Nothing runs in the background."""
