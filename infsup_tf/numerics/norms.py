"""The size of an array, in any units."""

import numpy as np

from infsup_tf.common.arguments import Array


def rms(values: Array, weights: Array | None = None) -> float:
    largest = abs(values).max(initial=0)  # squares may leave the range of float64
    return largest and largest * float(
        np.sqrt(np.average((values / largest) ** 2, weights=weights))
    )


def finite(values: Array) -> Array:
    """With zero in place of NaN and infinity, which suggest nothing."""
    return np.nan_to_num(values, posinf=0, neginf=0)
