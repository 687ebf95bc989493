"""Narrow gaps between two parts of a domain, such as fins. A spline that reaches across one ties
the two sides together, at every degree alike, so that no comparison of degrees shows the error."""

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.geometry.cell_tree import CellTree
from infsup_tf.geometry.cube_points import CubePoints
from infsup_tf.geometry.domain import Domain
from infsup_tf.geometry.level_sets import unit

_POINTS, _STEPS = 2048, 40  # on the boundary; and along each one's normal
_NARROWEST, _WIDEST = 2e-4, 0.6  # of the domain's size
_AROUND = 1.5  # gaps: a slit is open this far to the sides, and a hole is not


class Slits:
    """Pairs of points that face each other across one, and their shares of the boundary."""

    def __init__(self, domain: Domain) -> None:
        x, normals, shares, _ = domain.surface.draw(_POINTS, CubePoints(domain.dim, seed=0))
        lengths = np.geomspace(_NARROWEST, _WIDEST, _STEPS) * 2 * domain.half_widths.max()
        rays = x[:, None] + lengths[:, None] * normals[:, None]
        hits = domain.is_inside(rays.reshape(-1, domain.dim)).reshape(len(x), -1)
        own = np.flatnonzero(hits.any(axis=1))
        x, normals, gaps = x[own], normals[own], lengths[hits[own].argmax(axis=1), None]
        for share in (1 - lengths[0] / lengths[1]) / 2 ** np.arange(1, 9):
            gaps = (
                gaps
                * np.where(domain.is_inside(x + gaps * (1 - share) * normals), 1 - share, 1)[
                    :, None
                ]
            )
        sides = _sideways(normals) * _AROUND * gaps[:, None]
        around = ((x + gaps * normals / 2)[:, None] + sides).reshape(-1, domain.dim)
        is_slit = (
            domain.is_inside(around).reshape(sides.shape[:2]).sum(axis=1) <= sides.shape[1] // 4
        )
        # A unit's support is a box, whose corner reaches across a slanted gap first.
        gaps = gaps / (abs(normals).sum(axis=1) * abs(normals).max(axis=1))[:, None]
        self._ends = np.array([x - 10 * domain.margin * normals, x + gaps * normals])[:, is_slit]
        self._shares = shares[own][is_slit]

    def bridged(self, tree: CellTree, reach: int) -> tuple[Array, float]:
        """The leaves whose splines reach across, if those span that many more cells; and the share
        of the boundary that they tie."""
        cells = np.array([tree.locate(x).cells for x in self._ends])
        levels = tree.levels[cells]
        near, far = tree.indices[cells] >> (levels - levels.min(axis=0))[:, :, None]
        is_tied = (abs(near - far) <= reach).all(axis=1)
        coarser = cells[(levels == levels.min(axis=0)) & is_tied]
        return np.unique(coarser), float(self._shares[is_tied].sum())


def _sideways(normals: Array) -> Array:
    """(n, k, d): unit vectors square to each normal."""
    if normals.shape[1] < 3:
        turned = normals[:, ::-1] * [1, -1][: normals.shape[1]] * (normals.shape[1] - 1)
        return np.stack([turned, -turned], axis=1)
    first = unit(np.cross(normals, np.eye(3)[abs(normals).argmin(axis=1)]))
    angles = np.arange(8)[:, None] * np.pi / 4
    return np.cos(angles) * first[:, None] + np.sin(angles) * np.cross(normals, first)[:, None]
