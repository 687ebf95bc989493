"""Rows whose derivatives run along a few directions, whatever the dimension.

The first direction is the row's own drift or conormal, and is exact. The others are random, and
their second derivatives sum to Hutchinson's unbiased estimate of the trace.
"""

from __future__ import annotations

import numpy as np

from infsup_tf.training.collocation import Collocation, Sample
from infsup_tf.training.operators import Rows, select


def check_probes(collocation: Collocation, has_singular_terms: bool) -> None:
    if not collocation.problem.equation.is_linear:
        raise ValueError(
            "`probes` needs a linear equation: a nonlinear one would turn their noise into bias."
        )
    if len(collocation.regions) > 1 or has_singular_terms:
        raise ValueError(
            "`probes` needs one material and no corner or hole terms. Leave it out, or pass "
            "singular_terms=False."
        )


def probed(sample: Sample, probes: int, twice: bool, rng: np.random.Generator) -> Sample:
    """With `twice`, each interior point gets two rows in turn, with independent probes."""
    inside, edge = sample
    if twice:
        inside = select(inside, np.arange(2 * len(inside["y"])) // 2)
        inside["weight"] = inside["weight"] / 2
    count, dim = inside["y"].shape
    signs = (2.0 * rng.integers(2, size=(count, probes, dim)) - 1) / np.sqrt(probes)
    if "metric" in inside:
        signs = signs @ np.linalg.cholesky(inside["metric"]).transpose(0, 2, 1)
    inside = _along_own_direction(inside, dim)
    inside["directions"] = np.concatenate([inside["directions"], signs], axis=1)
    inside["coefficients"] = np.insert(inside["coefficients"], [2] * probes, 0, axis=1)
    has_slopes = edge["coefficients"].shape[1] > 1
    return Sample(inside, _along_own_direction(edge, dim) if has_slopes else edge)


def _along_own_direction(rows: Rows, dim: int) -> Rows:
    value, slopes, second = np.split(rows["coefficients"], [1, 1 + dim], axis=1)
    kept = {name: column for name, column in rows.items() if name != "metric"}
    coefficients = np.concatenate([value, np.ones_like(value), second], axis=1)
    return kept | {"coefficients": coefficients, "directions": slopes.transpose(0, 2, 1)}
