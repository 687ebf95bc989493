"""Hamilton-Jacobi-Bellman equations: G3 to G6."""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf
from scipy import integrate, interpolate, special

import infsup_tf as isn
from benchmarks.correlated.case import Array, Case, Reference, relative_error
from benchmarks.correlated.draws import (
    frame,
    generator,
    normal_points,
    positive_matrix,
    sobol_normals,
    turned_name,
)

HORIZON = 0.25


def cole_hopf_problem(dim: int, terminal: Callable[[Array], Array]) -> isn.Problem:
    """Returns uₜ + Δu = |∇u|², for which exp(-u) solves the backward heat equation."""
    return isn.Problem(
        isn.Space(np.zeros(dim), 1),
        isn.Residual(lambda x, u: u.dt + u.laplacian - tf.reduce_sum(u.gradient**2, axis=1)),
        time=(0, HORIZON),
        terminal=terminal,
    )


def double_wells(draw: int, turned: bool = True) -> Case:
    """G3 ends at a sum of 16 tilted double wells, which grow quadratically far out.

    The Cole-Hopf integral is a product of one-dimensional ones. Their integrands are analytic, and
    the trapezoidal rule agrees with that on half the spacing to 1e-13.
    """
    rng, dim = generator(3, draw), 16
    axes = frame(rng, dim, turned)
    heights, places = rng.uniform(0.5, 1.5, dim), rng.uniform(0.8, 1.3, dim)
    tilts = rng.uniform(-0.2, 0.2, dim)

    def wells(y: Array) -> Array:
        return heights * (np.sqrt(1 + (y**2 - places**2) ** 2) - 1) + tilts * y

    def truth(x: Array, age: float = HORIZON, nodes: int = 161) -> Array:
        z = np.linspace(-10, 10, nodes)[:, None, None]
        weights = special.softmax(-(z**2) / 2)
        means = (weights * np.exp(-wells(x @ axes + np.sqrt(2 * age) * z))).sum(axis=0)
        return -np.log(means).sum(axis=1)

    return Case(
        turned_name("G3", draw, turned),
        lambda: cole_hopf_problem(dim, lambda x: wells(x @ axes).sum(axis=1)),
        normal_points(np.zeros(dim), 1, 2000),
        truth,
        5e-4,
        t=0,
    )


def ripples(draw: int) -> Case:
    """G4 ends at a bowl with 15 plane waves in ten dimensions, so it separates in no frame.

    The bowl is absorbed in the normal density of the Cole-Hopf integral, and the rest is averaged
    over Sobol points. On draw 0, eight times as many points with another scrambling change u by
    1.2e-3.
    """
    rng, dim = generator(4, draw), 10
    waves = rng.normal(size=(dim, 15))
    waves *= 1.5 / np.linalg.norm(waves, axis=0)
    phases = rng.uniform(0, 2 * np.pi, 15)

    def terminal(x: Array) -> Array:
        return 0.1 * (x**2).sum(axis=1) + np.cos(x @ waves + phases).sum(axis=1) / 2

    def truth(x: Array, age: float = HORIZON, power: int = 16, seed: int = 0) -> Array:
        widening = 1 + 0.4 * age
        shifts = np.sqrt(2 * age / widening) * sobol_normals(dim, power, seed) @ waves
        table = np.hstack([-np.cos(shifts), np.sin(shifts)]) / 2
        angles = x @ waves / widening + phases
        means = [np.exp(table @ np.r_[np.cos(own), np.sin(own)]).mean() for own in angles]
        return 0.1 * (x**2).sum(axis=1) / widening + dim / 2 * np.log(widening) - np.log(means)

    points = normal_points(np.zeros(dim), 1, 500)
    return Case(f"G4/{draw}", lambda: cole_hopf_problem(dim, terminal), points, truth, 2e-2, t=0)


def linear_quadratic(draw: int) -> Case:
    """G5 steers dX = (AX + Ba)dt + σdW for a unit of time, at the running cost XᵀQX + aᵀRa and
    the final cost XᵀGX. All matrices are dense, A may be unstable, and there are half as many
    controls as states, of which there are 10 to 20.

    The reference integrates the Riccati equation to a tolerance of 1e-11.
    """
    rng = generator(5, draw)
    dim = int(rng.integers(10, 21))
    dynamics = rng.normal(0, 0.7 / np.sqrt(dim), (dim, dim)) - 0.2 * np.eye(dim)
    inputs = rng.normal(0, np.sqrt(2 / dim), (dim, dim // 2))
    gain = inputs @ np.linalg.solve(positive_matrix(rng, dim // 2, 0.5, 2), inputs.T)
    running, final = (positive_matrix(rng, dim, 0.2, 2) for _ in range(2))
    covariance = positive_matrix(rng, dim, 0.05, 0.5)

    def residual(x: Any, u: Any) -> Any:
        velocity = x @ dynamics.T - u.gradient @ gain / 4
        diffusion = tf.reduce_sum(u.hessian * covariance, axis=(1, 2)) / 2
        return u.dt + diffusion + tf.reduce_sum(velocity * u.gradient + x @ running * x, axis=1)

    def state() -> isn.Problem:
        return isn.Problem(
            isn.Space(np.zeros(dim), 1),
            isn.Residual(residual),
            time=(0, 1),
            terminal=lambda x: (x @ final * x).sum(axis=1),
        )

    def riccati(_: float, entries: Array) -> Array:
        p = entries[1:].reshape(dim, dim)
        rate = dynamics.T @ p + p @ dynamics - p @ gain @ p + running
        return np.r_[(covariance * p).sum(), rate.ravel()]

    def truth(x: Array, age: float = 1) -> Array:
        run = integrate.solve_ivp(
            riccati, (0, age), np.r_[0, final.ravel()], "DOP853", rtol=1e-11, atol=1e-12
        )
        return run.y[0, -1] + (x @ run.y[1:, -1].reshape(dim, dim) * x).sum(axis=1)

    return Case(f"G5/{draw}", state, normal_points(np.zeros(dim), 1, 4000), truth, 1e-4, t=0)


def bounded_control(draw: int, turned: bool = True) -> Case:
    """G6 steers dX = a dt + σdW in ten dimensions for a unit of time, with a confined to a cube.
    The costs are ½|a|² and quadratic forms in X that share the cube's axes. About a third of the
    control's components are at their bounds. The control has the target 1e-2.

    The problem separates, and each part is solved by central differences. On draw 0, half the
    spacing changes u by 2e-5 and the control by 3e-5.
    """
    rng, dim = generator(6, draw), 10
    axes = frame(rng, dim, turned)
    running, final = rng.uniform(0.5, 2, (2, dim))
    bound, diffusivity = rng.uniform(0.8, 1.2), rng.uniform(0.5, 0.8) ** 2 / 2

    def residual(x: Any, u: Any) -> Any:
        slopes = u.gradient @ axes
        control = tf.clip_by_value(-slopes, -bound, bound)
        costs = control * slopes + control**2 / 2 + running * (x @ axes) ** 2 / 2
        return u.dt + diffusivity * u.laplacian + tf.reduce_sum(costs, axis=1)

    def state() -> isn.Problem:
        return isn.Problem(
            isn.Space(np.zeros(dim), 1),
            isn.Residual(residual),
            time=(0, 1),
            terminal=lambda x: (x @ axes) ** 2 @ final / 2,
        )

    def truth(x: Array, age: float = 1, nodes: int = 641) -> Reference:
        grid, spacing = np.linspace(-8, 8, nodes, retstep=True)

        def rate(_: float, flat: Array) -> Array:
            v = flat.reshape(dim, nodes)
            slopes = np.gradient(v, spacing, axis=1, edge_order=2)
            second = np.pad(np.diff(v, 2), ((0, 0), (1, 1)), "edge") / spacing**2
            control = np.clip(-slopes, -bound, bound)
            costs = control * slopes + control**2 / 2 + np.outer(running, grid**2) / 2
            return (diffusivity * second + costs).ravel()

        ending = np.outer(final, grid**2).ravel() / 2
        run = integrate.solve_ivp(rate, (0, age), ending, "RK23", [age], rtol=1e-8, atol=1e-9)
        parts = [interpolate.CubicSpline(grid, v) for v in run.y.reshape(dim, nodes)]
        values, slopes = (
            np.column_stack([part(y, order) for part, y in zip(parts, (x @ axes).T, strict=True)])
            for order in (0, 1)
        )
        return {"u": values.sum(axis=1), "control": np.clip(-slopes, -bound, bound)}

    def figures(solution: Any, reference: Reference) -> dict[str, float]:
        control = np.clip(-solution.gradient(reference["x"], t=0) @ axes, -bound, bound)
        return {"control": relative_error(control, reference["control"])}

    points = normal_points(np.zeros(dim), 1, 2000)
    return Case(turned_name("G6", draw, turned), state, points, truth, 2e-3, t=0, figures=figures)
