"""One network in the race to be U, and the rule for whose turn it is."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

from infsup_tf.networks.field import Field

_OPENING_EPOCHS = 2


@dataclasses.dataclass
class Contender:
    architecture: str
    grows: bool
    field: Field
    best: Field
    damping: float
    v: Field | None = None
    points_per_parameter: float = 3.0
    level: int = 1  # of the singular terms
    best_level: int = 1
    overfit: float = 1.0  # the held-out loss over the training loss
    met_nan: bool = False
    wants_growth: bool = False
    epochs_since_growth: int = 0
    idle_epochs: int = 0  # since the last real gain
    mark: float = math.inf  # the loss at that gain
    record: list[tuple[float, float]] = dataclasses.field(default_factory=list)  # (work, best loss)

    @property
    def work(self) -> float:
        return self.record[-1][0] if self.record else 0.0

    @property
    def loss(self) -> float:
        return self.record[-1][1] if self.record else math.inf

    def loss_after(self, work: float) -> float:
        return next((loss for spent, loss in self.record if spent >= work), self.loss)

    def get_state(self) -> dict[str, Any]:
        return {k: v.get_state() if isinstance(v, Field) else v for k, v in vars(self).items()}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Contender:
        fields = {name: Field.from_state(state[name]) for name in ("field", "best", "v") if state[name]}
        return cls(**(state | fields))


def whose_turn(contenders: Sequence[Contender]) -> Contender:
    """The leader's, unless another has had less than its due.

    A contender that did better than the leader on the same work may catch up. One that did worse
    is due a share of the leader's work, which shrinks the worse it did.
    """
    for contender in contenders:
        losses = [loss for _, loss in contender.record]
        is_racing = 1 < len(losses) < 6 and losses[-1] < losses[-2] / 30
        if len(losses) < _OPENING_EPOCHS or is_racing:
            return contender
    active = [c for c in contenders if c.grows or c.idle_epochs < 3] or contenders
    leader = min(active, key=lambda contender: contender.loss)
    for contender in active:
        lag = contender.loss / max(leader.loss_after(contender.work), 1e-300)
        if contender is not leader and contender.work < leader.work * (1 if lag < 1 else 0.35 / lag):
            return contender
    return leader
