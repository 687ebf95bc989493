"""The committor of a chain of double wells: G13."""

from typing import NamedTuple

import numpy as np

import infsup_tf as isn
from benchmarks.correlated.case import Array, Case, Reference
from benchmarks.correlated.draws import perturbed

DIM, BINS = 10, 16


class Chain(NamedTuple):
    """The diffusion dX = -∇V dt + √(2·temperature) dW, where V is ½Σ(xᵢ² - 1)² plus
    spring·Σ(xᵢ₊₁ - xᵢ)²."""

    spring: float
    temperature: float

    def drift(self, x: Array) -> Array:
        """Returns -∇V."""
        differences = np.diff(np.eye(DIM))
        return 2 * x * (1 - x * x) - x @ (2 * self.spring * differences @ differences.T)

    def equilibrium(self, count: int, rng: np.random.Generator) -> Array:
        """Draws from exp(-V / temperature) on a fine grid, one site after another."""
        grid = np.linspace(-2.2, 2.2, 221)
        site = np.exp(-((grid**2 - 1) ** 2) / 2 / self.temperature)
        bond = np.exp(-self.spring * (grid[:, None] - grid) ** 2 / self.temperature)
        weights = [site]
        for _ in range(DIM - 1):
            weights.append(site * (bond @ weights[-1]))
        columns, previous = [], np.ones((count, 1))
        for weight in weights[::-1]:
            cumulative = (previous * weight).cumsum(axis=1)
            chosen = (cumulative < rng.random((count, 1)) * cumulative[:, -1:]).sum(axis=1)
            columns.append(grid[chosen])
            previous = bond[chosen]
        return np.column_stack(columns)

    def shoot(self, x: Array, rng: np.random.Generator, dt: float) -> tuple[Array, Array]:
        """Follows a path from each point by Heun's method, until it is in either ball.

        Returns 1 where that is the upper ball, and otherwise 0. Also returns the sums of the noise
        at the sites between the wells, split by the bin of the path's mean. Those sums have
        expectation zero.
        """
        owners, ones = np.arange(len(x)), np.ones(DIM)
        outcomes, martingales = np.zeros(len(x)), np.zeros((len(x), BINS))
        while len(owners):
            total = x @ ones
            ended = (x * x) @ ones - 2 * abs(total) + DIM < 1
            outcomes[owners[ended]] = total[ended] > 0
            x, owners, total = x[~ended], owners[~ended], total[~ended]
            noise = np.sqrt(2 * self.temperature * dt) * rng.normal(size=x.shape)
            bins = np.clip((total / DIM + 1) * BINS / 2, 0, BINS - 1).astype(int)
            martingales[owners, bins] += (noise * np.maximum(1 - x * x, 0)) @ ones
            drift = self.drift(x)
            x = x + noise + dt / 2 * (drift + self.drift(x + noise + dt * drift))
        return outcomes, martingales


def chain_committor(draw: int) -> Case:
    """G13 is the chance of reaching the unit ball about (1, ..., 1) before that about its negative.
    Draw 0 has a spring of 1 and a temperature of 0.4, and the others change each by up to 15%.

    The error is absolute, on points of the transition paths. Those are equilibrium points from
    which two paths end in different balls. The reference shoots paths from each, with the sums of
    their noise as control variates. On draw 0 the noise is about 8e-3, which is subtracted, and the
    floor about 3e-3. A check with half the time step agreed within its own noise, which would hide
    a bias below about 1e-2.
    """
    chain = Chain(*perturbed(13, draw, [1, 0.4], 0.15))

    def state() -> isn.Problem:
        lower, upper = isn.Ball([-1] * DIM, 1, name="lower"), isn.Ball([1] * DIM, 1, name="upper")
        return isn.Problem(
            isn.Space(np.zeros(DIM), 1) - lower - upper,
            isn.Diffusion(chain.drift, 2 * chain.temperature),
            [isn.Dirichlet(0, on="lower"), isn.Dirichlet(1, on="upper")],
        )

    def points(rng: np.random.Generator) -> Array:
        found = np.empty((0, DIM))
        while len(found) < 128:
            x = chain.equilibrium(3000, rng)
            first, second = chain.shoot(np.r_[x, x], rng, 0.02)[0].reshape(2, -1)
            found = np.r_[found, x[first != second]]
        return found[:128]

    def truth(x: Array, shots: int = 600, dt: float = 0.02, seed: int = 0) -> Reference:
        outcomes, martingales = chain.shoot(x.repeat(shots, 0), np.random.default_rng(seed), dt)
        outcomes = outcomes.reshape(len(x), shots)
        changes = outcomes - outcomes.mean(axis=1, keepdims=True)
        outcomes -= (martingales @ np.linalg.lstsq(martingales, changes.ravel())[0]).reshape(
            -1, shots
        )
        return {"u": outcomes.mean(axis=1), "noise": outcomes.std(axis=1, ddof=1) / np.sqrt(shots)}

    return Case(f"G13/{draw}", state, points, truth, 2e-2, norm="absolute")
