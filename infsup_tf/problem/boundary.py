"""Which condition holds where on the boundary, and its data there."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from infsup_tf.arguments import Array, format_point
from infsup_tf.errors import ProblemError
from infsup_tf.geometry.curves import Curve
from infsup_tf.geometry.surface import OUTSIDE, Piece, Surface
from infsup_tf.geometry.unit_points import UnitPoints
from infsup_tf.problem.conditions import Condition
from infsup_tf.problem.data import call, scalars
from infsup_tf.problem.jumps import jumps_along_curve
from infsup_tf.problem.slivers import Sliver, find_slivers

_MOST_CUTS = 64  # more jumps than this on one curve are noise, not corners


class BoundaryData(NamedTuple):
    alpha: Array
    beta: Array
    kappa: Array
    g: Array


def _piece_names(pieces: Sequence[Piece]) -> dict[str, list[int]]:
    """The outer pieces that answer to each name."""
    names: dict[str, list[int]] = {}
    cut_out: dict[str, list[int]] = {}
    for index, piece in enumerate(pieces):
        if piece.outer != OUTSIDE:
            continue
        if piece.shape_name:
            names.setdefault(piece.shape_name, []).append(index)
        if piece.shape_name and piece.face_name:
            names.setdefault(f"{piece.shape_name}.{piece.face_name}", []).append(index)
        if piece.face_name:
            (names if piece.sign > 0 else cut_out).setdefault(piece.face_name, []).append(index)
    # "x0-" means the body's left side, and a hole's only where the body has none.
    return names | {name: indices for name, indices in cut_out.items() if name not in names}


class Boundary:
    """The conditions on a surface, whose curves are cut wherever a condition or its data jumps."""

    def __init__(self, conditions: Sequence[Condition], surface: Surface, margin: float) -> None:
        self.conditions = conditions
        rest = [index for index, condition in enumerate(conditions) if condition.on is None]
        if len(rest) > 1:
            raise ProblemError(
                f"Two conditions apply to the same part of the boundary: {conditions[rest[0]]} and "
                f"{conditions[rest[1]]} both lack `on`. Give `on` to all conditions but one."
            )
        self._rest = rest[0] if rest else None
        self._use(surface)
        self._use(Surface(self._cut_at_jumps(margin), surface.origin))
        self._check_all_used()

    def _use(self, surface: Surface) -> None:
        self.surface = surface
        self.is_outer = np.array([piece.outer == OUTSIDE for piece in surface.pieces])
        known = _piece_names(surface.pieces)
        self._named = np.zeros((len(self.conditions), len(surface.pieces)), bool)
        for index, condition in enumerate(self.conditions):
            for name in condition.names:
                if name not in known:
                    raise ProblemError(
                        f"No part of the boundary is named {name!r}, as {condition} asks. Use one "
                        f"of {list(known)[:60]}, give a shape `name=`, or pass a predicate."
                    )
                self._named[index, known[name]] = True
        self._slivers: list[tuple[int, Sliver]] = []
        if any(condition.predicate for condition in self.conditions):
            self._slivers = [
                (i, s) for i in np.flatnonzero(self.is_outer).tolist() for s in self._slivers_of(i)
            ]

    def _slivers_of(self, index: int) -> list[Sliver]:
        patch, dim = self.surface.pieces[index].patch, len(self.surface.origin)
        return find_slivers(patch, dim, lambda x: self._claims(x, np.full(len(x), index)))

    def _claims(self, x: Array, pieces: Array) -> Array:
        claims = self._named[:, pieces]
        for index, condition in enumerate(self.conditions):
            if condition.predicate:
                chosen = np.asarray(call("on", condition.predicate, x))
                if chosen.dtype != bool or chosen.shape not in ((len(x),), (len(x), 1), ()):
                    raise ProblemError(
                        f"The predicate of {condition} returned {chosen.dtype} of shape "
                        f"{chosen.shape} for {len(x)} points. It must return booleans (n,), as "
                        "lambda x: np.isclose(x[:, 0], 1) does."
                    )
                claims[index] = chosen.ravel()
        if self._rest is not None:
            claims[self._rest] = ~claims.any(axis=0)
        for index, sliver in self._slivers:
            claims[:, (pieces == index) & sliver.holds(x)] = sliver.claims[:, None]
        return claims

    def _choose(self, x: Array, pieces: Array) -> Array:
        """The index of the condition at each point. A predicate's tolerance may overlap or miss a
        sliver beside a corner; there the usual condition of the piece holds."""
        claims = self._claims(x, pieces)
        return np.where(claims.sum(axis=0) == 1, claims.argmax(axis=0), self.usual[pieces])

    def data(self, x: Array, pieces: Array) -> BoundaryData:
        """The condition's coefficients at points on outer pieces."""
        chosen = self._choose(x, pieces)
        data = BoundaryData(*np.zeros((4, len(x))))
        for index in np.unique(chosen):
            condition, here = self.conditions[index], chosen == index
            for name, column in data._asdict().items():
                label = f"{name}` of `{condition}"
                column[here] = scalars(label, getattr(condition, name), x[here])
        for row in np.flatnonzero((data.alpha == 0) & (data.beta == 0) & (data.kappa == 0)):
            raise ProblemError(
                f"{self.conditions[chosen[row]]} has alpha = 0 and beta = 0 at "
                f"{format_point(x[row])}, so it says nothing about u. Make one of them non-zero."
            )
        return data

    def _survey(self) -> None:
        """Checks that one condition holds everywhere, and notes each piece's usual one."""
        dim, outer = len(self.surface.origin), np.flatnonzero(self.is_outer)
        count = int(np.clip(2**21 // (dim * len(outer)), 4, 1024))
        source = UnitPoints(dim, seed=0)
        self.usual = np.zeros(len(self.surface.pieces), int)
        self._used = np.zeros(len(self.conditions), bool)
        bare = []
        for index in outer:
            piece = self.surface.pieces[index]
            x = piece.draw(count, source, graded=False)[0]
            claims = self._claims(x, np.full(count, index))
            self.usual[index] = claims.sum(axis=1).argmax()
            self._used |= claims.any(axis=1)
            doubled, missed = claims.sum(axis=0) > 1, ~claims.any(axis=0)
            if doubled.mean() > 2e-3:
                first, second = np.flatnonzero(claims[:, doubled.argmax()])[:2]
                raise ProblemError(
                    f"Two conditions apply to the same part of the boundary: "
                    f"{self.conditions[first]} and {self.conditions[second]} both hold on "
                    f"{_describe(piece, x[doubled.argmax()])}. Narrow the `on` of one of them."
                )
            if missed.mean() > 2e-3:
                bare.append(_describe(piece, x[missed.argmax()]))
        self._bare = bare

    def _cut_at_jumps(self, margin: float) -> list[Piece]:
        self._survey()
        pieces = []
        for index, piece in enumerate(self.surface.pieces):
            curve = piece.patch
            if self._bare or piece.outer != OUTSIDE or not isinstance(curve, Curve):
                pieces.append(piece)
                continue
            cuts = self._jumps(curve, index)
            pieces += [replace(piece, patch=part) for part in curve.split(cuts, margin)]
        return pieces

    def _jumps(self, curve: Curve, index: int) -> list[float]:
        def chosen(t: Array) -> Array:
            return 1.0 + self._choose(curve.at(t)[0], np.full(len(t), index))

        def column(t: Array, name: str) -> Array:
            return getattr(self.data(curve.at(t)[0], np.full(len(t), index)), name)

        cuts = list(jumps_along_curve(chosen))
        for name in ("alpha", "beta", "g"):
            cuts += list(jumps_along_curve(lambda t, name=name: column(t, name)))  # type: ignore[misc]
        # A jump this close to a corner is a predicate's tolerance, not the user's intent.
        cuts = [t for t in cuts if 1e-4 < t < 1 - 1e-4]
        return cuts if len(cuts) <= _MOST_CUTS else []

    def _check_all_used(self) -> None:
        self._survey()
        for index in np.flatnonzero(~self._used).tolist():
            if index != self._rest:
                raise ProblemError(
                    f"The selector of {self.conditions[index]} matches no part of the boundary. "
                    "Compare coordinates with np.isclose, or use one of the names "
                    f"{list(_piece_names(self.surface.pieces))[:60]}."
                )
        if self._bare:
            raise ProblemError(
                f"Part of the boundary has no condition: {'; '.join(self._bare[:8])}. Add a "
                "condition without `on`, such as Neumann(0), to take the rest."
            )


def _describe(piece: Piece, point: Array) -> str:
    name = ".".join(filter(None, [piece.shape_name, piece.face_name]))
    return f"{repr(name) if name else 'the part'} at {format_point(point)}"
