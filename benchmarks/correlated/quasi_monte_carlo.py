"""`solve` beside quasi-Monte Carlo on G1 and G9, for prices and deltas at many spots.

    python -m benchmarks.correlated.quasi_monte_carlo [DRAW]

The rival takes Sobol points along the principal components of the whole path, and shares its paths
among the spots. It gets the fewest paths that match the solution's error, and
the table gives the number of spots from which training and evaluating U is the quicker.
"""

import sys
import time
from collections.abc import Callable
from functools import partial

import numpy as np

from benchmarks.correlated.case import Array, Case, relative_error
from benchmarks.correlated.cases import KINDS
from benchmarks.correlated.draws import principal_root, sobol_normals
from benchmarks.correlated.walls import BARRIER

POWERS, SCRAMBLES, STEPS, BUMP = range(6, 19), 3, 16, 0.25
Pricer = Callable[[Array], Array]


def market(case: Case) -> tuple[Array, float, float]:
    """Returns the covariance of the returns, the rate and the strike, as the problem has them."""
    problem = case.state()
    ones, equation = np.ones((1, problem.dim)), problem.equation
    strike = 1000 - problem.initial_values(1000 * ones)[0]
    return equation.covariance(ones)[0], equation.discount, strike


def growth_factors(covariance: Array, rate: float, steps: int, power: int, seed: int) -> Array:
    """Returns the factors (steps, paths, d) on the prices, in `steps` equal steps to one year. The
    first Sobol coordinates go to the largest components of the whole path."""
    times, root = np.arange(1, steps + 1) / steps, principal_root(covariance)
    in_time = principal_root(np.minimum.outer(times, times))
    order = np.argsort(-np.outer((in_time**2).sum(axis=0), (root**2).sum(axis=0)).ravel())
    normals = sobol_normals(len(order), power, seed)[:, order.argsort()]
    noise = np.tensordot(in_time, normals.reshape(-1, steps, len(root)) @ root.T, (1, 1))
    return np.exp(noise + times[:, None, None] * (rate - np.diag(covariance) / 2))


def basket(case: Case, power: int, seed: int) -> tuple[Pricer, Pricer]:
    """Returns the functions that give prices (n,) and pathwise deltas (n, d) at spots (n, d)."""
    covariance, rate, strike = market(case)
    growth = growth_factors(covariance, rate, 1, power, seed)[0] / len(covariance)

    def prices(spots: Array) -> Array:
        means = (
            own @ growth.T for own in np.array_split(spots, 1 + len(spots) * 2**power // 2**17)
        )
        return np.exp(-rate) * np.hstack([(own - strike).clip(0).mean(axis=1) for own in means])

    def deltas(spots: Array) -> Array:
        parts = np.array_split(spots, 1 + len(spots) * 2**power // 2**17)
        sums = [(own @ growth.T > strike).astype(float) @ growth for own in parts]
        return np.exp(-rate) * np.vstack(sums) / len(growth)

    return prices, deltas


def knock_out(case: Case, power: int, seed: int, steps: int = STEPS) -> tuple[Pricer, Pricer]:
    """Likewise. Each path counts by a bridge's chance of staying above the barrier, which makes the
    price smooth in the spot, so that deltas are central differences."""
    covariance, rate, strike = market(case)
    growth = growth_factors(covariance, rate, steps, power, seed) / len(covariance)

    def price(spot: Array) -> float:
        means = np.vstack([np.full(2**power, spot.mean()), growth @ spot])
        heights = np.log(np.maximum(means / BARRIER, 1))
        variance = spot @ covariance @ spot / spot.sum() ** 2 / steps
        alive = (-np.expm1(-2 * heights[1:] * heights[:-1] / variance)).prod(axis=0)
        return np.exp(-rate) * np.mean(alive * (means[-1] - strike).clip(0))

    def prices(spots: Array) -> Array:
        return np.array([price(spot) for spot in spots])

    def deltas(spots: Array) -> Array:
        bumps = BUMP * np.eye(spots.shape[1])
        return np.array([prices(own + bumps) - prices(own - bumps) for own in spots]) / (2 * BUMP)

    return prices, deltas


def seconds_a_spot(function: Pricer, spots: Array) -> float:
    function(spots[:2])
    start = time.perf_counter()
    function(spots)
    return (time.perf_counter() - start) / len(spots)


def fewest_paths(
    pricers: Callable[[int, int], Pricer], x: Array, true: Array, goal: float
) -> tuple[int, float, float]:
    """Returns the least power of two whose median error meets the goal, or else the largest, with
    that error and the seconds for each spot."""
    for power in POWERS:
        functions = [pricers(power, seed) for seed in range(SCRAMBLES)]
        error = np.median([relative_error(own(x), true) for own in functions])
        if error <= goal:
            break
    return power, error, seconds_a_spot(functions[0], x)


def compare(case: Case, method: Callable[..., tuple[Pricer, Pricer]]) -> None:
    start = time.perf_counter()
    solution = case.solve(case.state(), tol=case.target, time_limit=120, seed=0, verbose=0)
    training, reference = time.perf_counter() - start, case.reference()
    x, rows = reference["x"], [("prices", partial(solution, t=0), reference["x"], reference["u"])]
    if "deltas" in reference:
        rows.append(("deltas", partial(solution.gradient, t=0), x, reference["deltas"]))
    else:  # the same method, with far more paths and steps
        fine = method(case, 16, SCRAMBLES, 4 * STEPS)[1](x[:12])
        rows.append(("deltas", partial(solution.gradient, t=0), x[:12], fine))
    for index, (name, ours, spots, true) in enumerate(rows):
        error = relative_error(ours(spots), true)
        each = seconds_a_spot(ours, np.resize(x, (20_000, x.shape[1])))

        def pricer(power: int, seed: int, index: int = index) -> Pricer:
            return method(case, power, seed)[index]

        power, theirs, slower = fewest_paths(pricer, spots, true, error)
        even = f"{training / (slower - each):.1e}" if slower > each else "none"
        print(
            f"| {case.name} {name} | {error:.1e} | {training:.0f} | {1e6 * each:.1f} "
            f"| {2**power} | {theirs:.1e} | {1e6 * slower:.0f} | {even} |",
            flush=True,
        )


def main(draw: str = "101") -> None:
    print("| | error | training, s | µs a spot | paths | error | µs a spot | quicker from |")
    compare(KINDS["G1-prices"](int(draw)), basket)
    compare(KINDS["G9"](int(draw)), knock_out)


if __name__ == "__main__":
    main(*sys.argv[1:])
