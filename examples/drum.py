"""The six lowest modes of a drum that is a disc with a quarter cut out."""

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import brentq
from scipy.special import jv

import infsup_tf as isn

skin = isn.Ball([0, 0], 1) - isn.Box([0, -1], [1, 0])
modes = isn.eigen(isn.Problem(skin, isn.Poisson(), isn.Dirichlet(0)), count=6, tol=1e-4, seed=0)

x = np.stack(np.meshgrid(*[np.linspace(-1, 1, 240)] * 2), axis=-1).reshape(-1, 2)
figure, inside = Figure(figsize=(9, 6), layout="constrained"), skin.contains(x)
for frame, mode in zip(figure.subplots(2, 3).flat, modes, strict=True):
    picture = np.full(len(x), np.nan)
    picture[inside] = mode(x[inside])
    frame.imshow(picture.reshape(240, 240), "coolwarm", vmin=-1.6, vmax=1.6, origin="lower")
    frame.set_title(f"λ = {mode.eigenvalue:.5f} ± {mode.eigenvalue_error:.0e}")
    frame.set_axis_off()
figure.savefig("drum.png", dpi=80)

# The square roots are zeros of Bessel functions, whose orders are multiples of 2/3.
grid, zeros = np.linspace(1, 9, 81), []
for order in np.arange(1, 8) * 2 / 3:
    for k in np.flatnonzero(np.diff(np.sign(jv(order, grid)))):
        zeros.append(brentq(lambda r, order=order: jv(order, r), grid[k], grid[k + 1]))
assert np.allclose([mode.eigenvalue for mode in modes], np.sort(zeros)[:6] ** 2, rtol=1e-4)
