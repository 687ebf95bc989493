"""Problems from finance that the solvers were not developed on."""

from typing import Any

import numpy as np
import tensorflow as tf
from scipy import integrate, interpolate, special, stats

import infsup_tf as isn
from benchmarks.correlated.case import Array, Case, unseen_case
from benchmarks.correlated.draws import (
    factor_covariance,
    legendre_rule,
    normal_density,
    normal_points,
    normal_rule,
    principal_root,
    sobol_normals,
)


def one_factor(loadings: Array) -> Array:
    """Returns the correlation matrix of one common factor."""
    return np.outer(loadings, loadings) + np.diag(1 - loadings**2)


def coupon_bond() -> Case:
    """A ten-year bond with a running coupon, whose short rate is the sum of six square-root factors
    that feed each other. The reference integrates the affine model's Riccati equations."""
    rng, dim, coupon = np.random.default_rng(1), 6, 0.05
    feeding = rng.uniform(0, 0.04, (dim, dim))
    reversion = np.diag(np.geomspace(0.1, 1.5, dim) + feeding.sum(axis=1)) - feeding
    center, volatilities = np.full(dim, 0.008), rng.uniform(0.03, 0.08, dim)
    inflow = reversion @ center

    def state() -> isn.Problem:
        equation = isn.Diffusion(
            lambda x: inflow - x @ reversion.T,
            lambda x: volatilities**2 * x,
            lambda x: x.sum(axis=1),
            coupon,
        )
        return isn.Problem(isn.Space(center, 0.005, lower=0), equation, time=(0, 10), terminal=1)

    def riccati(_: float, y: Array) -> Array:
        return np.r_[inflow @ y[1:], 1 - y[1:] @ reversion - (volatilities * y[1:]) ** 2 / 2]

    def truth(x: Array, age: float = 10) -> Array:
        dates, weights = legendre_rule(0, age, 40)
        y = integrate.solve_ivp(
            riccati, (0, age), np.zeros(dim + 1), "DOP853", [*dates, age], rtol=1e-11, atol=1e-13
        ).y
        return np.exp(-y[0] - x @ y[1:]) @ np.r_[coupon * weights, 1]

    return unseen_case("coupon-bond", state, normal_points(center, 0.005, 2000, 0), truth, 0)


def worst_of_put() -> Case:
    """A put on the worst of six assets with one common factor. Given that factor they are
    independent, so the reference is a double integral."""
    rng, dim, rate = np.random.default_rng(2), 6, 0.03
    volatilities, loadings = rng.uniform(0.18, 0.4, dim), rng.uniform(0.4, 0.8, dim)
    drift = rate - rng.uniform(0, 0.03, dim) - volatilities**2 / 2
    covariance = one_factor(loadings) * np.outer(volatilities, volatilities)

    def state() -> isn.Problem:
        return isn.Problem(
            isn.Space(np.zeros(dim), 0.12),
            isn.Diffusion(drift, covariance, rate),
            time=(0, 1),
            terminal=lambda x: np.maximum(0.9 - np.exp(x.min(axis=1)), 0),
        )

    def truth(x: Array, age: float = 1, nodes: int = 40) -> Array:
        (prices, weights), total = legendre_rule(0, 0.9, nodes), np.zeros(len(x))
        z = (x[:, None] + drift * age - np.log(prices)[:, None]) / volatilities / np.sqrt(age)
        for factor, chance in zip(*normal_rule(nodes), strict=True):
            above = special.ndtr((z + loadings * factor) / np.sqrt(1 - loadings**2)).prod(axis=2)
            total += chance * (1 - above) @ weights
        return np.exp(-rate * age) * total

    return unseen_case("worst-of-put", state, normal_points(np.zeros(dim), 0.12, 1000), truth, 0)


def asian_basket() -> Case:
    """A call on the time average of the mean of four assets. The fifth coordinate is the running
    integral, which has no noise. The reference averages over Sobol paths of 64 dates."""
    rng, rate, dates = np.random.default_rng(3), 0.04, 64
    covariance = factor_covariance(rng, rng.uniform(0.2, 0.4, 4), 2)
    drift, spread = rate - np.diag(covariance) / 2, [0.1] * 4 + [0]

    def velocity(x: Array) -> Array:
        return np.column_stack([np.tile(drift, (len(x), 1)), np.exp(x[:, :4]).mean(axis=1)])

    def state() -> isn.Problem:
        return isn.Problem(
            isn.Space(np.zeros(5), spread),
            isn.Diffusion(velocity, np.pad(covariance, (0, 1)), rate),
            time=(0, 1),
            terminal=lambda x: np.maximum(x[:, 4] - 1, 0),
        )

    def truth(x: Array, age: float = 1, seeds: range = range(64)) -> Array:
        times, total = (np.arange(dates) + 0.5) * age / dates, np.zeros(len(x))
        root = principal_root(np.kron(np.minimum.outer(times, times), covariance))
        for seed in seeds:
            growth = np.exp(sobol_normals(4 * dates, 13, seed) @ root.T).reshape(-1, dates, 4)
            growth *= np.exp(rate * times)[:, None] / growth.mean(axis=0)
            sums = np.exp(x[:, :4]) @ growth.mean(axis=1).T * age / 4
            total += np.maximum(x[:, 4:] + sums - 1, 0).mean(axis=1)
        return np.exp(-rate * age) * total / len(seeds)

    return unseen_case("asian-basket", state, normal_points(np.zeros(5), spread, 400), truth, 0)


def credit_tranche() -> Case:
    """The expected loss after five years of a mezzanine tranche on 25 firms, each of which defaults
    if its distance to default ends below zero. Given the common factor, the reference builds the
    distribution of the number of defaults one firm at a time."""
    rng, dim = np.random.default_rng(4), 25
    loadings, center = rng.uniform(0.35, 0.7, dim), rng.uniform(2.5, 4.5, dim)

    def loss(defaults: Array) -> Array:
        return np.clip((0.6 * defaults / dim - 0.03) / 0.07, 0, 1)

    def state() -> isn.Problem:
        return isn.Problem(
            isn.Space(center, 0.7),
            isn.Diffusion(covariance=one_factor(loadings)),
            time=(0, 5),
            terminal=lambda x: loss((x < 0).sum(axis=1)),
        )

    def truth(x: Array, age: float = 5, nodes: int = 80) -> Array:
        factors, chances = normal_rule(nodes)
        counts = np.zeros((6, len(x), nodes))  # from six defaults on, all is lost
        counts[0] = 1
        for distance, loading in zip(x.T / np.sqrt(age), loadings, strict=True):
            fails = special.ndtr(-(distance[:, None] + loading * factors) / np.sqrt(1 - loading**2))
            counts -= np.diff(counts * fails, axis=0, prepend=0)
        return 1 - (1 - loss(np.arange(6))) @ (counts @ chances)

    return unseen_case("credit-tranche", state, normal_points(center, 0.7, 1000), truth, 0)


def uncertain_correlation() -> Case:
    """The seller's price of a call spread on a geometric index of ten assets, whose correlation
    may be anything between two matrices. The equation is fully nonlinear. The index alone decides
    the price, and the reference solves for it by explicit differences."""
    rng, dim = np.random.default_rng(5), 10
    volatilities, weights = rng.uniform(0.2, 0.35, dim), rng.dirichlet(np.full(dim, 4))
    loadings, drift = rng.uniform(0.7, 0.9, dim), -(volatilities**2) / 2
    ends = [one_factor(k * loadings) * np.outer(volatilities, volatilities) for k in (0.55, 1)]

    def payoff(index: Array) -> Array:
        return np.exp(np.clip(index, -0.1, 0.1)) - np.exp(-0.1)

    def residual(x: Any, u: Any) -> Any:
        low, high = (tf.reduce_sum(u.hessian * own, axis=(1, 2)) for own in ends)
        return u.dt + tf.maximum(low, high) / 2 + tf.reduce_sum(u.gradient * drift, axis=1)

    def state() -> isn.Problem:
        return isn.Problem(
            isn.Space(np.zeros(dim), 0.2),
            isn.Residual(residual),
            time=(0, 1),
            terminal=lambda x: payoff(x @ weights),
        )

    def truth(x: Array, age: float = 1, nodes: int = 1601) -> Array:
        grid, h = np.linspace(-1.6, 1.6, nodes, retstep=True)
        low, high = (weights @ own @ weights / 2 / h**2 for own in ends)
        v, steps, speed = payoff(grid), int(3 * high), weights @ drift / 2 / h
        for _ in range(steps):
            second = v[2:] - 2 * v[1:-1] + v[:-2]
            rate = np.maximum(low * second, high * second) + speed * (v[2:] - v[:-2])
            v[1:-1] += age / steps * rate
        return interpolate.CubicSpline(grid, v)(x @ weights)

    points = normal_points(np.zeros(dim), 0.2, 2000)
    return unseen_case("uncertain-correlation", state, points, truth, 0)


def switching_regimes() -> Case:
    """Three spread options on eight forward prices, in a market that switches between a calm and a
    stressed covariance. The reference averages Bachelier's formula over the time spent in the first
    regime, whose share has a beta distribution once the number of switches is given."""
    rng, dim, switching = np.random.default_rng(6), 8, 1.5
    regimes = [factor_covariance(rng, k * rng.uniform(0.7, 1.3, dim), 3) for k in (0.15, 0.4)]
    spreads, strikes = rng.normal(0, 0.5, (dim, 3)), np.array([-0.1, 0, 0.15])

    def payoff(x: Array) -> Array:
        return np.maximum(x @ spreads - strikes, 0).sum(axis=1)

    def equations(x: Any, calm: Any, stressed: Any) -> list[Any]:
        return [
            own.dt
            + tf.reduce_sum(own.hessian * covariance, axis=(1, 2)) / 2
            + switching * (other.value - own.value)
            for own, other, covariance in (
                (calm, stressed, regimes[0]),
                (stressed, calm, regimes[1]),
            )
        ]

    def state() -> isn.Problem:
        return isn.Problem(
            isn.Space(np.zeros(dim), 0.2),
            isn.System(equations, fields=["calm", "stressed"]),
            time=(0, 1),
            terminal={"calm": payoff, "stressed": payoff},
        )

    def truth(x: Array, age: float = 1) -> Array:
        (shares, weights), n = legendre_rule(0, 1, 40), np.arange(1, 30)
        betas = stats.beta.pdf(shares[:, None], n // 2 + 1, (n + 1) // 2)
        weights = weights * (betas @ stats.poisson.pmf(n, switching * age))
        shares, weights = np.r_[shares, 1][:, None], np.r_[weights, np.exp(-switching * age)]
        variances, found = [np.diag(spreads.T @ own @ spreads) for own in regimes], []
        for own, other in (variances, variances[::-1]):
            deviations = np.sqrt(age * (shares * own + (1 - shares) * other))
            z = (x @ spreads - strikes)[:, None] / deviations
            found.append((deviations * (z * special.ndtr(z) + normal_density(z))).sum(2) @ weights)
        return np.column_stack(found)

    points = normal_points(np.zeros(dim), 0.2, 2000)
    return unseen_case("switching-regimes", state, points, truth, 0)
