"""U as descent-ascent trains it: a Keras network, singular terms, and their moving average."""

from dataclasses import dataclass
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from infsup_tf.common.arguments import Array
from infsup_tf.descent_ascent.differentiation import Differentiator
from infsup_tf.descent_ascent.weights import OwnWeights
from infsup_tf.networks.expansion import Expansion
from infsup_tf.networks.field import Field
from infsup_tf.networks.jets import JetRequest
from infsup_tf.networks.keras_term import assign_term, snapshot
from infsup_tf.residuals.rows import Rows

_WARM_UP_STEPS = 500  # RMSprop's first steps are ten times too long to be carried on


@dataclass(frozen=True, eq=False)
class TrialFunction:
    """`scales` (outputs,) are those of `material_scales`, where they apply."""

    network: keras.Model
    singular: Expansion | None
    weights: OwnWeights
    scales: Array | None
    zero_u: Field
    differentiate: Differentiator

    def jet(self, rows: Rows, request: JetRequest) -> Any:
        """Returns U's jet (C, n, F) at those rows."""
        jet = self.differentiate(rows.y, request)
        if not self.singular:
            return jet
        placement = tf.constant(self.singular.placement, jet.dtype)
        by_output = self._mixed(self.weights.singular[0])[:, None] * placement
        return jet + tf.einsum("ncp,pk->cnk", rows.features, by_output)

    def _mixed(self, vector: Any) -> Any:
        return tf.linalg.matvec(self.weights.mixture[0], vector)

    def adjust_step(self, before: list[Any], momentum: float) -> None:
        """Rescales the optimizer's step from the weights `before`, and adds the momentum to it."""
        variables, steps = self.weights.of_u, self.weights.steps_done
        for index, pace in self._paces().items():
            change = tf.cast(pace, before[index].dtype) * (variables[index] - before[index])
            variables[index].assign(before[index] + change)
        carried = momentum * tf.minimum(tf.cast(steps, before[0].dtype) / _WARM_UP_STEPS, 1)
        velocities = self.weights.velocities if momentum else []
        for variable, start, velocity in zip(variables, before, velocities, strict=False):
            moved = variable + carried * velocity
            moved = variable.constraint(moved) if variable.constraint else moved
            variable.assign(moved)
            velocity.assign(moved - start)

    def _paces(self) -> dict[int, Array]:
        """The shares of the optimizer's step that some variables take."""
        if self.scales is None:
            return {}
        count = len(self.network.trainable_variables)
        paces = {count - 2: self.scales}  # the last layer's kernel
        if self.singular:  # whose basis has the other half of the scale
            paces[count] = self.singular.placement @ self.scales**0.5
        return paces

    def finish_step(self, averaging: float) -> None:
        done = tf.cast(self.weights.steps_done, self.weights.of_u[0].dtype)
        memory = tf.minimum(done / (done + 9), averaging)
        for average, variable in zip(self.weights.averages, self.weights.of_u, strict=False):
            average.assign(memory * average + (1 - memory) * variable)
        self.weights.steps_done.assign_add(1)

    def _averaged(self) -> tuple[list[Any], list[Any]]:
        """Of the network and of the singular terms; before the first step, their own weights."""
        own, count = self.weights.of_u, len(self.network.trainable_variables)
        pairs = zip(self.weights.averages or own, own, strict=True)
        values = [tf.where(self.weights.steps_done > 0, *pair) for pair in pairs]
        return values[:count], values[count:]

    def place(self) -> Array:
        """That of the unknowns, averaged like U."""
        return np.array(self._averaged()[1][-1], float)

    def tensor(self, x: Any) -> Any:
        """u (n,) at a float64 tensor (n, d)."""
        (values, singular), inputs = self._averaged(), self.zero_u.inputs
        seen = tf.cast(inputs.scaled(x) * inputs.stretch, values[0].dtype)
        outputs = self.network.stateless_call(values, self.network.non_trainable_variables, seen)[0]
        outputs = tf.cast(outputs, tf.float64)
        if self.singular:
            outputs += self.singular.tensor(
                inputs.scaled(x), tf.cast(self._mixed(singular[0]), tf.float64)
            )
        return self.zero_u.unknowns.tensor(outputs, x)

    def field(self) -> Field:
        values, singular = self._averaged()
        u = self.zero_u.plus(snapshot(self.network, self.zero_u.inputs.stretch, values))
        if not self.singular:
            return u
        mixed = np.array(self.weights.mixture[0], float) @ np.array(singular[0], float)
        return u.plus(self.singular.with_parameters(mixed))

    def assign(self, u: Field) -> None:
        """The inverse of `field`."""
        network, *singular = u.terms
        assign_term(self.network, u.inputs.stretch, network.parameters)
        for variable, mixture, term in zip(
            self.weights.singular, self.weights.mixture, singular, strict=True
        ):
            variable.assign(np.linalg.solve(np.array(mixture, float), term.parameters))
