"""V in the Newton method: the multiplier of the augmented Lagrangian."""

from __future__ import annotations

import numpy as np

from infsup_tf.arguments import Array
from infsup_tf.networks.channels import Channels
from infsup_tf.networks.field import Field
from infsup_tf.networks.perceptron import Perceptron
from infsup_tf.networks.propagation import Layer
from infsup_tf.training.least_squares import Residuals
from infsup_tf.training.normal_equations import NormalEquations
from infsup_tf.training.units import UnitSource


def first_multiplier(u: Field, units: UnitSource) -> Field:
    """V = 0, as one layer of tanh units."""
    width = max(8, 240 // (units.dim + 2))
    network = Perceptron([units.broad("ridge", width), Layer(np.zeros((width, 1)), np.zeros(1))])
    return Field(u.scaling.unitless(), u.regions[:1], [network])


def multiplier_shift(v: Field, residuals: Residuals) -> Array:
    """Completes the square: the Lagrangian is ½‖residuals + shift‖², less a term without U."""
    shift = np.zeros(len(residuals))
    values = v.values(residuals.sample.interior["x"])
    shift[residuals.interior] = (
        residuals.roots[residuals.interior] * values / residuals.augmentation
    )
    return shift


def ascend(v: Field, residuals: Residuals, reached: Array) -> Field:
    """The multiplier update v <- v + ρ(Au - f), as a Gauss-Newton step in all of V's weights."""
    y, roots = residuals.sample.interior["y"], residuals.roots[residuals.interior]
    channels, jacobian = Channels("value", y.shape[1]), np.empty((len(y), len(v.parameters)))
    jet, pullback = v.terms[0].jet(y, channels, {})
    pullback(roots[None, :, None], jacobian)
    change = residuals.augmentation * reached[residuals.interior]
    team = residuals.team
    system = NormalEquations(jacobian, residuals.workers, lambda n: n + 1e-12 * n.max(), team)
    for damping in (1e-6, 1e-4, 1e-2, 1, 100):
        trial = v.with_parameters(v.parameters + system.solver(damping)(-change))
        missed = roots * (trial.jet(y, channels) - jet)[0, :, 0] - change
        if team.sum(missed @ missed - change @ change) < 0:
            return trial
    return v
