"""The two optimizers, and one iteration of the paper's Algorithm 1."""

from __future__ import annotations

import warnings
from contextlib import nullcontext
from typing import Any

import keras
import tensorflow as tf

from infsup_tf.arguments import check_count
from infsup_tf.networks.channels import Channels
from infsup_tf.training.collocation import Sample
from infsup_tf.training.descent.network_pair import NetworkPair
from infsup_tf.training.descent.optimizers import PAPER_HALVING_STEPS, join_optimizers
from infsup_tf.training.lagrangian import lagrangian, root_mean_square

LOG_NAMES = ("loss", "boundary_residual", "interior_residual", "v_norm")
_LEAST_AUGMENTATION = 0.2
_WARM_UP_STEPS = 500  # RMSprop's first steps are ten times too long to be carried on


def _after(output: Any, cotangent: Any) -> Any:
    """The cotangent, made to depend on the values of the network's output.

    The Lagrangian is linear in v, so its gradient needs only their shape. TensorFlow's graph
    optimiser then drops the ordering between reading a weight and updating it, and they race.
    """
    return tf.where(tf.math.is_nan(output), output, cotangent)


class SaddleModel(NetworkPair):
    @property
    def u_optimizer(self) -> keras.optimizers.Optimizer:
        return self.optimizer.optimizers[0]

    @property
    def v_optimizer(self) -> keras.optimizers.Optimizer:
        return self.optimizer.optimizers[1]

    def compile(
        self,
        u_optimizer: Any = None,
        v_optimizer: Any = None,
        *,
        steps_per_execution: int = 1,
        jit_compile: bool = False,
        run_eagerly: bool = False,
        **others: Any,
    ) -> None:
        """Sets the two optimizers.

        One that is left out is the paper's: RMSprop at rate 1e-3, halved every 5,000 steps.
        If both are left out, the model's `momentum` applies.
        `steps_per_execution` steps run between calls to the callbacks.
        """
        if others:
            raise TypeError(
                f"`compile` takes no `{next(iter(others))}`: the loss is the Lagrangian, and U "
                "and V each have an optimizer. Write compile(), or "
                'compile(u_optimizer="adam", v_optimizer="adam").'
            )
        if jit_compile and self.team.size == 1 and self.team.has_scope:
            warnings.warn("`jit_compile` is ignored in the scope of a strategy.", stacklevel=2)
            jit_compile = False
        if jit_compile and self.team.size > 1:
            raise ValueError("`jit_compile` cannot be used with several replicas. Leave it out.")
        self._is_default = u_optimizer is None, v_optimizer is None
        with self.team.strategy.scope() if self.team.has_scope else nullcontext():
            both = join_optimizers(u_optimizer, v_optimizer, self.v.trainable_variables)
            super().compile(
                both,
                steps_per_execution=check_count("steps_per_execution", steps_per_execution),
                jit_compile=jit_compile,
                run_eagerly=run_eagerly,
                auto_scale_loss=False,
            )
            # An unbuilt optimizer silently drops the state that is loaded into it.
            both.build(self.u_variables + self.v.trainable_variables)

    def train_step(self, batch: Sample) -> dict[str, Any]:
        """k ascent steps and then ℓ descent steps on one batch. The optimizers sum the gradients
        of all the replicas."""
        y = batch.interior["y"]
        values_only = Channels("value", self.problem.domain.dim, xp=keras.ops)
        jets, pullbacks = self._u_jets(batch)
        residuals = self._residuals(batch, jets)  # U stands still during the ascent
        for _ in range(self.options.ascent_steps):
            v, pullback = self._differentiate_v(y, values_only)
            with tf.GradientTape() as tape:
                tape.watch(v)
                loss = self._lagrangian(batch, residuals, v)
            self._ascend(pullback(_after(v, -tape.gradient(loss, v))))
        v = self._differentiate_v(y, values_only)[0]
        for repeat in range(self.options.descent_steps):
            if repeat:
                jets, pullbacks = self._u_jets(batch)
            with tf.GradientTape() as tape:
                tape.watch(jets)
                residuals = self._residuals(batch, jets)
                loss = self._lagrangian(batch, residuals, v) + self._mean_penalty(batch, jets[0])
            cotangents = map(_after, jets, tape.gradient(loss, jets))
            parts = [pull(cotangent) for pull, cotangent in zip(pullbacks, cotangents, strict=True)]
            self._descend([a + b for a, b in zip(*parts, strict=True)])
        self._finish_step()
        pairs = (
            (residuals[1], batch.boundary),
            (residuals[0], batch.interior),
            (v[0, :, 0], batch.interior),
        )
        norms = [root_mean_square(values, rows["weight"], keras.ops) for values, rows in pairs]
        totals = self._over_replicas(tf.stack([loss, *(n**2 / self.team.size for n in norms)]))
        return dict(zip(LOG_NAMES, [totals[0], *tf.unstack(tf.sqrt(totals[1:]))], strict=True))

    def _over_replicas(self, value: Any) -> Any:
        if self.team.size == 1:
            return value
        return tf.distribute.get_replica_context().all_reduce("SUM", tf.stop_gradient(value))

    @property
    def _momentum(self) -> float:
        """Optimizers that the user chose are used as they are. Without the augmentation to damp
        them, U and V circle the saddle point, and momentum would drive them outward."""
        is_damped = self.options.augmentation >= _LEAST_AUGMENTATION
        return self.options.momentum if is_damped and all(self._is_default) else 0.0

    def _ascend(self, gradients: list[Any]) -> None:
        variables = self.v.trainable_variables
        before = [tf.convert_to_tensor(variable) for variable in variables]
        self.v_optimizer.apply(gradients, variables)
        if self._momentum:  # U lags by its momentum, and a V at full speed would overshoot
            for variable, start in zip(variables, before, strict=True):
                variable.assign(variable + self._momentum * (start - variable))

    def _descend(self, gradients: list[Any]) -> None:
        before = [tf.convert_to_tensor(variable) for variable in self.u_variables]
        self.u_optimizer.apply(gradients, self.u_variables)
        for variable, start, pace in zip(self.u_variables, before, self._paces(), strict=True):
            if pace is not None:
                variable.assign(start + pace * (variable - start))
        if not self._momentum:
            return
        warmth = tf.minimum(tf.cast(self.steps_done, self.dtype) / _WARM_UP_STEPS, 1)
        for variable, start, velocity in zip(
            self.u_variables, before, self.velocities, strict=True
        ):
            moved = variable + self._momentum * warmth * velocity
            moved = variable.constraint(moved) if variable.constraint else moved
            variable.assign(moved)
            velocity.assign(moved - start)

    def _u_jets(self, batch: Sample) -> tuple[list[Any], list[Any]]:
        pairs = [
            self._u_jet(r, o.channels(r, keras.ops))
            for r, o in zip(batch, self.collocation.operators, strict=True)
        ]
        return [jet for jet, _ in pairs], [pullback for _, pullback in pairs]

    def _residuals(self, batch: Sample, jets: list[Any]) -> list[Any]:
        parts = zip(self.collocation.operators, batch, jets, strict=True)
        return [operator.residual_tensor(rows, jet) for operator, rows, jet in parts]

    def _lagrangian(self, batch: Sample, residuals: list[Any], v: Any) -> Any:
        twin = None
        if self.options.estimates_twice:
            twin = tf.reshape(tf.reshape(residuals[0], (-1, 2))[:, ::-1], (-1,))
        return lagrangian(
            residuals[1],
            batch.boundary["weight"],
            residuals[0],
            batch.interior["weight"],
            v[0, :, 0],
            self.options.augmentation,
            keras.ops,
            twin,
        )

    def _mean_penalty(self, batch: Sample, jet: Any) -> Any:
        """A linear problem's free constant is fixed afterwards; a nonlinear one depends on it."""
        if not self.collocation.mean:
            return tf.zeros((), self.dtype)
        weights = batch.interior["weight"][:, None] * tf.cast(batch.interior["side"], self.dtype)
        share = tf.reduce_sum(weights * jet[0]) / tf.reduce_sum(weights) / self.team.size
        mean = tf.stop_gradient(self._over_replicas(share))
        return mean * share - mean**2 / (2 * self.team.size)  # over the replicas, mean² / 2

    def _finish_step(self) -> None:
        done = tf.cast(self.steps_done, self.dtype)
        memory = tf.minimum(done / (done + 9), self.options.averaging)
        for average, variable in zip(self._averages, self.u_variables, strict=False):
            average.assign(memory * average + (1 - memory) * variable)
        self.steps_done.assign_add(1)
        self.optimizer.iterations.assign_add(1)
        is_due = tf.equal(self.optimizer.iterations % PAPER_HALVING_STEPS, 0)
        for optimizer, halved in zip(self.optimizer.optimizers, self._is_default, strict=True):
            if halved:
                optimizer.learning_rate = optimizer.learning_rate * tf.where(is_due, 0.5, 1.0)

    def get_compile_config(self) -> dict[str, Any]:
        if not self.compiled:
            return {}
        pair = [keras.optimizers.serialize(optimizer) for optimizer in self.optimizer.optimizers]
        return {
            "optimizers": pair,
            "halved": list(self._is_default),
            "group": self.steps_per_execution,
        }

    def compile_from_config(self, config: dict[str, Any]) -> None:
        self.compile(*config["optimizers"], steps_per_execution=config["group"])
        self._is_default = tuple(config["halved"])
