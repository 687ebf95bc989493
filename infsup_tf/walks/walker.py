"""Many walks at once, on spheres or by time steps.

For any function e, with A as in `Diffusion`, e(start) is the mean over walks of
    e(end) + duration·(Ae at a visit) + pushed·(∇e·push at a bounce).
"""

from typing import NamedTuple

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.walks.diffusion import Diffusion


class Pace(NamedTuple):
    """A step's deviation is `reach` times the depth, and at least `least` times the first depth.

    A walk on spheres ends at that least depth. A `rough` pace takes only first-order care.
    """

    reach: float
    least: float
    most_steps: int
    rough: bool = False
    feels_slope: bool = True  # of a varying `a`
    on_spheres: bool = False


class Reservoir:
    """For each walk, a few of its events, each drawn in proportion to the events' weights."""

    def __init__(self, starts: Array, slots: int, arrays: int) -> None:
        self.total = np.zeros(len(starts))
        self.kept = [np.repeat(starts[:, None], slots, axis=1) for _ in range(arrays)]

    def offer(self, walks: Array, weights: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """The events that replace earlier ones, and their slots."""
        self.total[walks] = total = self.total[walks] + weights
        chances = rng.random((len(walks), self.kept[0].shape[1])) * total[:, None]
        return np.nonzero(chances < weights[:, None])  # type: ignore[return-value]


_Records = tuple[Reservoir, Reservoir, np.random.Generator]  # the visits, the bounces, and chance


class Walks(NamedTuple):
    """`pieces` is -1 for a walk that decayed, or ran out of steps, and then `ends` means nothing.

    `visits`, `bounces` and the unit vectors `pushes` are (n, slots, d).
    """

    ends: Array
    pieces: Array
    duration: Array
    visits: Array
    pushed: Array
    bounces: Array
    pushes: Array
    unfinished: int
    steps: int  # of all the walks together


class Walker:
    """Called with starts (n, d), it walks from each and keeps `slots` places of each walk."""

    def __init__(self, diffusion: Diffusion, pace: Pace) -> None:
        self.diffusion, self.walls, self.pace = diffusion, diffusion.walls, pace
        walls, size = self.walls, float(diffusion.domain.spread.min())
        self._longest = pace.reach * size * (0.5 if walls.has_mirrors else 1)
        if rate := diffusion.stiffness:
            self._longest = min(self._longest, 1.5 * pace.reach / rate**0.5)
        self._size = min([size, *(10 * diffusion.detail(index) for index in walls.others)])
        self._mirrors = [(index, diffusion.detail(index)) for index in walls.other_mirrors]

    def __call__(self, starts: Array, slots: int, rng: np.random.Generator) -> Walks:
        count, walls = len(starts), self.walls
        visits = Reservoir(starts, slots, 1)
        bounces = Reservoir(starts, slots * walls.has_mirrors, 2)
        ends, depth = starts.copy(), walls.depth(starts)
        has_ended = depth <= 4 * walls.domain.margin
        live = np.flatnonzero(~has_ended)
        x, depth = starts[live], depth[live]
        least = self.pace.least * np.minimum(depth, self._size)
        step = self._on_spheres if self.pace.on_spheres else self._in_time
        steps = 0
        for _ in range(self.pace.most_steps):
            if not len(live):
                break
            steps += len(live)
            x, depth, is_out, is_gone = step(x, depth, least, live, (visits, bounces, rng))
            if (is_over := is_out | is_gone).any():
                arrived = is_out & ~is_gone
                ends[live[arrived]], has_ended[live[arrived]] = x[arrived], True
                x = x[~is_over]
                depth = depth[~is_over]
                least = least[~is_over]
                live = live[~is_over]
        pieces = np.full(count, -1)
        if has_ended.any():
            ends[has_ended], pieces[has_ended] = walls.nearest(ends[has_ended], walls.is_dirichlet)
        (visited,), (bounced, pushes) = visits.kept, bounces.kept
        return Walks(
            ends, pieces, visits.total, visited, bounces.total, bounced, pushes, len(live), steps
        )

    def _on_spheres(
        self,
        x: Array,
        depth: Array,
        least: Array,
        live: Array,
        records: _Records,
    ) -> tuple[Array, Array, Array, Array]:
        visits, _, rng = records
        dim = x.shape[1]
        rows, slots = visits.offer(live, depth**2 / (2 * dim), rng)
        # This product of powers has the radial law of the ball's Green function.
        radii = depth[rows] * rng.random(len(rows)) ** 0.5 * rng.random(len(rows)) ** (1 / dim)
        visits.kept[0][live[rows], slots] = x[rows] + _leaps(radii, dim, rng)
        x = x + _leaps(depth, dim, rng)
        depth = self.walls.depth(x)
        return x, depth, depth <= least, np.zeros(len(x), bool)

    def _in_time(
        self,
        x: Array,
        depth: Array,
        least: Array,
        live: Array,
        records: _Records,
    ) -> tuple[Array, Array, Array, Array]:
        visits, bounces, rng = records
        free, deviation = self._free_step(x, depth, least, rng)
        time, reached = deviation**2 / 2, self.walls.reflected(free, x)
        after = self.walls.depth(reached)
        # A Brownian bridge may touch a wall between two points inside.
        is_out = depth * after < time * rng.standard_exponential(len(x))
        share, out = np.ones(len(x)), np.flatnonzero(is_out)
        span = (depth[out] + abs(after[out])) / deviation[out]
        # The mean share of the step before the wall, by Mills's ratio.
        share[out] = 2 * depth[out] / deviation[out] / (span + np.sqrt(span**2 + 3))
        free[out] = _bridge(x[out], free[out], deviation[out], share[out], rng)
        reached[out] = self.walls.reflected(free[out], x[out])

        spent, is_gone = share * time, np.zeros(len(x), bool)
        if self.diffusion.has_decay:
            middle = x if self.pace.rough else self._inside((x + reached) / 2, x)
            lifetime = rng.standard_exponential(len(x)) / (self.diffusion.decay(middle) + 1e-300)
            is_gone, spent = lifetime < spent, np.minimum(lifetime, spent)
        rows, slots = visits.offer(live, spent, rng)
        moment = rng.random(len(rows)) * spent[rows] / (share * time)[rows]
        visited = _bridge(x[rows], free[rows], (deviation * share**0.5)[rows], moment, rng)
        visited = self._inside(self.walls.reflected(visited, x[rows]), x[rows])
        visits.kept[0][live[rows], slots] = visited
        if self.walls.has_mirrors:
            self._note_bounces(free[~is_gone], reached[~is_gone], live[~is_gone], bounces, rng)
        return reached, after, is_out, is_gone

    def _note_bounces(
        self, free: Array, reached: Array, live: Array, bounces: Reservoir, rng: np.random.Generator
    ) -> None:
        """A step may meet several sides of the box, and one other mirror. Each counts alone."""
        folded = self.walls.folded(free)
        by_sides, by_other = free - folded, folded - reached
        lengths = np.c_[abs(by_sides), np.linalg.norm(by_other, axis=1)]
        rows, slots = bounces.offer(live, lengths.sum(axis=1), rng)
        sums = np.cumsum(lengths[rows], axis=1)
        which = (sums <= rng.random((len(rows), 1)) * sums[:, -1:]).sum(axis=1, keepdims=True)
        dim = free.shape[1]
        push = np.where(which == dim, by_other[rows], by_sides[rows] * (np.arange(dim) == which))
        # A last step may end beyond a Dirichlet wall, where U is not tame.
        places = np.clip(reached[rows] + push / 2, *self.walls.domain.bounds)
        bounces.kept[0][live[rows], slots] = places
        bounces.kept[1][live[rows], slots] = push / np.linalg.norm(push, axis=1, keepdims=True)

    def _free_step(
        self, x: Array, depth: Array, least: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Where the walks would be with no wall, and the steps' deviations."""
        pace, diffusion = self.pace, self.diffusion
        deviation = np.minimum(np.maximum(pace.reach * depth, least), self._longest)
        for index, detail in self._mirrors:
            room = np.maximum(self.walls.distance(x, index), detail / 2)
            deviation = np.minimum(deviation, pace.reach * room)
        noise = rng.standard_normal(x.shape)
        if not diffusion.has_drift:
            return x + deviation[:, None] * noise, deviation
        drift = diffusion.drift(x, pace.feels_slope)
        speed = abs(drift).max(axis=1) + 1e-300
        deviation = np.minimum(deviation, np.sqrt(2 * deviation / speed))
        half_time = deviation[:, None] ** 2 / 4
        free = x + deviation[:, None] * noise - 2 * half_time * drift
        if not pace.rough:  # Heun's rule
            ahead = self._inside(np.clip(free, *diffusion.domain.bounds), x)
            free += half_time * (drift - diffusion.drift(ahead))
        return free, deviation

    def _inside(self, x: Array, otherwise: Array) -> Array:
        """Users' data need not exist outside the domain."""
        return np.where(self.walls.domain.side(x)[:, None] <= 0, x, otherwise)


def _leaps(lengths: Array, dim: int, rng: np.random.Generator) -> Array:
    normal = rng.standard_normal((len(lengths), dim))
    return normal * (lengths / np.sqrt(np.einsum("nd,nd->n", normal, normal)))[:, None]


def _bridge(
    start: Array, stop: Array, deviation: Array, share: Array, rng: np.random.Generator
) -> Array:
    """Where a Brownian path between two points is, after that share of its time."""
    wander = deviation * np.sqrt(np.maximum(share * (1 - share), 0))
    noise = wander[:, None] * rng.standard_normal(start.shape)
    return start + share[:, None] * (stop - start) + noise
