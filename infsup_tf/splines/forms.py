"""The rows that local units are tested on: those of the constraints, linearised about some U."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.geometry.surface import SurfaceSample
from infsup_tf.networks.field import Field
from infsup_tf.networks.jets import JetRequest
from infsup_tf.problem.data import is_zero, vectors
from infsup_tf.problem.equations import Elliptic
from infsup_tf.problem.problem import Problem
from infsup_tf.residuals.block import ResidualBlock, Setting
from infsup_tf.residuals.boundary import Boundary
from infsup_tf.residuals.interior import Interior
from infsup_tf.residuals.rows import Rows
from infsup_tf.residuals.weak_form import conormals_at, nitsche, weak_coefficients
from infsup_tf.splines.layout import Layout, lay_out
from infsup_tf.splines.rules import Points

# A Dirichlet value is imposed over a cell's width divided by this. Units cannot follow a boundary
# that cuts the cells so closely, and would lock.
_STIFFNESS, _STIFFNESS_IF_CUT = 300, 20


class Tested(NamedTuple):
    """k rows at each of n points. (trial·jet of w - load) multiplies test·jet of v, where w is what
    the units add to u's known part, in the user's units. `trial` and `test` are (n, k,
    channels)."""

    trial: Array
    load: Array
    test: Array
    request: JetRequest


class Form:
    """The equation and its conditions near `u`. With an `inertia`, it is a step in pseudo-time from
    `u`: the lowest mode of the domain resists with about one."""

    def __init__(self, problem: Problem, layout: Layout, u: Field, inertia: float = 0.0) -> None:
        self.problem, self._layout, self._u = problem, layout, u
        self._inertia = inertia * np.sum((np.pi / 2 / problem.domain.half_widths) ** 2)
        setting = Setting(problem, u.with_terms([]))
        self._interior, self._boundary = Interior(setting), Boundary(setting)

    def _linearised(self, block: ResidualBlock, rows: Rows) -> tuple[Array, Array, JetRequest]:
        """The rows' coefficients (n, channels) and their loads."""
        request = block.request(rows)
        jet = self._u.jet(rows.y, request)
        with np.errstate(all="ignore"):
            residual, slopes = block.linearise(rows, jet)
            load = np.einsum("cnk,cnk->n", slopes, jet) - residual
        return (
            slopes.sum(axis=2).T / self._u.jet_scales(request),
            load,
            replace(request, needed=None),
        )

    def _now(self, x: Array, owners: Array) -> Array:
        jet = self._u.jet(self._u.inputs.scaled(x), JetRequest("value", self.problem.dim))
        return self._u.unknowns.scale * jet[0, np.arange(len(x)), owners]

    def inside(self, points: Points, widths: Array) -> tuple[Tested, Array]:
        """Also the operator's size at each point: `a`, and what the drift adds over a cell."""
        x, dim = points.x, self.problem.dim
        if self._layout.is_weak:
            trial, load = weak_coefficients(self.problem, x, points.owners)
            load[:, 0] -= trial[:, 0, 0] * self._u.unknowns.offset
            test = np.broadcast_to(np.eye(1 + dim), trial.shape)
            request = JetRequest("gradient", dim)
            a = np.einsum("nii->n", trial[:, 1:, 1:]) / dim
        else:
            rows = self._interior.at(x, points.owners)
            trial, load, request = self._linearised(self._interior, rows)
            is_diagonal = (
                np.equal(*np.triu_indices(dim)) / dim if request.kind == "hessian" else [1]
            )
            a = -trial[:, 1 + dim :] @ is_diagonal
            sign = np.where(a < 0, -1, 1)
            trial, load, a = (sign[:, None] * trial)[:, None], (sign * load)[:, None], abs(a)
            test = np.zeros_like(trial)
            test[:, 0, 0] = 1
            test[:, 0, 1 : 1 + dim] = self._upwind(trial[:, 0, 1 : 1 + dim], a, widths)
        size = a + abs(trial[:, 0, 1 : 1 + dim] * widths).sum(axis=1) / 2
        if self._inertia:
            mass = self._inertia * a
            trial[:, 0, 0] += mass
            load[:, 0] += mass * self._now(x, points.owners)
        return Tested(trial, load, test, request), size

    def _upwind(self, drift: Array, a: Array, widths: Array) -> Array:
        """Brooks and Hughes's streamline test, which damps wiggles until a layer is resolved."""
        rate = 2 * self._layout.degree * np.linalg.norm(drift / widths, axis=1)
        damping = 12 * a * (self._layout.degree / widths.min(axis=1)) ** 2
        return drift / (np.hypot(rate, damping) + 1e-300)[:, None]

    def edge_pieces(self) -> Array:
        """Those of the outer boundary that add anything."""
        boundary, problem = self.problem.boundary_map, self.problem
        is_needed = boundary.is_outer & ~boundary.is_periodic[boundary.usual]
        is_divided = any(condition.predicate for condition in problem.boundary)
        if self._layout.is_weak and problem.derivatives != "metric" and not is_divided:
            adds = [
                c.is_silent or not (is_zero(c.alpha) and is_zero(c.g)) for c in boundary.conditions
            ]
            is_needed &= np.array(adds)[boundary.usual]
        return np.flatnonzero(is_needed)

    def on_edge(self, edge: SurfaceSample, lengths: Array, sizes: Array) -> Tested:
        """`lengths` are the cells' across the boundary, and `sizes` the operator's in them."""
        dim, normals = self.problem.dim, edge.normals
        row, load, _ = self._linearised(self._boundary, self._boundary.at(edge))
        row = np.pad(row, ((0, 0), (0, 1 + dim - row.shape[1])))
        conormals = sizes[:, None] * normals
        if isinstance(self.problem.equation, Elliptic):
            conormals = conormals_at(self.problem, edge)
            sizes = _sizes_at(self.problem, edge, conormals, lengths)
        a, beta = (conormals * normals).sum(axis=1), (row[:, 1:] * normals).sum(axis=1)
        tau, share = nitsche(
            row[:, 0], beta, np.where(beta, a, sizes), _depths(self._layout, lengths)
        )
        # With this sign the term in v's flux cancels the one in u's, however small a cut cell is.
        turned = np.divide(share, row[:, 0], out=0 * share, where=share > 0)
        test = np.c_[tau, turned[:, None] * conormals]
        rows = [(row, load, test)]
        if self._layout.is_weak:
            rows.append((np.c_[0 * a, -conormals], 0 * a, np.outer(1 + 0 * a, np.eye(1 + dim)[0])))
        trial, load, test = (np.stack(column, axis=1) for column in zip(*rows, strict=True))
        return Tested(trial, load, test, JetRequest("gradient", dim))


def _depths(layout: Layout, lengths: Array) -> Array:
    return lengths / (_STIFFNESS if layout.is_aligned else _STIFFNESS_IF_CUT)


def _sizes_at(problem: Problem, edge: SurfaceSample, conormals: Array, lengths: Array) -> Array:
    """`a` across the boundary, and what the drift adds over those lengths."""
    x = edge.points - 10 * problem.domain.margin * edge.normals
    owners = problem.surface.sides[edge.pieces, 0]
    sizes = (conormals * edge.normals).sum(axis=1)
    for index in np.unique(owners):
        here = owners == index
        drift = vectors("b", problem.materials[index].data["b"], x[here])
        sizes[here] += lengths[here] * np.linalg.norm(drift, axis=1) / 2
    return sizes


def conductances(problem: Problem, edge: SurfaceSample, lengths: Array) -> Array:
    """The flux that enters for each unit by which local units miss a Dirichlet value. With it, what
    enters and what leaves agree, and U's slope alone may be far off."""
    if not isinstance(problem.equation, Elliptic):
        return np.zeros(len(lengths))
    sizes = _sizes_at(problem, edge, conormals_at(problem, edge), lengths)
    return sizes / _depths(lay_out(problem), lengths)
