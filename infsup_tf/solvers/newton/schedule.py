"""Which candidate trains next, and when none is worth training."""

from collections.abc import Sequence

from infsup_tf.common.convergence import (
    FIXED_NETWORK_PATIENCE,
    NETWORK_NEAR_ROUNDING,
    NETWORK_PATIENCE,
    NETWORK_ROUNDING,
)
from infsup_tf.solvers.newton.candidate import UNRESOLVED, Candidate

_OPENING_EPOCHS = 2  # that every candidate gets
_SURGE, _EPOCHS_OF_SURGE = 30, 6  # a young candidate whose loss falls this fast is not interrupted
_SHARE_OF_LAGGARD = 0.35  # of the leader's work, over the factor by which it lags
_EPOCHS_STUCK, _LEVEL = 3, 1.2  # idle epochs, of any candidate within this factor of the leader
_NO_SOLUTION = 1e-4  # a loss that no want of weights explains, once growing has stopped paying


def _active(candidates: Sequence[Candidate]) -> Sequence[Candidate]:
    """A network that cannot grow drops out once it idles, if another can."""
    candidates = [candidate for candidate in candidates if not candidate.is_retired]
    if not any(candidate.grows for candidate in candidates):
        return candidates
    return [c for c in candidates if c.grows or c.idle_epochs < FIXED_NETWORK_PATIENCE]


def leader_of(candidates: Sequence[Candidate]) -> Candidate:
    return min(candidates, key=lambda candidate: candidate.loss)


def has_stalled(candidates: Sequence[Candidate]) -> bool:
    floors = (
        NETWORK_NEAR_ROUNDING if c.idle_epochs >= FIXED_NETWORK_PATIENCE else NETWORK_ROUNDING
        for c in candidates
    )
    is_at_rounding = any(c.loss < floor for c, floor in zip(candidates, floors, strict=True))
    leader = leader_of(_active(candidates))
    # Products take short epochs, and grow by few random trials at a time.
    return is_at_rounding or leader.idle_epochs >= NETWORK_PATIENCE * (
        1 + leader.field.has_products
    )


def is_stuck(candidates: Sequence[Candidate]) -> bool:
    """Whether they idle far from any solution."""
    loss = leader_of(candidates).loss
    idle = max(c.idle_epochs for c in candidates if c.loss <= _LEVEL * loss)
    is_early = idle >= _EPOCHS_STUCK and loss > UNRESOLVED
    return is_early or (has_stalled(candidates) and loss > _NO_SOLUTION)


def whose_turn(candidates: Sequence[Candidate]) -> Candidate:
    """The leader's, unless another has had less than its due.

    A candidate that did better than the leader on the same work may catch up. One that did worse
    is due a share of the leader's work, which shrinks the worse it did.
    """
    for candidate in candidates:
        losses = [loss for _, loss in candidate.record]
        is_surging = 1 < len(losses) < _EPOCHS_OF_SURGE and losses[-1] < losses[-2] / _SURGE
        if len(losses) < _OPENING_EPOCHS or is_surging:
            return candidate
    leader = leader_of(active := _active(candidates))
    for candidate in active:
        lag = candidate.loss / max(leader.loss_after(candidate.work), 1e-300)
        due = leader.work * (1 if lag < 1 else _SHARE_OF_LAGGARD / lag)
        if candidate is not leader and candidate.work < due:
            return candidate
    return leader
