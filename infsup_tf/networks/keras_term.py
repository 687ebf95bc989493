"""Any Keras model as a term of U, differentiated by tapes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from infsup_tf.common.arguments import Array
from infsup_tf.networks.jets import JetRequest
from infsup_tf.networks.keras_models import dense_layers, variable_dtype
from infsup_tf.networks.perceptron import Perceptron
from infsup_tf.networks.tapes import taped_jet
from infsup_tf.networks.term import Pullback, Term


def snapshot(model: keras.Model, stretch: Array, values: Sequence[Any] | None = None) -> Term:
    """The function y -> model(y * stretch), with `values` as its trainable weights.

    Later changes to the model do not reach the term.
    """
    arrays = [np.array(value, float) for value in values or model.trainable_variables]
    parameters = np.concatenate([array.ravel() for array in arrays])
    if hasattr(model, "as_term"):  # the Keras form of one of our own terms
        return model.as_term(parameters)
    layers = dense_layers(model)
    if layers is None:
        frozen = [np.array(variable) for variable in model.non_trainable_variables]
        return KerasTerm(TracedModel(model, stretch, frozen), parameters)
    arrays[0] = arrays[0] * stretch[:, None]
    pairs = zip(layers, arrays[::2], arrays[1::2], strict=True)
    return Perceptron([layer._replace(kernel=kernel, bias=bias) for layer, kernel, bias in pairs])


def assign_term(model: keras.Model, stretch: Array, parameters: Array) -> None:
    """Gives the model the weights whose `snapshot` has those parameters."""
    if hasattr(model, "as_term"):
        parameters = model.changes_for(parameters)
    variables = model.trainable_variables
    parts = np.split(parameters, np.cumsum([np.prod(v.shape, dtype=int) for v in variables])[:-1])
    arrays = [part.reshape(variable.shape) for part, variable in zip(parts, variables, strict=True)]
    if dense_layers(model):
        arrays[0] = arrays[0] / stretch[:, None]
    for variable, array in zip(variables, arrays, strict=True):
        variable.assign(array)


class TracedModel:
    """The traced functions of a model, shared by all the terms that differ only in weights."""

    def __init__(self, model: keras.Model, stretch: Array, frozen: list[Array]) -> None:
        self.model, self.stretch, self.frozen = model, stretch, frozen
        self.jet = tf.function(self._jet, autograph=False, reduce_retracing=True)
        self.jacobian = tf.function(self._jacobian, autograph=False, reduce_retracing=True)

    def call(self, parameters: Any, y: Any) -> Any:
        variables = self.model.trainable_variables
        parts = tf.split(parameters, [int(np.prod(variable.shape)) for variable in variables])
        values = [
            tf.cast(tf.reshape(part, variable.shape), variable.dtype)
            for part, variable in zip(parts, variables, strict=True)
        ]
        inputs = tf.cast(y * self.stretch, variable_dtype(self.model))
        return tf.cast(self.model.stateless_call(values, self.frozen, inputs)[0], tf.float64)

    def _jet(self, parameters: Any, y: Any, kind: tuple[str, int, int], metric: Any) -> Any:
        request = JetRequest(*kind[:2], metric, times=kind[2])
        y = tf.ensure_shape(y, [None, len(self.stretch)])
        return taped_jet(lambda points: self.call(parameters, points), y, request)

    def _jacobian(self, parameters: Any, y: Any, kind: Any, metric: Any, cotangent: Any) -> Any:
        def at_point(point: dict[str, Any]) -> Any:
            with tf.GradientTape() as tape:
                tape.watch(parameters)
                jet = self._jet(parameters, point["y"][None], kind, point.get("metric"))
                row = tf.reduce_sum(jet[:, 0] * point["cotangent"])
            return tape.gradient(row, parameters, unconnected_gradients="zero")

        points = {"y": y, "cotangent": tf.transpose(cotangent, (1, 0, 2))}
        return tf.vectorized_map(at_point, points | ({} if metric is None else {"metric": metric}))


class KerasTerm(Term):
    """A model with the flat `parameters` in place of its own trainable weights."""

    is_opaque = True

    def __init__(self, traced: TracedModel, parameters: Array) -> None:
        self.traced, self._parameters = traced, parameters

    @property
    def parameters(self) -> Array:
        return self._parameters

    def with_parameters(self, parameters: Array) -> KerasTerm:
        return KerasTerm(self.traced, parameters)

    def jet(self, y: Array, request: JetRequest, memo: dict[Any, Any]) -> tuple[Array, Pullback]:
        arguments = self._parameters, y, (request.kind, request.dim, request.times), request.metric

        def pullback(cotangent: Array, out: Array) -> None:
            out[...] = self.traced.jacobian(*arguments, cotangent).numpy()

        return self.traced.jet(*arguments).numpy(), pullback

    def tensor(self, y: Any) -> Any:
        return self.traced.call(tf.constant(self._parameters), y)
