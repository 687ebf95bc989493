"""Reference solutions from scikit-fem. Nothing here uses infsup_tf."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import skfem
import triangle
from scipy.linalg import eigh
from scipy.sparse.linalg import LinearOperator, cg
from skfem.helpers import dot, grad, mul
from skfem.models import laplace, mass, unit_load


def _constant(value):
    return lambda x: np.full(len(x), float(value))


@dataclass(frozen=True)
class PlaneProblem:
    """-div(a grad u) + c u = f + reaction(u), with u = g where `fixed`, else a du/dn + h u = flux.

    Functions take points (n, 2). `reaction` returns its value and its derivative.
    """

    outline: Sequence
    holes: Sequence = ()  # convex polygons
    discs: Sequence = ()  # (x, y, radius), cut out
    inclusions: Sequence = ()  # polygons that the mesh must follow
    a: Callable = field(default=_constant(1))
    c: Callable = field(default=_constant(0))
    f: Callable = field(default=_constant(0))
    fixed: Callable = field(default=lambda x: np.ones(len(x), bool))
    g: Callable = field(default=_constant(0))
    h: Callable = field(default=_constant(0))
    flux: Callable = field(default=_constant(0))
    reaction: Callable | None = None
    wall: Callable | None = None  # a flux of points (2, ...) and u, and its slope
    b: Callable | None = None  # adds b·grad u
    stretch: Callable | None = None  # matrices (n, 2, 2) that multiply a
    mesh: Callable | None = None  # gives a mesh, in place of the one from the outline


def _mesh(problem, cells, grading):
    angles = np.linspace(0, 2 * np.pi, int(2 * np.sqrt(cells)), endpoint=False)
    circles = [np.c_[x + r * np.cos(angles), y + r * np.sin(angles)] for x, y, r in problem.discs]
    polygons = [
        np.asarray(p, float) for p in (problem.outline, *problem.holes, *problem.inclusions)
    ]
    segments, start = [], 0
    for loop in polygons + circles:
        indices = start + np.arange(len(loop))
        segments.append(np.c_[indices, np.roll(indices, -1)])
        start += len(loop)
    layout = {"vertices": np.vstack(polygons + circles), "segments": np.vstack(segments)}
    if problem.holes or circles:
        layout["holes"] = [np.mean(loop, axis=0) for loop in (*problem.holes, *circles)]
    largest = np.prod(np.ptp(polygons[0], axis=0)) / cells
    plan = triangle.triangulate(layout, f"pq28a{largest:.15f}")
    mesh = skfem.MeshTri(plan["vertices"].T.copy(), plan["triangles"].T.copy())
    corners = np.vstack(polygons)
    for level in range(grading):
        centres = mesh.p[:, mesh.t].mean(axis=1).T
        distance = np.linalg.norm(centres[:, None] - corners, axis=2).min(axis=1)
        mesh = mesh.refined(np.flatnonzero(distance < 2 * np.sqrt(largest) * 0.5**level))
    return _bend(mesh, problem.discs) if circles else mesh


def board_mesh(cells, halvings=0):
    """On the unit square, graded toward the corners of cells × cells squares."""
    mesh = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, 2 * cells + 1)] * 2)
    for level in range(halvings):
        centres = cells * mesh.p[:, mesh.t].mean(axis=1)
        mesh = mesh.refined(
            np.flatnonzero(np.hypot(*(centres - centres.round())) < 1.2 * 0.5**level)
        )
    return mesh


def drawn_out(x, cells, radius=1e-3, most=30):
    """Where four materials meet, u may vary as r^0.04, which no grading in float64 resolves. Within
    `radius` of each such point this is the metric of coordinates in which log r runs up to `most`
    times as fast. That multiplies the power as much, and leaves u unchanged outside."""
    offsets = x - np.clip((x * cells).round(), 1, cells - 1) / cells
    r = np.linalg.norm(offsets, axis=1)
    depth = np.clip(np.log(radius / r) / 4, 0, 1)
    rate = (most ** (depth**3 * (10 - 15 * depth + 6 * depth**2)))[:, None, None]
    along = np.einsum("ni,nj->nij", offsets, offsets) / r[:, None, None] ** 2
    return along / rate + (np.eye(2) - along) * rate


def _bend(mesh, discs):
    """Quadratic elements whose boundary nodes lie on the circles."""
    curved = skfem.MeshTri2.from_mesh(mesh)
    nodes = curved.doflocs.copy()
    boundary = curved.dofs.get_facet_dofs(curved.boundary_facets()).flatten()
    for *centre, radius in discs:
        offset = nodes[:, boundary] - np.c_[centre]
        distance = np.linalg.norm(offset, axis=0)
        near = abs(distance - radius) < 0.01 * radius
        nodes[:, boundary[near]] = np.c_[centre] + radius * offset[:, near] / distance[near]
    return replace(curved, doflocs=nodes)


def _at(function, x):
    return function(np.asarray(x).reshape(2, -1).T).reshape(x.shape[1:])


def solve(problem, cells=3000, grading=14):
    """Returns a scikit-fem basis of quartic elements and the solution's coefficients."""
    mesh = problem.mesh() if problem.mesh else _mesh(problem, cells, grading)
    basis = skfem.Basis(mesh, skfem.ElementTriP4())
    x = basis.global_coordinates()
    stiffness = skfem.BilinearForm(lambda u, v, w: w.a * dot(grad(u), grad(v)))
    if problem.stretch:
        stretch = np.moveaxis(problem.stretch(np.reshape(x, (2, -1)).T), 0, -1).reshape(2, *x.shape)
        stiffness = skfem.BilinearForm(lambda u, v, w: w.a * dot(mul(stretch, grad(u)), grad(v)))
    weighted = skfem.BilinearForm(lambda u, v, w: w.c * u * v)
    load = skfem.LinearForm(lambda v, w: w.f * v)
    matrix = stiffness.assemble(basis, a=_at(problem.a, x)) + weighted.assemble(
        basis, c=_at(problem.c, x)
    )
    if problem.b:
        drift = np.stack([_at(lambda y, k=k: problem.b(y)[:, k], x) for k in (0, 1)])
        matrix += skfem.BilinearForm(lambda u, v, w: dot(w.b, grad(u)) * v).assemble(basis, b=drift)
    vector = load.assemble(basis, f=_at(problem.f, x))

    facets = mesh.boundary_facets()
    fixed = problem.fixed(mesh.p[:, mesh.facets[:, facets]].mean(axis=1).T)
    if not fixed.all():
        if problem.discs:  # the default tolerance is below rounding on the smallest cells
            basis.mapping.invF = partial(basis.mapping.invF, newton_tol=1e-7)
        edge = basis.boundary(facets[~fixed])
        matrix += weighted.assemble(edge, c=_at(problem.h, edge.global_coordinates()))
        vector += load.assemble(edge, f=_at(problem.flux, edge.global_coordinates()))
    held = basis.get_dofs(facets[fixed]).flatten()
    u = basis.zeros()
    u[held] = problem.g(basis.doflocs[:, held].T)
    if not (problem.reaction or problem.wall):
        return basis, skfem.solve(*skfem.condense(matrix, vector, x=u, D=held))
    for _ in range(30):
        own = edge if problem.wall else basis
        at = [np.asarray(own.global_coordinates())] * bool(problem.wall)
        value, slope = (problem.wall or problem.reaction)(*at, np.asarray(own.interpolate(u)))
        defect = vector + load.assemble(own, f=value) - matrix @ u
        step = skfem.solve(
            *skfem.condense(matrix - weighted.assemble(own, c=slope), defect, D=held)
        )
        u += step
        if np.linalg.norm(step) < 1e-10 * np.linalg.norm(u):
            return basis, u
    raise RuntimeError("Newton's method did not converge")


def sample(basis, u, count=20_000):
    """Points (count, 2) spread uniformly over the mesh, and the solution there."""
    return sample_at(basis, u, np.random.default_rng(0).dirichlet([1, 1, 1], 48)[:, :2].T, count)


def sample_at(basis, u, local, count):
    probe = skfem.Basis(basis.mesh, basis.elem, quadrature=(local, np.ones(local.shape[1])))
    chances = probe.dx.ravel() / probe.dx.sum()
    chosen = np.random.default_rng(1).choice(len(chances), count, p=chances)
    points = np.asarray(probe.global_coordinates()).reshape(len(local), -1).T
    return points[chosen], np.asarray(probe.interpolate(u)).ravel()[chosen]


def cube_less_octant(layers=8, degree=5, count=20_000):
    """-Δu = 1 on [-1, 1]³ less [0, 1]³ with u = 0; as `sample`.

    The bricks are products of 1-D elements, graded toward every edge. Conjugate gradients solve
    the system, preconditioned by the whole cube's, which separates.
    """
    half = np.r_[0.5 * 0.3 ** np.arange(layers)[::-1], 0.85, 0.97, 1]
    line = skfem.Basis(skfem.MeshLine(np.r_[-half[::-1], 0, half]), skfem.ElementLinePp(degree))
    inner = line.complement_dofs(line.get_dofs())
    stiff, heavy = (form.assemble(line).toarray()[np.ix_(inner, inner)] for form in (laplace, mass))
    is_right = np.zeros(line.N, bool)
    is_right[line.element_dofs[:, len(half) :]] = True
    is_free = ~np.einsum("i,j,k->ijk", *[is_right[inner]] * 3)
    rates, modes = eigh(stiff, heavy)

    def apply(matrices, values):
        cube = values.reshape(is_free.shape)
        return np.einsum("ai,bj,ck,ijk->abc", *matrices, cube, optimize=True)

    def operator(values):
        terms = (apply([stiff if i == k else heavy for i in range(3)], values) for k in range(3))
        return is_free * sum(terms)

    def whole_cube(values):
        sums = np.add.outer(np.add.outer(rates, rates), rates)
        return is_free * apply([modes] * 3, apply([modes.T] * 3, values) / sums)

    load = is_free * np.einsum("i,j,k->ijk", *[unit_load.assemble(line)[inner]] * 3)
    system, guess = (
        LinearOperator((load.size,) * 2, f, dtype=float) for f in (operator, whole_cube)
    )
    u, failure = cg(system, load.ravel(), M=guess, rtol=1e-9, maxiter=20_000)
    assert not failure
    x = np.random.default_rng(0).uniform(-1, 1, (2 * count, 3))
    x = x[(x < 0).any(axis=1)][:count]
    a, b, c = (line.probes(column[None]).toarray()[:, inner] for column in x.T)
    planes = (u.reshape(is_free.shape)[k] for k in range(len(inner)))
    return x, sum(a[:, k] * ((b @ plane) * c).sum(axis=1) for k, plane in enumerate(planes))
