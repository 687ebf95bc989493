"""The Lagrangian on one batch, in tensors."""

from typing import Any, NamedTuple

import keras
import tensorflow as tf

from infsup_tf.descent_ascent.differentiation import Backprop
from infsup_tf.descent_ascent.options import DescentOptions
from infsup_tf.descent_ascent.trial_function import TrialFunction
from infsup_tf.descent_ascent.unknowns import variant_name
from infsup_tf.numerics.replicas import Replicas
from infsup_tf.residuals.block import INTERIOR, ResidualBlock
from infsup_tf.residuals.collocation import Collocation
from infsup_tf.residuals.lagrangian import lagrangian, root_mean_square
from infsup_tf.residuals.rows import Rows, Sample
from infsup_tf.solvers.reporting import LOG_NAMES


class BatchLoss(NamedTuple):
    """Lists here have an entry for each block, with the interior first. v is (n,)."""

    batch: Sample
    collocation: Collocation
    options: DescentOptions
    replicas: Replicas

    def _each(self) -> list[tuple[ResidualBlock, Rows]]:
        return [(c, self.batch[name]) for name, c in self.collocation.blocks.items()]

    def changes(self, u: TrialFunction, residuals: list[Any]) -> list[Any]:
        """(n, unknowns) each: what a nudge of each unknown adds to those residuals."""
        columns = []
        for index in range(1, len(self.collocation.problem.unknowns) + 1):
            own = {k: self.batch.get(variant_name(k, index), r) for k, r in self.batch.items()}
            variant = self._replace(batch=own)
            pairs = zip(variant.residuals(variant.jets(u)[0]), residuals, strict=True)
            columns.append([nudged - plain for nudged, plain in pairs])
        return [tf.stop_gradient(tf.stack(own, axis=1)) for own in zip(*columns, strict=True)]

    def multiplier(self, jet: Any) -> Any:
        """v from V's jet. In a system each equation has its own output."""
        if jet.shape[2] == 1:
            return jet[0, :, 0]
        return tf.reduce_sum(jet[0] * tf.cast(self.batch[INTERIOR].side, jet.dtype), axis=1)

    def jets(self, u: TrialFunction) -> tuple[list[Any], list[Backprop]]:
        """One for each site."""
        pairs = [u.jet(s, c.request(s, keras.ops)) for c, rows in self._each() for s in rows.sites]
        return [jet for jet, _ in pairs], [pullback for _, pullback in pairs]

    def residuals(self, jets: list[Any]) -> list[Any]:
        waiting = iter(jets)
        return [
            tf.add_n([c.residual_tensor(site, next(waiting)) for site in rows.sites])
            for c, rows in self._each()
        ]

    def _parts(self, residuals: list[Any]) -> tuple[tuple[Any, Any], tuple[Any, Any]]:
        """The residuals and weights of the conditions, and those of the interior."""
        weights = [rows.weight for _, rows in self._each()]
        return (tf.concat(residuals[1:], 0), tf.concat(weights[1:], 0)), (residuals[0], weights[0])

    def __call__(self, residuals: list[Any], v: Any) -> Any:
        (edge, inside), twin = self._parts(residuals), None
        if self.collocation.is_weak:  # the multiplier ranges over U's own variations
            return lagrangian(*edge, *inside, 0 * v, 1.0, keras.ops)
        if self.options.estimates_twice:
            twin = tf.reshape(tf.reshape(residuals[0], (-1, 2))[:, ::-1], (-1,))
        return lagrangian(*edge, *inside, v, self.options.augmentation, keras.ops, twin)

    def mean_penalty(self, jet: Any) -> Any:
        """A linear problem's free constant is fixed afterwards; a nonlinear one depends on it."""
        if not (wanted := self.collocation.mean):
            return 0
        rows, size = self.batch[INTERIOR], self.replicas.size
        weights = rows.weight[:, None] * tf.cast(rows.side, jet.dtype)
        factor, target = wanted.factor_and_target(self.collocation.zero_u.unknowns)
        share = factor * wanted.volume * tf.reduce_sum(weights * jet[0]) / tf.reduce_sum(weights)
        share = (share - target) / size
        mean = tf.stop_gradient(self._over_replicas(share))
        return mean * share - mean**2 / (2 * size)  # over the replicas, mean² / 2

    def logs(self, loss: Any, residuals: list[Any], v: Any) -> dict[str, Any]:
        edge, inside = self._parts(residuals)
        norms = [root_mean_square(*pair, keras.ops) for pair in (edge, inside, (v, inside[1]))]
        totals = self._over_replicas(tf.stack([loss, *(n**2 / self.replicas.size for n in norms)]))
        return dict(zip(LOG_NAMES, [totals[0], *tf.unstack(tf.sqrt(totals[1:]))], strict=True))

    def _over_replicas(self, value: Any) -> Any:
        if self.replicas.size == 1:
            return value
        return tf.distribute.get_replica_context().all_reduce("SUM", tf.stop_gradient(value))


def shifted(residuals: list[Any], changes: list[Any], shift: Any) -> list[Any]:
    """With the unknowns, if there are any, moved by that many nudges."""
    pairs = zip(residuals, changes, strict=False)
    return [plain + tf.linalg.matvec(change, *shift) for plain, change in pairs] or residuals


def after(output: Any, cotangent: Any) -> Any:
    """The cotangent, made to depend on the values of the network's output.

    The Lagrangian is linear in v, so its gradient needs only their shape. TensorFlow's graph
    optimiser then drops the ordering between reading a weight and updating it, and they race.
    """
    return tf.where(tf.math.is_nan(output), output, cotangent)
