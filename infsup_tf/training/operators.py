"""The residuals Au - f and Bu - g at collocation points, in scaled units.

Rows are a dictionary of arrays with one entry a point along the first axis:

    x, y          the point, in the user's and in scaled coordinates
    weight        its quadrature weight
    coefficients  (channels, regions): the linear part, which multiplies the jet
    target        the right-hand side
    gain, side    the factor on the row, and its region (one-hot), for the nonlinear part
    metric, directions   where present, those of the channels
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from infsup_tf.arguments import Array
from infsup_tf.networks.channels import Channels
from infsup_tf.networks.field import Scaling

Rows = dict[str, Any]
NonlinearPart = Callable[[Rows, Any, Any, Any], Any]


def select(rows: Rows, index: Any) -> Rows:
    return {name: column[index] for name, column in rows.items()}


class Operator:
    def __init__(self, kind: str, scaling: Scaling, nonlinear: NonlinearPart | None) -> None:
        self.kind, self.scaling, self.nonlinear = kind, scaling, nonlinear

    def channels(self, rows: Rows, xp: Any = np) -> Channels:
        if "directions" in rows:
            kind = "gradient" if self.kind == "gradient" else "laplacian"
            return Channels(kind, rows["directions"].shape[1], None, xp, rows["directions"])
        needed = None
        if xp is np and "coefficients" in rows and rows["side"].shape[1] > 1:
            needed = rows["coefficients"].any(axis=1) | (rows["side"] > 0)
        dim = len(self.scaling.middle)
        return Channels(self.kind, dim, rows.get("metric"), xp, needed=needed)

    def residual(self, rows: Rows, jet: Array) -> Array:
        residual = np.einsum("nck,cnk->n", rows["coefficients"], jet) - rows["target"]
        if self.nonlinear:
            inputs = map(tf.constant, self._in_user_units(rows, jet, np))
            residual += rows["gain"] * self.nonlinear(rows, *inputs).numpy()
        return residual

    def linearise(self, rows: Rows, jet: Array) -> tuple[Array, Array]:
        """The residual, and its derivative with respect to the jet."""
        slopes = rows["coefficients"].transpose(1, 0, 2)
        residual = np.einsum("cnk,cnk->n", slopes, jet) - rows["target"]
        if not self.nonlinear:
            return residual, slopes
        part, part_slopes = self._linearise_part(rows, jet)
        return residual + part, slopes + part_slopes

    def residual_tensor(self, rows: Rows, jet: Any) -> Any:
        """`residual`, for tensors, in a form that tapes can differentiate once."""
        slopes = keras.ops.transpose(rows["coefficients"], (1, 0, 2))
        residual = tf.reduce_sum(slopes * jet, axis=(0, 2)) - rows["target"]
        if not self.nonlinear:
            return residual
        precise = tf.cast(jet, tf.float64)
        if self._traces(rows, precise):
            return residual + tf.cast(self._nonlinear_part(rows, precise), jet.dtype)

        def eagerly(jet: Array, *columns: Array) -> tuple[Array, Array]:
            return self._linearise_part(dict(zip(rows, columns, strict=True)), jet)

        # The user's function needs real numbers for x, so it runs outside the graph.
        fixed = tf.stop_gradient(precise)
        part, slopes = tf.numpy_function(eagerly, [fixed, *rows.values()], [tf.float64] * 2)
        part += tf.reduce_sum(tf.ensure_shape(slopes, jet.shape) * (precise - fixed), axis=(0, 2))
        return residual + tf.cast(tf.ensure_shape(part, residual.shape), jet.dtype)

    def _traces(self, rows: Rows, jet: Any) -> bool:
        specs = tf.nest.map_structure(tf.TensorSpec.from_tensor, (rows, jet))
        try:
            tf.function(self._nonlinear_part, autograph=False).get_concrete_function(*specs)
        except Exception:  # the same function passed the checks with NumPy points
            return False
        return True

    @cached_property
    def _units(self) -> tuple[Array, Array]:
        units = self.scaling.units(self.channels({}))[:, None]
        return units, self.scaling.offset * (np.arange(len(units)) == 0)[:, None]

    def _in_user_units(self, rows: Rows, jet: Any, xp: Any) -> tuple[Any, Any, Any]:
        """The value (n,), gradient (n, d) and second-order terms (n, s) in each row's region."""
        factors, offsets = self._units
        own = xp.sum(jet * rows["side"], axis=2)
        value, first, second = self.channels(rows).split(own * factors + offsets)
        return value, xp.transpose(first), xp.transpose(second)

    def _nonlinear_part(self, rows: Rows, jet: Any) -> Any:
        assert self.nonlinear
        return rows["gain"] * self.nonlinear(rows, *self._in_user_units(rows, jet, keras.ops))

    def _linearise_part(self, rows: Rows, jet: Array) -> tuple[Array, Array]:
        # Only the user's function runs in TensorFlow, whose every eager operation is slow.
        assert self.nonlinear
        inputs = [tf.constant(array) for array in self._in_user_units(rows, jet, np)]
        with tf.GradientTape() as tape:
            tape.watch(inputs)
            part = self.nonlinear(rows, *inputs)
        slopes = [
            slope.numpy() for slope in tape.gradient(part, inputs, unconnected_gradients="zero")
        ]
        slopes = np.column_stack(slopes).T * self._units[0] * rows["gain"]
        return rows["gain"] * part.numpy(), slopes[:, :, None] * rows["side"]
