"""What an epoch's losses say, for the networks of steady problems and of slabs of time alike."""

import math

# Shares of the held-out loss that an epoch leaves.
LOST = 10  # the steps went astray, and are taken back
FEWEST_POINTS_PER_PARAMETER = 3.0
# The held-out loss over the training loss: with more, points are added, and with less, dropped.
_OVERFIT, _WELL_SAMPLED = 1.6, 1.25
_MORE_POINTS, _FEWER_POINTS = 1.4, 1.1  # adding is urgent, and dropping only saves time
_CATCHING_UP = 3  # while the loss falls by more than this, fresh points soon catch up


def overfit(loss: float, trained: float) -> float:
    """The held-out loss over the training loss."""
    return loss / trained if 0 < trained < math.inf else 1.0


def overfits(loss: float, trained: float) -> bool:
    return loss > _OVERFIT * trained


def next_points(ratio: float, most: float, before: float, loss: float, trained: float) -> float:
    """The points for each parameter in the next epoch, after `ratio` in the last."""
    if overfits(loss, trained) and loss > before / _CATCHING_UP:
        return min(_MORE_POINTS * ratio, most)
    if loss < _WELL_SAMPLED * trained:
        return max(ratio / _FEWER_POINTS, FEWEST_POINTS_PER_PARAMETER)
    return ratio
