"""The rows of one slab of time, which start from where the slab before ends."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from infsup_tf.analysis.survey import Survey
from infsup_tf.common.arguments import Array
from infsup_tf.common.variables import with_columns
from infsup_tf.networks.field import Field
from infsup_tf.networks.jets import JetRequest
from infsup_tf.residuals.block import INTERIOR
from infsup_tf.residuals.centring import INTEGRAL
from infsup_tf.residuals.collocation import Collocation
from infsup_tf.residuals.family_points import parameter_values, times_in
from infsup_tf.residuals.particles import Particles


@dataclass(frozen=True, eq=False)
class SlabCollocation(Collocation):
    """By default the slab holds all the time, if there is any.

    Attributes:
        is_enriched: whether U may read the input features of the `survey`.
        particles: for a density in Space.
        span: the slab, in scaled time.
        before: u at the slab's start, as a sum of fields with factors; none in the first.
        steering: the U whose paths the points follow, if the equation is nonlinear.
    """

    survey: Survey | None = None
    is_enriched: bool = True
    particles: Particles | None = None
    span: tuple[float, float] = (-1.0, 1.0)
    before: Sequence[tuple[float, Field]] = ()
    steering: Field | None = None

    def within(
        self,
        span: tuple[float, float],
        before: Sequence[tuple[float, Field]],
        steering: Field | None = None,
    ) -> Self:
        return replace(self, span=span, before=before, steering=steering)

    @property
    def kinds_of_condition(self) -> int:
        """How many times `draw` takes its count of other rows."""
        return len(self.blocks.keys() - {INTERIOR, INTEGRAL})

    def counts(self, total: int) -> tuple[int, int]:
        """Returns the counts for which `draw` gives about that many rows."""
        each = int(total * (0.3 if self.dim < 3 else 0.4) / max(self.kinds_of_condition, 1))
        return total - each * self.kinds_of_condition, each

    @property
    def is_graded(self) -> bool:
        """Whether points crowd towards the slab's start, where layers may begin."""
        return False

    def lifted(self, x: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        variables, weights = self.inputs.variables, np.ones(len(x))
        scaled = parameter_values(len(x), len(variables), rng)
        if self.problem.evolution:
            scaled[:, 0], weights = times_in(self.span, len(x), self.is_graded, rng)
        return with_columns(x, variables, scaled), weights

    def spread_points(self, rng: np.random.Generator) -> Array:
        """Returns scaled points from all over the slab."""
        sample = self.draw(*self.counts(self.affordable(1024)), rng)
        return np.vstack([rows.y for rows in sample.values()])

    def left_by_the_last_slab(self, z: Array, outputs: Array, order: int) -> Array:
        """Returns u (n,) in those outputs at points (n, columns), or with `order` 1 its rate."""
        request = (
            JetRequest("gradient", self.dim, times=1) if order else JetRequest("value", self.dim)
        )
        total = np.zeros(len(z))
        for factor, u in self.before:
            own = u.jet(u.inputs.scaled(z), request)[-1, np.arange(len(z)), outputs]
            own = own * u.jet_scales(request)[-1] * u.unknowns.sizes[outputs]
            total += factor * (
                own if order else own + u.unknowns.offset + u.unknowns.levels[outputs]
            )
        return total
