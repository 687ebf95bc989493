"""A `Residual` that is linear in `u.hessian`, split into A(x):∇²u and a rest of first order.

Its rows then need one number for the second derivatives, in place of d². Whether it is linear is
read from the operations that its function performs. Trying it on some values would not do, since it
might be nonlinear only beyond them.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import tensorflow as tf

from infsup_tf.common.arguments import Array
from infsup_tf.problem.data import Given
from infsup_tf.problem.differences import tracing_error
from infsup_tf.problem.nonlinear import Derivatives, Residual

# Operations that are linear in all their inputs together, in any one of them, and in the first.
_SUMS = {"AddV2", "AddN", "Sub", "Neg", "Identity", "Pack", "Unpack", "Squeeze"}
_PRODUCTS = {"Mul", "MatMul", "BatchMatMulV2", "Einsum"}
_OF_THE_FIRST = {"RealDiv", "Sum", "Mean", "GatherV2", "MatrixDiagPartV3", "StridedSlice"}
_OF_THE_FIRST |= {"Reshape", "Transpose", "ExpandDims"}
_HESSIAN, _LOWER, _PLACE = "hessian", "lower derivatives", "place"  # what a tensor may depend on


class _WithHessian(Derivatives):
    """Holds a Hessian (n or 1, d, d) as it is."""

    def __init__(self, hessian: Any, value: Any, gradient: Any, rates: Any) -> None:
        super().__init__(value, gradient, None, rates)
        vars(self)["hessian"] = hessian

    @cached_property
    def laplacian(self) -> Any:
        return tf.linalg.trace(self.hessian)


@dataclass(frozen=True, eq=False)
class Semilinear:
    """The two parts of such an equation. If A `is_constant`, it is found only once."""

    equation: Residual
    x: Array
    is_constant: bool

    def _called(self, x: Any, hessian: Any, u: Derivatives, given: Given) -> Any:
        own = _WithHessian(hessian, u.value, u.gradient, u.rates)
        return self.equation.evaluated(x, own, given)

    def _zero(self, count: int) -> Derivatives:
        zeros = tf.zeros(count, tf.float64)
        gradient = tf.zeros((count, self.x.shape[1]), tf.float64)
        return Derivatives(zeros, gradient, None, [zeros] * self.equation.times)

    def _taped(self, x: Array, given: Given) -> Array:
        hessian = tf.zeros((*x.shape, x.shape[1]), tf.float64)
        with tf.GradientTape() as tape, np.errstate(all="ignore"):
            tape.watch(hessian)
            residual = self._called(x, hessian, self._zero(len(x)), given)
        return tf.convert_to_tensor(tape.gradient(residual, hessian)).numpy()

    @cached_property
    def _constant(self) -> Array:
        return self._taped(self.x, {})[0]

    def matrices(self, x: Array, given: Given) -> Array:
        """Returns A (n, d, d) at points (n, d)."""
        if self.is_constant:
            return np.broadcast_to(self._constant, (*x.shape, x.shape[1]))
        return self._taped(x, given)

    @cached_property
    def _shares_a_zero(self) -> bool:
        """Whether the function takes one matrix for all the points."""
        zero = tf.zeros((1, self.x.shape[1], self.x.shape[1]), tf.float64)
        try:
            self._called(self.x, zero, self._zero(len(self.x)), {})
        except Exception:  # whatever the reason, a matrix for each point will do
            return False
        return True

    def rest(self, x: Any, u: Derivatives, given: Given) -> Any:
        """Returns the residual (n,) less A:∇²u."""
        count, dim = 1 if self._shares_a_zero else x.shape[0], x.shape[1]
        return self._called(x, tf.zeros((count, dim, dim), tf.float64), u, given)


def semilinear_form(equation: Residual, x: Array, names: list[str]) -> Semilinear | None:
    """Returns the split of an equation, or None if it has none. x (n, d) are a few points, and
    `names` those of the time and the parameters."""
    for is_symbolic in (True, False):
        found = _factors_read(Semilinear(equation, x, False), names, is_symbolic)
        if found is not None:
            return Semilinear(equation, x, is_symbolic and _PLACE not in found)
    return None


def _factors_read(form: Semilinear, names: list[str], is_symbolic: bool) -> set[str] | None:
    """Traces the function, and returns what its factors on the Hessian depend on. Returns None if
    it is not linear in the Hessian, or if it cannot take points that are symbolic."""
    (count, dim), found = form.x.shape, list[set[str] | None]()

    def call(hessian: Any, lower: Any, place: Any) -> None:
        u = Derivatives(lower[:, 0], lower, None, [lower[:, 0]] * form.equation.times)
        x, given = (place, dict.fromkeys(names, place[:, 0])) if is_symbolic else (form.x, {})
        sources = {hessian.name: {_HESSIAN}, lower.name: {_LOWER}, place.name: {_PLACE}}
        found.append(_followed(form._called(x, hessian, u, given), sources))

    shapes = (count, dim, dim), (count, dim), (count, dim)
    tracing_error(call, *(tf.TensorSpec(shape, tf.float64) for shape in shapes))
    return found[0] if found else None


def _followed(result: Any, reads: dict[str, set[str]]) -> set[str] | None:
    """Follows the Hessian through the graph. `reads` has what each input depends on, by name."""
    of_factors: set[str] = set()
    for operation in result.graph.get_operations():
        inputs = [reads.get(tensor.name, set()) for tensor in operation.inputs]
        places = [index for index, own in enumerate(inputs) if _HESSIAN in own]
        if places and operation.type not in _SUMS:
            is_product = len(places) == 1 and operation.type in _PRODUCTS
            if not (is_product or (places == [0] and operation.type in _OF_THE_FIRST)):
                return None
            of_factors = of_factors.union(*(own for own in inputs if _HESSIAN not in own))
        for tensor in operation.outputs:
            reads.setdefault(tensor.name, set().union(*inputs))
    return None if _LOWER in of_factors or _HESSIAN not in reads[result.name] else of_factors
