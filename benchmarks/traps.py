"""Seeded problems with known answers, each of a kind on which a small residual can mislead.

    python -m benchmarks.traps [FIRST STOP]

The sweep asks one thing: that "converged" means an error within 3 times `tol`. Seeds below 1,000
may shape the design. Finished runs are kept in benchmarks/runs/COMMIT/traps.jsonl.
"""

import json
import sys
import warnings

import numpy as np
from scipy.integrate import cumulative_simpson
from scipy.interpolate import CubicSpline
from scipy.special import erf, exp1

import infsup_tf as isn
from benchmarks.provenance import runs_folder

SECONDS, REPORTED = 5, range(1000, 1200)


def between(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def cube(dim):
    return isn.Box([-1] * dim, [1] * dim)


def narrow_source(rng):
    """A unit Gaussian, alone or on a smooth background. The boundary does not betray it."""
    dim, background = int(rng.integers(1, 4)), float(rng.integers(2))
    sigma, at = between(rng, 1e-3 if dim == 3 else 1e-4, 0.08), rng.uniform(-0.3, 0.3, dim)

    def potential(r):
        z = np.maximum(r, 1e-9 * sigma) / sigma / 2**0.5
        if dim == 1:
            return -(r * erf(z) + sigma * (2 / np.pi) ** 0.5 * np.exp(-(z**2))) / 2
        if dim == 2:
            return -(np.log(z * sigma * 2**0.5) + exp1(z**2) / 2) / (2 * np.pi)
        return erf(z) / (4 * np.pi * z * sigma * 2**0.5)

    def exact(x):
        size = np.linalg.norm(at)
        image = potential(np.linalg.norm(size * x - at / size, axis=1))
        if dim == 1:
            image = -(1 - at[0] * x[:, 0]) / 2
        rest = background * (1 - (x**2).sum(axis=1)) / (2 * dim)
        return potential(np.linalg.norm(x - at, axis=1)) - image + rest

    def source(x):
        peak = np.exp(-((x - at) ** 2).sum(axis=1) / (2 * sigma**2))
        return background + peak / (2 * np.pi * sigma**2) ** (dim / 2)

    return isn.Problem(isn.Ball([0] * dim, 1), isn.Poisson(source), isn.Dirichlet(0)), exact


def strong_drift(rng):
    """Along one axis, down a potential with up to two wells; the other walls are insulated."""
    dim, a = int(rng.choice([1, 1, 2, 4, 6])), between(rng, 0.01, 0.5)
    potential = np.polynomial.Polynomial([0, *rng.normal(size=4) * (rng.random(4) < 0.6) / 2])
    potential += np.polynomial.Polynomial([0, 0, rng.choice([-0.5, 0.5])])
    t = np.linspace(-1, 1, 40_001)
    rise = cumulative_simpson(np.exp((potential(t) - potential(t).max()) / a), x=t, initial=0)
    profile = CubicSpline(t, 1 + rise / rise[-1])

    def drift(x):
        return np.pad(potential.deriv()(x[:, :1]), ((0, 0), (0, dim - 1)))

    ends = [isn.Dirichlet(1, on="x0-"), isn.Dirichlet(2, on="x0+"), isn.Neumann(0)]
    return isn.Problem(cube(dim), isn.Elliptic(a=a, b=drift), ends), lambda x: profile(x[:, 0])


def cut_face(rng):
    """u has a pole in the cap that is cut off, so the round wall alone gives another answer."""
    dim = int(rng.choice([2, 3, 4, 6, 8, 10]))
    cut, far = rng.uniform(0, 0.7), between(rng, 1.5, 100)
    pole = -np.eye(dim)[0] * (cut + rng.uniform(0.6, 0.95) * (1 - cut))
    domain = isn.Ball([0] * dim, 1) & isn.Box([-cut] + [-far] * (dim - 1), [far] * dim)

    def green(x):
        size = np.linalg.norm(pole)
        near, image = (np.linalg.norm(y, axis=1) for y in (x - pole, size * x - pole / size))
        return np.log(image / near) if dim == 2 else near ** (2.0 - dim) - image ** (2.0 - dim)

    peak = green(-cut * np.eye(1, dim))[0]

    def exact(x):
        return (1 - (x**2).sum(axis=1)) / (2 * dim) + green(x) / peak / dim

    return isn.Problem(domain, isn.Poisson(1), isn.Dirichlet(exact)), exact


def near_resonance(rng):
    dim = int(rng.integers(1, 3))
    k = np.pi * (rng.integers(1, 5) + rng.choice([-1, 1]) * between(rng, 1e-6, 0.1))
    ends = [isn.Dirichlet(0, on="x0-"), isn.Dirichlet(np.sin(k), on="x0+"), isn.Neumann(0)]
    domain = isn.Box([0] * dim, [1, 0.2][:dim])
    return isn.Problem(domain, isn.Elliptic(c=-(k**2)), ends), lambda x: np.sin(k * x[:, 0])


def weak_hold(rng):
    """Only a slight cooling fixes the level of u."""
    dim, h = int(rng.choice([1, 2, 3, 5, 12])), between(rng, 1e-6, 0.1)
    problem = isn.Problem(isn.Ball([0] * dim, 1), isn.Poisson(dim), isn.Robin(h, 1, 0))
    return problem, lambda x: 1 / h + (1 - (x**2).sum(axis=1)) / 2


def thin_front(rng):
    dim, steepness = int(rng.integers(1, 4)), between(rng, 5, 3000)
    normal, shift = rng.normal(size=dim), rng.uniform(-0.5, 0.5)
    normal /= np.linalg.norm(normal)

    def exact(x):
        return np.tanh(steepness * (x @ normal - shift))

    equation = isn.Poisson(lambda x: 2 * steepness**2 * exact(x) * (1 - exact(x) ** 2))
    return isn.Problem(cube(dim), equation, isn.Dirichlet(exact)), exact


def narrow_boundary_value(rng):
    """Poisson's kernel, from just beyond a wall."""
    gap, at, level = between(rng, 1e-4, 0.1), rng.uniform(-0.7, 0.7), rng.uniform(0, 2)

    def exact(x):
        depth = x[:, 1] + 1 + gap
        return level + depth / ((x[:, 0] - at) ** 2 + depth**2) * gap**0.5

    return isn.Problem(cube(2), isn.Poisson(), isn.Dirichlet(exact)), exact


def thin_coating(rng):
    """A layer that is next to none of the volume, and much of the resistance."""
    dim, width = int(rng.integers(1, 4)), between(rng, 1e-4, 0.1)
    a, start = width * between(rng, 0.1, 10), rng.uniform(-0.7, 0.7)
    layer = isn.Box([start] + [-1] * (dim - 1), [start + width] + [1] * (dim - 1))
    knots = np.array([-1, start, start + width, 1])
    drops = np.r_[0, np.cumsum(np.diff(knots) / [1, a, 1])]
    ends = [isn.Dirichlet(0, on="x0-"), isn.Dirichlet(1, on="x0+"), isn.Neumann(0)]
    problem = isn.Problem(cube(dim), isn.Elliptic(a=isn.Piecewise([(layer, a)], 1)), ends)
    return problem, lambda x: np.interp(x[:, 0], knots, drops / drops[-1])


KINDS = [narrow_source, strong_drift, cut_face] * 2
KINDS += [near_resonance, weak_hold, thin_front, narrow_boundary_value, thin_coating]


def attempt(seed, **limits):
    """The solver is not told the answer."""
    rng, kind = np.random.default_rng([12, seed]), KINDS[seed % len(KINDS)]
    (problem, exact), tol = kind(rng), between(rng, 1e-4, 3e-2)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        solution = isn.solve(problem, tol=tol, seed=seed, verbose=0, **limits)
    x = problem.domain.sample_interior(2**15, seed=1)
    u = exact(x)
    return {
        "seed": seed,
        "kind": kind.__name__,
        "dim": x.shape[1],
        "tol": tol,
        "status": solution.status,
        "error": float(np.linalg.norm(solution(x) - u) / np.linalg.norm(u)),
        "estimate": solution.error_estimate,
        "seconds": solution.history["seconds"][-1],
    }


def table(runs):
    tests = {
        "problems": lambda run, said: True,
        "converged": lambda run, said: said,
        "of those, above `tol`": lambda run, said: said and run["error"] > run["tol"],
        "above 3 times `tol`": lambda run, said: said and run["error"] > 3 * run["tol"],
        "within `tol`, but not converged": lambda run, said: (
            not said and run["error"] <= run["tol"]
        ),
        "worse than u = 0": lambda run, said: run["error"] > 1.01,
    }
    lines = [f"| kind | {' | '.join(tests)} |", "|---" * (len(tests) + 1) + "|"]
    for name in [*dict.fromkeys(kind.__name__ for kind in KINDS), "all"]:
        own = [run for run in runs if name in (run["kind"], "all")]
        counts = (sum(test(r, r["status"] == "converged") for r in own) for test in tests.values())
        lines.append(f"| {name.replace('_', ' ')} | {' | '.join(map(str, counts))} |")
    return "\n".join(lines)


def read_runs(seeds):
    path = runs_folder() / "traps.jsonl"
    lines = path.read_text().splitlines() if path.exists() else []
    return [run for run in map(json.loads, lines) if run["seed"] in seeds]


def main():
    seeds = range(*map(int, sys.argv[1:])) if sys.argv[1:] else REPORTED
    for seed in sorted(set(seeds) - {run["seed"] for run in read_runs(seeds)}):
        line = json.dumps(attempt(seed, time_limit=SECONDS))
        with open(runs_folder() / "traps.jsonl", "a") as file:
            print(line, file=file)
    print(table(read_runs(seeds)))


if __name__ == "__main__":
    main()
