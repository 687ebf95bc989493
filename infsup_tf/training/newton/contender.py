"""One network in the race to be U, and the rule for whose turn it is."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence

from infsup_tf.io.codecs import COUNT, NUMBER, POSITIVE, checked, many, optional, record, whole
from infsup_tf.io.formats import FIELD
from infsup_tf.networks.field import Field
from infsup_tf.training.enrichment import DEGREES
from infsup_tf.training.newton.architectures import (
    ARCHITECTURES,
    INDEX,
    MOST_DIMENSIONS_OF_CHEAP_PRODUCTS,
    PRODUCTS,
    SUBSPACE,
)
from infsup_tf.training.newton.step import Step

_OPENING_EPOCHS, _PATIENCE = 2, 8
_SLOW = 0.65  # an epoch that leaves more than this share of the loss calls for a larger network
_FLAT = 0.93  # as does one whose second half leaves this share of the training loss
_WORTH_A_TURN, _WORTH_A_TURN_OF_SUMS = 0.85, 0.3  # of the loss, that a growth may leave
_MISFIT = 0.1
_UNRESOLVED = 0.025  # above this loss the network has not yet caught the shape of u
_GROWTH, _MOST_PARAMETERS, _MOST_INDEX_PARAMETERS = 0.35, 4000, 30_000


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
    boundary_share: float | None = None  # of the points, where it follows the residual
    # The high-dimensional network has several kinds of part. `architecture` is the kind that it
    # is growing, and these wait for their turn.
    waiting: list[str] = dataclasses.field(default_factory=list)
    grown_at: float = math.inf  # the loss at the last growth
    met_nan: bool = False
    wants_growth: bool = False
    epochs_since_growth: int = 0
    idle_epochs: int = 0  # since the last real gain
    mark: float = math.inf  # the loss at that gain
    record: list[tuple[float, float]] = dataclasses.field(default_factory=list)  # (work, best loss)

    @property
    def is_scouted(self) -> bool:
        return self.architecture in (INDEX, SUBSPACE)

    @property
    def grows_products(self) -> bool:
        return self.architecture == PRODUCTS

    @property
    def work(self) -> float:
        return self.record[-1][0] if self.record else 0.0

    @property
    def loss(self) -> float:
        return self.record[-1][1] if self.record else math.inf

    def loss_after(self, work: float) -> float:
        return next((loss for spent, loss in self.record if spent >= work), self.loss)

    def turn_to_next_part(self) -> None:
        self.architecture, *self.waiting = [*self.waiting, self.architecture]

    def start_growth(self, may_restart: bool) -> None:
        """A kind of part keeps its turn for as long as it pays."""
        # Sums that fit the data remove most of the residual. Others only make the products dearer.
        is_cheap = len(self.field.scaling.stretch) <= MOST_DIMENSIONS_OF_CHEAP_PRODUCTS
        worth = _WORTH_A_TURN_OF_SUMS if self.is_scouted and is_cheap else _WORTH_A_TURN
        if self.loss > worth * self.grown_at:
            self.turn_to_next_part()
            is_first_turn = self.grows_products and is_cheap and not self.field.has_products
            if may_restart and is_first_turn and self.loss > _MISFIT:
                # The sums have missed the data's shape, and would only hold the products back.
                self.field = dataclasses.replace(self.field, terms=[])
        self.grown_at = self.loss

    @property
    def extra_parameters(self) -> int:
        """How many parameters to add before the next epoch."""
        size = len(self.field.parameters)
        share = _GROWTH * (2 if self.loss > _UNRESOLVED else 1)
        least = (20 + len(self.field.scaling.stretch)) * self.grows_products
        wanted = max(int(share * size) + (size < 3), least)
        return min(wanted, self._most - size) if self.wants_growth else 0

    @property
    def _most(self) -> int:
        return _MOST_INDEX_PARAMETERS if self.is_scouted else _MOST_PARAMETERS

    def judge(self, step: Step, training_losses: list[float], loss: float, work: float) -> None:
        """Takes an epoch's last step and its held-out loss, and plans the next epoch."""
        before, trained = self.loss, training_losses[-1]
        self.record.append((self.work + work, min(loss, before)))
        self.field, self.damping = step.field, min(step.damping, 1.0)
        self.met_nan |= not math.isfinite(loss + trained)
        if loss < before:
            self.best, self.best_level = step.field, self.level
            self.overfit = loss / trained if 0 < trained < math.inf else 1.0
        elif not loss < 10 * before:  # lost: go back, and step more carefully
            self.field, self.level = self.best, self.best_level
            self.damping = min(100 * step.damping, 1.0)

        overfits = loss > 1.6 * trained
        if overfits and loss > before / 3:
            self.points_per_parameter = min(1.4 * self.points_per_parameter, 16)
        elif loss < 1.25 * trained:
            self.points_per_parameter = max(self.points_per_parameter / 1.1, 3)

        self.epochs_since_growth = 1 if self.wants_growth else self.epochs_since_growth + 1
        is_slow = loss > _SLOW * before and self.epochs_since_growth >= 2
        is_slow |= trained > _FLAT * training_losses[len(training_losses) // 2 - 1]
        is_too_small = loss > max(_UNRESOLVED, 0.3 * before)
        has_room = len(self.field.parameters) < 0.9 * self._most
        has_points = not overfits or self.epochs_since_growth >= 4
        self.wants_growth = (is_slow or is_too_small) and has_room and has_points

        self.idle_epochs += 1
        if loss < 0.8 * self.mark:
            self.idle_epochs, self.mark = 0, loss

    def remeasure(self, loss: float) -> None:
        """Takes the best field's loss afresh: an earlier release may weigh rows otherwise."""
        if 0 < self.loss < math.inf and not math.isclose(loss, self.loss, rel_tol=0.01):
            factor = float(loss / self.loss)
            self.record = [(work, factor * best) for work, best in self.record]
            self.mark *= factor


_KIND = checked({*ARCHITECTURES, INDEX, PRODUCTS, SUBSPACE, "own"}.__contains__)
_NETWORK, _LEVEL = checked(lambda field: field.terms, FIELD), whole(len(DEGREES) - 1)
STORED_CONTENDER = record(
    Contender,
    "grows",
    added="boundary_share waiting grown_at",
    architecture=_KIND,
    waiting=many(_KIND),
    field=_NETWORK,
    best=_NETWORK,
    v=optional(FIELD),
    damping=POSITIVE,
    points_per_parameter=checked(lambda ratio: 0 < ratio <= 16),
    boundary_share=optional(checked(lambda share: 0 <= share <= 1)),
    level=_LEVEL,
    best_level=_LEVEL,
    record=many(checked(lambda pair: len(pair) == 2, many(NUMBER))),
    **dict.fromkeys(["overfit", "grown_at", "mark"], NUMBER),
    **dict.fromkeys(["met_nan", "wants_growth", "epochs_since_growth", "idle_epochs"], COUNT),
)


def _active(contenders: Sequence[Contender]) -> Sequence[Contender]:
    """A network that cannot grow drops out once it idles, if another can."""
    if not any(contender.grows for contender in contenders):
        return contenders
    return [c for c in contenders if c.grows or c.idle_epochs < 2]


def has_stalled(contenders: Sequence[Contender]) -> bool:
    at_rounding = any(c.loss < 1e-15 or (c.loss < 1e-12 and c.idle_epochs >= 2) for c in contenders)
    leader = min(_active(contenders), key=lambda c: c.loss)
    # Products take short epochs, and grow by few random trials at a time.
    return at_rounding or leader.idle_epochs >= _PATIENCE * (1 + leader.field.has_products)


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
    active = _active(contenders)
    leader = min(active, key=lambda contender: contender.loss)
    for contender in active:
        lag = contender.loss / max(leader.loss_after(contender.work), 1e-300)
        if contender is not leader and contender.work < leader.work * (
            1 if lag < 1 else 0.35 / lag
        ):
            return contender
    return leader
