"""The fit of an unknown field on the unit square, by finite elements and Gauss-Newton steps.

The field is held by its values at the nodes of cubic elements, with the prior's full covariance
between them. Nothing here uses infsup_tf.
"""

import numpy as np
import skfem
from scipy.sparse.linalg import splu
from scipy.spatial.distance import cdist
from skfem.helpers import dot, grad


class ElementFit:
    """-div(a grad u) + cu = f with u = 0 on the sides. `data` has a number for each of a, c and f,
    and the one called `name` is the prior's mean. The prior of `a` is that of its logarithm."""

    def __init__(self, data, name, points, cells=20):
        nodes = np.linspace(0, 1, cells + 1)
        self.basis = skfem.Basis(skfem.MeshTri.init_tensor(nodes, nodes), skfem.ElementTriP3())
        self.data, self.name, self.nodes = data, name, self.basis.doflocs.T
        self.free = self.basis.complement_dofs(self.basis.get_dofs())
        self.probes = self.basis.probes(points.T).tocsr()[:, self.free]

    def linked(self, change):
        """Returns the field, from the change that the prior is about."""
        guess = self.data[self.name]
        return guess * np.exp(change) if self.name == "a" else guess + change

    def linearised(self, change):
        """Returns the readings (m,), and their derivatives (m, nodes) by the change (nodes,)."""
        basis, free = self.basis, self.free
        own = self.data | {self.name: self.linked(np.asarray(basis.interpolate(change)))}
        a, c, f = own["a"], own["c"], own["f"]
        matrix = skfem.BilinearForm(lambda u, v, w: a * dot(grad(u), grad(v)) + c * u * v)
        solve, u = splu(matrix.assemble(basis)[free][:, free].tocsc()).solve, basis.zeros()
        u[free] = solve(skfem.LinearForm(lambda v, w: f * v).assemble(basis)[free])
        by_change = {
            "a": lambda p, v, w: a * p * dot(grad(w.u), grad(v)),
            "c": lambda p, v, w: p * w.u * v,
            "f": lambda p, v, w: -p * v,
        }
        slopes = skfem.BilinearForm(by_change[self.name]).assemble(basis, u=basis.interpolate(u))
        return self.probes @ u[free], -solve(self.probes.T.toarray()).T @ slopes[free]

    def fitted(self, values, sigma, spread, length, x):
        """Returns the most probable field and its standard error, at points x (n, 2)."""

        def covariance(first):
            return spread**2 * np.exp(-cdist(first, self.nodes, "sqeuclidean") / (2 * length**2))

        prior, change = covariance(self.nodes), self.basis.zeros()
        for step in range(16):
            readings, slopes = self.linearised(change)
            gains = prior @ slopes.T
            gram = slopes @ gains + sigma**2 * np.eye(len(values))
            weights = np.linalg.solve(gram, values - readings + slopes @ change)
            change += (gains @ weights - change) * (0.5 if step < 3 else 1)
        gains = covariance(x) @ slopes.T
        variances = spread**2 - np.sum(gains.T * np.linalg.solve(gram, gains.T), axis=0)
        field = self.linked(gains @ weights)
        return field, np.sqrt(variances) * (field if self.name == "a" else 1)
