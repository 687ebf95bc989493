"""The committor of the rugged Müller potential, in 10-D, and its 2-D finite-element reference."""

import numpy as np

import infsup_tf as isn
from benchmarks import finite_elements as fem

TEMPERATURE, RADIUS = 20.0, 0.1
REACTANT, PRODUCT = (-0.558, 1.441), (0.623, 0.028)
_DEPTHS = np.array([-200, -100, -170, 15])
_A, _B, _C = np.array([[-1, -1, -6.5, 0.7], [0, 0, 11, 0.6], [-10, -10, -6.5, 0.7]])
_X, _Y = np.array([[1, 0, -0.5, -1], [0, 0.5, 1.5, 1]])
_RIPPLE, _WAVENUMBER = 9.0, 10 * np.pi


def _wells(x):
    p, q = x[:, :1] - _X, x[:, 1:2] - _Y
    return p, q, _DEPTHS * np.exp(_A * p**2 + _B * p * q + _C * q**2)


def plane_potential(x):
    return _wells(x)[2].sum(axis=1) + _RIPPLE * np.sin(_WAVENUMBER * x[:, :2]).prod(axis=1)


def force(x):
    (p, q, wells), phases = _wells(x), _WAVENUMBER * x[:, :2]
    smooth = np.c_[(wells * (2 * _A * p + _B * q)).sum(1), (wells * (_B * p + 2 * _C * q)).sum(1)]
    ripples = _RIPPLE * _WAVENUMBER * np.cos(phases) * np.sin(phases)[:, ::-1]
    return np.c_[smooth + ripples, 400 * x[:, 2:]]


def problem():
    plane = isn.Box([-1.5, -0.5], [1, 2]) - isn.Ball(REACTANT, RADIUS, "reactant")
    domain = (plane - isn.Ball(PRODUCT, RADIUS, "product")) * isn.Box([-1] * 8, [1] * 8)
    ends = [isn.Dirichlet(0, on="reactant"), isn.Dirichlet(1, on="product")]
    return isn.Problem(domain, isn.Elliptic(a=TEMPERATURE, b=force), [*ends, isn.Neumann(0)])


def reference():
    """Points where the plane's potential is within 150 of its least, and q there."""

    def near(centre):
        return lambda x: np.linalg.norm(x - centre, axis=1) < 1.5 * RADIUS

    plane = fem.PlaneProblem(
        [(-1.5, -0.5), (1, -0.5), (1, 2), (-1.5, 2)],
        discs=[(*REACTANT, RADIUS), (*PRODUCT, RADIUS)],
        # The floor keeps the matrix well scaled, at heights that no path reaches.
        a=lambda x: np.exp(-np.minimum(plane_potential(x), 300) / TEMPERATURE),
        fixed=lambda x: near(REACTANT)(x) | near(PRODUCT)(x),
        g=lambda x: 1.0 * near(PRODUCT)(x),
    )
    x, q = fem.sample(*fem.solve(plane, cells=6000, grading=0), count=40_000)
    low = plane_potential(x) < plane_potential(x).min() + 150
    return np.c_[x[low], np.random.default_rng(0).uniform(-1, 1, (low.sum(), 8))], q[low]
