"""A sum of products as a Keras model."""

from __future__ import annotations

from typing import Any

import keras
import numpy as np
import tensorflow as tf

from infsup_tf.common.arguments import Array
from infsup_tf.descent_ascent.term_model import TermModel
from infsup_tf.io.formats import WALL_PRODUCTS
from infsup_tf.networks.jets import JetRequest
from infsup_tf.networks.propagation import Layer, forward
from infsup_tf.networks.ridges.enlargements import network_of
from infsup_tf.networks.ridges.network import RidgeNetwork
from infsup_tf.networks.ridges.wall_products import LEAST_FACTOR, LEAST_FACTOR_OF_SECONDS
from infsup_tf.networks.tapes import product_by_halves


@keras.saving.register_keras_serializable("infsup_tf")
class ProductNetwork(TermModel):
    """A ridge network that has only the products at the walls. Its `term` is that part."""

    codec, jet_kinds = WALL_PRODUCTS, ("value", "gradient", "laplacian")

    def as_term(self, changes: Any) -> RidgeNetwork:
        return network_of(super().as_term(changes))

    def call(self, inputs: Any) -> Any:
        return self.jet(
            self._scaled(inputs), JetRequest("value", len(self._stretch), xp=keras.ops)
        )[0]

    def jet(self, y: Any, request: JetRequest) -> Any:
        """In one pass, for the value, the gradient and the Laplacian."""
        y, term = tf.cast(y, tf.float64), self._term
        counts = [len(group.parameters) for group in term.factors] + [term.is_dense_free.sum()]
        *changes, dense_changes = tf.split(tf.cast(self.changes, tf.float64) * self._sizes, counts)
        orders = 1 + bool(request.firsts) + request.seconds
        least = LEAST_FACTOR_OF_SECONDS if request.seconds else LEAST_FACTOR
        # The products (n, R), and the gradients (d, n, R) and Laplacians of their logarithms.
        value, log_gradient, second = 1.0, 0.0, 0.0
        for group, change in zip(term.factors, changes, strict=True):
            shared, own = tf.split(change, [group.is_shared_free.sum(), group.is_own_free.sum()])
            coefficients = _changed(group.shared, group.is_shared_free, shared)[:, None]
            coefficients += _changed(group.own, group.is_own_free, own)
            factor, *derivatives = group.tensor_curves(y, coefficients, orders)
            factor = tf.where(abs(factor) < least, tf.constant(least, tf.float64), factor)
            value *= product_by_halves(factor)
            if derivatives:
                gradients, site_second = group.sites.tensor_derivatives(y)
                ratio = derivatives[0] / factor
                log_gradient += tf.transpose(tf.matmul(ratio, gradients), (2, 0, 1))
            if request.seconds:
                square = tf.reduce_sum(gradients**2, axis=-1)[..., None, :]
                second += tf.reduce_sum(
                    (derivatives[1] / factor - ratio**2) * square + ratio * site_second, 2
                )
        h = forward(self._dense_layers(dense_changes), y, request)[0]
        jet = [h[:1]]
        if request.firsts:
            jet.append(h[1 : 1 + request.dim] + h[0] * log_gradient)
        if request.seconds:
            crossed = tf.reduce_sum((h[1:-1] + jet[1]) * log_gradient, axis=0)
            jet.append(h[-1:] + h[0] * second + crossed)
        total = tf.reduce_sum(tf.concat(jet, axis=0) * value, axis=2, keepdims=True)
        total += term.boundary_value * np.eye(request.count, 1)[:, :, None]
        return tf.cast(total, self.dtype)

    def _dense_layers(self, changes: Any) -> list[Layer]:
        dense = self._term.dense
        flat = _changed(dense.parameters, self._term.is_dense_free, changes)
        places = dense.unflatten(np.arange(len(dense.parameters)))
        return [
            layer._replace(kernel=tf.gather(flat, layer.kernel), bias=tf.gather(flat, layer.bias))
            for layer in places
        ]


def _changed(array: Array, is_free: Array, changes: Any) -> Any:
    return array + tf.scatter_nd(np.argwhere(is_free), changes, array.shape)
