"""Pictures of a solution."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from infsup_tf.arguments import Array
from infsup_tf.atomic import PathLike
from infsup_tf.geometry.slices import Slice, new_figure, save_figure
from infsup_tf.problem.data import scalars

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Panel = tuple[str, Callable[[Array], Array]]
_V, _NOTHING = "multiplier v", 1e-22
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
    axes: Sequence[int],
    at: ArrayLike | None,
    resolution: int,
) -> Figure:
    grid = Slice(solution.domain, axes, at, resolution)
    panels = [(label, grid.values(function)) for label, function in _panels(solution)]
    panels = [(label, values) for label, values in panels if label != _V or values.any()]
    layout = (2, 2) if len(panels) == 3 else (1, len(panels) + 1)
    figure = new_figure(path, (4.8 * layout[1], 3.6 * layout[0] + 0.5))
    for index, (label, values) in enumerate(panels, start=1):
        grid.label(frame := figure.add_subplot(*layout, index, title=label))
        if solution.domain.dim == 1:
            frame.plot(grid.x[:, 0], values)
            frame.set(ylabel=label)
        else:
            _draw_map(frame, grid.edges, values, label, is_signed=index > 1)
    _draw_history(figure.add_subplot(*layout, len(panels) + 1), solution.history)
    verdict = f"{solution.status}: estimated relative error {estimate:.1e}"
    figure.suptitle(f"{verdict}\n{grid.caption}".strip())
    if solution.writes_files or not isinstance(path, str | os.PathLike):
        save_figure(figure, path)
    return figure


def _panels(solution: Any) -> list[Panel]:
    panels: list[Panel] = [("solution u", solution), (_V, solution.multiplier)]
    if solution.problem is None:
        return panels
    exact = solution.problem.exact
    if exact is None:
        return [*panels, ("residual Au - f", solution.residual)]
    return [*panels, ("error u - exact", lambda x: solution(x) - scalars("exact", exact, x))]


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
