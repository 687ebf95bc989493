"""A quantity, such as a flux or an integral, with most of its error removed and the rest estimated.

Let J be the quantity and V the solution of the adjoint problem, (A′w, V) = J′w for all w. Then
J(U) − (AU − f, V) has only the product of U's error and V's (Becker and Rannacher, Acta Numer. 10,
2001). With V from a discrete space, that pairing equals J′ applied to the solution of the error
equation in the same space. This form is the one computed, since one solve then serves every
quantity.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from infsup_tf.common.arguments import Array
from infsup_tf.estimates.error_equation import LinearisedError
from infsup_tf.networks.field import Field
from infsup_tf.networks.jets import JetRequest
from infsup_tf.networks.modes import knows_its_error
from infsup_tf.networks.term import Pullback, Term
from infsup_tf.networks.time_slabs import TimeSlabs, slabs_of
from infsup_tf.numerics.threads import THREADS
from infsup_tf.problem.problem import Problem
from infsup_tf.residuals.centring import centred
from infsup_tf.residuals.formulation import formulate
from infsup_tf.results.integrals import Quadrature
from infsup_tf.splines.discretisation import Discretisation
from infsup_tf.splines.layout import lay_out
from infsup_tf.splines.time_adaptation import adaptation_for

_FITS = 3  # of the error equation, each with its own points and neurons
_OF_THE_CORRECTION = 0.05  # what their mean may be off by, beside their scatter
_OF_THE_ESTIMATE = 0.02  # the least that splines of one degree more may be off by


@dataclass(frozen=True, eq=False)
class _Mixture(Term):
    """A fixed sum of terms with factors."""

    parts: Sequence[tuple[float, Term]]
    parameters = np.zeros(0)

    def with_parameters(self, parameters: Array) -> Term:
        return self

    def jet(self, y: Array, request: JetRequest, memo: dict[Any, Any]) -> tuple[Array, Pullback]:
        jets = [factor * term.jet(y, request, {})[0] for factor, term in self.parts]
        return sum(jets[1:], jets[0]), lambda cotangent, out: None

    def tensor(self, y: Any) -> Any:
        return tf.add_n([factor * term.tensor(y) for factor, term in self.parts])

    def floats_per_point(self, request: JetRequest) -> int:
        return max(term.floats_per_point(request) for _, term in self.parts)


def improvements(problem: Problem, u: Field) -> list[Field]:
    """Returns independent corrections of U, each added to U. There are none for a U in a box that
    stands for Space, nor for splines with parameters."""
    is_made_of_splines, own = knows_its_error(u), u.unprojected
    if problem.needs_a_box or (
        is_made_of_splines and (problem.parameters or problem.domain.is_space)
    ):
        return []
    with THREADS.active():
        if is_made_of_splines:
            found = [_one_degree_more(problem, own)]
        else:
            found = [_with_its_error(problem, own, seed) for seed in range(_FITS)]
    better = (centred(problem, each) for each in found)
    return [replace(u, unknowns=each.unknowns, terms=each.terms) for each in better]


def _one_degree_more(problem: Problem, u: Field) -> Field:
    """Galerkin's residual is orthogonal to U's own splines, so V must lie in richer ones."""
    layout = lay_out(problem)
    setup = Discretisation(problem, u, layout=layout._replace(degree=layout.degree + 1))
    try:
        return adaptation_for(setup).again(u)
    except np.linalg.LinAlgError:
        return u


def _with_its_error(problem: Problem, u: Field, seed: int) -> Field:
    slabs = LinearisedError(formulate(problem, u), u, np.random.default_rng(seed)).slabs
    if not all(own.correction for own in slabs):
        return u
    terms = []
    for slab, (_, own) in zip(slabs, slabs_of(u), strict=True):
        # Half of the central difference is as good here, and costs half as much to evaluate.
        factor, ahead = slab.correction[0]
        parts = [(2 * factor, term) for term in ahead.terms]
        terms.append(_Mixture(parts + [(-2 * factor, term) for term in own.terms]))
    joints = np.array([own.span[0] for own in slabs[1:]])
    return u.plus(TimeSlabs(u.dim, joints, tuple(terms)) if len(joints) else terms[0])


class Quantity(NamedTuple):
    """A functional of U, by a `fine` rule, and by one of several `rough` ones."""

    fine: Callable[[Field], Quadrature]
    rough: Callable[[Field, int], float]

    def with_its_error(
        self, u: Field, better: Sequence[Field], estimate: float
    ) -> tuple[float, float]:
        """Returns the value and its error, from U, its `improvements` and its estimate."""
        found = self.fine(u)
        value, left = found.value, estimate * found.size
        if len(better) == 1:
            found = self.fine(better[0])
            value, left = found.value, max(abs(found.value - value), _OF_THE_ESTIMATE * left)
        elif better:
            changes = [self.rough(own, k) - self.rough(u, k) for k, own in enumerate(better)]
            change, scatter = np.mean(changes), np.std(changes, ddof=1)
            value, left = value + change, np.hypot(scatter, _OF_THE_CORRECTION * change) or left
        return float(value), float(np.hypot(left, found.error * found.size))
