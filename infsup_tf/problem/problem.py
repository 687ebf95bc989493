"""A boundary-value problem: a domain, an equation and conditions, checked when stated."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from infsup_tf.atomic import PathLike
from infsup_tf.errors import ProblemError
from infsup_tf.frozen import Freezable, frozen
from infsup_tf.geometry.cube_points import CubePoints
from infsup_tf.geometry.domain import MOST_LOCAL_DIMENSIONS, Combination, Domain
from infsup_tf.geometry.partition import Partition
from infsup_tf.geometry.slices import Slice
from infsup_tf.geometry.surface import SurfaceSample
from infsup_tf.pointwise import require_pointwise_in_x
from infsup_tf.problem.boundary import BoundaryMap
from infsup_tf.problem.checks import check_balance, check_material
from infsup_tf.problem.conditions import Condition, Free
from infsup_tf.problem.data import Data, layouts, scalars, vectors
from infsup_tf.problem.equations import Equation, Order
from infsup_tf.problem.grid import Grid
from infsup_tf.problem.nonlinear import Residual
from infsup_tf.problem.periodic import require_matching_ends
from infsup_tf.problem.picture import draw_problem
from infsup_tf.problem.sources import PointSource, checked_sources
from infsup_tf.problem.typical import branch_of, typical_value


class Problem(Freezable):
    """A u = f in `domain`, with conditions on its boundary.

    It keeps copies of the equation and the conditions, and nothing of it but `exact` can change.

    Args:
        domain: a shape, such as a `Box` or a `Ball`, or a combination of them.
        equation: `Poisson`, `Elliptic`, `NonlinearDiffusion` or `Residual`.
        boundary: one condition or a list. The one without `on` takes the rest of the boundary.
        exact: the solution, if known. It feeds logs and plots, and nothing else.
        sources: a list of `PointSource`, which add to f.

    Raises:
        ProblemError: if the problem is stated wrongly.
    """

    _stays_free = ("exact",)

    def __init__(
        self,
        domain: Domain,
        equation: Equation,
        boundary: Condition | Sequence[Condition],
        exact: Data | None = None,
        *,
        sources: Sequence[PointSource] = (),
    ) -> None:
        conditions = list(boundary) if isinstance(boundary, list | tuple) else [boundary]
        _check_arguments(domain, equation, conditions)
        equation = equation.frozen_copy()
        self.domain, self.equation, self.exact = domain.frozen_copy(), equation, exact
        self.boundary: list[Condition] = frozen(conditions)

        shapes = [layout for data in equation.data.values() for layout in layouts(data)]
        self.partition = Partition(domain, shapes)
        self.dim, self.regions = domain.dim, self.partition.regions
        self.boundary_map = BoundaryMap(self.boundary, self.partition.surface, domain)
        self.surface = self.boundary_map.surface
        self.sources = checked_sources(sources, equation, self.partition)
        self.is_linear = equation.is_linear and not self.boundary_map.reads_u.any()
        count = int(np.clip(2**19 // domain.dim, 256, 8192))
        each = max(count // max(len(self.regions) // 4, 1), 256)
        samples = [region.sample_interior(each, seed=0) for region in self.regions]
        self.materials = [equation.within(x[0]) for x in samples]
        pairs = list(zip(self.materials, samples, strict=True))
        seconds = {material.derivatives_read(x[:67]) for material, x in pairs}
        self.derivatives: Order = "metric" if "metric" in seconds else seconds.pop()

        drawn = self.surface.draw(max(count, 4 * domain.dim), CubePoints(domain.dim, 0))
        outer = self.boundary_map.is_outer[drawn.pieces]
        x, normals, _, pieces = edge = SurfaceSample(*(column[outer] for column in drawn))
        conditions_at, power = self.boundary_map, sum(source.strength for source in self.sources)
        self.typical_u = conditions_at.typical_u = typical_value(
            conditions_at, edge, self.partition, self.materials, power
        )
        conditions_at.require_pointwise_data(x, pieces, normals)
        if conditions_at.reads_u.any():
            conditions_at.branch = branch_of(conditions_at, edge)
        if (is_joined := conditions_at.is_periodic[conditions_at.usual[pieces]]).any():
            require_matching_ends(domain, x[is_joined], normals[is_joined])
        is_held = conditions_at.data(x, pieces, normals=normals).alpha.any()
        is_held |= conditions_at.reads_u.any()
        for (material, x), region in zip(pairs, self.regions, strict=True):
            check_material(material, region, x, self.derivatives, self.typical_u)
        if exact is not None:
            scalars("exact", exact, samples[0])
            require_pointwise_in_x("exact", partial(scalars, "exact", exact), samples[0][:256])

        # With no condition on u itself and no term in u, any constant can be added.
        self.is_floating = not is_held and all(m.ignores_constants(x) for m, x in pairs)
        drifts = (vectors("b", m.data.get("b", 0), x).any() for m, x in pairs)
        is_open = any(isinstance(condition, Free) for condition in conditions)
        if self.is_floating and not (isinstance(equation, Residual) or is_open or any(drifts)):
            check_balance(self.partition, self.materials, self.boundary_map, power)
        self.materials = frozen(self.materials)
        self.freeze()

    @property
    def grids(self) -> list[Grid]:
        """Those of the equation's data that have kinks or jumps."""
        data = (data for material in self.materials for data in material.data.values())
        return [grid for grid in data if isinstance(grid, Grid) and grid.is_rough]

    @property
    def is_rough(self) -> bool:
        """Whether `a` is such a Grid, and is read by the weak form."""
        is_grid = any(m.data.get("a") is grid for grid in self.grids for m in self.materials)
        return is_grid and self.dim <= MOST_LOCAL_DIMENSIONS

    def plot(
        self,
        path: PathLike | None = None,
        *,
        axes: Sequence[int] = (0, 1),
        at: ArrayLike | None = None,
        resolution: int = 200,
    ) -> Any:
        """Draws the domain, or a slice of it, with each condition and material coloured and named.

        The arguments are those of `Solution.plot`, and it too returns the Matplotlib figure.
        """
        return draw_problem(self, path, Slice(self.domain, axes, at, resolution))

    def __repr__(self) -> str:
        return f"Problem({self.domain!r}, {type(self.equation).__name__}, {self.boundary!r})"


def _check_arguments(domain: object, equation: object, conditions: Sequence[object]) -> None:
    if not isinstance(domain, Domain):
        raise ProblemError(
            f"`domain` must be a Box, Ball or other shape, or a combination. Received: {domain!r}"
        )
    if not isinstance(equation, Equation):
        raise ProblemError(
            "`equation` must be Poisson(...), Elliptic(...), NonlinearDiffusion(...) or "
            f"Residual(...). Received: {equation!r}"
        )
    if not conditions or not all(isinstance(c, Condition) for c in conditions):
        raise ProblemError(
            "`boundary` must be a condition, such as Dirichlet(0), or a non-empty list of "
            f"conditions. Received: {conditions!r}"
        )
    for name, data in equation.data.items():
        for shape in (shape for layout in layouts(data) for shape in layout):
            if shape.dim != domain.dim:
                raise ProblemError(
                    f"The Piecewise `{name}` has a shape of dimension {shape.dim}, {shape!r}, in a "
                    f"domain of dimension {domain.dim}. Give both the same number of coordinates."
                )
            if Combination(domain, "&", shape).is_empty:
                raise ProblemError(
                    f"The Piecewise `{name}` has a shape, {shape!r}, that lies outside the domain. "
                    "Check its position and units, or remove it."
                )
    if isinstance(equation, Residual) and any(c.kappa for c in conditions):  # type: ignore[attr-defined]
        raise ProblemError(
            "Flux needs the equation's `a` or `q`, which a Residual lacks. Use Neumann or Robin."
        )
