"""Pictures of a solution."""

from __future__ import annotations

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.common.atomic import PathLike, replacing_file
from infsup_tf.common.errors import ProblemError
from infsup_tf.geometry.slices import Slice, new_figure, save_figure
from infsup_tf.problem.data import filled, scalars

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Panel = tuple[str, Callable[[Array], Array]]
_V, _CONTACT, _NOTHING = "multiplier v", "contact set", 1e-22
_SIGNED = _V, "residual Au", "error u"  # how the labels of panels about zero begin
_CURVES = {
    "error": "error against exact",
    "residual": "best residual",
    "interior_residual": "interior residual",
    "boundary_residual": "boundary residual",
    "v_norm": "‖v‖",
    "duality_gap": "duality gap",
}


def plot_solution(
    solution: Any,
    estimate: float,
    path: PathLike | None,
    grid: Slice,
    given: dict[str, float],
) -> Figure:
    wanted = _panels(solution, given) + _contact_panels(solution, given)
    wanted += (of_fields := _field_panels(solution))
    panels = [(label, grid.values(function)) for label, function in wanted]
    panels = [(label, values) for label, values in panels if label != _V or values.any()]
    layout = (2, len(panels) // 2 + 1) if len(panels) > 2 else (1, len(panels) + 1)
    figure = new_figure(path, (4.8 * layout[1], 3.6 * layout[0] + 0.5))
    for index, (label, values) in enumerate(panels, start=1):
        grid.label(frame := figure.add_subplot(*layout, index, title=label))
        if solution.domain.dim == 1:
            frame.plot(grid.x[:, 0], values)
            frame.set(ylabel=label)
        elif label.startswith(_CONTACT):
            _draw_set(frame, grid.edges, values)
        else:
            _draw_map(frame, grid.edges, values, label, is_signed=label.startswith(_SIGNED))
        if label in dict(of_fields) and solution.problem:
            _draw_readings(frame, grid, solution.problem.readings.z)
    _draw_history(figure.add_subplot(*layout, len(panels) + 1), solution.history)
    verdict = f"{solution.status}: estimated relative error {estimate:.1e}"
    figure.suptitle(f"{verdict}\n{_caption(grid, given)}".strip())
    if solution.writes_files or not isinstance(path, str | os.PathLike):
        save_figure(figure, path)
    return figure


def _caption(grid: Slice, given: dict[str, float]) -> str:
    shown = [f"{name} = {value:.4g}" for name, value in given.items()]
    return "; ".join(
        filter(None, [", ".join(shown[:8] + ["..."] * (len(shown) > 8)), grid.caption])
    )


def animate(
    solution: Any, grid: Slice, series: tuple[str, list[dict[str, float]]], path: PathLike
) -> Figure:
    """Writes u, frame by frame and on one scale, as a GIF. Returns the figure of the last frame."""
    from matplotlib.animation import PillowWriter

    for name in getattr(solution, "fields", ())[:1]:
        raise ProblemError(f"An animation is of one field, as in solution[{name!r}].plot(path).")
    pictures = [grid.values(partial(solution, **given)) for given in series[1]]
    low, high = min(p.min() for p in pictures), max(p.max() for p in pictures)
    figure, writer = new_figure(path, (5.6, 4.2)), PillowWriter(fps=12)
    grid.label(frame := figure.add_subplot())
    drawn: Any
    if is_line := solution.domain.dim == 1:
        (drawn,) = frame.plot(grid.x[:, 0], pictures[0])
        margin = 0.05 * (high - low) or 1
        frame.set(ylabel="u", ylim=(low - margin, high + margin))
    else:
        drawn = frame.pcolormesh(*grid.edges, pictures[0], vmin=low, vmax=high, cmap="viridis")
        figure.colorbar(drawn, ax=frame, label="u")
    if not solution.writes_files:
        return figure
    with replacing_file(path) as draft, TemporaryDirectory() as folder:
        with writer.saving(figure, file := Path(folder, "frames.gif"), 90):
            for picture, given in zip(pictures, series[1], strict=True):
                (drawn.set_ydata if is_line else drawn.set_array)(picture)
                frame.set_title(_caption(grid, given))
                writer.grab_frame()
                figure.set_layout_engine("none")  # or the axes would move with the title
        Path(draft).write_bytes(file.read_bytes())
    return figure


def _panels(solution: Any, given: dict[str, float]) -> list[Panel]:
    if names := getattr(solution, "fields", ()):
        return [(name, partial(solution[name], **given)) for name in names]
    u = partial(solution, **given)
    panels: list[Panel] = [("solution u", u), (_V, partial(solution.multiplier, **given))]
    if solution.problem is None:
        return panels
    exact = solution.problem.exact_fields.get(0)
    if exact is None:
        return [*panels, ("residual Au - f", partial(solution.residual, **given))]
    exact = filled(exact, given | solution.unknowns)
    return [*panels, ("error u - exact", lambda x: u(x) - scalars("exact", exact, x))]


def _contact_panels(solution: Any, given: dict[str, float]) -> list[Panel]:
    """Returns one for each field that has an obstacle."""
    names = getattr(solution, "fields", ())
    fields = {f"{_CONTACT} of {name}": solution[name] for name in names} or {_CONTACT: solution}
    return [
        (label, lambda x, own=own: 1.0 * own.contact(x, **given))  # type: ignore[misc]
        for label, own in fields.items()
        if getattr(own._u, "limits", ())
    ]


def _field_panels(solution: Any) -> list[Panel]:
    """Returns the value and the standard error of each unknown field."""
    panels: list[Panel] = []
    for name, value in solution.unknowns.items():
        if callable(value):
            error = solution.standard_errors[name]
            panels += [(f"fitted {name}", value), (f"standard error of {name}", error)]
    return panels


def _draw_readings(frame: Any, grid: Slice, z: Array) -> None:
    """Marks the measured points, as they project onto the slice."""
    style = {"color": "black", "label": "measurements", "linewidths": 0.5}
    if len(grid.axes) == 1:
        frame.scatter(
            z[:, 0], 0 * z[:, 0], marker="|", transform=frame.get_xaxis_transform(), **style
        )
    else:
        frame.scatter(*z[:, grid.axes].T, s=8, edgecolors="white", **style)
    frame.legend(loc="upper right", fontsize="small")


def _draw_set(frame: Any, edges: list[Array], values: Any) -> None:
    from matplotlib.colors import ListedColormap

    colours = ListedColormap(["#eeeeee", "#c0392b"])
    image = frame.pcolormesh(*edges, values, rasterized=True, cmap=colours, vmin=-0.5, vmax=1.5)
    frame.figure.colorbar(image, ax=frame).set_ticks([0, 1], labels=["free", "touches"])


def _draw_map(frame: Any, edges: list[Array], values: Any, label: str, is_signed: bool) -> None:
    style: dict[str, Any] = {"cmap": "viridis"}
    if is_signed:
        reach = np.quantile(abs(values.compressed()), 0.999) or 1
        style = {"cmap": "coolwarm", "vmin": -reach, "vmax": reach}
    image = frame.pcolormesh(*edges, values, rasterized=True, **style)
    frame.figure.colorbar(image, ax=frame, label=label)


def _draw_history(frame: Any, history: dict[str, list[float]]) -> None:
    for name, label in _CURVES.items():
        # A condition that is built in leaves nothing, which would flatten the other curves.
        values = np.ma.masked_less(history.get(name, []), _NOTHING)
        if (values > 0).any():
            frame.semilogy(history["step"], values, ".-", label=label)
    frame.set(xlabel="step", ylabel="root mean square", title="history")
    if frame.lines:
        frame.legend()
