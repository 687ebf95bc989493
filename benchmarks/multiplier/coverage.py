"""How often `bounds`, widened by two standard errors, holds a known value.

    python -m benchmarks.multiplier.coverage [TRIALS]

Each trial draws an option on one asset or on the geometric mean of several, with dates or without,
and is judged by a tree. Every other trial trains U badly on purpose, for a few steps.
"""

import sys
import warnings

import numpy as np

import infsup_tf as isn
from benchmarks.correlated.draws import factor_covariance
from benchmarks.multiplier import differences


def trial(seed):
    """Returns the truth, the bounds and their standard error."""
    rng, dim = np.random.default_rng([26, seed]), (1, 2, 5)[seed % 3]
    covariance = factor_covariance(rng, rng.uniform(0.15, 0.4, dim), 2)
    rate, dividend, years = rng.uniform(0.02, 0.08), rng.uniform(0, 0.1), rng.uniform(0.5, 2)
    sign, strike = rng.choice([-1, 1]), rng.uniform(90, 110)
    times = None if seed % 4 < 2 else np.linspace(0, years, rng.integers(3, 6))[1:]
    drift, spot = rate - dividend - np.diag(covariance) / 2, np.full(dim, np.log(100))

    def of_the_mean(mean):
        return np.maximum(sign * (np.exp(mean) - strike), 0)

    def payoff(x):
        return of_the_mean(x.mean(axis=1))

    problem = isn.Problem(
        isn.Space(spot, 0.1),
        isn.Diffusion(drift, covariance, rate),
        isn.Obstacle(payoff, times=times),
        time=(0, years),
        terminal=payoff,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        solution = isn.solve(
            problem, tol=1e-2, max_steps=2 if seed % 2 else 150, seed=seed, verbose=0
        )
    found = solution.bounds(spot, t=0, walks=1000, seed=seed)
    tree = differences.one_asset(
        of_the_mean, np.log(strike), covariance.mean(), drift.mean(), rate, years, times
    )
    return float(tree(spot[0])), found.lower[0], found.upper[0], found.standard_error[0]


def main(count=100):
    truth, lower, upper, error = np.transpose([trial(seed) for seed in range(int(count))])
    holds = (lower - 2 * error <= truth) & (truth <= upper + 2 * error)
    print("| U | trials | held | median width |\n|---|---|---|---|")
    for name, own in [("trained", slice(0, None, 2)), ("trained badly", slice(1, None, 2))]:
        width = np.median(((upper - lower) / truth)[own])
        print(f"| {name} | {len(holds[own])} | {holds[own].sum()} | {width:.1e} |")


if __name__ == "__main__":
    main(*sys.argv[1:])
