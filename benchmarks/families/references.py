"""References for problems whose data was chosen: differences, finite elements and plain samples."""

import numpy as np
import skfem
from scipy import integrate, sparse
from scipy.sparse.linalg import splu
from scipy.special import ndtri
from scipy.stats import qmc
from skfem.helpers import dot, grad

from benchmarks.families.cases import drawn


def on_a_line(rate, start, lower, upper, span, count=4001, ends=(0, 0), is_periodic=False):
    """u(x, t) of u_t = rate(x, t, u, u_x, u_xx) by fourth-order differences. `ends` has a value for
    each end, or None for one that is insulated."""
    x = np.linspace(lower, upper, count, endpoint=not is_periodic)
    h, held = x[1] - x[0], [k for k, value in zip((0, -1), ends, strict=True) if value is not None]

    def derivative(t, u):
        wide = np.pad(u, 2, "wrap" if is_periodic else "reflect")
        for k in () if is_periodic else held:  # a quintic through the six nearest values
            own = wide if k == 0 else wide[::-1]
            for g in (1, 0):
                own[g] = own[g + 1 : g + 7] @ [6, -15, 20, -15, 6, -1]
        first = np.convolve(wide, [-1, 8, 0, -8, 1], "valid") / (12 * h)
        second = np.convolve(wide, [-1, 16, -30, 16, -1], "valid") / (12 * h * h)
        found = rate(x, t, u, first, second)
        found[[] if is_periodic else held] = 0
        return found

    u = start(x)
    for k in () if is_periodic else held:
        u[k] = ends[k]
    offsets = [*range(-5, 6), count - 1, count - 2, 1 - count, 2 - count]
    pattern = sparse.diags_array([1.0] * len(offsets), offsets=offsets, shape=(count, count))
    run = integrate.solve_ivp(
        derivative, span, u, "Radau", rtol=1e-9, atol=1e-11, jac_sparsity=pattern, dense_output=True
    )

    def values(points, t):
        found = []
        for here, now in zip(points[:, 0], t, strict=True):
            first = int(np.clip((here - lower) / h - 2, 0, count - 6))
            near = slice(first, first + 6)
            found.append(np.polynomial.Polynomial.fit(x[near], run.sol(now)[near], 5)(here))
        return np.array(found)

    return values


def by_members(member, count, each=200):
    """`member` maps the parameters' values to u(x) or u(x, t)."""

    def truth(problem, rng):
        x, given = drawn(problem, count * each, rng)
        names, values = [p.name for p in problem.parameters], []
        for rows in (slice(k * each, (k + 1) * each) for k in range(count)):
            own = {name: given[name][rows.start] for name in names}
            for name in names:
                given[name][rows] = own[name]
            values.append(member(**own)(x[rows], *([given["t"][rows]] if "t" in given else [])))
        return x, given, np.concatenate(values)

    return truth


def assembled(
    mesh,
    a=1,
    b=None,
    c=0,
    f=0,
    film=0,
    on_film=None,
    heating=0,
    on_heating=None,
    element=skfem.ElementTriP3,
):
    """The basis, the matrix of -∇·(a∇u) + b·∇u + cu with a film's loss, the mass matrix and the
    load. Data are numbers, or functions of points (2, ...)."""
    basis = skfem.Basis(mesh, element())

    def at(data, w):
        return data(w.x) if callable(data) else data

    def operator(u, v, w):
        drift = dot(np.array(b(w.x)), grad(u)) if b else 0
        return at(a, w) * dot(grad(u), grad(v)) + (drift + at(c, w) * u) * v

    mass = skfem.BilinearForm(lambda u, v, w: u * v)
    matrix = skfem.BilinearForm(operator).assemble(basis)
    load = skfem.LinearForm(lambda v, w: at(f, w) * v).assemble(basis)
    if on_film:
        matrix += film * mass.assemble(basis.boundary(mesh.facets_satisfying(on_film, True)))
    if on_heating:
        edge = basis.boundary(mesh.facets_satisfying(on_heating, True))
        load += skfem.LinearForm(lambda v, w: at(heating, w) * v).assemble(edge)
    return basis, matrix, mass.assemble(basis), load


def cold_dofs(basis, on_cold):
    return (
        basis.get_dofs(basis.mesh.facets_satisfying(on_cold, True)).all()
        if on_cold
        else np.zeros(0, int)
    )


def steady(system, on_cold=None):
    basis, matrix, _, load = system
    weights = skfem.solve(*skfem.condense(matrix, load, D=cold_dofs(basis, on_cold)))
    return lambda x: basis.probes(x.T) @ weights


def in_time(system, start, duration, on_cold=None, is_wave=False):
    """u(x, t) with u = 0 `on_cold`. Heat is found by Talbot's contour for the inverse Laplace
    transform at a few times, onto which the points' times are moved; a wave by small steps."""
    basis, matrix, mass, load = system
    free = np.setdiff1d(np.arange(basis.N), cold_dofs(basis, on_cold))
    first = skfem.LinearForm(lambda v, w: start(w.x) * v).assemble(basis)[free]
    matrix, mass, load = matrix[free][:, free].tocsc(), mass[free][:, free].tocsc(), load[free]

    def heat(t, count=24):
        angles, total = np.pi * (np.arange(count // 2) + 0.5) * 2 / count, 0
        for angle in angles:  # Trefethen, Weideman and Schmelzer's parabola
            s = count / t * (0.1309 - 0.1194 * angle**2 + 0.25j * angle)
            slope = count / t * (-0.2388 * angle + 0.25j)
            total += np.exp(s * t) * slope * splu(s * mass + matrix).solve(first + load / s)
        return 2 / count * total.imag

    def wave(times, steps=8000):
        h, u = duration / steps, splu(mass).solve(first)
        rate, found, factors = 0 * u, {}, splu(mass + h * h / 4 * matrix)
        for step in range(1, steps + 1):
            change = factors.solve(h * (mass @ rate) + h * h / 2 * (load - matrix @ u))
            u, rate = u + change, 2 * change / h - rate
            found |= {t: u for t in times if abs(t - step * h) < h / 2}
        return found

    def values(x, t):
        t[:] = (np.floor(t / duration * 20) + 0.5) * duration / 20
        found, whole = np.zeros(len(x)), np.zeros(basis.N)
        states = wave(np.unique(t)) if is_wave else {now: heat(now) for now in np.unique(t)}
        for now, whole[free] in states.items():
            found[t == now] = basis.probes(x[t == now].T) @ whole
        return found

    return values


def square_mesh(lower, upper, count):
    return skfem.MeshTri.init_tensor(
        *(np.linspace(*ends, count + 1) for ends in zip(lower, upper, strict=True))
    )


def by_normal_samples(value, dim, count=200, samples=2**17):
    """`value(x, normals, **given)` is u at one point, from Sobol's normal numbers (samples,
    dim)."""

    def truth(problem, rng):
        x, given = drawn(problem, count, rng)
        cube = qmc.Sobol(dim, rng=rng).random(samples) + 2.0**-31
        normals = ndtri(np.vstack([cube, 1 - cube]))
        return (
            x,
            given,
            np.array(
                [value(x[k], normals, **{n: v[k] for n, v in given.items()}) for k in range(count)]
            ),
        )

    return truth
