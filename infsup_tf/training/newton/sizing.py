"""How many points a contender trains on, and what that costs."""

from __future__ import annotations

import numpy as np

from infsup_tf.geometry.domain import HIGH_DIMENSION
from infsup_tf.networks.field import Field
from infsup_tf.networks.products import ProductSum
from infsup_tf.training.collocation import Collocation
from infsup_tf.training.enrichment import DEGREES
from infsup_tf.training.focusing import is_worth_focusing, split_points
from infsup_tf.training.newton.architectures import INDEX
from infsup_tf.training.newton.contender import Contender
from infsup_tf.training.newton.memory import MemoryBudget
from infsup_tf.training.newton.options import NewtonOptions
from infsup_tf.training.newton.selection import MOST_TRIALS
from infsup_tf.training.newton.spring import BATCH
from infsup_tf.training.normal_equations import MOST_DENSE_PARAMETERS

_FEWEST_POINTS = 512
_POINTS_PER_HOLE = 28  # with fewer, its terms fit the few points on its rim and miss the rest
_PRODUCT_COORDINATES = 20_000
# An estimate by walks costs as much as the Jacobian at this many points; in wells they are long.
_WALKED_POINTS, _WALKED_POINTS_IN_WELLS = 20_000, 400_000
ENERGY_POINTS = 48_000  # its rows do not vanish at the solution, so their sampling noise stays


class Sizing:
    def __init__(self, collocation: Collocation, options: NewtonOptions) -> None:
        self._collocation, self._options, self._dim = collocation, options, collocation.dim
        channels = collocation.interior.channels({})
        singular = sum(len(t.parameters) for t in collocation.singular_terms(*range(len(DEGREES))))
        # Rows are held several times over while they are made, or picked from a pool.
        rows = collocation.floats_per_row * (4 if is_worth_focusing(self._dim) else 2)
        self._memory = MemoryBudget(rows + channels.count * singular)

    def require_room(self, parameters: int) -> None:
        asked = (self._options.interior_points or 0) + (self._options.boundary_points or 0)
        self._memory.require(max(asked, _FEWEST_POINTS), parameters)

    def counts(self, contender: Contender, parameters: int) -> tuple[int, int]:
        """The points of a step, inside and on the boundary."""
        wanted = int(contender.points_per_parameter * parameters)
        if contender.is_scouted:  # a profile's tails are rare, but must be seen
            least = contender.points_per_parameter * min(max(150_000 // self._dim, 400), 2000)
            wanted = max(wanted + _FEWEST_POINTS, int(least))
        if contender.grows_products:  # their few weights are cheap beside their points
            least = np.clip(_PRODUCT_COORDINATES // self._dim, 400, 1000)
            wanted = int(contender.points_per_parameter * max(1.6 * parameters, least))
        if enrichment := self._collocation.enrichment:
            wanted = max(wanted, _POINTS_PER_HOLE * len(enrichment.holes))
        if self._collocation.is_energy:
            wanted = max(wanted, ENERGY_POINTS)
        if parameters > MOST_DENSE_PARAMETERS:
            wanted = BATCH
        count = max(min(wanted, self._memory.most_points(parameters + MOST_TRIALS)), _FEWEST_POINTS)
        interior, boundary = split_points(count, self._dim, contender.boundary_share)
        return self._options.interior_points or interior, self._options.boundary_points or boundary

    def scouting_counts(self, contender: Contender) -> tuple[int, int]:
        """A direction among d takes several times d points to see; a fruitless look takes more."""
        wanted = max(12 * self._dim, 4096) * min(1 + contender.idle_epochs, 4)
        count = self._collocation.affordable(wanted)
        return split_points(count, self._dim, contender.boundary_share)

    def work(self, rows: int, parameters: int, field: Field | None = None) -> float:
        """The Gram matrix's multiplications, with the Jacobian's cost in the same coin."""
        jets = 4000 * self._dim * (self._dim >= HIGH_DIMENSION)
        for term in field.terms if field else ():
            if isinstance(term, ProductSum):
                jets += 2000 * term.floats_per_point(self._collocation.interior.channels({}))
        return float(rows * (parameters * (min(rows, parameters) + 1500) + jets))

    def step_work(self, contender: Contender, extra: int) -> float:
        parameters = len(contender.field.parameters) + extra
        return self.work(sum(self.counts(contender, parameters)), parameters, contender.field)

    def growth_work(self, contender: Contender) -> float:
        """Beyond the few steps' worth that any growth takes."""
        if contender.grows_products:
            return 0.5 * self.step_work(contender, MOST_TRIALS)
        return (
            3
            * self.work(sum(self.scouting_counts(contender)), 0)
            * (contender.architecture == INDEX)
        )

    def estimate_work(self, contender: Contender) -> float:
        work = 1.5 * self.step_work(contender, 400)
        if contender.best.has_products:
            paths = self._collocation.paths
            points = _WALKED_POINTS * min(1, 16 / self._dim) ** 0.6
            points = _WALKED_POINTS_IN_WELLS if paths and paths.landscape else points
            return self.work(int(points), 0, contender.field)
        if contender.is_scouted:
            work += 7 * self.work(self._collocation.affordable(12_000), 0)
        return work
