"""Eigenpairs up to 3-D, in local units. A Space is cut down to a box that they do not reach."""

from __future__ import annotations

import numpy as np

from infsup_tf.common.errors import ProblemError
from infsup_tf.geometry.cube_points import CubePoints
from infsup_tf.geometry.shapes import Box
from infsup_tf.geometry.space import Space
from infsup_tf.networks.field import Field
from infsup_tf.problem.conditions import Dirichlet
from infsup_tf.problem.data import scalars
from infsup_tf.problem.features import find_features
from infsup_tf.problem.problem import Problem
from infsup_tf.solvers.solver import Task
from infsup_tf.splines.eigenpairs import LocalEigenpairs, Round

_MOST_BOXES, _WIDER, _FEWEST_HELD = 24, 0.3, 16
_OUTWARD = np.array([[-1], [1]])
_DECADES = 10  # by which the eigenfunctions fall before the box ends


class ByUnits:
    """Gives one round after another."""

    astray = 5  # a rise in the error that no finer tree explains; a smaller one discredits the last

    def __init__(self, task: Task, zero_u: Field, count: int) -> None:
        self._task, self._zero_u, self._count, problem = task, zero_u, count, task.problem
        self._is_whole = isinstance(problem.domain, Space)
        self._rounds = self._within(self._wide_box() if self._is_whole else None)

    def _within(self, box: Box | None) -> LocalEigenpairs:
        problem = self._task.problem
        self._problem = Problem(box, problem.equation, Dirichlet(0)) if box else problem
        return LocalEigenpairs(self._problem, self._zero_u, self._count, self._task.near, bool(box))

    def _wide_box(self) -> Box:
        """u fades only where c is above λ. Rough solves, whose λ are too high, widen the box until
        it holds all the rest, and narrow it if that is a small part."""
        lower, upper = self._task.problem.domain.bounds
        for _ in range(_MOST_BOXES):
            rounds = self._within(box := Box(lower, upper))
            value = rounds(rounds.first_tree([]), None).pairs[self._count - 1].value
            x = box.sample_interior(2**14, seed=0)
            c = scalars("c", self._problem.materials[0].data["c"], x)
            held, widths = x[c <= max(value, np.sort(c)[_FEWEST_HELD])], upper - lower
            ends = np.array([held.min(axis=0), held.max(axis=0)])
            spans, is_reached = ends[1] - ends[0], abs(ends - [lower, upper]) < 0.08 * widths
            if is_reached.any():
                lower, upper = [lower, upper] + _WIDER * widths * is_reached * _OUTWARD
            elif (spans < 0.1 * widths).any():
                lower, upper = ends + np.maximum(spans, widths / 20) * _OUTWARD
            else:
                return self._beyond(Box(*ends), value)
        raise ProblemError(
            "Too few eigenfunctions were found that fade in Space. `c` must rise far out, or have "
            f"a well that is deep enough to hold {self._count}."
        )

    def _beyond(self, box: Box, eigenvalue: float) -> Box:
        """Each side moves out until u has faded there, at the rate √((c - λ)/a)."""
        material, corners = self._task.problem.materials[0], np.array(box.bounds)
        cube, steps = CubePoints(box.dim, 0).take(256), np.geomspace(0.01, 60, 200)
        for end, axis in np.ndindex(corners.shape):
            distances = steps * 2 * box.half_widths[axis]
            x = np.tile(box.place(cube), (len(steps), 1, 1))
            x[:, :, axis] = (box.bounds[end][axis] + (2 * end - 1) * distances)[:, None]
            flat = x.reshape(-1, box.dim)
            a = material.conductivity(flat)
            a = a if a.ndim == 1 else a[:, axis, axis]
            squares = (scalars("c", material.data["c"], flat) - eigenvalue) / a
            rates = np.sqrt(squares.reshape(len(steps), -1).min(axis=1).clip(0))
            fallen = np.cumsum(rates * np.diff(distances, prepend=0))
            wanted = min(_DECADES * np.log(10), fallen[-1])
            corners[end, axis] += (2 * end - 1) * distances[np.searchsorted(fallen, wanted)]
        return Box(*corners)

    def __call__(self, last: Round | None, number: int) -> Round:
        if not last:
            return self._rounds(self._rounds.first_tree(find_features(self._problem)), None)
        return self._rounds(last.tree, last) if last.tree else last
