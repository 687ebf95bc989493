"""I1 over 50 draws of its noise: the intervals, and what holding the equation exactly is worth.

    python -m benchmarks.coupled.noise

The other way is to lower (the mean squared residual) + weight·(the mean squared misfit), both in
scaled units. Here that sum is minimised exactly, over k and over a U that is linear in its weights,
so no optimiser is to blame for its error.
"""

import numpy as np
from scipy.interpolate import CubicSpline

import infsup_tf as isn
from benchmarks.coupled.fits import DISC, around_an_inclusion, inclusion
from infsup_tf.networks.expansion import Expansion, FixedNeurons
from infsup_tf.networks.perceptron import quadratic
from infsup_tf.residuals.block import INTERIOR
from infsup_tf.residuals.formulation import formulate
from infsup_tf.residuals.least_squares import LeastSquares

DRAWS, WEIGHTS = 50, (1e-2, 1, 1e2, 1e4)
X = DISC.sample_interior(1000, seed=3)
TRUE = around_an_inclusion(X, 5)


def responses(problem):
    """As functions of log k: u at the measured points and at X, and its covariance with the former
    if the residual were white noise."""
    first = formulate(problem.knowing({"k": 5.0}))
    rng, points = np.random.default_rng(0), np.vstack([problem.readings.z, X])
    neurons = first.neurons(rng, first.draw(1000, 1, rng)[INTERIOR])
    ridges = Expansion([FixedNeurons(k, neurons.broad("ridge", 150)) for k in range(2)], 2)
    u = first.zero_u.plus(quadratic(2, 2), ridges, *first.singular_terms(0))
    table, logs, found = u.value_jacobian(points), np.linspace(0.7, 2.7, 15), []
    for k in np.exp(logs):
        rows = formulate(problem.knowing({"k": k}), u)
        start, jacobian = LeastSquares(rows, rows.draw(3000, 1000, 0), u, 1.0).linearise(u)
        spread = table @ np.linalg.pinv(jacobian, 1e-9)
        values = u.values(points) - u.unknowns.scale * spread @ start
        found.append(np.c_[values, spread @ spread[: -len(X)].T])
    return CubicSpline(logs, found)


def traded(response, measured, weight):
    """k and u at X."""
    count, logs = len(measured), np.linspace(*response.x[[0, -1]], 2001)
    own = CubicSpline(response.x, response(response.x)[:, :count])(logs)
    misfits = measured - own[:, :, 0]
    pulls = np.linalg.solve(own[:, :, 1:] + count / weight * np.eye(count), misfits[..., None])
    best = (misfits * pulls[..., 0]).sum(axis=1).argmin()
    return np.exp(logs[best]), response(logs[best])[count:] @ np.r_[1, pulls[best, :, 0]]


def summary(name, results):
    k, u = map(np.array, zip(*results, strict=True))
    errors = np.linalg.norm(u - TRUE, axis=1) / np.linalg.norm(TRUE)
    print(f"| {name} | {np.mean((k - 5) ** 2) ** 0.5:.3f} | {np.median(errors):.1e} |", flush=True)


def main():
    problems = [inclusion(draw).problem for draw in range(DRAWS)]
    response = responses(problems[0])
    print("| weight | error in k | error in u |")
    for weight in WEIGHTS:
        summary(f"{weight:g}", [traded(response, p.readings.values, weight) for p in problems])
    solutions = [isn.solve(problem, seed=0, verbose=0) for problem in problems]
    summary("solve", [(own.unknowns["k"], own(X)) for own in solutions])
    held = sum(abs(own.unknowns["k"] - 5) < 1.96 * own.standard_errors["k"] for own in solutions)
    print(f"The 95% interval held the truth in {held} of {DRAWS}.")


if __name__ == "__main__":
    main()
