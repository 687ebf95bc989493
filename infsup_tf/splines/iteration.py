"""Newton's method in the units of one tree and degree, with a pseudo-time to fall back on."""

import math
from typing import NamedTuple

import numpy as np

from infsup_tf.geometry.cell_tree import CellTree
from infsup_tf.networks.field import Field
from infsup_tf.networks.perceptron import quadratic
from infsup_tf.networks.scales import Inputs
from infsup_tf.networks.splines import SplineTerm
from infsup_tf.numerics.norms import rms
from infsup_tf.problem.problem import Problem
from infsup_tf.splines.forms import Form
from infsup_tf.splines.galerkin import Galerkin, Solved
from infsup_tf.splines.junctions import Junctions
from infsup_tf.splines.layout import Layout

_OF_A_FLOATING_U = 1e-9  # an inertia that only picks the free constant
_CURVATURE = 5.0  # of a nonlinear term, in units of u's size
_FIRST_INERTIA, _LEAST_INERTIA, _LONGEST_STEP = 1.0, 1e-2, 0.3  # the last, of u's size
_POINTS = 4096


class Settled(NamedTuple):
    """`left` is how far `u` may still be from the solution in its units."""

    u: Field
    solved: Solved
    left: float = 0.0


def scaled_tree(tree: CellTree, inputs: Inputs) -> CellTree:
    pairs = zip(tree.lines, inputs.middle, strict=True)
    return CellTree(tuple((line - at) / inputs.length for line, at in pairs), tree.first_child)


class Iteration:
    """Counts its `work`."""

    def __init__(
        self, problem: Problem, layout: Layout, zero_u: Field, junctions: Junctions
    ) -> None:
        self._problem = problem
        self._layout = layout
        self._zero_u = zero_u
        self._junctions = junctions
        self.work = 0.0

    def _step(self, system: Galerkin, u: Field, inertia: float) -> Settled:
        solved = system.solve(Form(self._problem, self._layout, u, inertia), self._junctions)
        self.work += solved.work
        tree, unknowns = scaled_tree(system.tree, self._zero_u.inputs), self._zero_u.unknowns
        count, weights = system.splines.weights.shape[1], solved.polynomials / unknowns.scale
        units = SplineTerm(tree, weights, unknowns.outputs, count)
        return Settled(self._zero_u.plus(units, quadratic(tree.dim, unknowns.outputs)), solved)

    def __call__(self, system: Galerkin, start: Field, steps: int, tol: float) -> Settled:
        """Steps that do not shrink are taken again in pseudo-time, which speeds up as u settles.
        Raises numpy.linalg.LinAlgError if none is of use."""
        x, weights, *_ = system.points.take(slice(None, None, len(system.points.x) // _POINTS + 1))
        if self._problem.is_linear:
            inertia = _OF_A_FLOATING_U * self._problem.has_free_constant
            step = self._step(system, self._zero_u, inertia)
            # Data that does not balance drives the constant, until the inertia takes up the excess.
            drift = np.median(step.u.values(x)) - self._zero_u.unknowns.offset if inertia else 0
            return step._replace(left=inertia * abs(float(drift)))
        u, values, found, sound = start, start.values(x), None, start
        inertia, before, has_failed = 0.0, math.inf, False
        for _ in range(steps):
            try:
                trial = self._step(system, u, inertia)
                change = rms((reached := trial.u.values(x)) - values, weights)
                sound = u
            except np.linalg.LinAlgError:  # the last step left the values where the data is defined
                u, values, found, change = sound, sound.values(x), None, math.inf
            size = max(rms(values - values.mean(), weights), u.unknowns.scale)
            if not change < (_LONGEST_STEP * size if inertia else before):
                if not has_failed:  # Newton's steps so far may have led astray
                    u, sound, values, has_failed = start, start, start.values(x), True
                inertia, before = max(4 * inertia, _FIRST_INERTIA), math.inf
                continue
            # Newton's next step is about the square of this one.
            share = (
                1 + inertia if inertia else min(_CURVATURE * abs(reached - values).max() / size, 1)
            )
            u, values, found = trial.u, reached, trial._replace(left=share * change)
            if not inertia and found.left < tol * rms(values, weights):
                break
            before = math.inf if inertia else change
            inertia = inertia / 2 * (inertia > _LEAST_INERTIA)
        if found is None:
            raise np.linalg.LinAlgError("No step of Newton's method was of use.")
        return found
