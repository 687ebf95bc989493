"""V in the Newton method: the multiplier of the augmented Lagrangian."""

import numpy as np

from infsup_tf.analysis.neurons import NeuronSampler
from infsup_tf.common.arguments import Array
from infsup_tf.networks.field import Field
from infsup_tf.networks.perceptron import with_zero_output
from infsup_tf.numerics.levenberg_marquardt import DenseObjective, levenberg_marquardt_step
from infsup_tf.residuals.block import INTERIOR
from infsup_tf.residuals.least_squares import LeastSquares

# The first damping of V's step, and as many tries as it takes to raise that to about 100.
_DAMPING, _TRIES = 1e-6, 14


def first_multiplier(u: Field, neurons: NeuronSampler) -> Field:
    """V = 0, as one layer of tanh neurons."""
    width = max(8, 240 // (neurons.dim + 2))
    return u.unscaled([with_zero_output(neurons.broad("ridge", width))], outputs=1)


def multiplier_shift(v: Field, objective: LeastSquares) -> Array:
    """Completes the square: the Lagrangian is ½‖residuals + shift‖², less a term without U."""
    shift = np.zeros(len(objective.roots))
    values = v.values(objective.sample[INTERIOR].x)
    shift[objective.interior] = (
        objective.roots[objective.interior] * values / objective.augmentation
    )
    return shift


def ascend(v: Field, objective: LeastSquares, reached: Array) -> Field:
    """The multiplier update v <- v + ρ(Au - f), as a Gauss-Newton step in all of V's weights."""
    x, roots = objective.sample[INTERIOR].x, objective.roots[objective.interior]
    values, change = v.values(x), objective.augmentation * reached[objective.interior]

    def residual(weights: Array) -> Array:
        return roots * (v.with_parameters(weights).values(x) - values) - change

    def linearised(weights: Array) -> tuple[Array, Array]:
        return residual(weights), roots[:, None] * v.with_parameters(weights).value_jacobian(x)

    def scales(norms: Array) -> Array:
        return norms + 1e-12 * norms.max()

    fit = DenseObjective(residual, linearised, scales, objective.replicas)
    return v.with_parameters(levenberg_marquardt_step(fit, v.parameters, _DAMPING, _TRIES).x)
