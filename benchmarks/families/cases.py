"""T1 to T8 and K1 to K3, each with a reference that owes nothing to the package."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import skfem
import tensorflow as tf
from scipy import integrate, special
from skfem.helpers import dot, grad

import infsup_tf as isn
from benchmarks.cases import PI, REFERENCES, squared


@dataclass(frozen=True)
class FamilyCase:
    """`truth` maps a problem and a generator to points (n, d), a dictionary of their times and
    parameters, and u there. `point` has the same three for the one point that a case names, and
    `is_at_point` says whether the target is for it. `members` gives the worst member's error
    too."""

    name: str
    state: Callable
    truth: Callable
    target: float
    point: tuple | None = None
    is_at_point: bool = False
    members: int = 0
    corners: int = 0  # the last members, which count only towards the worst
    solve = staticmethod(isn.solve)

    def spread(self):
        return 1.0

    def reference(self):
        if not (path := REFERENCES / f"{self.name}.npz").exists():
            x, given, values = self.truth(self.state(), np.random.default_rng(2718))
            path.parent.mkdir(parents=True, exist_ok=True)
            np.savez(path, x=x, u=values, **given)
        with np.load(path) as stored:
            arrays = dict(stored)
        return arrays.pop("x"), arrays, arrays.pop("u")

    def details(self, solution):
        x, given, values = self.reference()
        errors = solution(x, **given) - values
        even = slice(len(x) - 200 * self.corners)
        found = {"overall": float(np.linalg.norm(errors[even]) / np.linalg.norm(values[even]))}
        if self.point:
            found["deep"] = float(
                abs(solution(self.point[0], **self.point[1])[0] / self.point[2] - 1)
            )
        if self.members:
            norms = (np.linalg.norm(a.reshape(self.members, -1), axis=1) for a in (errors, values))
            found["worst"] = float(np.max(np.divide(*norms)))
        return found

    def error(self, solution):
        return self.details(solution)["deep" if self.is_at_point else "overall"]


def drawn(problem, count, rng):
    """Points of the law under which the error is measured, made without the package's samplers."""
    domain, given = problem.domain, {}
    if isinstance(domain, isn.Space):
        x = domain.center + domain.deviations * rng.normal(size=(count, domain.dim))
    else:
        x = rng.uniform(*domain.bounds, (8 * count, domain.dim))
        x = x[domain.contains(x)][:count]
    for v in problem.variables:
        ends = np.log([v.lower, v.upper]) if v.log else (v.lower, v.upper)
        given[v.name] = (np.exp if v.log else np.asarray)(rng.uniform(*ends, len(x)))
    return x, given


def formula(u, count=20_000):
    def truth(problem, rng):
        x, given = drawn(problem, count, rng)
        return x, given, u(x, **given)

    return truth


def burgers(x, t, viscosity=0.01 / PI):
    """Cole and Hopf's integral, by the trapezoidal rule."""
    s, found = np.linspace(-16, 16, 3201), []
    for here, now in zip(x[:, 0], t, strict=True):
        y = here - np.sqrt(4 * viscosity * now) * s
        weights = special.softmax(-(s**2) - np.cos(PI * y) / (2 * PI * viscosity))
        found.append(-weights @ np.sin(PI * y))
    return np.array(found)


def cooling_rod(x, t):
    """From u = 1 on [0, 1] with cold ends, by images."""
    k, root = np.arange(12)[:, None], 2 * np.sqrt(t)
    return 1 - (
        (-1.0) ** k * (special.erfc((k + x) / root) + special.erfc((k + 1 - x) / root))
    ).sum(0)


def control_cost(weights):
    """-ln E 2/(1 + Σ aᵢ(xᵢ + √(2τ)Zᵢ)²), with 1/(1 + s) = ∫exp(-λ(1 + s))dλ."""

    def u(x, t):
        total = np.zeros(len(x))
        for rate in np.exp(np.arange(-36, 4, 0.25)):
            widths = 1 + 4 * rate * weights * (1 - t[:, None])
            logs = (rate * weights * x**2 / widths + np.log(widths) / 2).sum(axis=1)
            total += 0.25 * rate * np.exp(-rate - logs)
        return -np.log(2 * total)

    return u


def control(weights):
    return lambda: isn.Problem(
        isn.Space(np.zeros(len(weights)), 1),
        isn.Residual(lambda x, u: u.dt + u.laplacian - tf.reduce_sum(u.gradient**2, axis=1)),
        time=(0, 1),
        terminal=lambda x: np.log((1 + x**2 @ weights) / 2),
    )


def radial(start, reaction, dim, duration, far):
    """u(r², age) of u' = Δu + reaction(u), by Chebyshev collocation in s = r², which needs no
    condition at 0. At `far` u follows its reaction and drift alone."""
    count = 160
    nodes = np.cos(PI * np.arange(count + 1) / count)
    basis = np.linalg.inv(np.polynomial.chebyshev.chebvander(nodes, count))
    slope = np.polynomial.chebyshev.chebvander(nodes, count - 1) @ np.polynomial.chebyshev.chebder(
        basis
    )
    reach = np.log(1 + far)
    s = np.expm1((nodes + 1) / 2 * reach)
    slope = slope * (2 / reach / (1 + s))[:, None]
    laplacian = 4 * s[:, None] * slope @ slope + 2 * dim * slope
    laplacian[0] = 0
    run = integrate.solve_ivp(
        lambda _, u: laplacian @ u + reaction(u),
        (0, duration),
        start(s),
        "Radau",
        rtol=1e-10,
        atol=1e-13,
        dense_output=True,
    )

    def u(squares, ages):
        table = np.polynomial.chebyshev.chebvander(2 * np.log1p(squares) / reach - 1, count)
        return ((table @ basis) * run.sol(ages).T).sum(axis=1)

    return u


def allen_cahn(x, t):
    return radial(lambda s: 1 / (2 + 0.4 * s), lambda u: u - u**3, 100, 0.3, 2000)(
        squared(x), 0.3 - t
    )


RATE, DIVIDEND, VOLATILITY, YEARS, SPOT = 0.05, 0.1, 0.2, 3, np.log(100)
DRIFT = RATE - DIVIDEND - VOLATILITY**2 / 2


def best_of(dim):
    return lambda: isn.Problem(
        isn.Space(np.full(dim, SPOT), 0.1),
        isn.Elliptic(a=VOLATILITY**2 / 2, b=np.full(dim, -DRIFT), c=RATE),
        time=(0, YEARS),
        terminal=lambda x: np.maximum(np.exp(x.max(axis=1)) - 100, 0),
    )


def best_of_price(x, t):
    """The discounted integral, above the strike, of the chance that the best asset ends higher."""
    nodes, weights = special.roots_legendre(96)
    age = YEARS - t[:, None]
    means, deviation = x + DRIFT * age, VOLATILITY * np.sqrt(age)
    low, high = (np.maximum(means.max(1, keepdims=True) + k * deviation, SPOT) for k in (-8, 9))
    total = np.exp(low) - 100
    for node, weight in zip(nodes, weights, strict=True):
        y = low + (node + 1) / 2 * (high - low)
        below = special.log_ndtr((y - means) / deviation).sum(axis=1, keepdims=True)
        total -= weight * (high - low) / 2 * np.exp(y) * np.expm1(below)
    return (np.exp(-RATE * age) * total)[:, 0]


def ring_density(x):
    mass = integrate.quad(lambda s: PI**2 * s * np.exp(-2 * (s - 1) ** 2), 0, 12, epsabs=1e-13)[0]
    return np.exp(-2 * (squared(x) - 1) ** 2) / mass


def fin(x, m, b, q):
    left, right = np.sinh(m * (1 - x[:, 0])), np.sinh(m * x[:, 0])
    return q / m**2 + ((1 - q / m**2) * left + (b - q / m**2) * right) / np.sinh(m)


def finite_element_member(conductivity, lines, element=skfem.ElementTriP2):
    """-∇·(a∇u) = 1 on the unit square with u = 0, as a basis and its weights."""
    basis = skfem.Basis(skfem.MeshTri.init_tensor(lines, lines), element())
    a = conductivity(np.asarray(basis.global_coordinates()).reshape(2, -1).T).reshape(
        basis.dx.shape
    )
    matrix = skfem.BilinearForm(lambda u, v, w: a * dot(grad(u), grad(v))).assemble(basis)
    load = skfem.LinearForm(lambda v, w: v).assemble(basis)
    return basis, skfem.solve(*skfem.condense(matrix, load, D=basis.get_dofs()))


def members_by_elements(conductivity, lines, count, corners=0):
    """Random members, and then the corners of the ranges."""

    def truth(problem, rng):
        given = drawn(problem, count, rng)[1]
        for k, v in enumerate(problem.variables):
            given[v.name][count - corners :] = np.where(
                np.arange(corners) >> k & 1, v.upper, v.lower
            )
        x, values = rng.uniform(size=(count, 200, 2)), []
        for k in range(count):
            own = {name: column[k] for name, column in given.items()}
            basis, weights = finite_element_member(partial(conductivity, **own), lines)
            values.append(basis.probes(x[k].T) @ weights)
        return (
            x.reshape(-1, 2),
            {k: v.repeat(200) for k, v in given.items()},
            np.concatenate(values),
        )

    return truth


def quarters():
    a = [isn.Parameter(f"a{k}", 0.1, 1) for k in range(4)]
    boxes = [
        isn.Box([i / 2, j / 2], [i / 2 + 0.5, j / 2 + 0.5]) for i, j in ((0, 0), (0, 1), (1, 0))
    ]
    equation = isn.Elliptic(a=isn.Piecewise(list(zip(boxes, a, strict=False)), a[3]), f=1)
    return isn.Problem(SQUARE, equation, isn.Dirichlet(0), parameters=a)


def quarter_values(x, a0, a1, a2, a3):
    return np.array([a0, a1, a2, a3])[2 * (x[:, 0] > 0.5) + (x[:, 1] > 0.5)]


def random_field(x, y1, y2, y3, y4, y5, y6, y7, y8, y9, y10):
    ys = enumerate([y1, y2, y3, y4, y5, y6, y7, y8, y9, y10], 1)
    return np.exp(sum(y * np.cos(k * PI * x[:, 0]) * np.cos(k * PI * x[:, 1]) / k for k, y in ys))


SQUARE, ROD, ZERO = isn.Box([0, 0], [1, 1]), isn.Box([0], [1]), isn.Dirichlet(0)
GRADED = np.unique(
    np.r_[
        np.linspace(0, 1, 33),
        [0.5 + s * 2.0**-k for s in (1, -1) for k in np.arange(4.5, 22, 0.75)],
    ]
)
ORIGIN, UNEVEN = (np.zeros(100), {"t": 0}), np.linspace(0.5, 1.5, 100)
B, Q = isn.Parameter("b", 0, 1), isn.Parameter("q", 0, 5)

TARGETS = [
    FamilyCase(
        "T1",
        lambda: isn.Problem(
            isn.Box([-1], [1]),
            isn.Residual(lambda x, u: u.dt + u.value * u.gradient[:, 0] - 0.01 / PI * u.laplacian),
            ZERO,
            time=(0, 1),
            initial=lambda x: -np.sin(PI * x[:, 0]),
        ),
        formula(burgers),
        1e-6,
        ([0.25], {"t": 0.5}, -0.8473545),
    ),
    FamilyCase(
        "T2",
        lambda: isn.Problem(SQUARE, isn.Poisson(), ZERO, time=(0, 0.2), initial=1),
        formula(lambda x, t: cooling_rod(x[:, 0], t) * cooling_rod(x[:, 1], t)),
        1e-4,
    ),
    FamilyCase(
        "T3",
        lambda: isn.Problem(
            ROD,
            isn.Elliptic(a=4),
            ZERO,
            time=(0, 1),
            initial=lambda x: np.sin(PI * x[:, 0]) + np.sin(4 * PI * x[:, 0]) / 2,
            initial_rate=0,
        ),
        formula(
            lambda x, t: sum(
                np.sin(k * PI * x[:, 0]) * np.cos(2 * k * PI * t) / k**0.5 for k in (1, 4)
            )
        ),
        1e-7,
    ),
    FamilyCase(
        "T4",
        control(np.ones(100)),
        formula(control_cost(np.ones(100)), 10_000),
        1e-4,
        (*ORIGIN, 4.5901617),
        True,
    ),
    FamilyCase(
        "T5", control(UNEVEN), formula(control_cost(UNEVEN), 10_000), 1e-3, (*ORIGIN, 4.5885052)
    ),
    FamilyCase(
        "T6",
        lambda: isn.Problem(
            isn.Space(np.zeros(100), 1),
            isn.Residual(lambda x, u: u.dt + u.laplacian + u.value - u.value**3),
            time=(0, 0.3),
            terminal=lambda x: 1 / (2 + 0.4 * squared(x)),
        ),
        formula(allen_cahn, 10_000),
        1e-4,
        (*ORIGIN, 0.0527814),
        True,
    ),
    FamilyCase(
        "T7",
        best_of(10),
        formula(best_of_price, 10_000),
        1e-3,
        (np.full(10, SPOT), {"t": 0}, 35.592441),
        True,
    ),
    FamilyCase(
        "T7-100",
        best_of(100),
        formula(best_of_price, 10_000),
        5e-3,
        (np.full(100, SPOT), {"t": 0}, 82.148116),
        True,
    ),
    FamilyCase(
        "T8",
        lambda: isn.Problem(
            isn.Space(np.zeros(4), 0.6),
            isn.Elliptic(
                a=0.5,
                b=lambda x: -4 * (squared(x)[:, None] - 1) * x,
                c=lambda x: 16 - 24 * squared(x),
            ),
            isn.Integral(1),
        ),
        formula(ring_density),
        1e-4,
    ),
    FamilyCase(
        "K1",
        lambda: isn.Problem(
            ROD,
            isn.Elliptic(c=lambda x, m: m**2, f=Q),
            [isn.Dirichlet(1, on="x0-"), isn.Dirichlet(B)],
            parameters=[isn.Parameter("m", 1, 8), B, Q],
        ),
        formula(fin),
        1e-6,
    ),
    FamilyCase(
        "K2",
        quarters,
        members_by_elements(quarter_values, GRADED, 80, 16),
        1e-3,
        members=80,
        corners=16,
    ),
    FamilyCase(
        "K3",
        lambda: isn.Problem(
            SQUARE,
            isn.Elliptic(a=random_field, f=1),
            ZERO,
            parameters=[isn.Parameter(f"y{k}", -1, 1) for k in range(1, 11)],
        ),
        members_by_elements(random_field, np.linspace(0, 1, 81), 80),
        3e-3,
        members=80,
    ),
]
FAMILIES = {case.name: case for case in TARGETS}
