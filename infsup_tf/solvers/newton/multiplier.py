"""V in the Newton method: the multiplier of the augmented Lagrangian."""

import numpy as np

from infsup_tf.analysis.neurons import NeuronSampler
from infsup_tf.common.arguments import Array
from infsup_tf.networks.field import Field
from infsup_tf.networks.perceptron import with_zero_output
from infsup_tf.numerics.normal_equations import NormalEquations
from infsup_tf.residuals.block import INTERIOR
from infsup_tf.residuals.least_squares import LeastSquares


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
    values, jacobian = v.values(x), roots[:, None] * v.value_jacobian(x)
    change = objective.augmentation * reached[objective.interior]
    replicas = objective.replicas
    system = NormalEquations(jacobian, lambda n: n + 1e-12 * n.max(), replicas)
    for damping in (1e-6, 1e-4, 1e-2, 1, 100):
        trial = v.with_parameters(v.parameters + system.factorised(damping)(-change))
        missed = roots * (trial.values(x) - values) - change
        if replicas.sum(missed @ missed - change @ change) < 0:
            return trial
    return v
