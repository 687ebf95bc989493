"""Joins snapshots into one function of space, time and the parameters.

A proper orthogonal decomposition gives a few modes in space, and sparse polynomials in the
parameters are fitted to their amplitudes by least squares (Hesthaven, Rozza and Stamm, Certified
Reduced Basis Methods, 2016; Chkifa et al., ESAIM M2AN 49, 2015).
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache, reduce
from typing import NamedTuple

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.networks.field import Field
from infsup_tf.networks.modes import (
    Modes,
    Polynomials,
    Steps,
    StepsAndPolynomials,
    spline_term,
    towards_the_ends,
    tree_of,
)
from infsup_tf.networks.peaks import no_peaks, shares_of
from infsup_tf.numerics.low_rank import LowRank, leading_directions
from infsup_tf.numerics.norms import rms
from infsup_tf.numerics.poles import peaks_of_poles
from infsup_tf.numerics.sparse_polynomials import chosen_polynomials
from infsup_tf.problem.points import evenly
from infsup_tf.splines.adaptation import Snapshot
from infsup_tf.splines.radau import NODES
from infsup_tf.splines.snapshots import Resolution, Snapshots
from infsup_tf.splines.space import SplineSpace
from infsup_tf.splines.time_steps import stage_times

_MOST_OUTPUTS = 40  # leading combinations of the snapshots' values, by which polynomials are chosen
_AT_ENDS = 0.5  # the share of the leave-one-out error that counts
_SMALL = 0.2  # of the usual size: a smaller snapshot counts by its absolute error
_DROPPED = 0.15  # of the error, that the modes which are left out may add
_SNAPSHOTS_PER_POLYNOMIAL, _FURTHER_POINTS = 2, 2048


class Fitted(NamedTuple):
    """The `terms` of the F fields, the polynomials' weights (P, K) for the snapshots' `constants`,
    and the relative `errors` (F + K,) of both."""

    terms: list[Modes]
    constants: Array
    errors: Array


class ReducedBasis:
    """For J snapshots in one space, at the scaled parameters p (J, k). Each counts by its relative
    error, so that a small one gets its digits too."""

    def __init__(
        self, source: Snapshots, space: SplineSpace, snapshots: Sequence[Snapshot], p: Array
    ) -> None:
        self._setup, self._space, self._snapshots, self._p = source.setup, space, snapshots, p
        setup, z = source.setup, source.z
        at_points = space.evaluation_matrix(z[:, : space.tree.dim])
        times = setup.zero_u.inputs.scaled(z)[:, space.tree.dim :]
        fields = range(len(snapshots[0].fields))
        values = np.array([[own.values(k, at_points, times) for k in fields] for own in snapshots])
        levels = np.resize(setup.levels, len(fields))[:, None]
        sizes = np.sqrt(np.mean((values + levels) ** 2, axis=2))
        self._peaks, self._shares = source.peaks, shares_of(p, source.peaks)
        self._norms = source.norms(np.sqrt(np.average(sizes**2, 0, self._shares)))
        sizes = (sizes / self._norms).max(axis=1)
        self._weights = 1 / np.maximum(sizes, _SMALL * rms(sizes, self._shares) or 1)
        self._constants = constants = np.array([own.constants for own in snapshots])
        floor = abs(constants).max(initial=1e-300) / 100  # as for an eigenvalue of zero
        # Each of these has a norm of about one in each snapshot.
        self._outputs = [
            *(values / self._norms[:, None] / len(z) ** 0.5).swapaxes(0, 1),
            *(own[:, None] / max(rms(own), floor) for own in constants.T),
        ]

    def _chosen(self, warps: Array, is_seen: Array) -> tuple[Polynomials, float]:
        seen = np.hstack([own[is_seen] for own in self._outputs])
        mixtures = np.random.default_rng(0).normal(size=(min(_MOST_OUTPUTS, len(seen)), len(seen)))
        leading = seen @ np.linalg.qr((mixtures @ seen).T)[0]
        return chosen_polynomials(
            self._p[is_seen], leading, self._weights[is_seen], warps, self._peaks
        )

    def best_warps(self, warps: Array, natural: Array, is_held_out: Array) -> Array:
        """Returns the `Polynomials.warps` that fit best. It tries all of the `natural` ones, none,
        and then each by itself."""
        if not natural.any():
            return warps
        error = cache(lambda own: self._chosen(np.array(own), ~is_held_out)[1])
        best = min((tuple(own) for own in (warps, natural, 0 * natural)), key=error)
        for index in np.flatnonzero(natural)[:8]:
            flipped = (*best[:index], natural[index] - best[index], *best[index + 1 :])
            best = min(best, flipped, key=error)
        return np.array(best)

    def poles(self) -> tuple[Array, Array]:
        """Returns the peaks (m, 3) that poles beside the range of one parameter make, as at a
        resonance; and how much (m,) each adds to the relative L² norm."""
        if self._p.shape[1] > 1 or self._constants.size or len(self._snapshots[0].lengths):
            return no_peaks(), np.zeros(0)
        outputs = np.hstack(self._outputs)
        mixture = np.random.default_rng(0).normal(size=outputs.shape[1])
        return peaks_of_poles(self._p[:, 0], outputs @ mixture)

    def _regression(self, polynomials: Polynomials, rows: Array | slice) -> Array:
        """Returns the matrix that takes data at those rows to the polynomials' weights."""
        weights = self._weights[rows]
        return np.linalg.pinv(weights[:, None] * polynomials(self._p[rows]), 1e-12) * weights

    def fitted(self, warps: Array, is_held_out: Array, floor: float) -> Fitted:
        """Fits all the snapshots. The errors are those of a fit without the ones held out, on them.
        `floor` is the error of the snapshots themselves."""
        polynomials, left_out = self._chosen(warps, ~is_held_out)
        predict = polynomials(self._p[is_held_out]) @ self._regression(polynomials, ~is_held_out)
        misses = (predict @ own[~is_held_out] - own[is_held_out] for own in self._outputs)
        errors = np.array(
            [rms(np.linalg.norm(own, axis=1), self._shares[is_held_out]) for own in misses]
        )
        # The other snapshots lie towards the ends of the ranges, and keep a lucky few from
        # misleading.
        errors = np.maximum(errors, _AT_ENDS * left_out * errors / (np.linalg.norm(errors) or 1))
        errors = np.maximum(errors, self._swings(polynomials, ~is_held_out))
        terms = self.terms(polynomials, _DROPPED * max(errors.max(), floor))
        return Fitted(terms, self._regression(polynomials, slice(None)) @ self._constants, errors)

    def _swings(self, polynomials: Polynomials, is_seen: Array) -> Array:
        """Returns how far (F + K,) the fit moves when the other snapshots join those that are seen,
        at many more parameters. Polynomials may swing where there is no snapshot of either kind."""
        table = polynomials(evenly(_FURTHER_POINTS, self._p.shape[1], np.random.default_rng(0)))
        change = self._regression(polynomials, slice(None))
        change[:, is_seen] -= self._regression(polynomials, is_seen)
        root = np.linalg.qr(table, "r") / len(table) ** 0.5
        return np.array([np.linalg.norm(root @ (change @ own)) for own in self._outputs])

    def terms(self, polynomials: Polynomials, dropped: float) -> list[Modes]:
        """Returns each field's modes, less those that make up the relative error `dropped`."""
        regression, setup = self._regression(polynomials, slice(None)), self._setup
        lengths = reduce(common_steps, [own.lengths for own in self._snapshots])
        basis: Polynomials | StepsAndPolynomials = polynomials
        if len(lengths):
            basis = StepsAndPolynomials(Steps(lengths, NODES), polynomials)
        times, terms = stage_times(lengths).reshape(-1, 1), []
        for field, norm in enumerate(self._norms):
            shapes, mixtures = self._modes(
                [own.fields[field] for own in self._snapshots], dropped * norm
            )
            weights: Array = np.zeros((max(len(times), 1), len(regression), shapes.shape[1]))
            for own, mixture, column in zip(self._snapshots, mixtures, regression.T, strict=True):
                weights += (own.amplitudes(field, times) @ mixture)[:, None] * column[:, None]
            weights = weights.reshape(len(times), -1) if len(times) else weights[0]
            table = self._space.splines.polynomials(shapes / setup.zero_u.unknowns.scale)
            terms.append(
                Modes(setup.scaled(self._space.tree), table, basis, weights, setup.outputs)
            )
        return terms

    def _modes(self, factors: list[LowRank], dropped: float) -> tuple[Array, list[Array]]:
        """Returns R shapes (N, R) that span those of all the snapshots, and for each snapshot the
        mixture (r, R) of them that gives its own."""
        ranks = [own.shapes.shape[1] for own in factors]
        weights = (self._weights / len(factors) ** 0.5).repeat(ranks)[:, None]
        table = weights * np.vstack([own.shapes.T for own in factors])
        directions = leading_directions(table * self._space.root_masses, dropped)
        return table.T @ directions, np.split(directions / weights, np.cumsum(ranks)[:-1])


def common_steps(first: Array, second: Array) -> Array:
    """Returns the lengths of the steps that end wherever one of either set does."""
    return np.diff(np.union1d(np.cumsum(first), np.cumsum(second)), prepend=0)


def solved_again(source: Snapshots, u: Field) -> Field:
    """Solves a parametric problem with the cells, the steps and the polynomials of a U that solves
    a like one. Raises numpy.linalg.LinAlgError if a snapshot has no solution."""
    basis = spline_term(u.components[0]).polynomials  # type: ignore[attr-defined]
    polynomials, lengths = basis, None
    if isinstance(basis, StepsAndPolynomials):
        polynomials, lengths = basis.polynomials, basis.steps.lengths
    shape = _SNAPSHOTS_PER_POLYNOMIAL * len(polynomials.degrees), len(polynomials.warps)
    p = towards_the_ends(
        np.random.default_rng(0).uniform(-1, 1, shape), polynomials.warps, polynomials.peaks
    )

    def start(own: Array) -> Field:
        return u.snapshot(source.problem.usual | source.problem.parameters_at(own))

    resolution = Resolution(tree_of(u), 0.0)
    found = source.solved(resolution, p, start, lengths)
    if None in found:
        raise np.linalg.LinAlgError("A snapshot has no solution.")
    fit = ReducedBasis(source, source.space(resolution.tree), list(filter(None, found)), p)
    return source.zero_u.with_splines(fit.terms(polynomials, 0.0))
