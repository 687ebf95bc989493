"""The ridge network as a Keras model. It cannot grow in training, so it starts with room."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from infsup_tf.common.arguments import Array
from infsup_tf.descent_ascent.term_model import TermModel
from infsup_tf.io.formats import TERMS
from infsup_tf.networks.jets import JetRequest
from infsup_tf.networks.ridges.network import RidgeNetwork
from infsup_tf.numerics.norms import finite
from infsup_tf.numerics.threads import THREADS
from infsup_tf.numerics.tracing import kept_by_its_graph
from infsup_tf.residuals.collocation import Collocation
from infsup_tf.residuals.least_squares import LeastSquares
from infsup_tf.solvers.marching.networks import first_ridges
from infsup_tf.solvers.ridges.growth import grown_on_its_residual

_POINTS, _ROOM = 3000, 200  # on which its enlargements are chosen; and their parameters
_WIDENINGS = 1, 0.4, 0.1
_EFFECT = 0.3  # on the scaled residual, of a change of one in any weight
_LENGTHENING = 1.5  # of all steps, which the shortening along stiff directions allows
_STIFFEST = 0.15  # the largest singular value that the Jacobian of a large network keeps
_MOST_STIFF = 512  # directions
_LEAST_SHARE = 0.01  # of a step along one of them; float16 could not hold a smaller one


@keras.saving.register_keras_serializable("infsup_tf")
class RidgeModel(TermModel):
    """Its `term` is a `RidgeNetwork`."""

    codec = TERMS["ridges"]
    jet_kinds = ("value", "gradient", "laplacian", "metric", "hessian")

    def call(self, inputs: Any) -> Any:
        term = self.as_term(tf.cast(self.changes, tf.float64))
        return tf.cast(term.tensor(self._scaled(inputs)), self.dtype)

    def jet(self, y: Any, request: JetRequest) -> Any:
        """It comes from the network's own derivatives in NumPy, where tapes would take a pass for
        each axis."""
        given = [tf.cast(own, tf.float64) for own in (y, request.metric) if own is not None]
        passes: list[Any] = []  # NumPy keeps the way back here, between the two calls

        def forward(changes: Array, y: Array, metric: Array | None = None) -> Array:
            passes[:] = self.as_term(changes).jet(y, replace(request, metric=metric, xp=np), {})
            return passes[0]

        def backward(cotangent: Array) -> Array:
            passes[1](cotangent, columns := np.empty((cotangent.shape[1], len(self._sizes))))
            return self._shortened(columns.sum(axis=0) * self._sizes)

        @tf.custom_gradient
        def jet_of(changes: Any) -> tuple[Any, Any]:
            jet = tf.numpy_function(forward, [changes, *given], tf.float64)
            jet.set_shape((request.count, y.shape[0], self._term.outputs))

            def pullback(cotangent: Any) -> Any:
                with tf.control_dependencies([jet]):
                    gradient = tf.numpy_function(backward, [cotangent], tf.float64)
                return tf.reshape(gradient, changes.shape)

            return jet, kept_by_its_graph(pullback, jet)

        return tf.cast(jet_of(tf.cast(self.changes, tf.float64)), self.dtype)


def first_layout(rows: Collocation) -> dict[str, Any]:
    """Returns that of the network with which `solve` starts, enlarged once."""
    rng = np.random.default_rng(0)
    with THREADS.active():
        network = first_ridges(rows, rng)
        starts = [rows.zero_u.plus(_widening_less(network, share)) for share in _WIDENINGS]
        sample = rows.draw(*rows.counts(rows.affordable(_POINTS)), rng)
        objective = LeastSquares(rows, sample, starts[0])
        u = min(starts, key=lambda own: np.nan_to_num(np.linalg.norm(objective(own)), nan=np.inf))
        u = grown_on_its_residual(u, _ROOM, objective, rng)
        effects = np.linalg.norm(finite(objective.linearise(u)[1]), axis=0)
        (term,), stretch = u.terms, rows.inputs.stretch
        sizes = _LENGTHENING * np.minimum(term.step_sizes(stretch), _EFFECT / (effects + 1e-300))
        jacobian = finite(LeastSquares(rows, sample, u, 1.0).linearise(u)[1])
        stiff = _stiff_directions(jacobian * sizes)
    return {
        "term": RidgeModel.codec.write(term),
        "sizes": sizes,
        "stretch": stretch,
        "stiff": stiff,
    }


def _stiff_directions(jacobian: Array) -> Array:
    """Returns W (p, k), such that J(I − WWᵀ) has its largest singular values cut down to one level.

    RMSprop's steps are all of one length. Along the leading singular vectors of J their noise would
    swamp the residual, long before the other directions have converged.
    """
    squares, vectors = (own[..., -_MOST_STIFF:] for own in np.linalg.eigh(jacobian.T @ jacobian))
    level = _STIFFEST * (_MOST_STIFF / len(squares)) ** 0.5  # fewer directions make less noise
    is_stiff = squares > level**2
    shares = np.maximum(level / np.sqrt(squares[is_stiff]), _LEAST_SHARE)
    return (vectors[:, is_stiff] * np.sqrt(1 - shares)).astype(np.float16)


def _widening_less(network: RidgeNetwork, share: float) -> RidgeNetwork:
    """Returns it with that share of each h₁. Units that cancel one another may fit smooth data, and
    then no longer cancel if they widen as a kink would."""

    def narrower(layer: Any) -> Any:
        if not hasattr(layer, "widths"):
            return layer
        return replace(layer, widths=layer.widths * np.c_[[1, share][: len(layer.widths)]])

    return replace(network, parts=tuple(map(narrower, network.parts)), head=narrower(network.head))
