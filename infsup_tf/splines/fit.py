"""Joins solved members of a family into `Modes`."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.networks.jets import JetRequest
from infsup_tf.networks.modes import Modes, Polynomials
from infsup_tf.networks.scales import Unknowns
from infsup_tf.networks.splines import SplineTerm
from infsup_tf.numerics.norms import rms
from infsup_tf.numerics.sparse_polynomials import chosen_polynomials

_MOST_OUTPUTS = 40  # of the members' leading shapes, by which polynomials are chosen
_AT_ENDS = 0.5
_DROPPED = 0.15  # of the error, that the modes which are left out may add


class Fit:
    """To the `units` at the scaled parameters p (n, k), judged at the scaled points y. Each member
    counts by its relative error, so that a small one gets its digits too."""

    def __init__(
        self,
        units: Sequence[SplineTerm],
        p: Array,
        y: Array,
        unknowns: Unknowns,
        is_held_out: Array,
    ) -> None:
        self._units, self._p, self._is_held_out = units, p, is_held_out
        rows, products = units[0].products(y, JetRequest("value", y.shape[1]))
        self._values = np.array(
            [np.einsum("nk,nk->n", products[:, 0], u.coefficients[rows]) for u in units]
        )
        self._sizes = np.sqrt(
            np.mean((self._values + unknowns.offset / unknowns.scale) ** 2, axis=1)
        )
        self._weights = 1 / np.maximum(self._sizes, 0.2 * rms(self._sizes) or 1)
        seen = self._values[~is_held_out]
        mixtures = np.random.default_rng(0).normal(size=(min(_MOST_OUTPUTS, len(seen)), len(seen)))
        self._leading = seen @ np.linalg.qr((mixtures @ seen).T)[0]

    def _chosen(self, bends: Array) -> tuple[Polynomials, float]:
        seen = ~self._is_held_out
        return chosen_polynomials(self._p[seen], self._leading, self._weights[seen], bends)

    def best_bends(self, bends: Array, natural: Array) -> Array:
        """Tries all of the `natural` ones, none, and then each by itself."""
        if not natural.any():
            return bends
        error = cache(lambda own: self._chosen(np.array(own))[1])
        best = min((tuple(own) for own in (bends, natural, 0 * natural)), key=error)
        for index in np.flatnonzero(natural)[:8]:
            flipped = (*best[:index], natural[index] - best[index], *best[index + 1 :])
            best = min(best, flipped, key=error)
        return np.array(best)

    def modes(self, bends: Array, floor: float) -> Modes:
        """Fitted to all the members. Its error is that of the fit without those held out, on them.
        `floor` is the members' own."""
        (polynomials, left_out), out = self._chosen(bends), self._is_held_out
        table = polynomials(self._p)

        def solver(rows: Array | slice) -> Array:
            weights = self._weights[rows]
            return np.linalg.pinv(weights[:, None] * table[rows], 1e-12) * weights

        missed = table[out] @ (solver(~out) @ self._values[~out]) - self._values[out]
        size, whole = rms(self._sizes[out]) or 1, solver(slice(None))
        # The others lie towards the ends of the ranges, and keep a lucky few from misleading.
        error = max(rms(missed) / size, _AT_ENDS * left_out / self._values.shape[1] ** 0.5)
        amounts, strengths, _ = np.linalg.svd(whole @ self._values, full_matrices=False)
        tails = np.sqrt(np.cumsum(strengths[::-1] ** 2)[::-1] / self._values.shape[1])
        amounts = amounts[:, : max((tails > _DROPPED * max(error, floor, 1e-14) * size).sum(), 1)]
        first = self._units[0]
        shapes = np.zeros((self._units[0].coefficients.size, amounts.shape[1]))
        mixture = whole.T @ amounts
        for start in range(0, len(mixture), 64):
            block = np.array([u.coefficients.ravel() for u in self._units[start : start + 64]])
            shapes += block.T @ mixture[start : start + 64]
        shapes = shapes.reshape(*first.coefficients.shape, -1)
        return Modes(first.tree, shapes, polynomials, amounts, first.outputs, error)
