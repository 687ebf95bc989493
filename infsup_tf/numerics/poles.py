"""Finds the poles of a function beside the interval [-1, 1], from its values there."""

import warnings

import numpy as np
from scipy.interpolate import AAA

from infsup_tf.common.arguments import Array

_FARTHEST, _NEAREST = 0.05, 1e-6  # from the interval
_POINTS_PER_TERM, _MOST_TERMS, _MOST_POINTS = 2.5, 24, 400
_TOL = 1e-9


def peaks_of_poles(p: Array, values: Array) -> tuple[Array, Array]:
    """Returns the peaks (m, 3) that they make, as in `networks.peaks`, and the root mean square
    (m,) of each. They are those of a rational fit by the AAA algorithm (Nakatsukasa, Sète and
    Trefethen, SIAM J. Sci. Comput. 40, 2018), to the values (n,) at the points p (n,)."""
    p, kept = np.unique(p[-_MOST_POINTS:], return_index=True)
    terms = int(np.clip(len(p) / _POINTS_PER_TERM, 1, _MOST_TERMS))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # that so few terms do not meet `rtol`
        try:
            fit = AAA(p, values[-_MOST_POINTS:][kept], rtol=_TOL, max_terms=terms)
            poles, residues = fit.poles(), fit.residues()
        except ValueError:  # many values are equal, which is not how poles look
            return np.zeros((0, 3)), np.zeros(0)
    is_near = (abs(poles.real) < 1) & (poles.imag >= 0) & (poles.imag < _FARTHEST)
    widths = poles.imag[is_near].clip(_NEAREST)
    sizes = abs(residues[is_near]) * np.sqrt(np.pi / widths)
    return np.column_stack([0 * widths, poles.real[is_near], widths]), np.nan_to_num(sizes)
