"""Any Keras model as a term of U, differentiated by tapes."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from infsup_tf.common.arguments import Array
from infsup_tf.networks.jets import JetRequest
from infsup_tf.networks.keras_models import copy_network, dense_layers, variable_dtype
from infsup_tf.networks.perceptron import Perceptron
from infsup_tf.networks.tapes import taped_jet
from infsup_tf.networks.term import Pullback, Term

Values = Mapping[int, Any]  # for some variables of a model, by the `id` of each


def snapshot(model: keras.Model, stretch: Array, values: Values | None = None) -> Term:
    """Returns the function y -> model(y * stretch), with any `values` in place of its weights.

    Later changes to the model do not reach the term. If the model has frozen weights, they may be
    among the term's parameters.
    """
    if hasattr(model, "as_term"):  # the Keras form of one of our own terms
        return model.as_term(_flat(model.weights, values))
    if (layers := dense_layers(model)) is None:
        return _traced(model, stretch, values)
    copies = [
        layer._replace(kernel=_value(layer.kernel, values), bias=_value(layer.bias, values))
        for layer in layers
    ]
    copies[0] = copies[0]._replace(kernel=copies[0].kernel * stretch[:, None])
    return Perceptron(copies)


def trainable_term(model: keras.Model, stretch: Array) -> Term:
    """Returns a snapshot whose parameters are the trainable weights alone. It computes in float64,
    unless the model is of a subclass, which cannot be copied."""
    if _has_own_form(model):
        return snapshot(model, stretch)
    with suppress(ValueError, TypeError, NotImplementedError):
        copy = copy_network(model, len(stretch), "float64")
        for ours, theirs in zip(copy.weights, model.weights, strict=True):
            ours.trainable = theirs.trainable
        model = copy
    return _traced(model, stretch, None)


def term_parameters(model: keras.Model, stretch: Array, values: Values | None = None) -> Array:
    """Returns those of its `trainable_term`, without making one."""
    if _has_own_form(model):
        return snapshot(model, stretch, values).parameters
    return _flat(model.trainable_weights, values)


def assign_term(model: keras.Model, stretch: Array, parameters: Array) -> None:
    """Gives the model the weights whose `trainable_term` has those parameters."""
    if hasattr(model, "as_term"):
        parameters = model.changes_for(parameters)
    arrays = _shaped_like(model.trainable_weights, parameters)
    if dense_layers(model) and _has_own_form(model):
        arrays[0] = arrays[0] / stretch[:, None]
    for variable, array in zip(model.trainable_weights, arrays, strict=True):
        variable.assign(array)


def _has_own_form(model: keras.Model) -> bool:
    """Says whether a term in NumPy has exactly its trainable weights as parameters."""
    is_known = hasattr(model, "as_term") or dense_layers(model)
    return bool(is_known and not model.non_trainable_weights)


def _value(variable: Any, values: Values | None) -> Array:
    return np.array((values or {}).get(id(variable), variable), float)


def _flat(variables: Sequence[Any], values: Values | None) -> Array:
    return np.concatenate([np.zeros(0), *(_value(own, values).ravel() for own in variables)])


def _shaped_like(variables: Sequence[Any], parameters: Array) -> list[Array]:
    ends = np.cumsum([math.prod(own.shape) for own in variables], dtype=int)
    pairs = zip(variables, np.split(parameters, ends), strict=False)
    return [part.reshape(variable.shape) for variable, part in pairs]


def _traced(model: keras.Model, stretch: Array, values: Values | None) -> KerasTerm:
    others = model.non_trainable_variables
    frozen = [np.array((values or {}).get(id(own), own), own.dtype) for own in others]
    return KerasTerm(TracedModel(model, stretch, frozen), _flat(model.trainable_weights, values))


def _for_any_points(graphs: Any, parameters: Array, kind: Any, **by_point: Array | None) -> Array:
    """Calls the `tf.function` `graphs`, traced with the number of points left open.

    The arrays `by_point` have a row for each point. A graph that is traced for a fixed number of
    points rounds differently. If TensorFlow chose between the two by the calls so far, a resumed
    run would differ from an unbroken one.
    """
    tensors = {name: tf.constant(own) for name, own in by_point.items() if own is not None}
    specs = {name: tf.TensorSpec([None, *t.shape[1:]], t.dtype) for name, t in tensors.items()}
    weights = tf.constant(parameters)
    graph = graphs.get_concrete_function(weights, kind=kind, **({"metric": None} | specs))
    return graph(weights, kind=kind, **({"metric": None} | tensors)).numpy()


class TracedModel:
    """The traced functions of a model, shared by all the terms that differ only in weights.

    It keeps to the weights that are trainable now, whatever is frozen later. `frozen` has the
    values of the others.
    """

    def __init__(self, model: keras.Model, stretch: Array, frozen: list[Array]) -> None:
        self.model, self.stretch, self.frozen = model, stretch, frozen
        self.trained, self.others = model.trainable_variables, model.non_trainable_variables
        self._jet_graphs = tf.function(self._jet, autograph=False)
        self._jacobian_graphs = tf.function(self._jacobian, autograph=False)

    def jet(self, parameters: Array, y: Array, kind: Any, metric: Array | None) -> Array:
        """Returns the jet (C, n, outputs) at the points y (n, columns)."""
        return _for_any_points(self._jet_graphs, parameters, kind, y=y, metric=metric)

    def jacobian(
        self, parameters: Array, y: Array, kind: Any, metric: Array | None, cotangent: Array
    ) -> Array:
        """Returns the derivatives (n, parameters) of each point's jet, times the cotangent."""
        by_point = {"y": y, "metric": metric, "cotangent": cotangent.transpose(1, 0, 2)}
        return _for_any_points(self._jacobian_graphs, parameters, kind, **by_point)

    def call(self, parameters: Any, y: Any) -> Any:
        sizes = [math.prod(variable.shape) for variable in self.trained]
        parts = tf.split(parameters, sizes) if sizes else []
        state = [
            (variable, tf.cast(tf.reshape(part, variable.shape), variable.dtype))
            for part, variable in zip(parts, self.trained, strict=True)
        ]
        inputs = tf.cast(y * self.stretch, variable_dtype(self.model))
        with keras.StatelessScope([*state, *zip(self.others, self.frozen, strict=True)]):
            return tf.cast(self.model(inputs), tf.float64)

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

        points = {"y": y, "cotangent": cotangent}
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

    @property
    def values(self) -> Values:
        """Those of all the model's variables."""
        traced = self.traced
        arrays = [*_shaped_like(traced.trained, self._parameters), *traced.frozen]
        return dict(zip(map(id, traced.trained + traced.others), arrays, strict=True))

    def as_frozen_now(self) -> KerasTerm:
        """Returns the same function, with those parameters that the model now calls trainable."""
        return _traced(self.traced.model, self.traced.stretch, self.values)

    def jet(self, y: Array, request: JetRequest, memo: dict[Any, Any]) -> tuple[Array, Pullback]:
        arguments = self._parameters, y, (request.kind, request.dim, request.times), request.metric

        def pullback(cotangent: Array, out: Array) -> None:
            out[...] = self.traced.jacobian(*arguments, cotangent)

        return self.traced.jet(*arguments), pullback

    def tensor(self, y: Any) -> Any:
        return self.traced.call(tf.constant(self._parameters), y)
