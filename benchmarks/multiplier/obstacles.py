"""The obstacle problems O1 to O6."""

import time
from dataclasses import dataclass

import numpy as np

import infsup_tf as isn
from benchmarks.correlated.case import Case
from benchmarks.correlated.draws import factor_covariance, normal_points
from benchmarks.multiplier import differences

DATES = np.linspace(0, 3, 10)[1:]
# The 95% intervals of Becker, Cheridito and Jentzen (J. Mach. Learn. Res. 20, 2019), by dimension.
INTERVALS = {
    2: (13.880, 13.910),
    5: (26.138, 26.174),
    10: (38.300, 38.367),
    20: (51.549, 51.803),
    50: (69.560, 69.945),
}


def ridge(x):
    return np.sin(np.pi * x[:, 0]) - 1.05


def membrane():
    square = isn.Box([0, 0], [1, 1])
    return isn.Problem(square, isn.Poisson(-1), [isn.Dirichlet(0), isn.Obstacle(ridge)])


def correlated_market(draw, dim):
    """Returns the covariance of log prices, with volatilities of 15% to 40% and four factors."""
    rng = np.random.default_rng([25, dim, draw])
    return factor_covariance(rng, rng.uniform(0.15, 0.4, dim), 4)


def american_put(covariance, payoff):
    """Over one year at a rate of 5%, in log prices."""
    space = isn.Space(np.full(len(covariance), np.log(100)), 0.1)
    market = isn.Diffusion(0.05 - np.diag(covariance) / 2, covariance, 0.05)
    return isn.Problem(space, market, isn.Obstacle(payoff), time=(0, 1), terminal=payoff)


def geometric_put(draw, dim=10):
    """O2. The geometric mean moves as one asset does."""
    covariance = correlated_market(draw, dim)

    def of_the_mean(mean):
        return np.maximum(100 - np.exp(mean), 0)

    def truth(x):
        drift, variance = 0.05 - np.diag(covariance).mean() / 2, covariance.mean()
        value = differences.one_asset(of_the_mean, np.log(100), variance, drift, 0.05, 1, step=1e-3)
        return value(x.mean(axis=1))

    def state():
        return american_put(covariance, lambda x: of_the_mean(x.mean(axis=1)))

    points = normal_points(np.full(dim, np.log(100)), 0.1, 2000)
    return Case(f"O2/{draw}", state, points, truth, 3e-4, t=0)


def heston_put():
    """O3, at the five prices for which values are published (Ikonen and Toivanen, Numer. Math. 113,
    2009)."""

    def drift(x):
        return np.column_stack([0.1 * x[:, 0], 5 * (0.16 - x[:, 1])])

    def covariance(x):
        scales = np.column_stack([x[:, 0], np.full(len(x), 0.9)])
        return x[:, 1, None, None] * scales[:, :, None] * scales[:, None] * [[1, 0.1], [0.1, 1]]

    def payoff(x):
        return np.maximum(10 - x[:, 0], 0)

    def state():
        space = isn.Space([10, 0.0625], [1.4, 0.02], lower=0)
        market = isn.Diffusion(drift, covariance, 0.1)
        return isn.Problem(space, market, isn.Obstacle(payoff), time=(0, 0.25), terminal=payoff)

    x = np.column_stack([np.arange(8.0, 13), np.full(5, 0.0625)])
    values = np.array([2, 1.107621, 0.520030, 0.213677, 0.082044])
    return Case("O3", state, lambda rng: x, lambda x: values, 2e-4, t=0)


def best_of(dim, times=DATES):
    """A call on the best of independent assets that pay a dividend of 10%, over three years."""

    def payoff(s):
        return np.maximum(s.max(axis=1) - 100, 0)

    prices = isn.Space(np.full(dim, 100.0), 10.0, lower=0)
    market = isn.Diffusion(lambda s: -0.05 * s, lambda s: (0.2 * s) ** 2, 0.05)
    return isn.Problem(
        prices, market, isn.Obstacle(payoff, times=times), time=(0, 3), terminal=payoff
    )


def arithmetic_put(draw):
    def payoff(x):
        return np.maximum(100 - np.exp(x).mean(axis=1), 0)

    return american_put(correlated_market(draw, 20), payoff)


@dataclass(frozen=True)
class BoundedCase:
    """A price at the centre. Its error is its distance from the `interval`, or if there is none the
    width of its `bounds`, which get a minute."""

    name: str
    state: object
    target: float
    interval: tuple | None = None

    def spread(self):
        """Bounds are a few times U's error apart."""
        return 1.0 if self.interval else 0.1

    def solve(self, problem, **options):
        solution, start = isn.solve(problem, **options), time.perf_counter()
        found = solution.bounds(problem.domain.center, t=0, time_limit=60, seed=options["seed"])
        solution.figures = {
            "price": solution(problem.domain.center, t=0)[0],
            "lower": found.lower[0],
            "upper": found.upper[0],
            "standard_error": found.standard_error[0],
            "width": 2 * (found.upper[0] - found.lower[0]) / (found.upper[0] + found.lower[0]),
            "bounds_seconds": time.perf_counter() - start,
        }
        return solution

    def error(self, solution):
        price, width = solution.figures["price"], solution.figures["width"]
        return abs(price / np.clip(price, *self.interval) - 1) if self.interval else width

    def details(self, solution):
        return solution.figures


def square_points(rng):
    return rng.random((20_000, 2))


TARGETS = [
    Case("O1", membrane, square_points, lambda x: differences.membrane(-1, ridge, 1024)(x), 1e-4),
    geometric_put(101),
    heston_put(),
    Case(
        "O5",
        lambda: best_of(2, None),
        normal_points([100, 100], 10, 2000, lower=0),
        lambda x: differences.best_of_two()(x),
        1e-3,
        t=0,
    ),
    BoundedCase("O6/101", lambda: arithmetic_put(101), 1e-2),
]
BERMUDAN = [
    BoundedCase(f"O4-{dim}", lambda dim=dim: best_of(dim), 1e-3, interval)
    for dim, interval in INTERVALS.items()
]
TUNING = [geometric_put(0), BoundedCase("O6/0", lambda: arithmetic_put(0), 1e-2)]
