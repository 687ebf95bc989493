"""The misfit to measurements, for a descent that trains the unknowns together with U."""

import numpy as np

from infsup_tf.residuals.block import ResidualBlock
from infsup_tf.residuals.rows import Rows
from infsup_tf.residuals.setting import Setting

_WEIGHT = 0.3  # beside the conditions, which V does not hold, and which the noise would pull at


class Measured(ResidualBlock):
    """All of them in each batch, or a random part if they are more than its rows."""

    name = "measured"

    @staticmethod
    def applies(setting: Setting) -> bool:
        return setting.problem.readings is not None

    def draw(self, count: int, rng: np.random.Generator, batches: int) -> Rows:
        assert (readings := self.problem.readings)
        unknowns, total = self.zero_u.unknowns, len(readings.values)
        chosen = np.concatenate([rng.permutation(total)[:count] for _ in range(batches)])
        z, values, _, fields = (column[chosen] for column in readings)
        owners = unknowns.output_of(fields, z)
        rows = self.rows(z, owners, np.eye(unknowns.outputs)[owners, None], values, np.ones(len(z)))
        precisions = (unknowns.sizes[readings.fields] / readings.sigma) ** 2
        return rows._replace(
            weight=_WEIGHT * precisions[chosen] / precisions.mean() / min(count, total)
        )
