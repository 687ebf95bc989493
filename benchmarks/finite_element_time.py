"""How long scikit-fem needs for the targets of P3 and P4, mesh and assembly included."""

import time

import numpy as np

from benchmarks import finite_elements as fem
from benchmarks.cases import CASES

for name in ("P3", "P4"):
    points, values = (array[:2000] for array in CASES[name].reference())
    for cells, grading in ((10, 2), (20, 4), (40, 6), (80, 8), (160, 10), (320, 12)):
        start = time.perf_counter()
        basis, u = fem.solve(CASES[name].truth, cells, grading)
        seconds = time.perf_counter() - start
        error = np.linalg.norm(basis.probes(points.T) @ u - values) / np.linalg.norm(values)
        if error < CASES[name].target:
            break
    print(f"{name}: {error:.1e} in {seconds:.2f} s, with {basis.N:,} unknowns")
