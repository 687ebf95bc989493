"""Gives a candidate more of the kind of term whose turn it is."""

from typing import NamedTuple

import numpy as np

from infsup_tf.io.formats import read_field, write_field
from infsup_tf.networks.field import Field
from infsup_tf.numerics.normal_equations import MOST_DENSE_PARAMETERS
from infsup_tf.numerics.replicas import Replicas
from infsup_tf.residuals.collocation import Collocation
from infsup_tf.residuals.focusing import focused_sample
from infsup_tf.residuals.least_squares import LeastSquares
from infsup_tf.solvers.newton.candidate import Candidate
from infsup_tf.solvers.newton.growth.dense import grow_dense
from infsup_tf.solvers.newton.growth.kinds import TermKinds
from infsup_tf.solvers.newton.growth.products import grow_products
from infsup_tf.solvers.newton.options import NewtonOptions
from infsup_tf.solvers.newton.sizing import Sizing
from infsup_tf.solvers.ridges.growth import grown_on_its_residual

Grown = tuple[Field, LeastSquares | None]  # with the rows, if training can reuse them


class Growth(NamedTuple):
    """The chief chooses the larger network, and sends it round."""

    collocation: Collocation
    options: NewtonOptions
    kinds: TermKinds
    sizing: Sizing
    replicas: Replicas

    def __call__(
        self, candidate: Candidate, u: Field, extra: int, rng: np.random.Generator
    ) -> Grown:
        # Sines alone are best for a while, but only local neurons mend what they then leave.
        if candidate.architecture == "sine" and candidate.level > 1 and not self.options.activation:
            candidate.architecture = "mixed"
        for turn in range(len(candidate.waiting) + 1):
            if turn:  # a kind of term that offers nothing loses its turn at once
                candidate.turn_to_next_kind()
            larger, rows = (
                self._larger(candidate, u, extra, rng) if self.replicas.is_chief else (u, None)
            )
            if self.replicas.is_spread:
                larger = read_field(self.replicas.share(write_field(larger)))
            if len(larger.parameters) > len(u.parameters):
                break
        return larger, rows if self.replicas.size == 1 else None

    def _larger(
        self, candidate: Candidate, u: Field, extra: int, rng: np.random.Generator
    ) -> Grown:
        collocation, weight, size = self.collocation, self.options.augmentation, len(u.parameters)
        if not candidate.is_dense and size + extra > MOST_DENSE_PARAMETERS:
            return u, None
        u = u if candidate.is_dense else self.kinds.ready_to_grow(u, candidate.architecture)
        counts = self.sizing.counts(candidate, size + extra)
        rows = LeastSquares(
            collocation, focused_sample(collocation, candidate.field, counts, rng), u, weight
        )
        if candidate.grows_products:
            return grow_products(u, self.kinds.layout, extra, rows, candidate.damping, rng), rows
        if candidate.grows_ridges:
            return grown_on_its_residual(u, extra, rows, rng), rows
        return grow_dense(candidate.architecture, u, extra, rows, candidate.damping, rng), rows
