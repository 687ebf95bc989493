"""Smooth problems with manufactured solutions, whose data SymPy derives."""

import numpy as np
import sympy as sp
import tensorflow as tf

import infsup_tf as isn
from benchmarks.cases import Case


def _function(symbols, expression):
    compiled = sp.lambdify(symbols, expression, ["numpy", "scipy"], cse=True)
    return lambda x: compiled(*x.T) + np.zeros(len(x))


def manufactured(name, domain, u, a="1", b=None, c="0", cubic=0, neumann=None, target=1e-6):
    """-div(a grad u) + b·grad u + cu + cubic·u³ = f. `neumann` names a face, such as "x0+"."""
    x = sp.symbols(f"x0:{domain.dim}")
    u, a, c = (sp.sympify(text) for text in (u, a, c))
    drift = b or [0] * domain.dim
    f = c * u + cubic * u**3
    f += sum(bi * u.diff(xi) - (a * u.diff(xi)).diff(xi) for xi, bi in zip(x, drift, strict=True))
    exact, source = _function(x, u), _function(x, f)

    def state():
        equation = isn.Elliptic(
            float(a) if a.is_number else _function(x, a), drift, _function(x, c), source
        )
        if cubic:
            equation = isn.Residual(
                lambda y, w: cubic * tf.pow(w.value, 3) - w.laplacian - source(y)
            )
        boundary = [isn.Dirichlet(exact)]
        if neumann:
            slope = u.diff(x[int(neumann[1:-1])]) * int(neumann[-1] + "1")
            boundary.append(isn.Neumann(_function(x, slope), on=neumann))
        return isn.Problem(domain, equation, boundary)

    return Case(name, state, exact, target)


def box(lower, upper, dim):
    return isn.Box([lower] * dim, [upper] * dim)


# The defaults were tuned on these and on `cases.py`.
TUNING = [
    manufactured("T1", box(0, 1, 1), "tanh(40*(x0 - 0.3)) + x0**3", a="1 + x0"),
    manufactured("T2", box(-1, 1, 2), "exp(sin(3*x0*x1))/(2 + x0)", a="2 + x0*x1", neumann="x0+"),
    manufactured("T3", isn.Ball([0, 0, 0], 1), "log(3 + x0*x1 + x2**3)*cos(2*x0)", b=[1, 2, 0]),
    manufactured("T4", box(0, 1, 4), "exp(x0*x1 - x2*x3)*sqrt(1 + x0 + x3**2)", c="3"),
    manufactured("T5", box(-1, 1, 6), "1/(3 + x0*x1 + x2*x3 + x4*x5/2)"),
    manufactured("T6", box(0, 1, 8), "atan(x0 + x1*x2 - x3) + x4*x5*exp(x6 - x7)"),
    manufactured("T7", box(0, 1, 2), "(1 - exp((x0 - 1)*200))*x0*(1 + x1**2)", a="0.005", b=[1, 0]),
    manufactured("T8", box(0, 1, 2), "sin(25*x0 + 3*x1**2)*cos(14*x1)", c="-500"),
]

# These were kept out of all tuning.
FRESH = [
    manufactured("F1", box(-2, 3, 1), "1/(1 + 9*x0**2) + erf(x0)", a="2 + cos(x0)", b=[1.5]),
    manufactured("F2", isn.Ball([1, 1], 1.5), "exp(x0*x1/2)/(1 + x1**2)", c="1 + x0**2"),
    manufactured("F3", box(0, 2, 2), "tanh(2*(x0**2 - x1))*log(2 + x0*x1)", cubic=2, neumann="x1+"),
    manufactured(
        "F4", box(0, 1, 3), "1/sqrt((x0 + 0.4)**2 + (x1 - 0.3)**2 + (x2 + 0.3)**2) + x0*x1*x2**2"
    ),
    manufactured(
        "F5", box(-1, 1, 3), "atan(x0*x1 + x2)*exp(-x1**2)", a="exp(x0 - x2/2)", neumann="x2-"
    ),
    manufactured("F6", isn.Ball([0] * 4, 1), "cosh(x0 + x1*x2)/(2 + x3)", b=[1, -1, 0, 2]),
    manufactured("F7", box(0, 1, 5), "log(1 + x0*x1 + x2**2 + x3*x4)", cubic=1),
    manufactured("F8", box(0, 1, 6), "sqrt(1 + (x0 - x1)**2 + x2*x3) * exp(x4*x5/2)", c="2"),
    manufactured("F9", isn.Ball([0] * 7, 1), "exp(x0*x1 - x2**2) + x3*x4/(2 + x5 - x6/2)"),
    manufactured(
        "F10", box(-1, 1, 8), "tanh((x0 + x1 + x2*x3)/2) + exp(-(x4**2 + x5**2 + x6*x7)/2)"
    ),
]
