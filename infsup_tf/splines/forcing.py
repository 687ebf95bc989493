"""How the data of a problem changes with time, as the residuals of a fixed u show it."""

from __future__ import annotations

import numpy as np
from scipy.linalg import qr

from infsup_tf.common.arguments import Array
from infsup_tf.numerics.norms import finite, rms
from infsup_tf.splines.forms import Form

_POINTS, _TIMES, _AT_ONCE = 400, 2000, 250  # of each integral; that are tried; and in one call
_MOST_LOADS, _ROUNDING, _FAINT = 100, 1e-10, 1e-4
_WITHIN_A_PULSE = np.linspace(-3, 3, 13)  # in its widths


class Forcing:
    """Samples the residuals at many scaled times, and finds a few whose mixtures give all the rest.

    Attributes:
        times: (q,), those few, by QR with column pivoting. None if it would take too many.
        missed: the largest share of the data's variation that `amounts` has failed to match.
    """

    def __init__(self, form: Form) -> None:
        setup, self.missed = form.setup, 0.0
        self._time, self._varies = setup.problem.variables[0], setup.blocks.reads_time
        # A coefficient's changes show only where u is not zero.
        self._u = 0.37 * setup.zero_u.unknowns.scale * (not setup.blocks.has_fixed_operator)
        self._fields, self._samples = form.space.fields, []
        for part in form.parts if self._varies else ():
            region = part.site.region
            total = sum(len(own.site.cells) for own in form.parts if own.site.region is region)
            count = -(-_POINTS * len(part.site.cells) // max(total, _POINTS))
            chosen = np.random.default_rng(0).choice(len(part.site.cells), count, replace=False)
            self._samples.append((part.residual, part.site.places.take(chosen)))
        count = _TIMES if self._varies else 1
        tried = (np.arange(count) + 0.5) * 2 / count - 1
        middles, widths = np.reshape([(p.columns[0], p.width) for p in setup.pulses], (-1, 2)).T
        self._is_calm = (abs(tried[:, None] - middles) > 4 * widths).all(axis=1)
        tried = np.r_[tried, (middles + np.outer(_WITHIN_A_PULSE, widths)).ravel().clip(-1, 1)]
        batches = list(map(self._residuals, np.array_split(tried, -(-len(tried) // _AT_ONCE))))
        parts = [np.vstack(own) for own in zip(*batches, strict=True)]
        # Each counts by its own variation, so that none hides another.
        self._firsts = [part[0] for part in parts]
        self._gains = [1 / (np.linalg.norm((p - p[0]).std(axis=0)) or 1) for p in parts]
        self._tried = self._table(parts, len(tried))
        self.times: Array | None = None
        if setup.blocks.has_fixed_operator:
            triangle, order = qr(self._tried.T, mode="r", pivoting=True)
            rank = int((abs(triangle.diagonal()) > _ROUNDING * abs(triangle[0, 0])).sum())
            if rank <= _MOST_LOADS:
                self.times, self._basis = tried[order[:rank]], self._tried[order[:rank]]
                self._inverse = np.linalg.pinv(self._basis, 1e-14)

    def _residuals(self, times: Array) -> list[Array]:
        """Returns an array (times, rows) for each sample."""
        found = []
        for residual_at, places in self._samples:
            residual = residual_at(places.at_times(self._time.unscaled(times)))
            shape = residual.request.count, len(places.z) * len(times), self._fields
            values = finite(residual(np.full(shape, self._u))).reshape(
                len(places.z), len(times), -1
            )
            found.append(values.swapaxes(0, 1).reshape(len(times), -1))
        return found

    def _table(self, parts: list[Array], count: int) -> Array:
        """The first column keeps the amounts' sum at one."""
        columns = zip(parts, self._firsts, self._gains, strict=True)
        return np.column_stack(
            [np.ones(count), *((p - first) * gain for p, first, gain in columns)]
        )

    def amounts(self, times: Array) -> Array:
        """Returns the mixtures (n, q) of the data at `self.times` that give that at the n times."""
        table = self._table(self._residuals(times), len(times))
        amounts = table @ self._inverse
        self.missed = max(self.missed, rms(np.linalg.norm(amounts @ self._basis - table, axis=1)))
        return amounts

    def is_seen_at(self, times: Array) -> bool:
        """Says whether those times meet most of the data's variation, known pulses aside."""
        count = len(self._is_calm)
        table = self._tried[:count][self._is_calm]
        if not len(table):
            return True
        met = np.unique(((times.ravel() + 1) / 2 * count).astype(int).clip(0, count - 1))
        nearest = met[np.searchsorted((met[1:] + met[:-1]) / 2, np.arange(count))]
        missed = (self._tried[:count] - self._tried[nearest])[
            self._is_calm & self._is_calm[nearest]
        ]
        variation = rms(table - table.mean(axis=0))
        return not missed.size or rms(missed) <= variation / 2 + _FAINT * rms(self._tried)
