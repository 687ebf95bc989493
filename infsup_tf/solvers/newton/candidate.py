"""One network that may become U, and what its epochs say about growing it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from infsup_tf.analysis.enrichment import DEGREES
from infsup_tf.io.retired_terms import SingleIndex, SubspaceNetwork
from infsup_tf.networks.field import Field
from infsup_tf.numerics.normal_equations import MOST_DENSE_PARAMETERS
from infsup_tf.numerics.stalling import counted
from infsup_tf.solvers.gauss_newton import Step
from infsup_tf.solvers.newton.architectures import PRODUCTS, RIDGES
from infsup_tf.solvers.newton.review import (
    FEWEST_POINTS_PER_PARAMETER,
    LOST,
    next_points,
    overfit,
    overfits,
)

# Shares of the held-out loss that an epoch leaves.
_SLOW = 0.65  # more than this calls for a larger network
_FLAT = 0.93  # as does this much of the training loss, over the epoch's second half
_BRISK = 0.3  # less than this needs no more weights
UNRESOLVED = 0.025  # above this loss the network has not yet caught the shape of u
MOST_POINTS_PER_PARAMETER = 16
_EPOCHS_TO_SETTLE, _EPOCHS_TO_SAMPLE = 2, 4  # after growing; and if it overfits
_FULL = 0.9  # of the most parameters; the last few would not pay for a growth
_GROWTH = 0.35  # of the parameters: fewer waste epochs, and more are chosen less well
_MOST_PARAMETERS, _LEAST_GROWTH_OF_RIDGES = 4000, 100
# Of the loss, that a growth may leave for its kind of term to keep the turn. Ridges that gain
# little only make the products more costly.
_WORTH_A_TURN, _WORTH_A_TURN_OF_RIDGES = 0.85, 0.75
_MISFIT = 0.1  # ridges that leave this loss have missed the data's shape
_MOST_DIMENSIONS_OF_CHEAP_PRODUCTS = 50


@dataclass
class Candidate:
    """A network in training: its `field` now, and the `best` one on held-out points.

    Attributes:
        architecture: its name in `ARCHITECTURES`, or the kind of term that is growing.
        waiting: the other kinds of term of a high-dimensional network, in turn.
        level: of the singular terms.
        overfit: the held-out loss over the training loss.
        boundary_share: of the points, where it follows the residual.
        grown_at, mark: the loss at the last growth, and at the last real gain.
        record: the work so far and the best loss, after each epoch.
    """

    architecture: str
    grows: bool
    field: Field
    best: Field
    damping: float
    v: Field | None = None
    points_per_parameter: float = FEWEST_POINTS_PER_PARAMETER
    level: int = 1
    best_level: int = 1
    overfit: float = 1.0
    boundary_share: float | None = None
    waiting: Sequence[str] = ()
    grown_at: float = math.inf
    met_nan: bool = False
    wants_growth: bool = False
    epochs_since_growth: int = 0
    idle_epochs: int = 0
    mark: float = math.inf
    record: Sequence[tuple[float, float]] = ()

    @property
    def grows_ridges(self) -> bool:
        return self.architecture == RIDGES

    @property
    def is_dense(self) -> bool:
        """Whether it is any other than the high-dimensional network."""
        return not (self.grows_ridges or self.grows_products)

    @property
    def is_retired(self) -> bool:
        """Whether it comes from an older file, with terms that are no longer trained. Its best U
        stands until another candidate beats it."""
        return any(isinstance(term, SingleIndex | SubspaceNetwork) for term in self.field.terms)

    @property
    def grows_products(self) -> bool:
        return self.architecture == PRODUCTS

    @property
    def may_rise(self) -> bool:
        """To the next level of singular terms. Products have their own factors for holes."""
        return self.level + 1 < len(DEGREES) and PRODUCTS not in (self.architecture, *self.waiting)

    @property
    def work(self) -> float:
        return self.record[-1][0] if self.record else 0.0

    @property
    def loss(self) -> float:
        return self.record[-1][1] if self.record else math.inf

    def loss_after(self, work: float) -> float:
        return next((loss for spent, loss in self.record if spent >= work), self.loss)

    def turn_to_next_kind(self) -> None:
        self.architecture, *self.waiting = [*self.waiting, self.architecture]

    def start_growth(self) -> None:
        """Switches to another kind of term if the last enlargement lowered the loss too little."""
        is_cheap = self.field.dim <= _MOST_DIMENSIONS_OF_CHEAP_PRODUCTS
        worth = _WORTH_A_TURN_OF_RIDGES if self.grows_ridges and is_cheap else _WORTH_A_TURN
        if self.loss > worth * self.grown_at:
            self.turn_to_next_kind()
            is_first_turn = self.grows_products and is_cheap and not self.field.has_products
            if is_first_turn and self.loss > _MISFIT and not self.is_on_batches:
                self.field = self.field.with_terms([])  # they would only hold the products back
        self.grown_at = self.loss

    @property
    def is_on_batches(self) -> bool:
        """Small batches converge slowly, so their loss says little for a while."""
        return len(self.field.parameters) > MOST_DENSE_PARAMETERS

    @property
    def extra_parameters(self) -> int:
        """How many parameters to add before the next epoch."""
        size = len(self.field.parameters)
        share = _GROWTH * (2 if self.loss > UNRESOLVED else 1)
        wanted = max(int(share * size) + (size < 3), (20 + self.field.dim) * self.grows_products)
        wanted = max(wanted, _LEAST_GROWTH_OF_RIDGES * self.grows_ridges)
        return min(wanted, _MOST_PARAMETERS - size) if self.wants_growth else 0

    def review(self, step: Step, training_losses: list[float], loss: float, work: float) -> None:
        """Takes an epoch's last step and its held-out loss, and plans the next epoch."""
        before, trained = self.loss, training_losses[-1]
        self.record = [*self.record, (self.work + work, min(loss, before))]
        self.field, self.damping = step.field, min(step.damping, 1.0)
        self.met_nan |= not math.isfinite(loss + trained)
        if loss < before:
            self.best, self.best_level = step.field, self.level
            self.overfit = overfit(loss, trained)
        elif not loss < LOST * before:
            self.field, self.level = self.best, self.best_level
            self.damping = min(LOST**2 * step.damping, 1.0)

        self.points_per_parameter = next_points(
            self.points_per_parameter, MOST_POINTS_PER_PARAMETER, before, loss, trained
        )

        self.epochs_since_growth = epochs = 1 if self.wants_growth else self.epochs_since_growth + 1
        is_slow = loss > _SLOW * before and epochs >= _EPOCHS_TO_SETTLE
        is_slow |= trained > _FLAT * training_losses[len(training_losses) // 2 - 1]
        is_too_small = loss > max(UNRESOLVED, _BRISK * before)
        has_room = len(self.field.parameters) < _FULL * _MOST_PARAMETERS
        wait = (_EPOCHS_TO_SETTLE + 1) * self.is_on_batches
        wait = _EPOCHS_TO_SAMPLE if overfits(loss, trained) else wait
        self.wants_growth = (is_slow or is_too_small) and has_room and epochs >= wait
        self.mark, self.idle_epochs = counted(loss, self.mark, self.idle_epochs)

    def remeasure(self, loss: float) -> None:
        """Takes the best field's loss afresh: an earlier release may weigh rows otherwise."""
        if 0 < self.loss < math.inf and not math.isclose(loss, self.loss, rel_tol=0.01):
            factor = float(loss / self.loss)
            self.record = [(work, factor * best) for work, best in self.record]
            self.mark *= factor
