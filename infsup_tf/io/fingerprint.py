"""Numbers that tell one problem from another, without storing its code.

The points are stored with the values, so the comparison does not depend on any sampler.
"""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.geometry.cube_points import CubePoints
from infsup_tf.geometry.domain import Domain
from infsup_tf.problem.problem import Problem
from infsup_tf.problem.signature import data_at, data_over_ranges
from infsup_tf.walks.walls import Walls


def fingerprint(problem: Problem) -> dict[str, Any]:
    dim, boundary = problem.dim, problem.boundary_map
    count = int(np.clip(2**13 // dim**2, 4, 512))
    inside = [region.sample_interior(count, seed=0) for region in problem.regions]
    drawn = problem.surface.draw(
        max(count, min(len(boundary.is_outer), 256)), CubePoints(dim, seed=0)
    )
    outer = boundary.is_outer[drawn.pieces]
    where = {"inside": inside, "edge": drawn.points[outer], "pieces": drawn.pieces[outer]}
    found = {"values": data_at(problem, where), "over_ranges": data_over_ranges(problem, where)}
    return where | {"layout": _layout(problem)} | found


def matches(problem: Problem, stored: dict[str, Any]) -> bool:
    (regions, pieces), (own_regions, own_pieces) = map(
        json.loads, (stored["layout"], _layout(problem))
    )
    if regions != own_regions:
        return False
    has_tables = any(f'"kind": "{kind}"' in stored["layout"] for kind in ("Implicit", "Mesh"))
    if has_tables and not _fits(problem, stored):
        return False
    if pieces != own_pieces:  # another release found more of the boundary, or less
        found = Walls(problem).nearest(stored["edge"], problem.boundary_map.is_outer)[1]
        stored = stored | {"pieces": found}
    if not _all_agree(data_at(problem, stored), stored["values"]):
        return False
    over_ranges = stored.get("over_ranges")  # which the formats 1 to 3 lack
    return not over_ranges or _all_agree(data_over_ranges(problem, stored), over_ranges)


def _all_agree(values: list[Array], stored: list[Array]) -> bool:
    return len(values) == len(stored) and all(map(_agree, values, stored))


def _fits(problem: Problem, stored: dict[str, Any]) -> bool:
    """For shapes whose tables are left out of the layout."""
    pairs, slack = zip(problem.regions, stored["inside"], strict=True), 1e3 * problem.domain.margin
    is_on = abs(problem.domain.level(stored["edge"])) < slack
    return bool(is_on.all()) and all((region.level(x) < slack).all() for region, x in pairs)


def _agree(a: Array, b: Array) -> bool:
    size = np.ptp(np.nan_to_num(b))
    return a.shape == b.shape and np.allclose(a, b, rtol=1e-11, atol=1e-9 * size, equal_nan=True)


def outline_of(regions: Sequence[Domain]) -> str:
    """Their arguments, less any arrays."""
    return json.dumps([region.get_config() for region in regions], default=lambda array: None)


def _layout(problem: Problem) -> str:
    def unnamed(entry: dict[str, Any]) -> dict[str, Any]:
        return {key: value for key, value in entry.items() if key not in ("name", "likeness")}

    regions = outline_of(problem.regions)
    return json.dumps(
        [json.loads(regions, object_hook=unnamed), len(problem.boundary_map.is_outer)]
    )
