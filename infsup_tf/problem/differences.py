"""Derivatives of users' coefficients, by sixth-order differences that stay in the domain.

A coefficient may be written with NumPy or read from a table, and then no tape can follow it.
"""

import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import tensorflow as tf

from infsup_tf.common.arguments import Array
from infsup_tf.geometry.domain import Domain

_CENTRAL = np.array([-1, 9, -45, 0, 45, -9, 1]) / 60
_FORWARD = np.array([-147, 360, -450, 400, -225, 72, -10]) / 60


def stencils(x: Array, region: Domain) -> tuple[Array, Array]:
    """Offsets and weights, each (n, d, 7), for the derivative along each axis."""
    size = np.maximum(1e-4 * region.half_widths, 1e3 * region.margin)
    step = np.tile(2.0 ** np.floor(np.log2(size)), (len(x), 1))  # so that x + step is exact
    central = np.ones(x.shape, bool)
    depth = -region.level(x)
    for axis in range(region.dim):
        near = np.flatnonzero(depth < 3 * step[:, axis])
        if not len(near):
            continue
        reach = 6 * step[near] * (np.arange(region.dim) == axis)
        ahead, behind = (region.level(x[near] + s * reach) <= region.margin for s in (1, -1))
        central[near, axis] = ~(ahead | behind)
        squeezed = np.maximum(depth[near] / 4, 1e-4 * step[near, axis])
        step[near, axis] = np.select(
            [ahead, behind], [step[near, axis], -step[near, axis]], squeezed
        )
    offsets = (np.arange(7) - 3 * central[..., None]) * step[..., None]
    return offsets, np.where(central[..., None], _CENTRAL, _FORWARD) / step[..., None]


def shifted(x: Array, axis: int, offsets: Array) -> Array:
    """The stencil's points along one axis, (7n, d), point by point."""
    points = np.repeat(x, 7, axis=0)
    points[:, axis] += offsets[:, axis].ravel()
    return points


def derivatives(
    x: Array,
    given: dict[str, Array],
    region: Domain,
    functions: Mapping[int, Callable[[Array, dict[str, Array]], Array]],
) -> list[Array]:
    """Returns the derivative (n,) of each scalar function along the axis that is its key. The
    functions take points, and the time and the parameters that are `given` at them."""
    offsets, weights = stencils(x, region)
    around, found = {name: np.repeat(column, 7) for name, column in given.items()}, []
    for axis, function in functions.items():
        values = function(shifted(x, axis, offsets), around).reshape(len(x), 7)
        found.append(np.einsum("nk,nk->n", weights[:, axis], values - values[:, 3:4]))
    return found


def taped_gradient(function: Any, x: Array) -> Array:
    points = tf.constant(x)
    with tf.GradientTape() as tape:
        tape.watch(points)
        values = function(points)
    return tf.convert_to_tensor(tape.gradient(values, points)).numpy()


def tracing_error(function: Callable[..., Any], *arguments: Any) -> Exception | None:
    """What the function raises on symbolic tensors, which NumPy cannot read."""
    failures = []

    def traced(*tensors: Any) -> None:
        try:
            with warnings.catch_warnings():  # TensorFlow would drop an imaginary part
                warnings.simplefilter("error", np.exceptions.ComplexWarning)
                function(*tensors)
        except Exception as error:  # caught here, before TensorFlow rewrites its message
            failures.append(error)

    tf.function(traced, autograph=False).get_concrete_function(*arguments)
    return failures[0] if failures else None


def is_tapeable(function: Any, x: Array) -> bool:
    """Whether the function is TensorFlow throughout."""
    with suppress(Exception):  # whatever the reason, differences still work
        is_traced = not tracing_error(function, tf.constant(x))
        return is_traced and bool(np.isfinite(taped_gradient(function, x)).all())
    return False
