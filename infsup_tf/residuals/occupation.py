"""Where the paths of a steady problem in Space spend their time, before a wall ends them."""

from __future__ import annotations

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.geometry.cube_points import resample
from infsup_tf.residuals.process import Process
from infsup_tf.walks.walker import Pace, Walker

_PACE = Pace(reach=0.5, least=0.3, most_steps=600, rough=True)
_SLOTS, _BLUR = 8, 0.15  # places kept of each path; and of the places' spread
_SHARE_OF_STARTS = 0.2


class Occupation:
    """The error at a point is the residual summed along the paths from it, so that is where the
    residual must be small. `places` (n, d) are visits of paths from the `starts` (m, columns)."""

    def __init__(self, process: Process, starts: Array, rng: np.random.Generator) -> None:
        walks = Walker(process, _PACE)(starts, _SLOTS, rng)
        self._space, self._starts = process.space, starts[:, : process.dim]
        self.places = walks.visits[:, :, : process.dim].reshape(-1, process.dim)
        # A path that strays for long would take all the points.
        durations = walks.durations.ravel().clip(max=np.quantile(walks.durations, 0.9))
        self._chances = (durations + 1e-300) / (durations + 1e-300).sum()
        # A residual of this size along the usual path makes an error of one.
        usual = np.median(walks.durations.sum(axis=1))
        self.unit_residual = float(np.median(abs(process.divisor(starts))) / usual)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Returns points (count, d) around the visits and the starts."""
        assert self._space
        x = rng.permutation(self.places[resample(self._chances, count, rng)])
        x = np.where(rng.random((count, 1)) < _SHARE_OF_STARTS, rng.choice(self._starts, count), x)
        spreads = np.median(abs(self.places - np.median(self.places, axis=0)), axis=0)
        return self._space.mirrored(x + _BLUR * spreads * rng.normal(size=x.shape), x)
