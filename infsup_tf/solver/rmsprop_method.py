"""Descent-ascent on its tuned path, as the loop sees it."""

from __future__ import annotations

import math
from collections.abc import Generator
from typing import Any

import numpy as np

from infsup_tf.arguments import Array
from infsup_tf.io.codecs import COUNT, NUMBER, many
from infsup_tf.io.formats import SCALING
from infsup_tf.model import InfSupNet
from infsup_tf.networks.field import Field
from infsup_tf.problem.problem import Problem
from infsup_tf.solver.method import Batch
from infsup_tf.training.descent.keras_products import ProductNetwork
from infsup_tf.training.descent.optimizers import paper_optimizer
from infsup_tf.training.descent.saddle_model import LOG_NAMES
from infsup_tf.training.focusing import split_points
from infsup_tf.training.least_squares import AUGMENTATION, Residuals
from infsup_tf.training.paths import FEWEST_DIMENSIONS
from infsup_tf.training.workers import Workers

_STEPS_PER_EPOCH, _BUDGET_STEPS = 500, 40_000
_DECAY_STEPS = 2000  # rates fall as 1 / (1 + step / this), which suits any stopping time
_V_RATE = 0.3  # relative to U's
_PATIENCE, _MOST_FALLBACKS = 40, 3
_POINTS_PER_CALL = 20_000  # between looks at the clock, for the default networks
_OF_A_PERCEPTRON = {"u", "width", "depth", "activation", "bare", "probes"}
_MOST_AUTO_DIMENSIONS = 100
_DEFAULTS: dict[str, Any] = {
    "derivatives": "auto",
    "activation": "sine",
    "depth": 1,
    "width": 96,
    "interior_points": 256,
    "boundary_points": 128,
    "momentum": 0.0,
}


class RMSpropMethod:
    def __init__(
        self,
        problem: Problem,
        options: dict[str, Any],
        near: Array | None,
        seed: int,
        workers: Workers,
    ) -> None:
        # An option that describes a perceptron asks for one.
        is_open = not options.keys() & _OF_A_PERCEPTRON and options.get("normalize", True)
        is_auto = is_open and FEWEST_DIMENSIONS <= problem.domain.dim <= _MOST_AUTO_DIMENSIONS
        options = {"network": "auto" if is_auto else "perceptron"} | options
        options = _DEFAULTS | ({"width": 32} if options["network"] == "auto" else {}) | options
        is_shallow = options["depth"] == 1 and options.get("u") is None and not options.get("bare")
        rate = options.pop("learning_rate", 1e-2 if is_shallow else 2e-3)
        self.model = model = InfSupNet(problem, seed=seed, near=near, **options)
        model.compile(paper_optimizer(rate), paper_optimizer(_V_RATE * rate))
        model.follow_chief()
        self.balanced = model.options.normalize
        self.steps, self.loss = 0, math.inf
        self._idle_epochs, self._mark, self._fallbacks = 0, math.inf, 0
        self._best_values, self.best = model.variable_values(), model.fields()
        self._seed, self._workers = seed, workers
        self._draw_held_out_points()
        points = model.options.interior_points * max(1, len(self.best[0].parameters) // 2000)
        points *= max(1, problem.domain.dim // 8)
        self._group = int(np.clip(_POINTS_PER_CALL // points, 1, 50))

    def _draw_held_out_points(self) -> None:
        self.collocation = collocation = self.model.collocation
        # A wide layer carries d derivatives for each unit, so high dimensions get fewer points.
        count = collocation.affordable(int(np.clip(2**18 // collocation.dim, 512, 4096)))
        sample = collocation.draw(*split_points(count, collocation.dim), [self._seed, 0, 1])
        self._held_out = Residuals(collocation, sample, AUGMENTATION, self.best[0], self._workers)

    def _held_out_loss(self, u: Field) -> float:
        return float(self.model.team.agree(np.linalg.norm(self._held_out(u))))

    @property
    def notes(self) -> list[str]:
        note = "Training produced NaN, and went back to the last good weights with lower rates."
        return [note] * bool(self._fallbacks)

    @property
    def overfit(self) -> float:
        return self.model.overfit(self.best[0])

    @property
    def verdict(self) -> str | None:
        if self._fallbacks > _MOST_FALLBACKS:
            return "diverged"
        return "stalled" if self._idle_epochs >= _PATIENCE else None

    @property
    def has_spent_budget(self) -> bool:
        return self.steps >= _BUDGET_STEPS

    def run_epoch(self, most_steps: float) -> Generator[Batch, None, None]:
        first, total = self.steps, np.zeros(len(LOG_NAMES))
        stop = first + int(min(most_steps, _STEPS_PER_EPOCH))
        try:
            while self.steps < stop:
                count = min(self._group if self.steps else 1, stop - self.steps)
                total += self.model.run_steps(count)
                self.steps += count
                logs = dict(zip(LOG_NAMES, (total / (self.steps - first)).tolist(), strict=True))
                yield logs, self.steps >= stop or not np.isfinite(total).all()
        finally:
            self._judge((_DECAY_STEPS + first) / (_DECAY_STEPS + self.steps))

    def _judge(self, decay: float) -> None:
        fields, optimizers = self.model.fields(), self.model.optimizer.optimizers
        rates = [decay * float(optimizer.learning_rate.numpy()) for optimizer in optimizers]
        loss = self._held_out_loss(fields[0])
        if not (math.isfinite(loss) and self.model.is_finite()):
            self.model.assign_variable_values(self._best_values)
            self._fallbacks, loss, rates = (
                self._fallbacks + 1,
                math.inf,
                [rate / 5 for rate in rates],
            )
        for optimizer, rate in zip(optimizers, rates, strict=True):
            optimizer.learning_rate = rate
        if loss < self.loss:
            self.loss, self.best, self._best_values = loss, fields, self.model.variable_values()
        self._idle_epochs += 1
        if loss < 0.95 * self._mark:
            self._idle_epochs, self._mark = 0, loss

    def seconds_ahead(self, step_seconds: float, starts_epoch: bool) -> float:
        size = min(len(self.best[0].parameters), 3000) + 600
        return step_seconds + 0.2 + 2 * (size / 3000) ** 2 + self.collocation.dim / 300

    def finish_up(self) -> None:
        """Every epoch costs the same, so there is nothing to leave out."""

    def get_state(self) -> dict[str, Any]:
        progress = [self.steps, self.loss, self._idle_epochs, self._mark, self._fallbacks]
        return {
            "progress": progress,
            "scaling": SCALING.write(self.collocation.scaling),
            "current": self.model.variable_values(),
            "best": self._best_values,
            "network": self.model.options.network,
            "layout": self.model.u.layout() if isinstance(self.model.u, ProductNetwork) else None,
        }

    def set_state(self, state: dict[str, Any]) -> None:
        self.steps, self.loss, self._idle_epochs, self._mark, self._fallbacks = state["progress"]
        COUNT.read(self.steps)
        many(NUMBER).read(state["progress"])
        self._best_values = state["best"]
        if state.get("layout"):
            self.model.u.adopt(state["layout"])
        self.model.adopt_scaling(SCALING.read(state["scaling"]))
        self._draw_held_out_points()
        self.model.assign_variable_values(state["best"])
        self.best = self.model.fields()
        self.model.assign_variable_values(state["current"])
        loss = self._held_out_loss(self.best[0])  # an earlier release may weigh rows otherwise
        if math.isfinite(self.loss) and not math.isclose(loss, self.loss, rel_tol=0.01):
            self.loss = self._mark = loss

    def close(self) -> None:
        self.model.stop_sampling()
