"""Corners and holes, where solutions are singular or change quickly."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from infsup_tf.arguments import Array
from infsup_tf.geometry.curves import TURN, Arc, Curve, Segment
from infsup_tf.geometry.domain import Domain
from infsup_tf.geometry.patches import Sphere
from infsup_tf.geometry.surface import OUTSIDE, Surface


class Spoke(NamedTuple):
    """A piece of the surface as it leaves a corner."""

    angle: float
    piece: int
    end: int  # the piece's t at the corner, 0 or 1
    region: int  # the region met on turning counterclockwise


class Corner(NamedTuple):
    point: Array
    spokes: list[Spoke]  # counterclockwise


class Hole(NamedTuple):
    """A disc or ball that `region` surrounds, wholly or in part, and does not enter."""

    center: Array
    radius: float
    region: int


def find_corners(surface: Surface, tolerance: float) -> list[Corner]:
    """Every point where pieces of a 2-D surface end."""
    corners: list[Corner] = []
    for index, piece in enumerate(surface.pieces):
        if not (isinstance(piece.patch, Curve) and piece.patch.bounded_axes):
            continue
        left, right = (piece.inner, piece.outer)[:: piece.sign]
        for end, (point, normal) in enumerate(zip(*piece.patch.at(np.arange(2.0)), strict=True)):
            angle = math.atan2(normal[0], -normal[1]) + end * math.pi
            spoke = Spoke(angle % TURN, index, end, right if end else left)
            known = next((c for c in corners if math.dist(c.point, point) < tolerance), None)
            if known is None:
                corners.append(Corner(point, [spoke]))
            else:
                known.spokes.append(spoke)
    return [Corner(corner.point, sorted(corner.spokes)) for corner in corners]


def find_holes(surface: Surface, regions: Sequence[Domain]) -> list[Hole]:
    holes: dict[tuple[bytes, int], Hole] = {}
    for piece in surface.pieces:
        region = piece.outer if piece.sign > 0 else piece.inner
        if isinstance(piece.patch, Arc | Sphere) and region != OUTSIDE:
            center = piece.patch.center
            clearance = float(regions[region].level(center[None])[0])
            if clearance > 0.3 * piece.patch.radius:
                holes[center.tobytes(), region] = Hole(center, clearance, region)
    return list(holes.values())


def free_path(surface: Surface, region: int, start: Array, angle: float, margin: float) -> float:
    """How far a ray runs from a corner before it meets the region again; may be infinite."""
    curves = [
        piece.patch
        for piece in surface.pieces
        if region in (piece.inner, piece.outer) and isinstance(piece.patch, Curve)
    ]
    far = 2 * sum(c.length + math.dist(c.at(np.zeros(1))[0][0], start) for c in curves)
    ray = Segment(start, start + far * np.array([math.cos(angle), math.sin(angle)]))
    hits = [t * far for curve in curves for t in ray.crossings(curve, margin)]
    return min((hit for hit in hits if hit > 1e3 * margin), default=math.inf)
