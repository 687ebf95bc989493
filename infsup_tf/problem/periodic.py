"""The ends of a domain that `Periodic` joins."""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from infsup_tf.common.arguments import Array, format_point
from infsup_tf.common.errors import ProblemError
from infsup_tf.geometry.cube_points import CubePoints
from infsup_tf.geometry.domain import Domain
from infsup_tf.geometry.surface import Surface
from infsup_tf.problem.conditions import Condition, Periodic

_TOLERANCE = 1e-6  # of the period, which allows for a mesh in float32


class Joint(NamedTuple):
    """The `pieces` (m,) of the boundary that one Periodic joins to those opposite, and the fields
    whose `values` agree there, and whose `fluxes` do."""

    pieces: Array
    values: tuple[int, ...]
    fluxes: tuple[int, ...]


def periodic_axes(conditions: Sequence[Condition]) -> list[int]:
    return [axis for c in conditions if isinstance(c, Periodic) for axis in c.axes]


def end_names(surface: Surface, domain: Domain, axes: Sequence[int]) -> dict[str, list[int]]:
    """The pieces that lie in the bounding box's sides along those axes, whatever their shape."""
    if not axes:
        return {}
    if max(axes) >= domain.dim:
        raise ProblemError(
            f"Periodic names axis {max(axes)}, and the domain's are 0 to {domain.dim - 1}."
        )
    count, names = len(surface.pieces), {}
    drawn = surface.draw(8 * count, CubePoints(domain.dim, seed=0), shares=np.ones(count))
    for axis, (mark, corner) in product(axes, zip("-+", domain.bounds, strict=True)):
        is_off = abs(drawn.points[:, axis] - corner[axis]) > _TOLERANCE * domain.half_widths[axis]
        own = np.flatnonzero(np.bincount(drawn.pieces, is_off, count) == 0).tolist()
        if not own:
            raise ProblemError(
                f"Periodic needs a flat face at each end of axis {axis}, and the domain has none "
                f"at x{axis} = {corner[axis]:g}."
            )
        names[f"x{axis}{mark}"] = own
    return names


def across(domain: Domain, x: Array, normals: Array) -> Array:
    """For points on an end, those on the opposite one."""
    rows, axes, far = np.arange(len(x)), abs(normals).argmax(axis=1), x.copy()
    far[rows, axes] = np.array(domain.bounds)[1 * (normals[rows, axes] < 0), axes]
    return far


def require_matching_ends(domain: Domain, x: Array, normals: Array) -> None:
    far = across(domain, x, normals)
    is_missing = domain.level(far) > _TOLERANCE * domain.half_widths.max()
    is_missing |= ~domain.is_inside(far + 10 * _TOLERANCE * domain.half_widths * normals)
    if is_missing.mean() > 2e-3:  # a slanted side hides a few, beside the face's edge
        row = is_missing.argmax()
        raise ProblemError(
            f"Periodic needs two ends of the same shape, but {format_point(x[row])} is on the "
            f"boundary and {format_point(far[row])} is not. Cut a hole that crosses one end from "
            "the other too."
        )
