"""How many points a candidate trains on, and what that costs."""

import numpy as np

from infsup_tf.analysis.enrichment import DEGREES
from infsup_tf.geometry.domain import HIGH_DIMENSION
from infsup_tf.networks.field import Field
from infsup_tf.numerics.normal_equations import MOST_DENSE_PARAMETERS
from infsup_tf.numerics.selection import MOST_TRIALS
from infsup_tf.residuals.collocation import Collocation, split_points
from infsup_tf.residuals.focusing import is_worth_focusing
from infsup_tf.solvers.newton.candidate import Candidate
from infsup_tf.solvers.newton.memory import MemoryBudget
from infsup_tf.solvers.newton.options import NewtonOptions
from infsup_tf.solvers.newton.spring import BATCH

_FEWEST_POINTS = 512
_POINTS_PER_HOLE = 28  # with fewer, its terms fit the few points on its rim and miss the rest
_PRODUCT_COORDINATES, _MORE_FOR_PRODUCTS = 20_000, 1.6  # their weights are cheap beside points
# An estimate by walks costs as much as the Jacobian at this many points; in wells they are long.
_WALKED_POINTS, _WALKED_POINTS_IN_WELLS = 20_000, 400_000
ENERGY_POINTS = 48_000  # its rows do not vanish at the solution, so their sampling noise stays


class Sizing:
    """Work is counted in multiplications of a Gram matrix, so that decisions need no clock."""

    def __init__(self, collocation: Collocation, options: NewtonOptions) -> None:
        self._collocation, self._options, self._dim = collocation, options, collocation.dim
        request = collocation.request
        singular = sum(len(t.parameters) for t in collocation.singular_terms(*range(len(DEGREES))))
        # Rows are held several times over while they are made, or picked from a pool.
        rows = collocation.floats_per_row * (4 if is_worth_focusing(self._dim) else 2)
        self._memory = MemoryBudget(rows + request.count * singular)

    def require_room(self, parameters: int) -> None:
        asked = (self._options.interior_points or 0) + (self._options.boundary_points or 0)
        self._memory.require(max(asked, _FEWEST_POINTS), parameters)

    def counts(self, candidate: Candidate, parameters: int) -> tuple[int, int]:
        """The points of a step, inside and on the boundary."""
        wanted = int(candidate.points_per_parameter * parameters)
        if candidate.grows_ridges:  # a profile's tails are rare, but must be seen
            least = candidate.points_per_parameter * min(max(150_000 // self._dim, 400), 2000)
            wanted = max(wanted + _FEWEST_POINTS, int(least))
        if candidate.grows_products:
            least = np.clip(_PRODUCT_COORDINATES // self._dim, 400, 1000)
            wanted = int(
                candidate.points_per_parameter * max(_MORE_FOR_PRODUCTS * parameters, least)
            )
        if enrichment := self._collocation.enrichment:
            wanted = max(wanted, _POINTS_PER_HOLE * len(enrichment.holes))
        if self._collocation.is_energy:
            wanted = max(wanted, ENERGY_POINTS)
        if parameters > MOST_DENSE_PARAMETERS:
            wanted = BATCH
        count = max(min(wanted, self._memory.most_points(parameters + MOST_TRIALS)), _FEWEST_POINTS)
        interior, boundary = split_points(count, self._dim, candidate.boundary_share)
        return self._options.interior_points or interior, self._options.boundary_points or boundary

    def work(self, rows: int, parameters: int, field: Field | None = None) -> float:
        """The Gram matrix's multiplications, with the Jacobian's cost in the same coin."""
        jets = 4000 * self._dim * (self._dim >= HIGH_DIMENSION)
        products = [term for term in field.terms if term.has_products] if field else []
        jets += 2000 * sum(term.floats_per_point(self._collocation.request) for term in products)
        return float(rows * (parameters * (min(rows, parameters) + 1500) + jets))

    def step_work(self, candidate: Candidate, extra: int) -> float:
        parameters = len(candidate.field.parameters) + extra
        return self.work(sum(self.counts(candidate, parameters)), parameters, candidate.field)

    def opening_work(self, candidate: Candidate, extra: int) -> float:
        """Of an epoch's sample, any growth, and its first step."""
        work = (6 if extra else 2.5) * self.step_work(candidate, extra)
        if extra and not candidate.is_dense:
            work += (0.5 if candidate.grows_products else 2) * self.step_work(
                candidate, MOST_TRIALS
            )
        return work

    def estimate_work(self, candidate: Candidate) -> float:
        work = 1.5 * self.step_work(candidate, 400)
        if candidate.best.has_products:
            points = _WALKED_POINTS * min(1, 16 / self._dim) ** 0.6
            points = _WALKED_POINTS_IN_WELLS if self._collocation.potential else points
            return self.work(int(points), 0, candidate.field)
        if candidate.grows_ridges:
            work += 7 * self.work(self._collocation.affordable(12_000), 0)
        return work
