"""Reference solutions from scikit-fem. Nothing here uses infsup_tf."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import skfem
import triangle
from skfem.helpers import dot, grad
from skfem.models import laplace, unit_load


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
    mesh = _mesh(problem, cells, grading)
    basis = skfem.Basis(mesh, skfem.ElementTriP4())
    x = basis.global_coordinates()
    stiffness = skfem.BilinearForm(lambda u, v, w: w.a * dot(grad(u), grad(v)))
    mass = skfem.BilinearForm(lambda u, v, w: w.c * u * v)
    load = skfem.LinearForm(lambda v, w: w.f * v)
    matrix = stiffness.assemble(basis, a=_at(problem.a, x)) + mass.assemble(
        basis, c=_at(problem.c, x)
    )
    vector = load.assemble(basis, f=_at(problem.f, x))

    facets = mesh.boundary_facets()
    fixed = problem.fixed(mesh.p[:, mesh.facets[:, facets]].mean(axis=1).T)
    if not fixed.all():
        if problem.discs:  # the default tolerance is below rounding on the smallest cells
            basis.mapping.invF = partial(basis.mapping.invF, newton_tol=1e-7)
        edge = basis.boundary(facets[~fixed])
        matrix += mass.assemble(edge, c=_at(problem.h, edge.global_coordinates()))
        vector += load.assemble(edge, f=_at(problem.flux, edge.global_coordinates()))
    held = basis.get_dofs(facets[fixed]).flatten()
    u = basis.zeros()
    u[held] = problem.g(basis.doflocs[:, held].T)
    if problem.reaction is None:
        return basis, skfem.solve(*skfem.condense(matrix, vector, x=u, D=held))
    for _ in range(30):
        value, slope = problem.reaction(np.asarray(basis.interpolate(u)))
        defect = vector + load.assemble(basis, f=value) - matrix @ u
        step = skfem.solve(*skfem.condense(matrix - mass.assemble(basis, c=slope), defect, D=held))
        u += step
        if np.linalg.norm(step) < 1e-10 * np.linalg.norm(u):
            return basis, u
    raise RuntimeError("Newton's method did not converge")


def sample(basis, u, count=20_000):
    """Points (count, 2) spread uniformly over the mesh, and the solution there."""
    return _sample(basis, u, np.random.default_rng(0).dirichlet([1, 1, 1], 48)[:, :2].T, count)


def _sample(basis, u, local, count):
    probe = skfem.Basis(basis.mesh, basis.elem, quadrature=(local, np.ones(local.shape[1])))
    chances = probe.dx.ravel() / probe.dx.sum()
    chosen = np.random.default_rng(1).choice(len(chances), count, p=chances)
    points = np.asarray(probe.global_coordinates()).reshape(len(local), -1).T
    return points[chosen], np.asarray(probe.interpolate(u)).ravel()[chosen]


def cube_less_octant(cells=10, count=20_000):
    """-Δu = 1 on [-1, 1]³ less [0, 1]³ with u = 0, on graded quadratic bricks; as `sample`."""
    half = np.linspace(0, 1, cells + 1) ** 2.5
    axis = np.r_[-half[:0:-1], half]
    mesh = skfem.MeshHex.init_tensor(axis, axis, axis).restrict(lambda x: (x < 0).any(axis=0))
    basis = skfem.Basis(mesh, skfem.ElementHex2(), intorder=4)
    system = skfem.condense(laplace.assemble(basis), unit_load.assemble(basis), D=basis.get_dofs())
    u = skfem.solve(*system, solver=skfem.solver_iter_pcg(rtol=1e-10))
    return _sample(basis, u, np.random.default_rng(0).uniform(size=(3, 48)), count)
