"""One network in one slab of time, and what its epochs say about going on."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from infsup_tf.common.convergence import FIRST_DAMPING, NETWORK_PATIENCE
from infsup_tf.io.codecs import COUNT, NUMBER, POSITIVE, Codec, checked, record
from infsup_tf.io.formats import read_field, write_field
from infsup_tf.networks.field import Field
from infsup_tf.networks.ridges.network import RidgeNetwork
from infsup_tf.numerics.stalling import counted
from infsup_tf.solvers.gauss_newton import Step
from infsup_tf.solvers.newton.review import (
    FEWEST_POINTS_PER_PARAMETER,
    LOST,
    next_points,
    overfit,
    overfits,
)

_SLOW = 0.55  # an epoch that leaves more than this share of the loss
_MOST_PER_PARAMETER = 12.0
UNRESOLVED = 0.02  # a loss above which U does not yet have the shape of u
_GROWTH, _LEAST_GROWTH = 0.4, 150  # a share of the parameters; and for a ridge network, their count
_HEAD_START = 3
_SETTLED, _STARVED = 0.95, 4  # of the loss, left by three steps; held-out loss over training loss


@dataclass
class Slab:
    """`field` is in training, and `best` has the held-out `loss`.

    Attributes:
        start, stop: in scaled time.
        start_share: of the loss's square, that the rows at the start hold.
        room: how many parameters it may have, before it had rather be halved.
        halved_at: the loss of the slab that it was cut from, if that was for want of room.
        mark: the loss at the last real gain, `idle_epochs` ago.
    """

    start: float
    stop: float
    field: Field
    best: Field
    room: int
    loss: float = math.inf
    damping: float = FIRST_DAMPING
    points_per_parameter: float = FEWEST_POINTS_PER_PARAMETER
    start_share: float = 0.0
    overfit: float = 1.0
    halved_at: float = math.inf
    mark: float = math.inf
    epochs: int = 0
    idle_epochs: int = 0
    slow_epochs: int = 0

    @property
    def span(self) -> tuple[float, float]:
        return self.start, self.stop

    @property
    def has_stalled(self) -> bool:
        return self.idle_epochs >= NETWORK_PATIENCE or self.loss < 1e-14

    @property
    def prospect(self) -> float:
        """The loss by which rivals are compared. A ridge network gains more from growing, for as
        long as it gains at all."""
        is_gaining = is_ridges(self.field) and self.idle_epochs < 3
        return self.loss / _HEAD_START if is_gaining else self.loss

    @property
    def is_full(self) -> bool:
        return len(self.field.parameters) >= 0.9 * self.room

    @property
    def extra(self) -> int:
        """How many parameters the next epoch should add."""
        size, is_small = len(self.field.parameters), UNRESOLVED < self.loss < math.inf
        if self.is_full or not (self.slow_epochs or is_small):
            return 0
        return min(
            max(int(_GROWTH * size), _LEAST_GROWTH * is_ridges(self.field)), self.room - size
        )

    @property
    def wants_room(self) -> bool:
        return self.is_full and self.slow_epochs > (0 if is_ridges(self.field) else 1)

    def is_lost(self, may_stray: bool) -> bool:
        """Says whether U is still far off after some epochs. If it `may_stray` to a wrong branch,
        that counts even while it gains. A ridge network starts small, so it first has to stall."""
        if is_ridges(self.field):
            return self.loss > UNRESOLVED and self.idle_epochs >= 3
        return self.loss > UNRESOLVED and self.epochs >= 3 and bool(self.slow_epochs or may_stray)

    def has_settled(self, trained: Sequence[float]) -> bool:
        """Says from the loss after each step whether an epoch should end, so that U can grow."""
        return has_levelled_off(trained) and is_ridges(self.field)

    def review(self, step: Step, losses: Sequence[float], loss: float, start_share: float) -> None:
        """Takes note of an epoch with those training `losses`, and the held-out `loss`."""
        trained = losses[-1]
        before, self.epochs = self.loss, self.epochs + 1
        self.field, self.damping = step.field, min(step.damping, 1.0)
        if loss < before:
            self.best, self.loss, self.start_share = step.field, loss, start_share
            self.overfit = overfit(loss, trained)
        elif not loss < LOST * before:
            self.field, self.damping = self.best, min(LOST**2 * step.damping, 1.0)
        ratio = self.points_per_parameter
        self.points_per_parameter = next_points(ratio, _MOST_PER_PARAMETER, before, loss, trained)
        is_starved = overfits(loss, trained) and self.points_per_parameter > ratio
        if is_ridges(step.field):  # a few far points make its held-out loss the larger one
            is_starved = loss > _STARVED * trained
        is_slow = self.has_settled(losses) or not loss < _SLOW * before
        self.slow_epochs = (self.slow_epochs + (not is_starved)) * is_slow
        self.mark, self.idle_epochs = counted(loss, self.mark, self.idle_epochs)


_FIELD = checked(lambda field: bool(field.terms), Codec(write_field, read_field))
STORED_SLAB = record(
    Slab,
    plain="",
    added="",
    field=_FIELD,
    best=_FIELD,
    damping=POSITIVE,
    points_per_parameter=checked(lambda ratio: 0 < ratio <= _MOST_PER_PARAMETER),
    **dict.fromkeys(["start", "stop"], checked(lambda time: abs(time) <= 1, NUMBER)),
    **dict.fromkeys(["loss", "start_share", "overfit", "halved_at", "mark"], NUMBER),
    **dict.fromkeys(["room", "epochs", "idle_epochs", "slow_epochs"], COUNT),
)


def is_ridges(u: Field) -> bool:
    return isinstance(u.terms[0], RidgeNetwork)


def has_levelled_off(losses: Sequence[float]) -> bool:
    """Says whether the last three steps gained little, from the loss after each step."""
    return len(losses) > 3 and losses[-1] > _SETTLED * losses[-4]
