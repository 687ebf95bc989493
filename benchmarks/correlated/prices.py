"""Prices of European claims on many assets: G1, G2 and G7."""

from functools import partial
from typing import Any

import numpy as np
import tensorflow as tf
from scipy import integrate, special

import infsup_tf as isn
from benchmarks.correlated.case import Array, Case, Reference, relative_error
from benchmarks.correlated.draws import (
    factor_covariance,
    generator,
    linear_transition,
    normal_density,
    normal_points,
    perturbed,
    positive_matrix,
    principal_root,
    sobol_normals,
)


def basket_call(
    prices: Array, covariance: Array, rate: float, strike: float, power: int = 14, seed: int = 0
) -> Reference:
    """Returns the value, deltas and gammas of a call on the mean of the assets over one year.

    The normal variable that drives the geometric mean is integrated in closed form, from the root
    at which the call comes into the money. The remaining integrand is smooth and nearly constant,
    and is averaged over Sobol points that are scaled to give each asset its exact mean.
    """
    dim = len(covariance)
    loadings = covariance.sum(axis=1) / np.sqrt(covariance.sum())
    rest = principal_root(covariance - np.outer(loadings, loadings), dim - 1)
    growth = np.exp(sobol_normals(dim - 1, power, seed) @ rest.T)
    growth /= dim * growth.mean(axis=0)
    strike, values, deltas, gammas = strike * np.exp(-rate), [], [], []
    for spot in prices:
        root = np.zeros(len(growth))
        for _ in range(3):  # Newton's method on the logarithm, which is almost linear
            slopes = growth * np.exp(np.outer(root, loadings) - loadings**2 / 2)
            mean, speed = slopes @ spot, slopes @ (spot * loadings)
            root -= np.log(mean / strike) * mean / speed
        deltas.append((growth * special.ndtr(loadings - root[:, None])).mean(axis=0))
        values.append(deltas[-1] @ spot - strike * special.ndtr(-root).mean())
        gammas.append(slopes.T * (normal_density(root) / speed) @ slopes / len(root))
    return {"u": np.array(values), "deltas": np.array(deltas), "gammas": np.array(gammas)}


def greek_errors(solution: Any, reference: Reference, in_logs: bool) -> dict[str, float]:
    """Returns the relative errors of the first and second derivatives by the prices."""
    x = reference["x"]
    deltas, gammas = solution.gradient(x, t=0), solution.hessian(x, t=0)
    if in_logs:
        prices = np.exp(x)
        gammas = gammas - deltas[:, :, None] * np.eye(x.shape[1])
        deltas, gammas = deltas / prices, gammas / (prices[:, :, None] * prices[:, None])
    return {
        "deltas": relative_error(deltas, reference["deltas"]),
        "gammas": relative_error(gammas, reference["gammas"]),
    }


def basket(draw: int, in_logs: bool) -> Case:
    """G1 is a call on the mean of 20 assets that four factors correlate. The two statements of a
    draw have the same market. The deltas have the target 2e-3, and the gammas 2e-2.

    The reference is `basket_call`. On draw 0, eight times as many points with another scrambling
    change the values by 2e-6, and the deltas and gammas by under 2e-5.
    """
    rng, dim = generator(1, draw), 20
    covariance = factor_covariance(rng, rng.uniform(0.15, 0.4, dim), 4)
    rate, strike = rng.uniform(0.01, 0.05), rng.uniform(95, 105)
    center, spread = (np.full(dim, np.log(100)), 0.1) if in_logs else (np.full(dim, 100.0), 10.0)

    def prices(x: Array) -> Array:
        return np.exp(x) if in_logs else x

    def payoff(x: Array) -> Array:
        return np.maximum(prices(x).mean(axis=1) - strike, 0)

    def state() -> isn.Problem:
        if in_logs:
            space = isn.Space(center, spread)
            market = isn.Diffusion(rate - np.diag(covariance) / 2, covariance, rate)
        else:
            space = isn.Space(center, spread, lower=0)
            market = isn.Diffusion(
                lambda s: rate * s, lambda s: covariance * s[:, :, None] * s[:, None], rate
            )
        return isn.Problem(space, market, time=(0, 1), terminal=payoff)

    return Case(
        f"G1-{'logs' if in_logs else 'prices'}/{draw}",
        state,
        normal_points(center, spread, 500, lower=0),
        lambda x, **options: basket_call(prices(x), covariance, rate, strike, **options),
        2e-4,
        t=0,
        figures=partial(greek_errors, in_logs=in_logs),
    )


def reverting_calls(draw: int) -> Case:
    """G2 is the sum of six calls over one year, each on a combination of 20 correlated factors.
    The factors revert at rates of 0.2 to 2, by a dense matrix that is not symmetric.

    Each combination is normal at expiry, so Bachelier's formula is exact to rounding.
    """
    rng, dim = generator(2, draw), 20
    covariance = factor_covariance(rng, rng.uniform(0.2, 0.5, dim), 4)
    rotation = rng.normal(0, 0.2 / np.sqrt(dim), (dim, dim))
    matrix = rotation - rotation.T - positive_matrix(rng, dim, 0.2, 2)
    weights = rng.normal(size=(dim, 6))
    weights /= np.linalg.norm(weights, axis=0)
    strikes, rate, spread = rng.uniform(-0.15, 0.15, 6), rng.uniform(0.01, 0.05), 0.3

    def state() -> isn.Problem:
        return isn.Problem(
            isn.Space(np.zeros(dim), spread),
            isn.Diffusion(lambda x: x @ matrix.T, covariance, rate),
            time=(0, 1),
            terminal=lambda x: np.maximum(x @ weights - strikes, 0).sum(axis=1),
        )

    def truth(x: Array, age: float = 1) -> Array:
        flow, variance = linear_transition(matrix, covariance, age)
        deviations = np.sqrt(np.diag(weights.T @ variance @ weights))
        z = (x @ flow.T @ weights - strikes) / deviations
        return np.exp(-rate * age) * (z * special.ndtr(z) + normal_density(z)) @ deviations

    return Case(f"G2/{draw}", state, normal_points(np.zeros(dim), spread, 4000), truth, 5e-4, t=0)


def default_risk(draw: int) -> Case:
    """G7 is a claim on the least of 100 independent prices, whose issuer defaults at a rate that
    depends on the claim's value. It is stated in log prices, and measured where all are 100. Draw
    0 has the published constants, and the others change each by up to 10%.

    The reference steps backward along simulated paths, and discounts each payoff by the trapezoidal
    rule. The u within the discount is regressed on soft minima of the prices, and the payoff, whose
    mean is a one-dimensional integral, is a control variate. On draw 0 it gives 57.285, which is
    within 3e-4 of the published 57.3. Twice the steps on other paths change it by 7e-5.
    """
    dim, start = 100, np.log(100)
    growth, volatility, rate, high, low = perturbed(7, draw, [0.02, 0.2, 0.02, 0.2, 0.02], 0.1)
    drift = growth - volatility**2 / 2

    def residual(x: Any, u: Any) -> Any:
        intensity = high + (low - high) * tf.clip_by_value((u.value - 50) / 20, 0, 1)
        motion = volatility**2 / 2 * u.laplacian + drift * tf.reduce_sum(u.gradient, axis=1)
        return u.dt + motion - (rate + intensity / 3) * u.value

    def state() -> isn.Problem:
        return isn.Problem(
            isn.Space(np.full(dim, start), 0),
            isn.Residual(residual),
            time=(0, 1),
            terminal=lambda x: np.exp(x.min(axis=1)),
        )

    def discount(u: Array, duration: float) -> Array:
        return np.exp(-duration * (rate + np.interp(u, [50, 70], [high, low]) / 3))

    def truth(x: Array, steps: int = 10, paths: int = 40_000, seed: int = 0) -> Array:
        rng, half = np.random.default_rng(seed), 0.5 / steps
        noise = volatility * rng.normal(size=(paths, dim))
        payoff = np.exp(start + drift + noise.min(axis=1))
        values = payoff * discount(payoff, half)
        for k in range(steps - 1, 0, -1):  # the Brownian bridge, back to the time k / steps
            shrink = k / (k + 1)
            noise *= shrink
            noise += volatility * np.sqrt(shrink / steps) * rng.normal(size=noise.shape)
            width = volatility * np.sqrt(1 - k / steps)
            minima = [np.log(np.exp(-c / width * noise).sum(axis=1)) for c in (1.5, 3)]
            a, b = ((own - own.mean()) / own.std() for own in minima)
            basis = np.column_stack([a**i * b**j for i in range(4) for j in range(4 - i)])
            fitted = basis @ np.linalg.lstsq(basis, values)[0]
            values *= discount(fitted * discount(fitted, half), 2 * half)

        def above(price: float) -> float:
            return special.ndtr((start + drift - np.log(price)) / volatility) ** dim

        slope, intercept = np.polyfit(payoff, values, 1)
        mean = intercept + slope * integrate.quad(above, 0, 150)[0]
        return np.array([mean * discount(mean * discount(mean, half), half)])

    return Case(f"G7/{draw}", state, lambda _: np.full((1, dim), start), truth, 3e-3, t=0)
