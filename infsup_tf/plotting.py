"""Pictures of a solution."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from infsup_tf.arguments import Array, as_points, check_count
from infsup_tf.io.atomic import PathLike, replacing_file
from infsup_tf.problem.data import scalars

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Panel = tuple[str, Callable[[Array], Array]]
_NOTHING = 1e-22
_CURVES = {
    "error": "error against exact",
    "residual": "best held-out residual",
    "interior_residual": "interior residual",
    "boundary_residual": "boundary residual",
    "v_norm": "‖v‖",
    "duality_gap": "duality gap",
}


def plot_solution(
    solution: Any, path: PathLike | None, axes: Sequence[int], at: ArrayLike | None, resolution: int
) -> Figure:
    import matplotlib
    from matplotlib import pyplot  # only now: importing it may choose a backend
    from matplotlib.figure import Figure

    domain, panels = solution.domain, _panels(solution)
    axes = [0] if domain.dim == 1 else list(axes)
    if domain.dim > 1 and (
        len(set(axes)) != 2 or len(axes) != 2 or not set(axes) <= set(range(domain.dim))
    ):
        raise ValueError(
            f"`axes` must be two different numbers from 0 to {domain.dim - 1}. Received: {axes}"
        )
    count = check_count("resolution", resolution, 2) * (5 if domain.dim == 1 else 1)
    # Cell centres, which avoid the boundary and its singular points.
    edges = [
        np.linspace(domain.bounds[0][axis], domain.bounds[1][axis], count + 1) for axis in axes
    ]
    grid = np.meshgrid(*[(edge[1:] + edge[:-1]) / 2 for edge in edges])
    through = domain.middle if at is None else as_points(at, domain.dim)[0]
    x = np.tile(through.astype(float), (grid[0].size, 1))
    x[:, axes] = np.stack(grid, axis=-1).reshape(len(x), -1)
    inside = domain.contains(x)
    if not inside.any():
        raise ValueError(
            f"The slice through {through.tolist()} misses the domain. Choose `at` inside it."
        )

    figure = (pyplot.figure if path is None else Figure)(figsize=(10, 7.5))
    figure.set_layout_engine("constrained", w_pad=0.15)
    for index, (label, function) in enumerate(panels, start=1):
        values = np.full(len(x), np.nan)
        values[inside] = function(x[inside])
        frame = figure.add_subplot(2, 2, index)
        if domain.dim == 1:
            frame.plot(x[:, 0], values)
            frame.set(xlabel="x0", ylabel=label, title=label)
        else:
            _draw_map(frame, edges, values.reshape(grid[0].shape), label, is_signed=index > 1)
            frame.set(xlabel=f"x{axes[0]}", ylabel=f"x{axes[1]}")
    _draw_history(figure.add_subplot(2, 2, len(panels) + 1), solution.history)
    fixed = [f"x{i} = {through[i]:.4g}" for i in range(domain.dim) if i not in axes]
    if fixed:
        figure.suptitle("Slice at " + ", ".join(fixed[:8] + ["..."] * (len(fixed) > 8)))
    if path is not None and not isinstance(path, str | os.PathLike):  # an open file
        figure.savefig(path, dpi=110)
    elif path is not None and solution.writes_files:
        suffix = Path(path).suffix[1:]
        kind = suffix or matplotlib.rcParams["savefig.format"]
        with replacing_file(path if suffix else f"{path}.{kind}") as draft:
            figure.savefig(draft, format=kind.lower(), dpi=110)
    return figure


def _panels(solution: Any) -> list[Panel]:
    panels: list[Panel] = [("solution u", solution), ("multiplier v", solution.multiplier)]
    if solution.problem is None:
        return panels
    exact = solution.problem.exact
    if exact is None:
        return [*panels, ("residual Au - f", solution.residual)]
    return [*panels, ("error u - exact", lambda x: solution(x) - scalars("exact", exact, x))]


def _draw_map(frame: Any, edges: list[Array], values: Array, label: str, is_signed: bool) -> None:
    style: dict[str, Any] = {"cmap": "viridis"}
    if is_signed:
        reach = np.nanquantile(abs(values), 0.999) or 1
        style = {"cmap": "coolwarm", "vmin": -reach, "vmax": reach}
    image = frame.pcolormesh(*edges, np.ma.masked_invalid(values), rasterized=True, **style)
    frame.figure.colorbar(image, ax=frame, label=label)
    frame.set_title(label + " (zero)" * (is_signed and not np.nanmax(abs(values))))
    frame.locator_params(nbins=5)
    if 0.2 < np.ptp(edges[0]) / np.ptp(edges[1]) < 5:
        frame.set_aspect("equal")


def _draw_history(frame: Any, history: dict[str, list[float]]) -> None:
    for name, label in _CURVES.items():
        # A condition that is built in leaves nothing, which would flatten the other curves.
        values = np.ma.masked_less(history.get(name, []), _NOTHING)
        if (values > 0).any():
            frame.semilogy(history["step"], values, ".-", label=label)
    frame.set(xlabel="step", ylabel="root mean square", title="history")
    if frame.lines:
        frame.legend()
