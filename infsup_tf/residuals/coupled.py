"""All the constraints of a system."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.common.errors import ProblemError
from infsup_tf.geometry.cube_points import Seed
from infsup_tf.networks.field import Field
from infsup_tf.problem.conditions import Periodic
from infsup_tf.problem.problem import Problem
from infsup_tf.problem.systems import BoundaryEquation
from infsup_tf.residuals.block import INTERIOR
from infsup_tf.residuals.collocation import Collocation
from infsup_tf.residuals.coupled_rows import (
    Coupled,
    Equations,
    EquationsOnBoundary,
    InitialData,
    JoinedFields,
    LinearCondition,
    NonlinearCondition,
)
from infsup_tf.residuals.rows import Sample
from infsup_tf.residuals.slabs import SlabCollocation

_PROBED_ROWS = 96
_UNSEEN = 1e-11  # of a row's size: what a free motion may change it by


@dataclass(frozen=True, eq=False)
class CoupledCollocation(SlabCollocation):
    """If it `balances`, each residual is divided by its own size."""

    balances: bool = True

    @property
    def is_balanced(self) -> bool:
        return self.balances

    @cached_property
    def own_blocks(self) -> dict[str, Coupled]:
        """The equations and the conditions, by name."""
        assert (coupling := self.problem.coupling)
        found: dict[str, Coupled] = {INTERIOR: Equations(self)}
        for index, (condition, *_) in enumerate(coupling.clauses):
            kinds = {Periodic: JoinedFields, BoundaryEquation: EquationsOnBoundary}
            plain = NonlinearCondition if condition.reads("u") else LinearCondition
            kind = kinds.get(type(condition), None if condition.is_silent else plain)
            if kind and coupling.places.shares[index].any():
                found[f"boundary {index}"] = kind(self, index)
        found |= {own.label: InitialData(self, own) for own in coupling.beginnings}
        if len(found) + len(self.added_blocks) == 1:
            raise ProblemError("A System needs a condition other than Free, or initial data.")
        return found

    def draw(self, interior: int, others: int, seed: Seed, batches: int = 1) -> Sample:
        if self.dim == 1 and not self.is_counted:  # callers take its boundary for two points
            others = max(others, interior // 3)
        return super().draw(interior, others, seed, batches)

    @property
    def kinds_of_condition(self) -> int:
        """The conditions share one count, and the initial data another."""
        return 1 + bool(self.problem.evolution) + len(self.added_blocks)

    @cached_property
    def is_linear(self) -> bool:
        pairs = ((c.slopes_at(0)[1], c.slopes_at(3)[1]) for c in self.own_blocks.values())
        is_bent = any(block.nonlinear_part for block in self.added_blocks.values())
        return not is_bent and all(np.allclose(*pair, rtol=1e-12, atol=0) for pair in pairs)

    @cached_property
    def null_space(self) -> Array:
        """(motions, 1 + d, fields): the affine changes of the fields, in scaled units, that no row
        sees. A pressure's level is one, and a solid under tractions alone can also turn."""
        dim, count = self.dim, self.zero_u.unknowns.outputs
        columns = 1 if self.inputs.variables else 1 + dim
        seen = []
        probes = [(block.probed, block.slopes_at(0.3)[1]) for block in self.own_blocks.values()]
        for block in (block for block in self.added_blocks.values() if block.region):
            rows = block.draw(_PROBED_ROWS, np.random.default_rng(0), 1)
            probes.append((rows, rows.coefficients.transpose(1, 0, 2)))
        for rows, slopes in probes:
            sites = [(rows.y, slopes)]
            if rows.far is not None:
                sites.append((rows.far.y, rows.far.coefficients.transpose(1, 0, 2)))
            own = np.zeros((len(rows.y), 1 + dim, count))
            for y, slopes in sites:
                own += np.c_[np.ones(len(y)), y[:, :dim]][:, :, None] * slopes[0, :, None]
                own[:, 1:] += slopes[1 : 1 + dim].transpose(1, 0, 2) if len(slopes) > 1 else 0
            sizes = abs(slopes).max(axis=(0, 2))
            is_sound = np.isfinite(sizes) & (sizes > 0)
            seen.append(own[is_sound, :columns] / sizes[is_sound, None, None])
        matrix = np.concatenate(seen).reshape(-1, columns * count)
        strengths, directions = np.linalg.svd(matrix / len(matrix) ** 0.5, False)[1:]
        motions = directions[strengths < _UNSEEN].reshape(-1, columns, count)
        return np.pad(motions, ((0, 0), (0, 1 + dim - columns), (0, 0)))


def coupled_residuals(problem: Problem, u: Field, z: Array) -> Array:
    """(n, equations) in the user's units, at points (n, columns); (n,) for a single equation."""
    equations = Equations(CoupledCollocation(problem, u, balances=False))
    parts = np.array_split(z.astype(float), len(z) // u.chunk_size(equations.request()) + 1)
    found = [equations.residual_of(u, equations.plain_rows(own, own)) for own in parts if len(own)]
    return np.concatenate([np.zeros(0), *found]).reshape(
        -1, *[len(problem.fields)] * bool(problem.fields)
    )


def unscaled_blocks(problem: Problem, zero_u: Field) -> Collocation:
    """Returns the problem's blocks in the user's units, for any kind of problem."""
    if problem.coupling:
        return CoupledCollocation(problem, zero_u, balances=False)
    return Collocation(problem, zero_u)
