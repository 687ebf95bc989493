"""Reference values by quadrature and by series. Nothing here uses infsup_tf."""

import numpy as np
from numpy.polynomial import legendre
from scipy.linalg import eigh
from scipy.special import eval_gegenbauer, roots_legendre

_DEGREE, _LOG_STEP = 200, 0.2
_TIMES = np.exp(np.arange(-24, 4, _LOG_STEP))


def _evolved(pull, is_insulated, start):
    """Legendre coefficients (degree + 1, times) of exp(-tA)·start, with A = -d² + pull·x·d."""
    nodes, weights = roots_legendre(2 * _DEGREE)
    weights = weights * np.exp(-pull * nodes**2 / 2)  # in which A is symmetric
    basis = np.eye(_DEGREE + 1)
    basis = np.c_[basis[:, : 2 * is_insulated], basis[:, 2:] - basis[:, :-2]]
    values = legendre.legvander(nodes, _DEGREE) @ basis
    slopes = legendre.legvander(nodes, _DEGREE - 1) @ legendre.legder(basis)
    mass, stiffness = (a.T @ (weights[:, None] * a) for a in (values, slopes))
    inverse, modes = eigh(mass, stiffness + mass)
    amounts = modes.T @ (values.T @ (weights * start(nodes))) / inverse
    return basis @ modes @ (amounts[:, None] * np.exp(-np.outer(1 / inverse - 1, _TIMES)))


def separable(recipe, x):
    """u = ∫ ∏ᵢ (exp(-tAᵢ)fᵢ)(xᵢ) dt, on [-1, 1]^d with no coupling and f a single product."""
    product, known = np.ones((len(x), len(_TIMES))), {}
    for axis, key in enumerate(zip(recipe.pull, recipe.insulated, recipe.peak, strict=True)):
        if key not in known:
            known[key] = _evolved(
                *key[:2], lambda t, peak=key[2]: np.exp(-recipe.sharpness * (t - peak) ** 2)
            )
        product *= legendre.legvander(x[:, axis], _DEGREE) @ known[key]
    return (recipe.base + recipe.height) * _LOG_STEP * product @ _TIMES


def half_ball(x, terms=300):
    """-Δu = 1 and u = 0 on the unit ball's half x₀ > 0: -x₀²/2, plus odd zonal harmonics."""
    order, radius = x.shape[1] / 2 - 1, np.linalg.norm(x, axis=1)
    nodes, weights = roots_legendre(4 * terms)
    angles = np.pi / 4 * (nodes + 1)
    heights, weights = np.cos(angles), weights * np.sin(angles) ** (2 * order)
    u = -(x[:, 0] ** 2) / 2
    for degree in range(1, terms, 2):
        zonal = eval_gegenbauer(degree, order, heights)
        amount = (weights * zonal) @ (heights**2 / 2) / (weights @ zonal**2)
        u += amount * radius**degree * eval_gegenbauer(degree, order, x[:, 0] / radius)
    return u
