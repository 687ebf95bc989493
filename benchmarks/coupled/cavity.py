"""The driven cavity by Taylor-Hood finite elements.

    python -m benchmarks.coupled.cavity [pinnacle_cavity.dat]

prints the reference's own error, and with PINNacle's file, that file's distance from the reference
and from `solve`.
"""

import sys

import numpy as np
import skfem
from scipy import sparse
from skfem.helpers import dot, grad

import infsup_tf as isn
from benchmarks.coupled.systems import cavity


def flow(cells=24, viscosity=0.01, lid=lambda x: 4 * x * (1 - x)):
    """Quartic velocities and a cubic pressure with zero mean, on a mesh graded towards the lid's
    ends.
    Returns a function from points (n, 2) to (n, 3)."""
    nodes = np.linspace(0, 1, cells + 1)
    close = nodes[1] * np.r_[1.45, 0.68, 0.44, 0.26 / 2.0 ** np.arange(5)]  # p grows like log r
    mesh = skfem.MeshTri.init_tensor(np.r_[nodes, close, 1 - close], np.r_[nodes, 1 - close])
    speed = skfem.Basis(mesh, skfem.ElementTriP4())
    pressure = speed.with_element(skfem.ElementTriP3())

    def matrix(form, trial=speed, test=speed):
        return skfem.BilinearForm(form).assemble(trial, test)

    friction = matrix(lambda u, v, _: viscosity * dot(grad(u), grad(v)))
    spread = [matrix(lambda u, q, _, k=k: -grad(u)[k] * q, test=pressure) for k in range(2)]
    walls, count = speed.get_dofs().all(), speed.N
    state, (x, y) = np.zeros(2 * count + pressure.N), speed.doflocs
    state[:count] = lid(x) * (y > 1 - 1e-13)
    held = np.r_[walls, count + walls, 2 * count]
    for _ in range(12):
        w = [speed.interpolate(own) for own in state[: 2 * count].reshape(2, -1)]
        carried = friction + matrix(
            lambda u, v, _, w=w: (w[0] * grad(u)[0] + w[1] * grad(u)[1]) * v
        )
        turned = [
            [matrix(lambda u, v, _, slope=slope: slope * u * v) for slope in own.grad] for own in w
        ]
        plain = sparse.bmat(
            [[carried, None, spread[0].T], [None, carried, spread[1].T], [*spread, None]]
        )
        more = sparse.block_diag([sparse.bmat(turned), sparse.csr_matrix((pressure.N,) * 2)])
        step = skfem.solve(*skfem.condense((plain + more).tocsr(), -(plain @ state), D=held))
        state += step
        if abs(step[: 2 * count]).max() < 1e-7:
            break
    u, v, p = np.split(state, [count, 2 * count])
    p = p - skfem.LinearForm(lambda q, _: q).assemble(pressure) @ p

    def values(points):
        parts = np.array_split(points, len(points) // 200 + 1)
        of_speed, of_pressure = (
            sparse.vstack([basis.probes(part.T) for part in parts]) for basis in (speed, pressure)
        )
        return np.c_[of_speed @ u, of_speed @ v, of_pressure @ p]

    return values


def distances(found, true):
    """Of each field."""
    return np.linalg.norm(found - true, axis=0) / np.linalg.norm(true, axis=0)


def main(path=None):
    x, fine = np.random.default_rng(0).uniform(size=(20_000, 2)), flow()
    print("16 cells from 24:", distances(flow(16)(x), fine(x)))
    if path:
        table = np.loadtxt(path, comments="%", encoding="utf-8")
        table = table[(abs(table[:, :2] - 0.5) < 0.5).all(axis=1)]
        solution = isn.solve(cavity(), tol=1e-4, time_limit=120, seed=0, verbose=0)
        for name, values in {"finite elements": fine, "solve": solution}.items():
            own = values(table[:, :2])
            own[:, 2] += np.median(table[:, 4] - own[:, 2])  # the file's p is zero in a corner
            print(f"the file from {name}:", distances(table[:, 2:], own))


if __name__ == "__main__":
    main(*sys.argv[1:])
