"""The rule by which every iteration decides that it has stopped making progress."""

import math
from collections.abc import Iterable

from infsup_tf.common.convergence import PROGRESS


def idle_epochs(losses: Iterable[float], progress: float = PROGRESS) -> int:
    """Counts the epochs since the last one that made progress, given the loss after each.

    An epoch makes progress if its loss is below `progress` times that of the last epoch that did.
    So small gains count once they add up, and a loss that is NaN or infinite never counts.
    """
    reference, idle = math.inf, 0
    for loss in losses:
        if loss < progress * reference:
            reference, idle = loss, 0
        else:
            idle += 1
    return idle


def has_stalled(losses: Iterable[float], patience: int, progress: float = PROGRESS) -> bool:
    """True if none of the last `patience` epochs made progress, as `idle_epochs` defines it."""
    return idle_epochs(losses, progress) >= patience
