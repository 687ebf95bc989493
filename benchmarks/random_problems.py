"""Seeded 2-D problems: a polygon with holes, mixed conditions, varying coefficients, any units.

scikit-fem solves each at unit size; the package gets it in the random units.
"""

from dataclasses import dataclass

import numpy as np

import infsup_tf as isn
from benchmarks import finite_elements as fem
from benchmarks.cases import Case


@dataclass(frozen=True)
class RescaledCase(Case):
    origin: np.ndarray | None = None
    length: float = 1.0
    offset: float = 0.0
    amplitude: float = 1.0

    def reference(self):
        points, values = super().reference()
        return self.origin + self.length * points, self.offset + self.amplitude * values


def _star(rng, count, least, most):
    angles = 2 * np.pi * (np.arange(count) + rng.uniform(-0.3, 0.3, count) + rng.uniform()) / count
    return rng.uniform(least, most, (count, 1)) * np.c_[np.cos(angles), np.sin(angles)]


def _smooth(rng):
    waves, phases = rng.normal(size=(2, 3)) * 1.5, rng.uniform(0, 6, 3)
    return lambda x: np.sin(x @ waves + phases).mean(axis=1) * 1.5


def _distances_to_edges(x, outline):
    edges = np.roll(outline, -1, axis=0) - outline
    shifts = x[:, None] - outline
    along = np.clip((shifts * edges).sum(axis=2) / (edges**2).sum(axis=1), 0, 1)
    return np.linalg.norm(shifts - along[..., None] * edges, axis=2)


def _holes(rng, outline):
    placed, wanted = [], rng.integers(1, 4)
    for _ in range(200):
        center, radius = rng.uniform(-0.35, 0.35, 2), rng.uniform(0.03, 0.18)
        is_clear = _distances_to_edges(center[None], outline).min() > radius + 0.08
        is_clear &= all(np.linalg.norm(center - c) > radius + r + 0.08 for c, r in placed)
        if is_clear and len(placed) < wanted and isn.Polygon(outline).contains(center)[0]:
            placed.append((center, radius))
    is_round = rng.uniform(size=len(placed)) < 0.6
    discs = [(*c, r) for (c, r), keep in zip(placed, is_round, strict=True) if keep]
    rest = [hole for hole, keep in zip(placed, is_round, strict=True) if not keep]
    return discs, [c + _star(rng, rng.integers(3, 6), r, r) for c, r in rest]


def random_case(seed):
    rng = np.random.default_rng([seed, 4])
    outline = _star(rng, rng.integers(5, 9), 0.55, 1.1)
    discs, polygons = _holes(rng, outline)
    # 0 is Dirichlet, 1 flux and 2 Robin; the last entry is for the holes.
    kinds = np.r_[0, rng.choice(3, len(outline), p=[0.45, 0.35, 0.2])]
    log_a, f, g, flux = (_smooth(rng) for _ in range(4))
    c, h = rng.choice([0, rng.uniform(0, 10)]), rng.uniform(0.5, 5)
    length, conductivity, amplitude = 10.0 ** rng.uniform([-4, -6, -3], [4, 6, 3])
    origin, offset = length * rng.uniform(-50, 50, 2), amplitude * rng.choice([0, 300])

    def kind(x):
        distances = _distances_to_edges(x, outline)
        return np.where(distances.min(axis=1) < 1e-3, kinds[distances.argmin(axis=1)], kinds[-1])

    def a(x):
        return np.exp(log_a(x))

    def in_units(function, factor, shift=0.0):
        return lambda x: shift + factor * function((x - origin) / length)

    def state():
        domain = isn.Polygon(origin + length * outline, name="outline")
        for *center, radius in discs:
            domain -= isn.Ball(origin + length * np.array(center), length * radius, name="hole")
        for polygon in polygons:
            domain -= isn.Polygon(origin + length * polygon, name="hole")
        names = np.array([f"outline.edge{i}" for i in range(len(outline))] + ["hole"])
        on = [names[kinds == k].tolist() for k in range(3)]
        per_area, per_length = conductivity / length**2, conductivity / length
        big_a = in_units(a, conductivity)
        boundary = [isn.Dirichlet(in_units(g, amplitude, offset), on=on[0])]
        if on[1]:
            boundary.append(isn.Flux(in_units(flux, amplitude * per_length), on=on[1]))
        if on[2]:
            supply = in_units(flux, amplitude * per_length, h * per_length * offset)
            boundary.append(isn.Robin(h * per_length, big_a, supply, on=on[2]))
        source = in_units(f, 5 * amplitude * per_area, c * per_area * offset)
        return isn.Problem(domain, isn.Elliptic(big_a, 0, c * per_area, source), boundary)

    truth = fem.PlaneProblem(
        outline,
        polygons,
        discs,
        a=a,
        c=lambda x: np.full(len(x), c),
        f=lambda x: 5 * f(x),
        fixed=lambda x: kind(x) == 0,
        g=g,
        h=lambda x: h * (kind(x) == 2),
        flux=flux,
    )
    return RescaledCase(
        f"random{seed}", state, truth, 3e-5, True, origin, length, offset, amplitude
    )
