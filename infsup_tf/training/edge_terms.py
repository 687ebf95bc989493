"""Chooses the singular functions for the re-entrant edges of boxes in 3-D."""

from __future__ import annotations

from itertools import product
from typing import NamedTuple

import numpy as np

from infsup_tf.arguments import Array
from infsup_tf.geometry.clustering import reentrant_edges
from infsup_tf.geometry.domain import Domain
from infsup_tf.networks.edges import EdgePowers
from infsup_tf.networks.field import Scaling

_MOST_EDGES = 12
# Powers of the distance from an end. Where three such edges meet under Dirichlet conditions the
# least is about 0.454; the others stand in for whatever else a vertex brings.
_AT_A_VERTEX, _AT_AN_OPEN_END = (0.454, 1.2, 2, 3, 0.75), (0, 1, 2, 3)
_DEGREES = (0.7, 1.4, 2.1, 2.7)  # across the edge, for each level
_FIRST_BEND = 1.93  # which sends the branch cut along the diagonal of a removed octant


class Edge(NamedTuple):
    """From `start` along the first row of `frame`, in the user's units. An end that is no vertex
    has been moved out of the domain."""

    start: Array
    frame: Array
    bend: float
    has_vertex: tuple[bool, bool]

    def family(self, scaling: Scaling, levels: tuple[int, ...], is_mixed: bool) -> EdgePowers:
        """Exponents are multiples of 2/3, or of 1/3 if the conditions may differ across it."""
        first, second = (_AT_A_VERTEX if v else _AT_AN_OPEN_END for v in self.has_vertex)
        ends = [(mu, second[0], k) for k, mu in enumerate(first)]
        ends += [(first[0], nu, k) for k, nu in enumerate(second) if k]
        rows = []
        for thirds, q, (mu, nu, rank) in product(range(9), range(2), ends):
            level = max(int(np.searchsorted(_DEGREES, thirds / 3 + q)), rank - 2, 0)
            is_repeat = thirds % 3 == 0 and thirds < 3 * q
            if level in levels and (thirds != 1 or is_mixed) and not is_repeat:
                rows.append((thirds / 3, q, mu, nu))
        table = np.array(rows)
        kept = np.c_[np.ones(len(table), bool), table[:, 0] != table[:, 1]]
        frame = self.frame * scaling.length
        return EdgePowers(0, scaling.inputs(self.start), frame, self.bend, table, kept)


def find_edges(domain: Domain) -> list[Edge]:
    spans: dict[tuple[float, ...], list[list[float]]] = {}
    for focus in sorted(reentrant_edges(domain), key=lambda focus: tuple(focus.lower)):
        axis = int((focus.upper - focus.lower).argmax())
        line = spans.setdefault((axis, *np.delete(focus.lower, axis)), [])
        if line and focus.lower[axis] <= line[-1][1] + domain.margin:
            line[-1][1] = max(line[-1][1], focus.upper[axis])
        else:
            line.append([focus.lower[axis], focus.upper[axis]])
    found = [
        _edge(domain, int(axis), np.array(across), *span)
        for (axis, *across), line in spans.items()
        for span in line
    ]
    return [edge for edge in found if edge] if len(found) <= _MOST_EDGES else []


def _edge(domain: Domain, axis: int, across: Array, low: float, high: float) -> Edge | None:
    along, step = np.eye(3)[axis], 1e3 * domain.margin
    start, stop = (np.insert(across, axis, end) for end in (low, high))
    diagonals = np.insert(np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]]) / 2**0.5, axis, 0, axis=1)
    void = diagonals[domain.level((start + stop) / 2 + step * diagonals).argmax()]
    beyond = np.array([start - step * along, stop + step * along])
    first, second = (domain.level(beyond) <= domain.margin).tolist()
    start = start - (high - low) * along * (not first)
    length = (high - low) * (3 - first - second)
    axes = np.array([along, -void, np.cross(along, -void)])
    s, depths = np.meshgrid(np.linspace(0.01, 0.99, 50), np.linspace(0.2, 1.2, 6))
    for bend in _FIRST_BEND * 1.5 ** np.arange(12):  # each gives a thinner lens
        z = np.zeros_like(s)
        for _ in range(20):
            z = depths * (np.hypot(z, s) + s) * (np.hypot(z, 1 - s) + 1 - s) / (2 * bend)
        lens = start + length * (s.reshape(-1, 1) * along + z.reshape(-1, 1) * void)
        if (domain.level(lens) > 0.2 * length * z.ravel()).all():
            return Edge(start, axes / length, float(bend), (first, second))
    return None
