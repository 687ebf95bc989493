"""A grid on a plane or a line through a domain, and the figure that shows it."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from infsup_tf.common.arguments import Array, as_points, check_count
from infsup_tf.common.atomic import PathLike, replacing_file
from infsup_tf.geometry.domain import Domain

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Slice:
    """Cell centres `x` (n, d), which avoid the boundary and its singular points; whether each is
    `inside`; and the cells' `edges` along each of the `axes`."""

    def __init__(
        self, domain: Domain, axes: Sequence[int], at: ArrayLike | None, resolution: int
    ) -> None:
        self.axes = axes = [0] if domain.dim == 1 else list(axes)
        is_pair = len(axes) == len(set(axes)) == 2 and set(axes) <= set(range(domain.dim))
        if domain.dim > 1 and not is_pair:
            raise ValueError(
                f"`axes` must be two different numbers from 0 to {domain.dim - 1}. Received: {axes}"
            )
        count = check_count("resolution", resolution, 2) * (5 if domain.dim == 1 else 1)
        lower, upper = domain.bounds
        self.edges = [np.linspace(lower[axis], upper[axis], count + 1) for axis in axes]
        self.through = (domain.middle if at is None else as_points(at, domain.dim)[0]).astype(float)
        grids = np.meshgrid(*[(edge[1:] + edge[:-1]) / 2 for edge in self.edges])
        self.shape, self.x = grids[0].shape, self.points(np.stack(grids, axis=-1))
        self.inside = domain.contains(self.x)
        if at is None and not self.inside.any():  # the middle of a simplex's box is far outside
            self.through = domain.sample_interior(1024, seed=0).mean(axis=0)
            self.x = self.points(np.stack(grids, axis=-1))
            self.inside = domain.contains(self.x)
        if not self.inside.any():
            raise ValueError(
                f"The slice through {self.through.tolist()} misses the domain. "
                "Choose `at` inside it."
            )

    def points(self, shown: Array) -> Array:
        """(n, d), from their coordinates (..., axes) in the picture."""
        x = np.tile(self.through, (shown.size // len(self.axes), 1))
        x[:, self.axes] = shown.reshape(len(x), -1)
        return x

    def values(self, function: Callable[[Array], Array]) -> Array:
        """On the grid, and masked outside."""
        values = np.full(len(self.x), np.nan)
        values[self.inside] = function(self.x[self.inside])
        return np.ma.masked_invalid(values.reshape(self.shape))

    @property
    def caption(self) -> str:
        fixed = [f"x{i} = {t:.4g}" for i, t in enumerate(self.through) if i not in self.axes]
        return "Slice at " + ", ".join(fixed[:8] + ["..."] * (len(fixed) > 8)) if fixed else ""

    def label(self, frame: Any) -> None:
        frame.set(**{f"{name}label": f"x{k}" for name, k in zip("xy", self.axes, strict=False)})
        frame.locator_params(nbins=5)
        if len(self.axes) == 2 and 0.2 < np.ptp(self.edges[0]) / np.ptp(self.edges[1]) < 5:
            frame.set_aspect("equal")


def new_figure(path: PathLike | None, size: tuple[float, float]) -> Figure:
    """Without a path it is pyplot's, so that pyplot.show() shows it."""
    from matplotlib import pyplot  # only now: importing it may choose a backend
    from matplotlib.figure import Figure

    figure = (pyplot.figure if path is None else Figure)(figsize=size)
    figure.set_layout_engine("constrained", w_pad=0.15)
    return figure


def save_figure(figure: Figure, path: Any) -> None:
    import matplotlib

    if isinstance(path, str | os.PathLike):
        suffix = Path(path).suffix[1:]
        kind = suffix or matplotlib.rcParams["savefig.format"]
        with replacing_file(path if suffix else f"{path}.{kind}") as draft:
            figure.savefig(draft, format=kind.lower(), dpi=110)
    elif path is not None:  # an open file
        figure.savefig(path, dpi=110)
