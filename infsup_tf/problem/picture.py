"""A picture of a problem as it was stated: its materials, and its conditions."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.common.atomic import PathLike
from infsup_tf.geometry.partition import locate
from infsup_tf.geometry.slices import Slice, new_figure, save_figure
from infsup_tf.problem.data import brief
from infsup_tf.problem.equations import Equation

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_NAMED = 12  # of the materials; more would bury the picture


def draw_problem(problem: Any, path: PathLike | None, grid: Slice) -> Figure:
    from matplotlib import colormaps
    from matplotlib.collections import LineCollection

    figure = new_figure(path, (9, 5 if problem.dim > 1 else 2.5))
    grid.label(frame := figure.add_subplot(title=grid.caption))
    count, owners = len(problem.materials), grid.values(partial(locate, problem.regions))
    colours = colormaps["Pastel2" if count <= 8 else "tab20"]
    edges = grid.edges if problem.dim > 1 else [*grid.edges, np.array([-1, 1])]
    frame.pcolormesh(
        *edges,
        np.ma.atleast_2d(owners) % colours.N,
        cmap=colours,
        vmin=-0.5,
        vmax=colours.N - 0.5,
        rasterized=True,
    )
    for index, name in enumerate(_material_names(problem.materials)[:_MOST_NAMED]):
        frame.fill([], [], color=colours(index % colours.N), label=name)
    segments, x, pieces = _boundary(problem, grid)
    held = _conditions_at(problem, x, pieces)
    # Several may hold at one place, so the earlier ones are drawn wider.
    for index, (condition, marks) in enumerate(held):
        own, width = segments[marks], 3 + 3 * sum((m & marks).any() for _, m in held[index + 1 :])
        name = _short(repr(condition)) + ", not in this picture" * (not len(own))
        frame.add_collection(
            LineCollection(list(own), color=f"C{index}", lw=width, capstyle="round", label=name)
        )
    frame.use_sticky_edges = False
    frame.autoscale()
    frame.yaxis.set_visible(problem.dim > 1)
    figure.legend(loc="outside right upper")
    save_figure(figure, path)
    return figure


def _conditions_at(problem: Any, x: Array, pieces: Array) -> list[tuple[Any, Array]]:
    if coupling := problem.coupling:
        conditions = (clause.condition for clause in coupling.clauses)
        return list(zip(conditions, coupling.places.holds(x, pieces), strict=True))
    chosen = problem.boundary_map.condition_at(x, pieces)
    return [(condition, chosen == index) for index, condition in enumerate(problem.boundary)]


def _short(text: str) -> str:
    return textwrap.shorten(text, 48, placeholder=" ...")


def _material_names(materials: Sequence[Equation]) -> list[str]:
    """By the data in which they differ."""
    shown = [{name: brief(data) for name, data in m.data.items()} for m in materials]
    differing = [name for name in shown[0] if any(own[name] != shown[0][name] for own in shown)]
    names = (", ".join(f"{name} = {own[name]}" for name in differing) for own in shown)
    return [
        _short(name) or ("the domain" if len(shown) == 1 else f"material {k}")
        for k, name in enumerate(names)
    ]


def _boundary(problem: Any, grid: Slice) -> tuple[Array, Array, Array]:
    """Segments (n, 2, 2) in the picture, and a point (n, d) and a piece (n,) for each."""
    surface, outer = problem.surface, np.flatnonzero(problem.boundary_map.is_outer)
    if problem.dim == 1:
        x = np.vstack([surface.pieces[index].patch.place(np.zeros((1, 1)))[0] for index in outer])
        return x[:, None] * [1, 0] + [[0, -1], [0, 1]], x, outer
    if problem.dim == 2:
        t = np.linspace(0, 1, max(4000 // len(outer), 24) + 1)
        pieces, starts = np.repeat(outer, len(t) - 1), np.tile(t[:-1], len(outer))
        start, x, stop = (surface.curves.at(pieces, starts + s * t[1])[0] for s in (0, 0.5, 1))
        return np.stack([start, stop], axis=1)[:, :, grid.axes], x, pieces
    from contourpy import contour_generator

    lines = [np.r_[2 * e[0] - e[1], e, 2 * e[-1] - e[-2]] for e in grid.edges]
    lines = [(line[1:] + line[:-1]) / 2 for line in lines]  # the cell centres, and one beyond
    shown = np.stack(np.meshgrid(*lines), axis=-1)
    x = grid.points(shown)
    sides = np.where(problem.domain.contains(x), -1, 1) * (
        abs(problem.domain.level(x)) + problem.domain.margin
    )
    loops: Any = contour_generator(lines[0], lines[1], sides.reshape(shown.shape[:2])).lines(0)
    segments = np.concatenate([np.stack([loop[:-1], loop[1:]], axis=1) for loop in loops])
    x = grid.points(segments.mean(axis=1))
    gaps = [np.linalg.norm(surface.pieces[k].patch.nearest(x)[0] - x, axis=1) for k in outer]
    pieces = outer[np.argmin(gaps, axis=0)]
    for index in np.unique(pieces):
        x[pieces == index] = surface.pieces[index].patch.nearest(x[pieces == index])[0]
    return segments, x, pieces
