"""All the constraints of one problem."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from infsup_tf.analysis.data_directions import DataDirections, data_directions
from infsup_tf.analysis.neurons import NeuronSampler
from infsup_tf.analysis.survey import Survey
from infsup_tf.common.arguments import Array
from infsup_tf.geometry.cube_points import Seed
from infsup_tf.networks.field import Field
from infsup_tf.networks.jets import JetRequest
from infsup_tf.networks.term import Term
from infsup_tf.residuals.barrier import AcrossBarriers
from infsup_tf.residuals.block import INTERIOR, ResidualBlock, Setting
from infsup_tf.residuals.boundary import Boundary
from infsup_tf.residuals.centring import MeanOfU
from infsup_tf.residuals.interior import Interior
from infsup_tf.residuals.joined_ends import JoinedEnds
from infsup_tf.residuals.measured import Measured
from infsup_tf.residuals.rows import Rows, Sample
from infsup_tf.residuals.weak_form import WeakBoundary, WeakInterior

# The blocks that any kind of problem may have, beside its equation, conditions and initial data.
BLOCKS: list[type[ResidualBlock]] = [Measured]
# Those of a single steady equation. Of those with one name, the last that applies counts.
_OF_ONE_EQUATION = Interior, AcrossBarriers, WeakInterior, Boundary, WeakBoundary, JoinedEnds
_FLOATS_IN_A_SAMPLE = 40_000_000


def split_points(count: int, dim: int, share: float | None = None) -> tuple[int, int]:
    """How many of `count` points go inside and how many, about `share`, on the boundary."""
    boundary = int(count * (share or {1: 0, 2: 0.3}.get(dim, 0.4)))
    return count - boundary, max(boundary, 1)


class Collocation(Setting):
    """Draws samples: the rows of every block that applies.

    Attributes:
        survey: the input features that the data suggests, if it has been searched for any.
    """

    survey: Survey | None = None

    @cached_property
    def blocks(self) -> dict[str, Any]:
        """All the blocks by name, with the interior first."""
        return self.own_blocks | self.added_blocks

    @cached_property
    def own_blocks(self) -> dict[str, Any]:
        """The equation, its conditions and any initial data."""
        kinds = {kind.name: kind for kind in _OF_ONE_EQUATION if kind.applies(self)}
        return {name: kind(self) for name, kind in kinds.items()}

    @cached_property
    def added_blocks(self) -> dict[str, ResidualBlock]:
        """Those of `BLOCKS` that apply."""
        return {kind.name: kind(self) for kind in BLOCKS if kind.applies(self)}

    @property
    def is_linear(self) -> bool:
        added = self.added_blocks.values()
        return self.problem.is_linear and not any(block.nonlinear_part for block in added)

    @property
    def reads_time(self) -> bool:
        """Whether any block may change with time. An added block does not tell, so it may."""
        return self.problem.reads_time or bool(self.added_blocks)

    @property
    def has_fixed_operator(self) -> bool:
        """Whether the residuals are linear in u, and change with time in their loads alone."""
        return self.is_linear and not (self.problem.operator_reads_time or self.added_blocks)

    @cached_property
    def null_space(self) -> Array:
        """(m, 1 + d, fields): the affine functions that can be added to a solution."""
        constant = np.eye(1 + self.dim, 1)[None]
        return constant if self.problem.has_free_constant else constant[:0]

    def draw(self, interior: int, others: int, seed: Seed, batches: int = 1) -> Sample:
        """With about that many rows inside, and of each other kind, in each batch."""
        rng = np.random.default_rng(seed)
        return {
            name: block.draw(interior if name == INTERIOR else others, rng, batches)
            for name, block in self.blocks.items()
        }

    def counts(self, total: int) -> tuple[int, int]:
        """Returns the counts for which `draw` gives about that many rows."""
        return split_points(total, self.dim)

    def within(
        self,
        span: tuple[float, float],
        before: Sequence[tuple[float, Field]],
        steering: Field | None = None,
    ) -> Self:
        """Returns the rows of one slab of time. Without time there is no other."""
        return self

    @property
    def follows_paths(self) -> bool:
        """Whether the points lie on the diffusion's paths through Space."""
        return False

    def rescaled(self, like: Field) -> Collocation:
        """The same rows, for the inputs and the unknowns of another U."""
        return replace(self, zero_u=like.with_terms([]))

    def with_only(self, block: ResidualBlock) -> Collocation:
        """For a plain regression, with these rows in the interior's place."""
        other = replace(self)
        vars(other).update(blocks={INTERIOR: block}, mean=None)
        return other

    def neurons(self, rng: np.random.Generator, *rows: Rows) -> NeuronSampler:
        """Anchored at the points of those rows."""
        y, side = np.vstack([r.y for r in rows]), np.vstack([r.side for r in rows])
        return NeuronSampler(self.zero_u, self.enrichment, y, side.argmax(axis=1), rng)

    @cached_property
    def directions(self) -> DataDirections:
        return data_directions(self.problem, self.inputs)

    @cached_property
    def mean(self) -> MeanOfU | None:
        is_needed = self.problem.has_free_constant and not self.problem.equation.is_linear
        return MeanOfU(self.problem, self.inputs) if is_needed or self.problem.is_density else None

    @property
    def is_energy(self) -> bool:
        """Whether the interior rows are the energy's, whose least value is not zero."""
        return bool(self.potential and self.potential.by_energy)

    @property
    def request(self) -> JetRequest:
        """That of the interior rows, which is the largest."""
        return self.blocks[INTERIOR].request()

    @property
    def floats_per_row(self) -> int:
        metric = self.dim**2 * (self.request.kind == "metric")
        stencils = 14 * self.dim * any(m.needs_stencils for m in self.problem.materials)
        return self.request.count * self.zero_u.unknowns.outputs + 3 * self.dim + metric + stencils

    def affordable(self, count: int) -> int:
        """As many of `count` rows as a passing sample may hold."""
        return min(count, max(_FLOATS_IN_A_SAMPLE // self.floats_per_row, 16))

    def singular_terms(self, *levels: int) -> list[Term]:
        return self.enrichment.terms(*levels) if self.enrichment else []

    @property
    def first_level(self) -> int:
        """The highest level of singular terms that a U starts with."""
        return int(not (self.enrichment and self.enrichment.is_crowded))

    def first_singular_terms(self) -> list[Term]:
        return self.singular_terms(*range(self.first_level + 1))
