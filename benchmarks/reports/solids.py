"""Reference solutions inside triangle surfaces, by quadratic tetrahedra. Nothing here uses
infsup_tf."""

import numpy as np
import skfem
from scipy import sparse
from scipy.sparse.linalg import cg
from skfem.models import laplace, mass, unit_load

from benchmarks.finite_elements import sample_at


def solid_reference(surface, cells, fixed, g, a=1.0, f=0.0, loss=None):
    """-aΔu = f within a trimesh surface, with u = g on the facets that `fixed` marks. The others
    lose the flux `loss(u)`, which returns its slope too. Gives uniform points, and u there."""
    import tetgen

    largest = surface.volume / cells
    nodes, tetrahedra = tetgen.TetGen(surface.vertices, surface.faces).tetrahedralize(
        switches=f"pq1.6a{largest:.20f}Q"
    )[:2]
    mesh = skfem.MeshTet(nodes.T.copy(), tetrahedra.T.copy())
    basis, facets = skfem.Basis(mesh, skfem.ElementTetP2()), mesh.boundary_facets()
    is_fixed = fixed(mesh.p[:, mesh.facets[:, facets]].mean(axis=1).T)
    held, u = basis.get_dofs(facets[is_fixed]).flatten(), basis.zeros()
    u += g(basis.doflocs.T)
    stiffness, load = a * laplace.assemble(basis), f * unit_load.assemble(basis)
    skin = mass.assemble(basis.boundary(facets[~is_fixed])) if loss else None
    for _ in range(8 if loss else 1):
        matrix, defect = stiffness, load - stiffness @ u
        if loss:
            value, slope = loss(u)
            roots = sparse.diags_array(np.sqrt(slope))
            matrix, defect = stiffness + roots @ skin @ roots, defect - skin @ value
        inner, right, _, free = skfem.condense(sparse.csr_matrix(matrix), defect, D=held)
        step, failure = cg(inner, right, M=sparse.diags_array(1 / inner.diagonal()), rtol=1e-7)
        assert not failure
        u[free] += step
    return sample_at(basis, u, np.random.default_rng(0).dirichlet([1] * 4, 4)[:, :3].T, 20_000)
