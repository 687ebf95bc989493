"""Systems, each with the true values of its fields."""

import numpy as np
import tensorflow as tf

import infsup_tf as isn

PI = np.pi
SQUARE = isn.Box([0, 0], [1, 1])


def navier_stokes(viscosity):
    def residuals(x, u, v, p):
        def momentum(w, axis):
            carried = u.value * w.gradient[:, 0] + v.value * w.gradient[:, 1]
            return carried + p.gradient[:, axis] - viscosity * w.laplacian

        return [momentum(u, 0), momentum(v, 1), u.gradient[:, 0] + v.gradient[:, 1]]

    return isn.System(residuals, fields=["u", "v", "p"])


def kovasznay_flow(x):
    rate = 20 - np.sqrt(400 + 4 * PI**2)
    decay, phase = np.exp(rate * x[:, 0]), 2 * PI * x[:, 1]
    mean = (np.exp(2 * rate) - np.exp(-rate)) / (3 * rate)
    return np.c_[
        1 - decay * np.cos(phase), rate / (2 * PI) * decay * np.sin(phase), (mean - decay**2) / 2
    ]


def given(truth, names, on=None):
    """Dirichlet conditions from the first columns of a function."""
    return [
        isn.Dirichlet(lambda x, k=k: truth(x)[:, k], on=on, field=name)
        for k, name in enumerate(names)
    ]


def kovasznay():
    domain = isn.Box([-0.5, -0.5], [1, 1.5])
    return isn.Problem(domain, navier_stokes(1 / 40), given(kovasznay_flow, "uv"))


def cavity(viscosity=0.01):
    lid = isn.Dirichlet(lambda x: 4 * x[:, 0] * (1 - x[:, 0]), on="x1+", field="u")
    return isn.Problem(SQUARE, navier_stokes(viscosity), [lid, isn.Dirichlet(0, field=["u", "v"])])


YOUNG, POISSON, LOAD, HOLE = 2e11, 0.3, 1e8, 0.01
SHEAR, STIFF = YOUNG / (2 + 2 * POISSON), YOUNG / (1 - POISSON**2)


def stresses(of_u, of_v):
    """xx, yy and xy in plane stress, from the displacements' gradients."""
    along, across = of_u[:, 0], of_v[:, 1]
    shear = SHEAR * (of_u[:, 1] + of_v[:, 0])
    return STIFF * (along + POISSON * across), STIFF * (across + POISSON * along), shear


def elasticity(weight=0.0):
    def balance(x, u, v):
        of_x = stresses(u.hessian[:, 0], v.hessian[:, 0])
        of_y = stresses(u.hessian[:, 1], v.hessian[:, 1])
        return [of_x[0] + of_y[2], of_x[2] + of_y[1] - weight]

    return isn.System(balance, fields=["u", "v"])


def traction(outer=lambda x: (0, 0, 0), on=None):
    """That of the stresses `outer`."""

    def mismatch(x, u, v, normal):
        xx, yy, xy = (
            a - b for a, b in zip(stresses(u.gradient, v.gradient), outer(x), strict=True)
        )
        return [xx * normal[:, 0] + xy * normal[:, 1], xy * normal[:, 0] + yy * normal[:, 1]]

    return isn.BoundaryEquation(mismatch, on=on)


def kirsch_stresses(x):
    near, angle = HOLE**2 / (x**2).sum(axis=1), np.arctan2(x[:, 1], x[:, 0])
    (c2, c4), (s2, s4) = (f([2 * angle, 4 * angle]) for f in (np.cos, np.sin))
    return (
        LOAD * (1 - near * (1.5 * c2 + c4) + 1.5 * near**2 * c4),
        LOAD * (-near * (0.5 * c2 - c4) - 1.5 * near**2 * c4),
        LOAD * (-near * (0.5 * s2 + s4) + 1.5 * near**2 * s4),
    )


def kirsch_displacements(x):
    r, angle = np.hypot(*x.T) / HOLE, np.arctan2(x[:, 1], x[:, 0])
    kappa, third = (3 - POISSON) / (1 + POISSON), 2 / r - 2 / r**3
    u = (r + 2 / r) * (kappa + 1) * np.cos(angle) + third * np.cos(3 * angle)
    v = (r * (kappa - 3) + 2 / r * (1 - kappa)) * np.sin(angle) + third * np.sin(3 * angle)
    return LOAD * HOLE / (8 * SHEAR) * np.c_[u, v]


def plate():
    """Under tractions alone, so it is free to move and to turn."""
    domain = isn.Box([-0.05] * 2, [0.05] * 2) - isn.Ball([0, 0], HOLE, name="hole")
    return isn.Problem(domain, elasticity(), [traction(on="hole"), traction(kirsch_stresses)])


def quarter_plate():
    def no_shear(x, u, v, normal):
        return stresses(u.gradient, v.gradient)[2]

    conditions = [
        isn.Dirichlet(0, on="x0-", field="u"),
        isn.Dirichlet(0, on="x1-", field="v"),
        isn.BoundaryEquation(no_shear, on=["x0-", "x1-"]),
        traction(kirsch_stresses),
    ]
    domain = isn.Box([0, 0], [0.05] * 2) - isn.Ball([0, 0], HOLE)
    return isn.Problem(domain, elasticity(), conditions)


RATES = np.array([0.9, -0.5, 0.7, 0.3, -0.8])


def two_species(x):
    return np.c_[1 + np.sin(x @ RATES + 0.4) / 2, 1e6 * np.exp(-(x**2).sum(axis=1) / 4)]


def reaction():
    """In 5-D, with fields a million times apart."""

    def residuals(x, u, v):
        (a, b), squares = two_species(x).T, (x**2).sum(axis=1)
        first = (RATES @ RATES) * (a - 1) + 1e-6 * a * b
        second = 0.1 * b * (2.5 - squares / 4) + b - 1e6 * a**2
        return [
            -u.laplacian + 1e-6 * u.value * v.value - first,
            -0.1 * v.laplacian + v.value - 1e6 * tf.square(u.value) - second,
        ]

    domain = isn.Box([0] * 5, [1] * 5)
    return isn.Problem(domain, isn.System(residuals, ["u", "v"]), given(two_species, "uv"))
