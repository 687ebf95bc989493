"""What the loop needs of a method."""

from __future__ import annotations

from collections.abc import Generator
from typing import Any, Protocol

import keras

from infsup_tf.networks.field import Field
from infsup_tf.training.collocation import Collocation

Batch = tuple[dict[str, float], bool]  # its logs, and whether it is the epoch's last


class Method(Protocol):
    model: keras.Model  # what callbacks see
    collocation: Collocation
    balanced: bool
    steps: int

    @property
    def notes(self) -> list[str]:
        """What the user should be told about the run."""

    @property
    def loss(self) -> float:
        """The best residual norm so far on held-out points."""

    @property
    def best(self) -> tuple[Field, Field]: ...

    @property
    def overfit(self) -> float: ...

    @property
    def verdict(self) -> str | None:
        """ "stalled" or "diverged", once more steps are of no use."""

    @property
    def has_spent_budget(self) -> bool:
        """When to end a solve that has neither a time limit nor a step limit."""

    def run_epoch(self, most_steps: float) -> Generator[Batch, None, None]:
        """Yields after each step or group of steps. It may be closed at any yield."""

    def seconds_ahead(self, step_seconds: float, starts_epoch: bool) -> float:
        """The time needed to reach the next yield and then to estimate the error."""

    def finish_up(self) -> None:
        """From now on, start no epoch that is dearer than it must be."""

    def get_state(self) -> dict[str, Any]: ...

    def set_state(self, state: dict[str, Any]) -> None: ...

    def close(self) -> None: ...
