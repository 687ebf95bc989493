"""The two optimizers, joined so that Keras's callbacks and checkpoints see both."""

from __future__ import annotations

import warnings
from typing import Any

import keras

PAPER_RATE, PAPER_HALVING_STEPS = 1e-3, 5000
_IDLE_SETTINGS = {
    "use_ema": "does not reach the solution; the model's option `averaging` does that work",
    "loss_scale_factor": "only shrinks the gradients, since the loss is not scaled; leave it out",
    "inner_optimizer": "gets gradients that were not scaled; pass it without LossScaleOptimizer",
}


def paper_optimizer(learning_rate: float = PAPER_RATE) -> keras.optimizers.Optimizer:
    # The authors ran PyTorch's RMSprop, which these settings follow.
    return keras.optimizers.RMSprop(learning_rate, rho=0.99, epsilon=1e-16)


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
    pair = [paper_optimizer() if o is None else keras.optimizers.get(o) for o in given]
    if pair[0] is pair[1]:
        raise ValueError("`u_optimizer` and `v_optimizer` must be two separate optimizers.")
    for name, optimizer in zip("uv", pair, strict=True):
        for setting in (key for key in _IDLE_SETTINGS if getattr(optimizer, key, None)):
            why = _IDLE_SETTINGS[setting]
            warnings.warn(f"`{setting}` of `{name}_optimizer` {why}.", stacklevel=3)
        optimizer.name = name  # callbacks log each rate under its optimizer's name
    return keras.optimizers.MultiOptimizer(_Routing(pair, v_variables))
