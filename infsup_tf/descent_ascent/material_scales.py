"""How much u varies within each material, against the one in which it varies most.

RMSprop's steps are all of one length. In a good conductor their noise would carry a flux far
above the true one, so there U's output starts and moves in proportion to this scale.
"""

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.residuals.collocation import Collocation
from infsup_tf.residuals.field_sizes import rough_fit


def material_scales(collocation: Collocation) -> Array:
    """(regions,), each between the reciprocal of its contrast and one."""
    contrasts = collocation.contrasts
    if not (fit := rough_fit(collocation)):
        return contrasts**-0.5
    rows, values = fit
    spreads = np.array([values[side > 0].std() for side in rows.side.T])
    return np.clip(spreads / (spreads.max() or 1), 1 / contrasts, 1)
