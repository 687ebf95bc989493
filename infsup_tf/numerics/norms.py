"""The size of an array, in any units."""

import numpy as np

from infsup_tf.common.arguments import Array

_VANISHING = 1e-3  # of the size that a field was given: below, its error is relative to that size


def rms(values: Array, weights: Array | None = None) -> float:
    largest = abs(values).max(initial=0)  # squares may leave the range of float64
    return largest and largest * float(
        np.sqrt(np.average((values / largest) ** 2, weights=weights))
    )


def finite(values: Array) -> Array:
    """With zero in place of NaN and infinity, which suggest nothing."""
    return np.nan_to_num(values, posinf=0, neginf=0)


def column_rms(values: Array) -> Array:
    """Returns the root mean square (F,) of each column of the values (n, F)."""
    return np.mean(values**2, axis=0) ** 0.5


def field_norms(values: Array, is_alone: bool = False) -> Array:
    """Returns what errors are relative to (F,), from values (n, F) in units of the fields' sizes.
    In a system a field may vanish, and only a u that `is_alone` is measured by itself however small
    it is."""
    norms = column_rms(values)
    return np.where(norms <= _VANISHING * (not is_alone), 1, norms)
