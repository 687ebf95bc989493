"""The race, for a system up to 3-D."""

import numpy as np

from infsup_tf.networks.field import Field
from infsup_tf.residuals.coupled_centring import (
    field_norms,
    null_functions,
    null_space,
)
from infsup_tf.solvers.race import Race


class CoupledRace(Race):
    """It compares each field by its own size."""

    def _distance(self, ours: Field, theirs: Field) -> float:
        y = ours.inputs.scaled(self._x)
        sizes = theirs.unknowns.scale * theirs.unknowns.sizes
        values = np.stack(
            [u.values(self._x).reshape(len(y), -1) / sizes for u in (ours, theirs)], 2
        )
        table = null_functions(null_space(self.task.problem, theirs), y)
        basis = np.linalg.qr(table.reshape(values[..., 0].size, -1))[0]
        values -= (basis @ (basis.T @ values.reshape(-1, 2))).reshape(values.shape)
        gaps = np.mean(np.diff(values)[..., 0] ** 2, axis=0) ** 0.5
        return float((gaps / field_norms(values[..., 1])).max())
