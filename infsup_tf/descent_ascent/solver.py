"""Descent-ascent as a solver, for `solve(method="rmsprop")`."""

import math
from collections.abc import Generator
from typing import Any

import numpy as np

from infsup_tf.analysis.paths import FEWEST_DIMENSIONS
from infsup_tf.common import convergence
from infsup_tf.descent_ascent.algorithm import rmsprop
from infsup_tf.descent_ascent.first_networks import Origin
from infsup_tf.descent_ascent.model import InfSupNet
from infsup_tf.descent_ascent.running import Logs
from infsup_tf.io.codecs import COUNT, NUMBER, PLAIN, Codec
from infsup_tf.io.formats import read_scaling, write_scaling
from infsup_tf.io.state import unpacked
from infsup_tf.numerics.norms import rms
from infsup_tf.numerics.stalling import counted
from infsup_tf.residuals.block import INTERIOR
from infsup_tf.solvers.solver import Batch, Best, Solver, Task

_STEPS_PER_EPOCH, _BUDGET_STEPS = 500, 40_000
_DECAY_STEPS = 2000  # rates fall as 1 / (1 + step / this), which suits any stopping time
_RATE_FROM_A_GUESS = 0.1  # the usual first steps would throw it away
_V_RATE = 0.3  # relative to U's

_AFTER_NAN, _MOST_FALLBACKS = 5, 3  # the rates fall by this, so often; then they are not the cause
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


class DescentSolver(Solver):
    """An InfSupNet with falling rates, which keeps its best weights on held-out points."""

    default_tol, has_learning_rate = 1e-3, True

    def __init__(self, task: Task) -> None:
        problem, options = task.problem, task.options
        if task.stored and task.stored.get("network") != "auto":
            options = {"network": "perceptron"} | options  # the default before format 3
        # An option that describes a perceptron asks for one.
        is_open = not options.keys() & _OF_A_PERCEPTRON and options.get("normalize", True)
        is_auto = is_open and FEWEST_DIMENSIONS <= problem.dim <= _MOST_AUTO_DIMENSIONS
        options = {"network": "auto" if is_auto else "perceptron"} | options
        options = _DEFAULTS | ({"width": 32} if options["network"] == "auto" else {}) | options
        is_shallow = options["depth"] == 1 and options.get("u") is None and not options.get("bare")
        rate = (1e-2 if is_shallow else 2e-3) * (1 if task.guess is None else _RATE_FROM_A_GUESS)
        rate = options.pop("learning_rate", rate)
        options["_origin"] = Origin.read(task.stored) if task.stored else None
        model = InfSupNet(problem, seed=task.seed, near=task.near, guess=task.guess, **options)
        model.compile(rmsprop(rate), rmsprop(_V_RATE * rate))
        model.follow_chief()
        super().__init__(task, model.collocation, model)
        self.is_balanced = model.options.normalize
        self._loss, self._idle_epochs, self._mark, self._fallbacks = math.inf, 0, math.inf, 0
        self._best_values = model.variable_values()
        self._start_from_model()
        if task.guess is not None:  # it counts as the best so far
            self._loss = float(np.nan_to_num(self._held_out.norm(self._fields[0]), nan=math.inf))
        points = model.options.interior_points * max(1, len(self._fields[0].parameters) // 2000)
        self._group = int(np.clip(_POINTS_PER_CALL // (points * max(1, problem.dim // 8)), 1, 50))

    def _start_from_model(self) -> None:
        self.collocation, self._fields = self.model.collocation, self.model.fields()
        # A wide layer carries d derivatives for each neuron, so high dimensions get fewer points.
        count = int(np.clip(2**18 // self.collocation.dim, 512, 4096))
        self._held_out = self.held_out_rows(count, [0, 1], self._fields[0])

    def best(self) -> Best:
        verdict = "stalled" if self._idle_epochs >= convergence.DESCENT_PATIENCE else None
        verdict = "diverged" if self._fallbacks > _MOST_FALLBACKS else verdict
        note = "Training produced NaN, and went back to the last good weights with lower rates."
        (u, v), notes = self._fields, [note] * bool(self._fallbacks)
        return Best(u, v, self._loss, verdict, self.steps >= _BUDGET_STEPS, notes)

    def run_epoch(self, most_steps: float) -> Generator[Batch, None, None]:
        first, logs = self.steps, Logs()
        stop = first + int(min(most_steps, _STEPS_PER_EPOCH))
        try:
            while self.steps < stop:
                count = min(self._group if self.steps else 1, stop - self.steps)
                self.model.run_steps(count, logs)
                self.steps += count
                yield logs.result(), self.steps >= stop or not logs.are_finite
        finally:
            self._review((_DECAY_STEPS + first) / (_DECAY_STEPS + self.steps))

    def _review(self, decay: float) -> None:
        model, fields = self.model, self.model.fields()
        rates = [decay * float(o.learning_rate.numpy()) for o in model.optimizer.optimizers]
        loss = self._held_out.norm(fields[0])
        if not (math.isfinite(loss) and model.is_finite()):
            model.assign_variable_values(self._best_values)
            self._fallbacks += 1
            loss, rates = math.inf, [rate / _AFTER_NAN for rate in rates]
        for optimizer, rate in zip(model.optimizer.optimizers, rates, strict=True):
            optimizer.learning_rate = rate
        # Weak rows do not vanish at u, so the last weights count.
        if math.isfinite(loss) and self.collocation.is_weak:
            x = self._held_out.sample[INTERIOR].x
            loss = rms(fields[0].values(x) - self._fields[0].values(x)) / fields[0].unknowns.scale
            self._loss = math.inf
        if loss < self._loss:
            self._loss, self._fields, self._best_values = loss, fields, model.variable_values()
        self._mark, self._idle_epochs = counted(
            loss, self._mark, self._idle_epochs, convergence.DESCENT_PROGRESS
        )

    def publish(self) -> None:
        """Callbacks see the model that is being trained."""

    def overfit(self) -> float:
        return self.model.batches.overfit(self._fields[0], int(self.model.sampler_seed.numpy()))

    def seconds_ahead(self, step_seconds: float, starts_epoch: bool) -> float:
        size = min(len(self._fields[0].parameters), 3000) + 600
        return step_seconds + 0.2 + 2 * (size / 3000) ** 2 + self.collocation.dim / 300

    def stored(self) -> dict[str, Codec]:
        return {
            "steps": COUNT,
            "loss": NUMBER.of("_loss"),
            "idle_epochs": NUMBER.of("_idle_epochs"),
            "mark": NUMBER.of("_mark"),
            "fallbacks": NUMBER.of("_fallbacks"),
            "best": PLAIN.of("_best_values"),
        }

    def get_state(self) -> dict[str, Any]:
        """The Keras model holds the rest."""
        return (
            super().get_state()
            | self.model.origin.written()
            | {
                "scaling": write_scaling(self.collocation.zero_u),
                "current": self.model.variable_values(),
                "network": self.model.options.network,
                "layout": self.model.u.layout() if hasattr(self.model.u, "as_term") else None,
            }
        )

    def set_state(self, state: dict[str, Any]) -> None:
        super().set_state(unpacked(state, "progress", "steps loss idle_epochs mark fallbacks"))
        if state.get("layout"):
            self.model.u.adopt(state["layout"])
        self.model.adopt_scaling(read_scaling(state["scaling"], self.task.problem.regions))
        self.model.assign_variable_values(state["best"])
        self._start_from_model()
        self.model.assign_variable_values(state["current"])
        loss = self._held_out.norm(self._fields[0])  # an earlier release may weigh rows otherwise
        is_residual = math.isfinite(self._loss) and not self.collocation.is_weak
        if is_residual and not math.isclose(loss, self._loss, rel_tol=0.01):
            self._loss = self._mark = loss

    def close(self) -> None:
        self.model.batches.close()
