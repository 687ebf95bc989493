"""Time and memory at ten times the usual count of modes, fields or dimensions.

    python -m benchmarks.clock [CASE ...]

Each row runs in a process of its own, and should keep within 1.2 times its limit and 3 GB, or be
refused at once.
"""

import json
import resource
import subprocess
import sys
import time
import warnings
from functools import partial

import numpy as np

import infsup_tf as isn

SQUARE, ZERO = isn.Box([0, 0], [1, 1]), isn.Dirichlet(0)


def drum(count):
    return partial(isn.eigen, isn.Problem(SQUARE, isn.Poisson(), ZERO), count)


def plate():
    return partial(isn.eigen, isn.Problem(isn.Box([0] * 3, [100, 100, 1]), isn.Poisson(), ZERO))


def oscillator(dim):
    stiffness = np.linspace(1, 2, dim)
    equation = isn.Elliptic(c=lambda x: x**2 @ stiffness)
    return partial(isn.eigen, isn.Problem(isn.Space(np.zeros(dim), 1), equation))


def chain_of_species(count):
    names = [f"u{k}" for k in range(count)]

    def decays(x, *fields):
        sources = [1, *(own.value for own in fields)]
        return [-own.laplacian + own.value**2 - f for own, f in zip(fields, sources, strict=False)]

    problem = isn.Problem(SQUARE, isn.System(decays, names), isn.Dirichlet(0, field=names))
    return partial(isn.solve, problem)


def basket(dim):
    def payoff(x):
        return np.maximum(np.exp(x).mean(axis=1) - 1, 0)

    equation = isn.Elliptic(a=0.02, b=np.full(dim, 0.02), c=0.03)
    problem = isn.Problem(isn.Space(np.zeros(dim), 0.1), equation, time=(0, 1), terminal=payoff)
    return partial(isn.solve, problem)


def nozzle():
    import trimesh

    outline = [[0.3, 0], [0.5, 0], [0.3, 1], [0.15, 1], [0.3, 0]]
    mesh = trimesh.creation.revolve(outline, sections=24)
    domain = isn.Mesh((mesh.vertices, mesh.faces))
    return partial(isn.solve, isn.Problem(domain, isn.Poisson(1), ZERO))


def membrane():
    import tensorflow as tf

    def contact(x, u):
        return tf.minimum(-u.laplacian, u.value - (0.3 - 4 * ((x - 0.5) ** 2).sum(axis=1)))

    return partial(isn.solve, isn.Problem(SQUARE, isn.Residual(contact), ZERO))


# Each with its time limit.
CASES = {
    "100 modes": (partial(drum, 100), 5),
    "300 modes": (partial(drum, 300), 5),
    "1,000 modes": (partial(drum, 1000), 5),
    "a plate's mode": (plate, 2),
    "a 100-D oscillator": (partial(oscillator, 100), 5),
    "20 fields": (partial(chain_of_species, 20), 5),
    "1,000 assets": (partial(basket, 1000), 5),
    "a nozzle": (nozzle, 30),
    "an obstacle": (membrane, 30),
}


def measure(name):
    warnings.simplefilter("ignore")
    state, limit = CASES[name]
    call, start = state(), time.perf_counter()
    try:
        result = call(time_limit=limit, seed=0, verbose=0)
        solution = result[-1] if isinstance(result, list) else result
        outcome = f"{solution.status}, {solution.error_estimate:.0e}"
    except isn.ProblemError as error:
        outcome = f"refused: {error}"
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return [name, limit, round(seconds, 1), round(peak / 1e6, 1), outcome]


def main():
    if sys.argv[1:2] == ["--here"]:
        return print(json.dumps(measure(sys.argv[2])))
    print("| | limit, s | took, s | GB | status and estimate |\n" + "|---" * 5 + "|")
    for name in sys.argv[1:] or CASES:
        command = [sys.executable, "-m", "benchmarks.clock", "--here", name]
        row = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
        print(f"| {' | '.join(map(str, row))} |", flush=True)


if __name__ == "__main__":
    main()
