"""Streams of points in the unit cube, which shapes map onto themselves."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from infsup_tf.common.arguments import Array, check_choice
from infsup_tf.common.errors import ProblemError

Seed = int | list[int] | np.random.Generator | None
_MOST_SOBOL_DIMENSIONS = 32
SAMPLINGS = ("sobol", "random")
_MOST_NUMBERS_AT_ONCE = 2**22
_LEAST_ACCEPTANCE = 1e-6


class CubePoints:
    """Scrambled Sobol or independent uniform points, strictly inside the cube."""

    def __init__(self, dim: int, seed: Seed, sampling: str = "sobol") -> None:
        check_choice("sampling", sampling, SAMPLINGS)
        self.dim = dim
        self.rng = np.random.default_rng(seed)
        self._sobol = qmc.Sobol(dim, rng=self.rng) if sampling == "sobol" else None

    def take(self, count: int) -> Array:
        if self._sobol is None:
            return self.rng.uniform(2.0**-53, 1, (count, self.dim))
        if self._sobol.num_generated == 0 and count > 1:
            # SciPy warns about a first draw that is no power of two; any run is evenly spread.
            return np.concatenate([self.take(1), self.take(count - 1)])
        return self._sobol.random(count) + 2.0**-31

    def take_accepted(self, count: int, propose: Callable[[Array], Array]) -> Array:
        """Rejection sampling: `propose` maps points of the cube to the rows that it keeps."""
        kept = [propose(self.take(count))]
        found, tried = len(kept[0]), count
        while found < count:
            if found + 1 < _LEAST_ACCEPTANCE * tried:
                raise ProblemError(
                    f"Only {found} of {tried} trial points fell in the domain, which is too thin "
                    "to sample. Build it from shapes that it fills better."
                )
            wanted = 1.1 * (count - found) * tried / (found + 1) + 16
            size = int(min(wanted, _MOST_NUMBERS_AT_ONCE / self.dim))
            kept.append(propose(self.take(size)))
            found, tried = found + len(kept[-1]), tried + size
        return np.concatenate(kept)[:count]


def directions(cube: Array) -> Array:
    """Maps points of the cube (n, d) to uniform unit vectors (n, d)."""
    if cube.shape[1] == 2:
        angle = 2 * np.pi * cube[:, 0]
        return np.stack([np.cos(angle), np.sin(angle)], axis=1)
    normal = ndtri(cube)
    return normal / np.linalg.norm(normal, axis=1, keepdims=True)


def resample(chances: Array, count: int, rng: np.random.Generator) -> Array:
    """Indices, each about `count` times its share of the chances: systematic resampling."""
    sums = np.cumsum(chances)
    return np.searchsorted(sums[:-1], (np.arange(count) + rng.random()) / count * sums[-1])


def allocate(count: int, shares: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Splits `count` points among parts, so that a small part still gets its fill.

    Returns each part's number of points and the share that those points stand for.
    """
    parts = len(shares)
    if count < parts:
        edges = np.floor(np.r_[0, np.cumsum(shares)] / shares.sum() * count + rng.uniform())
        counts = np.diff(edges).astype(int)
        return counts, counts / count
    wanted = np.maximum(shares, 0.3 / parts)
    edges = np.round(np.r_[0, np.cumsum(wanted)] / wanted.sum() * (count - parts))
    return 1 + np.diff(edges).astype(int), shares


def sampling_for(dim: int, wanted: str = "sobol") -> str:
    """Beyond some dimension, many pairs of Sobol's coordinates nearly coincide."""
    return wanted if dim <= _MOST_SOBOL_DIMENSIONS else "random"
