"""Accurate integrals over a domain: Gauss rules in 2-D, Sobol points elsewhere."""

import numpy as np
from scipy.special import roots_legendre

from infsup_tf.arguments import Array
from infsup_tf.geometry.curves import Arc, Curve
from infsup_tf.geometry.domain import Domain


def interior_rule(domain: Domain, variant: int, most: int = 2**18) -> tuple[Array, Array]:
    """Points, and weights that sum to one. Two variants differ by about the rule's error."""
    if domain.dim != 2:
        count = min(most, 2 ** int(np.log2(2**22 / domain.dim)))
        return domain.sample_interior(count, seed=variant), np.full(count, 1 / count)
    curves = [piece.patch for piece in domain.surface.pieces if isinstance(piece.patch, Curve)]
    breaks = [x for curve in curves for x in curve.at(np.array([0.0, 1.0]))[0][:, 0]]
    breaks += [c.center[0] + s * c.radius for c in curves if isinstance(c, Arc) for s in (-1, 1)]
    edges = np.unique(breaks)
    nodes, weights = roots_legendre(max(16, int(160 / np.sqrt(len(edges)))) + 7 * variant)
    # Vertical strips between the corners. The sine absorbs the square root where an arc turns back.
    half = np.diff(edges)[:, None] / 2
    x = (edges[:-1, None] + half * (1 + np.sin(np.pi / 2 * nodes))).ravel()
    dx = (half * np.cos(np.pi / 2 * nodes) * weights).ravel()
    heights = np.sort(np.hstack([curve.heights(x) for curve in curves]), axis=1)
    line, gap = np.nonzero(np.diff(heights, axis=1) > domain.margin)
    bottom, top = heights[line, gap], heights[line, gap + 1]
    inside = domain.is_inside(np.column_stack([x[line], (bottom + top) / 2]))
    line, bottom, half = line[inside], bottom[inside, None], (top - bottom)[inside, None] / 2
    points = np.column_stack(
        [np.repeat(x[line], len(nodes)), (bottom + half * (1 + nodes)).ravel()]
    )
    areas = (dx[line, None] * half * weights).ravel()
    return points, areas / areas.sum()
