"""The weighted residuals of a field on a sample, and their Jacobian."""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from infsup_tf.arguments import Array
from infsup_tf.networks.channels import Channels
from infsup_tf.networks.field import Field
from infsup_tf.training.collocation import Collocation, Sample
from infsup_tf.training.operators import Operator, Rows, select
from infsup_tf.training.team import ALONE, Team
from infsup_tf.training.workers import Workers

# The weight ρ of the interior residual against the boundary's, both normalised.
AUGMENTATION = 0.1


class Chunk(NamedTuple):
    span: slice
    rows: Rows
    operator: Operator
    channels: Channels
    memo: dict[Any, Any]


Visitor = Callable[[Chunk, Array, Array], Any]


class Residuals:
    """One vector of interior rows and then boundary rows, each times the root of its weight,
    so that half its squared norm is the augmented Lagrangian at v = 0.

    With a `team`, these are one process's rows, and a step sums over those of all of them.
    """

    def __init__(
        self,
        collocation: Collocation,
        sample: Sample,
        augmentation: float,
        field: Field,
        workers: Workers,
        remember: bool = True,
        team: Team = ALONE,
    ) -> None:
        self.sample, self.augmentation, self.workers = sample, augmentation, workers
        self.collocation, self.team, self._remember = collocation, team, remember
        weights = augmentation * sample.interior["weight"], sample.boundary["weight"]
        self.roots = np.sqrt(np.concatenate(weights))
        self.interior = slice(0, len(weights[0]))
        self.boundary = slice(len(weights[0]), len(self.roots))
        self._chunks = []
        for rows, operator, block in zip(
            sample, collocation.operators, (self.interior, self.boundary), strict=True
        ):
            total = len(rows["y"])
            # TensorFlow's overhead on a nonlinear part is by the call, and holds the interpreter.
            size = field.chunk_size(operator.channels({})) * (4 if operator.nonlinear else 2)
            size = -(-total // (workers.count * -(-total // (size * workers.count))))
            for start in range(0, total, size):
                part = select(rows, slice(start, start + size))
                span = slice(block.start + start, block.start + start + len(part["y"]))
                self._chunks.append(Chunk(span, part, operator, operator.channels(part), {}))

    def __len__(self) -> int:
        return len(self.roots)

    def __call__(self, field: Field) -> Array:
        def evaluate(chunk: Chunk) -> Array:
            with np.errstate(all="ignore"):  # a trial step may overflow, and is then refused
                jet = field.jet(chunk.rows["y"], chunk.channels, self._memo(chunk))
                return chunk.operator.residual(chunk.rows, jet)

        return self._joined(self.workers.map(evaluate, self._chunks), field)

    def linearise(self, field: Field, remember: bool = True) -> tuple[Array, Array]:
        """The residuals (m,), and their Jacobian (m, p) from one backward pass."""
        jacobian = np.empty((len(self), len(field.parameters)))

        def evaluate(chunk: Chunk) -> Array:
            memo = self._memo(chunk) if remember else dict(chunk.memo)
            passes = [term.jet(chunk.rows["y"], chunk.channels, memo) for term in field.terms]
            jet = reduce(np.add, [jet for jet, _ in passes])
            residual, slopes = chunk.operator.linearise(chunk.rows, jet)
            cotangent = np.ascontiguousarray(slopes * self.roots[chunk.span, None])
            for (_, pullback), columns in zip(passes, field.columns, strict=True):
                pullback(cotangent, jacobian[chunk.span, columns])
            return residual

        residuals = self._joined(self.workers.map(evaluate, self._chunks), field)
        if mean := self.collocation.mean:
            jacobian[self.interior] += np.outer(self.roots[self.interior], mean.gradient(field))
        return residuals, jacobian

    def visit(self, field: Field, function: Visitor) -> list[Any]:
        """The function's result for each chunk, its weighted residuals and their cotangent."""
        return self.workers.map(self._visitor(field, function), self._chunks)

    def summed(self, field: Field, function: Visitor) -> Any:
        """As `visit`, but the results are nests of arrays, and only their sum is kept."""
        visitor, lanes = self._visitor(field, function), min(self.workers.count, len(self._chunks))

        def add(total: Any, part: Any) -> Any:
            return tf.nest.map_structure(lambda a, b: np.add(a, b, out=a), total, part)

        def run(lane: int) -> Any:
            return reduce(add, map(visitor, self._chunks[lane::lanes]))

        return reduce(add, self.workers.map(run, range(lanes)))

    def _visitor(self, field: Field, function: Visitor) -> Callable[[Chunk], Any]:
        def visit(chunk: Chunk) -> Any:
            jet = field.jet(chunk.rows["y"], chunk.channels, self._memo(chunk))
            residual, slopes = chunk.operator.linearise(chunk.rows, jet)
            roots = self.roots[chunk.span]
            return function(chunk, roots * residual, np.multiply(slopes, roots[:, None], order="C"))

        return visit

    def _joined(self, parts: list[Array], field: Field) -> Array:
        residuals = np.concatenate(parts)
        if mean := self.collocation.mean:
            residuals[self.interior] += mean(field)
        return self.roots * residuals

    def all_rows(self) -> Rows:
        """The position and region of every row."""
        return {
            name: np.concatenate([rows[name] for rows in self.sample]) for name in ("y", "side")
        }

    def _memo(self, chunk: Chunk) -> dict[Any, Any]:
        return chunk.memo if self._remember else {}
