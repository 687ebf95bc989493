"""The two optimizers, joined so that Keras's callbacks and checkpoints see both."""

import warnings
from collections.abc import Sequence
from typing import Any

import keras
import tensorflow as tf

from infsup_tf.descent_ascent.algorithm import rmsprop

PAPER_HALVING_STEPS = 5000
_IDLE_SETTINGS = {
    "use_ema": "does not reach the solution; the model's option `averaging` does that work",
    "loss_scale_factor": "only shrinks the gradients, since the loss is not scaled; leave it out",
    "inner_optimizer": "gets gradients that were not scaled; pass it without LossScaleOptimizer",
}


class _Routing:
    """Tells a MultiOptimizer which variables are V's."""

    def __init__(self, pair: list[Any], v_variables: list[Any]) -> None:
        self._pair, self._of_v = pair, {id(variable) for variable in v_variables}

    def values(self) -> list[Any]:
        return self._pair

    def __call__(self, variable: Any) -> Any:
        return self._pair[id(variable) in self._of_v]


def join_optimizers(u_optimizer: Any, v_optimizer: Any, v_variables: list[Any]) -> Any:
    given = u_optimizer, v_optimizer
    pair = [rmsprop() if o is None else keras.optimizers.get(o) for o in given]
    if pair[0] is pair[1]:
        raise ValueError("`u_optimizer` and `v_optimizer` must be two separate optimizers.")
    for name, optimizer in zip("uv", pair, strict=True):
        for setting in (key for key in _IDLE_SETTINGS if getattr(optimizer, key, None)):
            why = _IDLE_SETTINGS[setting]
            warnings.warn(f"`{setting}` of `{name}_optimizer` {why}.", stacklevel=3)
        optimizer.name = name  # callbacks log each rate under its optimizer's name
    return keras.optimizers.MultiOptimizer(_Routing(pair, v_variables))


def halve_when_due(both: Any, are_default: Sequence[bool]) -> None:
    """Counts a step. The paper's schedule applies to the optimizers that the user left out."""
    both.iterations.assign_add(1)
    factor = tf.where(tf.equal(both.iterations % PAPER_HALVING_STEPS, 0), 0.5, 1.0)
    for optimizer, is_default in zip(both.optimizers, are_default, strict=True):
        if is_default:
            optimizer.learning_rate = optimizer.learning_rate * factor
