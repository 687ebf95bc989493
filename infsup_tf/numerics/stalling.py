"""The rule by which every iteration decides that it has stopped making progress."""

import math
from collections.abc import Iterable

from infsup_tf.common.convergence import PROGRESS


def counted(loss: float, mark: float, idle: int, progress: float = PROGRESS) -> tuple[float, int]:
    """Returns the `mark` and the count of `idle` epochs, after one more that ended with that loss.

    The mark is the loss after the last epoch that made progress, which is to bring it below
    `progress` times the mark. So small gains count once they add up, and NaN never counts.
    """
    return (loss, 0) if loss < progress * mark else (mark, idle + 1)


def has_stalled(losses: Iterable[float], patience: int) -> bool:
    """Says whether none of the last `patience` epochs made progress, given the loss after each."""
    mark, idle = math.inf, 0
    for loss in losses:
        mark, idle = counted(loss, mark, idle)
    return idle >= patience
