"""The discrete equations: each residual block, integrated against test functions.

For every spline v, the sum over the blocks of ∫ r(U)·(test·jet of v) is zero. A form chooses the
tests. Arrays follow `residuals.pointwise`: n points, R residuals, C derivatives and F fields.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from infsup_tf.common.arguments import Array
from infsup_tf.networks.field import Field
from infsup_tf.networks.jets import JetRequest
from infsup_tf.numerics.threads import THREADS
from infsup_tf.residuals.block import INTERIOR, ResidualBlock
from infsup_tf.residuals.places import Places, Region
from infsup_tf.residuals.pointwise import BlockResidual, PointwiseResidual
from infsup_tf.splines.comparison import Difference
from infsup_tf.splines.discretisation import Discretisation
from infsup_tf.splines.sites import CellBasis, Site
from infsup_tf.splines.space import MatrixRows, SplineSpace

WORK_OF_A_POINT = 3e3  # in an assembly, for each spline there
_MOST_KEPT = 4e6  # pairs of a point and a spline, for which the splines' jets are kept
T = TypeVar("T")


class Partials(NamedTuple):
    """A residual's derivatives (n, R, C, F) by the jet that `request` describes.

    In a time step, u_t changes by about `shift` times the change in u.
    """

    array: Array
    request: JetRequest
    shift: float = 0.0

    @property
    def in_space(self) -> Array:
        return self.array[:, :, ~self.request.is_in_time] if self.request.times else self.array

    @property
    def in_time(self) -> list[Array]:
        """Those (n, R, 1, F) by u_t, and then by u_tt, as far as they are read."""
        return [self.array[:, :, [k]] for k in np.flatnonzero(self.request.is_in_time)]

    @property
    def of_a_step(self) -> Array:
        """Those of the steady problem that an implicit time step solves."""
        partials = np.array(self.in_space)
        for order, own in enumerate(self.in_time, 1):
            partials[:, :, :1] += self.shift**order * own
        return partials


@dataclass(eq=False)
class Part:
    """One of the integrals, over a chunk of its points.

    Attributes:
        residual: gives the residual at any places of the region.
        test: gives the tests (n, R, C, F), with the quadrature weights in them.
        is_equation: whether it is the equation's own integral over the domain.
        basis: the splines at the site, if they are kept.
    """

    site: Site
    residual: Callable[[Places], PointwiseResidual]
    test: Callable[[Site, Partials], Array]
    is_equation: bool = False
    basis: CellBasis | None = None


class Solved(NamedTuple):
    """U, its `coefficients` (N, F), and how far it may still be from the solution in its space, in
    the splines' units."""

    u: Field
    coefficients: Array
    left: float = 0.0


class Form(ABC):
    """The equations of one problem in one space. It counts its `work`.

    Attributes:
        parts: of the integrals.
        is_definite: whether the matrices are positive definite.
        most_gaps: the largest multiple of the gap between two degrees that the error may be.
    """

    is_definite: ClassVar[bool]
    most_gaps: ClassVar[float]

    def __init__(self, setup: Discretisation, space: SplineSpace) -> None:
        self.setup, self.space, self.problem = setup, space, setup.problem
        self.parts, self.work = list(self._parts()), 0.0

    @abstractmethod
    def _parts(self) -> Iterator[Part]: ...

    @abstractmethod
    def solve(self, start: Field, steps: int, tol: float) -> Solved:
        """Solves a steady problem by at most that many steps from any U, until the relative change
        is below `tol`. Raises numpy.linalg.LinAlgError if no solution is found."""

    @abstractmethod
    def indicators(self, lower: Form, difference: Difference) -> list[Array]:
        """Returns measures (cells,) of where the error arises, after this form and that of the
        `lower` degree have been solved."""

    @abstractmethod
    def fewest_gaps(self, difference: Difference) -> float:
        """Returns the least multiple of the gap between the two degrees that the error may be."""

    @abstractmethod
    def unexplained(self, lower: Form) -> float:
        """Returns a relative error that both degrees share, if the form can tell of one."""

    def stabilisation(self) -> list[MatrixRows]:
        """Returns what is added to the integrals' matrix, once the tests are known."""
        return []

    def regularised(self, matrix: Any) -> Any:
        """Returns the matrix to factorise in place of that one. It moves no solution."""
        return matrix

    def pencil(self, weights: Callable[[Array], Array], shift: float) -> tuple[Any, Any]:
        """Returns the matrices of A − shift·w and of w, for a linear operator A. `weights` gives
        the diagonal of w (n, F) at points (n, d)."""
        space, fields = self.space, self.space.fields

        def of_part(part: Part) -> list[MatrixRows]:
            site, residual = part.site, part.residual(part.site.places)
            zeros = np.zeros((residual.request.count, len(site.cells), fields))
            trials = [np.array(residual.linearise(zeros)[1])]
            if part.is_equation:
                trials.append(np.zeros_like(trials[0][:, :, :1]))
                trials[1][:, :fields, 0] = weights(site.places.x)[:, None] * np.eye(fields)
                trials[0][:, :, :1] -= shift * trials[1]
            test = part.test(site, Partials(trials[0], residual.request))
            basis = self.basis(part, residual.request, is_kept=False)
            return [space.assembled(basis, test, trial) for trial in trials]

        found = self.for_each_part(of_part)
        self.work += 2 * self.assembly_work
        stiffness = space.matrix([rows[0] for rows in found] + self.stabilisation())
        return stiffness, space.matrix([rows[1] for rows in found if len(rows) > 1])

    def inner_product(self, mass: Any) -> Any:
        """Returns the matrix of one. The `mass` of a `pencil` is none if the tests mix the
        equations or hold derivatives."""
        return sparse.kron(self.space.stabilised_mass(), sparse.eye_array(self.space.fields), "csr")

    def note_residuals(self, residuals: list[Array]) -> None:  # noqa: B027
        """Is shown each part's residuals (n, R) after some of the time steps."""

    def without_constants(self, coefficients: Array) -> Array:
        """Takes out of coefficients (..., N, F) the constants that no equation fixes."""
        if not len(self.setup.blocks.null_space):
            return coefficients
        constants = self.setup.free_constants
        shifts = self.space.means(coefficients) @ constants.T @ constants
        return coefficients - shifts[..., None, :]

    @property
    def assembly_work(self) -> float:
        space = self.space
        splines = space.fields * space.splines.functions.shape[1]
        return WORK_OF_A_POINT * len(space.inside.cells) * splines

    def _parts_of(
        self, block: ResidualBlock, test: Callable[[Site, Partials], Array]
    ) -> list[Part]:
        """Returns the integral of a block over the points of its region at which it holds."""
        site = self.space.inside if block.region is Region.INSIDE else self.space.boundary
        if block.region is Region.POINTS:
            site = self.space.at_points(block.points())[0]
        if site is None or block.region is None:  # splines are periodic by themselves
            return []
        if not (is_held := block.holds(site.places)).all():
            site = site.take(is_held)
        residual = partial(BlockResidual, block)
        is_equation = block is self.setup.blocks.own_blocks[INTERIOR]
        return [Part(own, residual, test, is_equation) for own in self.space.chunks(site)]

    def for_each_part(self, function: Callable[[Part], T]) -> list[T]:
        """The equation's own parts go first, since the others' tests may depend on theirs."""
        count = sum(part.is_equation for part in self.parts)
        return THREADS.map(function, self.parts[:count]) + THREADS.map(function, self.parts[count:])

    def basis(self, part: Part, request: JetRequest, is_kept: bool = True) -> CellBasis:
        """Returns the splines at a part's points, with the gradient at least."""
        if part.basis:
            return part.basis
        request = JetRequest("gradient", request.dim) if request.kind == "value" else request
        basis = self.space.basis(part.site, request)
        if is_kept and self.assembly_work < WORK_OF_A_POINT * _MOST_KEPT * self.space.fields:
            part.basis = basis
        return basis

    def jets(self, basis: CellBasis, weights: Array, channels: int) -> Array:
        """Returns the first C derivatives (C, n, K) in x of K functions, from the weights (splines,
        K) of the cells' own splines."""
        return basis.evaluate(weights[self.space.splines.functions[basis.cells]], channels)

    def jet_of(self, u: Field, places: Places, request: JetRequest) -> Array:
        """Returns the jet (C, n, F) of any steady U, as if it were made of this form's splines."""
        jet = u.jet(u.inputs.scaled(places.z), request) * u.jet_scales(request)[:, None, None]
        theirs, ours = u.unknowns, self.setup.zero_u.unknowns
        jet = jet * theirs.sizes / ours.sizes
        jet[0] += theirs.offset - ours.offset + (theirs.levels - ours.levels) / ours.sizes
        if jet.shape[2] == self.space.fields:
            return jet
        return jet[:, np.arange(len(places.z)), places.owners, None]


def tested(test: Array, residuals: Array) -> Array:
    """Returns the factors (n, C, K·F) on the jet of v, from K sets of residuals (n, K, R)."""
    count, rows, channels, fields = test.shape
    if rows == 1:
        factors = test[:, 0, :, None] * residuals[:, None]
    else:
        factors = residuals @ test.reshape(count, rows, -1)
        factors = factors.reshape(count, -1, channels, fields).swapaxes(1, 2)
    return factors.reshape(count, channels, -1)
