"""Prints how far the references of C1 to C8 are from coarser ones, and a known figure of each.

python -m benchmarks.combined.checks
"""

import numpy as np

from benchmarks.combined import problems, references
from benchmarks.combined.cases import COMBINED, uniform_lid
from benchmarks.coupled.cavity import distances, flow

ORIGIN = np.zeros((1, 1))


def print_convergence(name, coarse):
    """Prints the distance of each field from `coarse`, at 2,000 of the reference's points."""
    x, given, values = COMBINED[name].reference()
    given = {key: column[:2000] for key, column in given.items()}
    print(f"{name}, from a coarser solution:", distances(coarse(x[:2000], **given), values[:2000]))


def check_systems_in_time():
    coarse = references.schrodinger(0.5)
    print_convergence("C1", coarse)
    print("  |h|(0, π/4) = 3.99878:", np.linalg.norm(coarse(ORIGIN, [np.pi / 4])))
    coarse = references.korteweg_de_vries(0.5)
    print_convergence("C2", coarse)
    print("  u(0, 1) = 0.120449:", coarse(ORIGIN, [1])[0, 0])
    print_convergence("C3", lambda x, t: references.epidemic(tol=1e-11)(t))
    print("  I peaks near 519,400:", references.epidemic()(np.linspace(0, 150, 15_001))[:, 1].max())
    print("  the fit and its standard errors:", *problems.epidemic_fit().reference())
    print_convergence("C4", lambda x, t: references.lorenz(tol=1e-11)(t))
    print("  the fit and its standard errors:", *problems.lorenz_fit().reference())


def check_cavity():
    x, values = COMBINED["C5"].reference()
    coarse = flow(12, lid=uniform_lid)
    print("C5, from a coarser solution:", distances(coarse(x), values)[:2])
    print("  u = -0.209 at the centre:", coarse(np.array([[0.5, 0.5]]))[0, 0])


def check_reservoir():
    basis, pressure = references.reservoir_pressure(0.5)

    def coarse(x, t):
        right_half = np.array([2.5 + abs(x[:, 0] - 2.5), x[:, 1]])
        parts = np.array_split(right_half, len(x) // 100 + 1, axis=1)
        values = np.concatenate([basis.probes(part) @ pressure for part in parts])
        return np.c_[values, np.full(len(x), 0.2)]

    print_convergence("C6", coarse)
    print("  p(2.501, 2) = 0.2311:", coarse(np.array([[2.501, 2]]), 0)[0, 0])


def main():
    check_systems_in_time()
    check_cavity()
    check_reservoir()
    print_convergence("C8-front", references.fisher_front(0.5))
    print_convergence("C8-pulse", lambda x, t, speed: references.pulse(x, t, speed, 0.5))


if __name__ == "__main__":
    main()
