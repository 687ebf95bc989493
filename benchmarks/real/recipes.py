"""A seeded generator of real problems: the data is drawn, and u is whatever follows.

Seeds below 120 may shape the design. Those from 120 on are for reporting only.
"""

from typing import NamedTuple

import numpy as np

import infsup_tf as isn

ZERO, WAVE, FOLD, LARGEST, LARGEST_SIZE = range(5)  # the kinds of boundary data
DIMENSIONS = (4, 5, 6, 8, 10, 12, 16, 20, 30, 50)
BODIES = ("box", "box", "ball", "box & ball", "cut ball", "cylinder", "two balls")
_FAR = 9.0  # a side of the box that the ball never reaches


class Recipe(NamedTuple):
    """-Δu + b·∇u + cu = f in a box ∩ (a union of balls) - a hole, as plain numbers.

    bᵢ = windᵢ + pullᵢ·xᵢ + chain·(2xᵢ - xᵢ₋₁ - xᵢ₊₁) + pushᵢ·(sense·x), and
    f = base + height·exp(-sharpness·‖x - peak‖²). The balls span the first `round_axes` axes.
    """

    body: str
    lower: np.ndarray
    upper: np.ndarray
    centres: np.ndarray
    radius: float
    round_axes: int
    hole: np.ndarray
    hole_radius: float
    insulated: np.ndarray
    wind: np.ndarray
    pull: np.ndarray
    chain: float
    push: np.ndarray
    sense: np.ndarray
    c: float
    base: float
    height: float
    sharpness: float
    peak: np.ndarray
    edge_kind: int
    edge_weights: np.ndarray
    edge_shift: float

    @property
    def has_drift(self):
        return bool(self.chain or self.wind.any() or self.pull.any() or self.push.any())

    def drift(self, x):
        padded = np.pad(x, ((0, 0), (1, 1)))
        coupled = self.chain * (2 * x - padded[:, :-2] - padded[:, 2:])
        return self.wind + self.pull * x + coupled + np.outer(x @ self.sense, self.push)

    def source(self, x):
        return self.base + self.height * np.exp(-self.sharpness * ((x - self.peak) ** 2).sum(1))

    def edge(self, x):
        if self.edge_kind == LARGEST:
            return x[:, self.edge_weights != 0].max(axis=1)
        if self.edge_kind == LARGEST_SIZE:
            return abs(x).max(axis=1)
        return (np.sin if self.edge_kind == WAVE else abs)(x @ self.edge_weights - self.edge_shift)

    def domain(self):
        k = self.round_axes
        balls = [isn.Ball(centre[:k], self.radius) for centre in self.centres]
        box = isn.Box(self.lower, self.upper)
        if self.body == "cylinder":
            body = balls[0] * isn.Box(self.lower[k:], self.upper[k:])
        elif self.body in ("box & ball", "cut ball"):
            body = box & balls[0]
        else:
            body = box if not balls else balls[0] if len(balls) == 1 else balls[0] | balls[1]
        return body - isn.Ball(self.hole, self.hole_radius) if self.hole_radius else body

    def problem(self):
        f = self.source if self.height else self.base
        equation = isn.Elliptic(b=self.drift if self.has_drift else 0, c=self.c, f=f)
        conditions = [isn.Dirichlet(self.edge if self.edge_kind else 0)]
        if walls := [f"x{axis}{end}" for axis in np.flatnonzero(self.insulated) for end in "-+"]:
            conditions.append(isn.Neumann(0, on=walls))
        return isn.Problem(self.domain(), equation, conditions)

    def describe(self):
        edge = ["", "smooth g", "g = |w·x - s|", "g = max xᵢ", "g = max |xᵢ|"][self.edge_kind]
        features = {
            self.body: True,
            "hole": self.hole_radius,
            "insulated walls": self.insulated.any(),
            "drift": self.has_drift,
            "c": self.c,
            "peaked f": self.height,
            edge: self.edge_kind,
        }
        return ", ".join(name for name, present in features.items() if present)


def exit_time(dim, **changes):
    """-Δu = 1 on [-1, 1]^d with u = 0, but for the changes."""
    zero, one = np.zeros(dim), np.ones(dim)
    shape = "box", -one, one, np.zeros((0, dim)), 0.0, dim, zero, 0.0, zero > 0
    drift, source = (zero, zero, 0.0, zero, zero), (1.0, 0.0, 0.0, zero)
    return Recipe(*shape, *drift, 0.0, *source, ZERO, zero, 0.0)._replace(**changes)


def unit_ball(dim):
    far = np.full(dim, _FAR)
    return {"lower": -far, "upper": far, "centres": np.zeros((1, dim)), "radius": 1.0}


def _unit_vector(rng, dim):
    vector = rng.normal(size=dim)
    return vector / np.linalg.norm(vector)


def _shape(rng, dim):
    body, half = str(rng.choice(BODIES)), rng.uniform(0.7, 1.3, dim)
    shape = {"body": body, "lower": -half, "upper": half}
    if body == "box & ball":
        radius = np.linalg.norm(half) / 3**0.5 * rng.uniform(1.0, 1.2)
        shape |= {"centres": 0.2 * _unit_vector(rng, dim)[None], "radius": radius}
    elif body != "box":
        shape |= unit_ball(dim)
    flat = np.arange(dim if body == "box" else 0)
    if body == "cut ball":
        shape["lower"][rng.integers(dim)] = -rng.uniform(0.3, 1.5) / dim**0.5
    if body == "cylinder":
        shape["round_axes"] = int(rng.integers(2, dim))
        flat = np.arange(shape["round_axes"], dim)
        shape["lower"][flat], shape["upper"][flat] = -half[flat], half[flat]
    if body == "two balls":
        shape["centres"] = np.outer([-1, 1], _unit_vector(rng, dim)) * rng.uniform(0.1, 0.4)
    if len(flat) and rng.uniform() < 0.5:
        shape["insulated"] = np.isin(np.arange(dim), flat[flat > 0]) & (rng.uniform(size=dim) < 0.6)
    if rng.uniform() < 0.3:
        shape |= {"hole": 0.4 * _unit_vector(rng, dim), "hole_radius": rng.uniform(0.15, 0.28)}
    return shape


def draw(seed):
    rng = np.random.default_rng([11, seed])
    dim = DIMENSIONS[seed % len(DIMENSIONS)]
    parts = _shape(rng, dim)
    # The spread of a coordinate, so that data varies about as much on a ball as on a box.
    spread = 3**-0.5 if parts["body"].startswith("box") else (dim + 2) ** -0.5
    if rng.uniform() < 0.5:
        parts |= {"wind": rng.normal(size=dim) / 2, "pull": rng.uniform(0, 2, dim)}
        parts |= {"chain": rng.uniform(0, 1), "push": _unit_vector(rng, dim)}
        parts["sense"] = rng.uniform(0, 2) * _unit_vector(rng, dim)
    if rng.uniform() < 0.25:
        parts["c"] = rng.uniform(0.5, 5)
    if rng.uniform() < 0.5:
        parts |= {"base": float(rng.integers(2)), "height": rng.uniform(3, 10)}
        parts["sharpness"] = rng.uniform(1, 3) / (dim * spread**2)
        parts["peak"] = rng.uniform(-0.7, 0.7, dim) * spread
    if rng.uniform() < 0.45:
        parts["edge_kind"] = int(rng.choice([WAVE, FOLD, LARGEST]))
        used = np.isin(np.arange(dim), rng.choice(dim, 3, replace=False))
        weights = _unit_vector(rng, dim) / spread
        parts["edge_weights"] = weights * used if parts["edge_kind"] == LARGEST else weights
        parts["edge_shift"] = rng.uniform(-0.5, 0.5)
    return exit_time(dim, **parts)
