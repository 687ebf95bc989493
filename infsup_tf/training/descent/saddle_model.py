"""The two networks, their optimizers, and one iteration of the paper's Algorithm 1."""

from __future__ import annotations

from contextlib import nullcontext
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from infsup_tf.arguments import check_count
from infsup_tf.geometry.domain import HIGH_DIMENSION, Domain
from infsup_tf.networks.channels import Channels
from infsup_tf.networks.field import Field, Scaling, in_user_units
from infsup_tf.networks.keras_models import (
    build_perceptron,
    common_dtype,
    one_per_region,
)
from infsup_tf.networks.keras_term import snapshot
from infsup_tf.problem.problem import Problem
from infsup_tf.training.collocation import Sample
from infsup_tf.training.descent.batches import Batches
from infsup_tf.training.descent.differentiation import choose_differentiator
from infsup_tf.training.descent.optimizers import PAPER_HALVING_STEPS, join_optimizers
from infsup_tf.training.descent.options import DescentOptions
from infsup_tf.training.descent.singular_basis import singular_basis
from infsup_tf.training.formulation import formulate
from infsup_tf.training.lagrangian import lagrangian, root_mean_square
from infsup_tf.training.team import Team

LOG_NAMES = ("loss", "boundary_residual", "interior_residual", "v_norm")
_WARM_UP_STEPS = 500  # RMSprop's first steps are ten times too long to be carried on


def _after(output: Any, cotangent: Any) -> Any:
    """The cotangent, made to depend on the values of the network's output.

    The Lagrangian is linear in v, so its gradient needs only their shape. TensorFlow's graph
    optimiser then drops the ordering between reading a weight and updating it, and they race.
    """
    return tf.where(tf.math.is_nan(output), output, cotangent)


def _check_measures(domain: Domain, dtype: str) -> None:
    """Without `normalize`, the loss is multiplied by the volume and the area."""
    logs = domain.log_volume, domain.surface.log_area
    if max(map(abs, logs)) > np.log(np.finfo(dtype).max):
        raise ValueError(
            f"The domain's volume and area are about 1e{logs[0] / np.log(10):.0f} and "
            f"1e{logs[1] / np.log(10):.0f}, which {dtype} cannot hold. Pass normalize=True."
        )


class SaddleModel(keras.Model):
    def __init__(
        self,
        problem: Problem,
        u: keras.Model | None,
        v: keras.Model | None,
        options: DescentOptions,
        seed: int | None,
        dtype: str | None,
        name: str | None,
    ) -> None:
        if not isinstance(problem, Problem):
            raise TypeError(f"`problem` must be a Problem. Received: {problem!r}")
        dim, regions = problem.domain.dim, len(problem.partition.regions)
        dtype = common_dtype({"u": u, "v": v}, dim, dtype)
        super().__init__(dtype=dtype, name=name, autocast=False)
        self.problem, self.options, self.team = problem, options, Team.current()
        rng = np.random.default_rng(seed)

        def perceptron(name: str, outputs: int) -> keras.Model:
            sizes = [dim, *[options.width] * options.depth, outputs]
            return build_perceptron(sizes, options.activation, dtype, rng, name, options.normalize)

        self.u = perceptron("u", regions) if u is None else one_per_region(u, dim, regions)
        self.v = perceptron("v", 1) if v is None else v

        self.collocation = formulate(
            problem,
            None if options.normalize else Scaling.identity(dim),
            balanced=options.normalize,
            enriched=options.singular_terms,
            sampling=options.sampling,
            team=self.team,
        )
        if not options.normalize:
            _check_measures(problem.domain, dtype)
        basis = singular_basis(self.collocation)
        self._singular = basis.term if basis else None
        self._batches = Batches(self.collocation, self._singular, options, dtype, self.team)
        self._choose_differentiators()

        self.singular_weights = None
        if basis:
            shape = basis.term.parameters.shape
            self.singular_weights = self.add_weight(shape, "zeros", name="singular_weights")
            self._mixture = self.add_weight(shape * 2, "zeros", trainable=False, name="mixture")
            self._mixture.assign(basis.mixture)
        self._averages = self._shadows("average") if options.averaging else []
        # The sampler's whole state, kept as weights so that every Keras checkpoint holds it.
        self.steps_done = self.add_weight((), "zeros", "int64", trainable=False, name="steps_done")
        self.sampler_seed = self.add_weight(
            (), "zeros", "int64", trainable=False, name="sampler_seed"
        )
        self.sampler_seed.assign(rng.integers(2**31))
        self.velocities = self._shadows("velocity") if options.momentum else []
        self._given = "u" * (u is not None) + "v" * (v is not None)
        self.diverged = self.was_stopped = False
        object.__setattr__(self, "epoch_logs", [])  # Keras would track and save a plain list
        self.built = True

    def _choose_differentiators(self) -> None:
        # Tapes make one pass for each axis, which costs d² a point.
        usual = "tapes" if self.problem.domain.dim < HIGH_DIMENSION else "auto"
        how, stretch = self.options.derivatives or usual, self.collocation.scaling.stretch
        self._differentiate_u = choose_differentiator("u", self.u, stretch, how)
        how = "tapes" if how == "tapes" else "auto"
        self._differentiate_v = choose_differentiator("v", self.v, stretch, how)

    def _shadows(self, name: str) -> list[Any]:
        """A variable beside each of U's, starting from zero."""
        return [
            self.add_weight(variable.shape, "zeros", trainable=False, name=f"{name}{index}")
            for index, variable in enumerate(self.u_variables)
        ]

    @property
    def u_variables(self) -> list[Any]:
        singular = [] if self.singular_weights is None else [self.singular_weights]
        return self.u.trainable_variables + singular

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
    ) -> None:
        """Sets the two optimizers.

        One that is left out is the paper's: RMSprop at rate 1e-3, halved every 5,000 steps.
        If both are left out, the model's `momentum` applies.
        `steps_per_execution` steps run between calls to the callbacks.
        """
        if jit_compile and self.team.size > 1:
            raise ValueError("`jit_compile` cannot be used with several replicas. Leave it out.")
        self._is_default = u_optimizer is None, v_optimizer is None
        with self.team.strategy.scope() if self.team.size > 1 else nullcontext():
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
        """Optimizers that the user chose are used as they are."""
        return self.options.momentum if all(self._is_default) else 0.0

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
        if not self._momentum:
            return
        warmth = tf.minimum(tf.cast(self.steps_done, self.dtype) / _WARM_UP_STEPS, 1)
        for variable, start, velocity in zip(
            self.u_variables, before, self.velocities, strict=True
        ):
            moved = variable + self._momentum * warmth * velocity
            variable.assign(moved)
            velocity.assign(moved - start)

    def _u_jets(self, batch: Sample) -> tuple[list[Any], list[Any]]:
        pairs = [
            self._u_jet(r, o.channels(r, keras.ops))
            for r, o in zip(batch, self.collocation.operators, strict=True)
        ]
        return [jet for jet, _ in pairs], [pullback for _, pullback in pairs]

    def _u_jet(self, rows: dict[str, Any], channels: Channels) -> tuple[Any, Any]:
        jet, pullback = self._differentiate_u(rows["y"], channels)
        if not self._singular:
            return jet, pullback
        features, placement = rows["features"], self._singular.placement.astype(self.dtype)
        jet += tf.einsum(
            "ncp,pk->cnk", features, self._mixed(self.singular_weights)[:, None] * placement
        )

        def extended(cotangent: Any) -> list[Any]:
            by_region = tf.einsum("ncp,cnk->pk", features, cotangent)
            return [*pullback(cotangent), self._mixed(tf.reduce_sum(by_region * placement, axis=1))]

        return jet, extended

    def _mixed(self, vector: Any) -> Any:
        """The mixture is symmetric, so this maps weights forward and gradients back."""
        return tf.linalg.matvec(self._mixture, vector)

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

    def _solution_values(self) -> list[Any]:
        """U's averaged weights, or before the first step its own."""
        pairs = zip(self._averages or self.u_variables, self.u_variables, strict=True)
        return [tf.where(self.steps_done > 0, average, own) for average, own in pairs]

    def call(self, x: Any) -> Any:
        """u (n, 1) at points (n, d), in the user's units."""
        scaling, values = self.collocation.scaling, self._solution_values()
        x, count = tf.cast(x, tf.float64), len(self.u.trainable_variables)
        y = scaling.inputs(x)
        inputs = tf.cast(y * scaling.stretch, self.dtype)
        outputs = self.u.stateless_call(values[:count], self.u.non_trainable_variables, inputs)[0]
        outputs = tf.cast(outputs, tf.float64)
        if self._singular:
            outputs += self._singular.tensor(y, tf.cast(self._mixed(values[count]), tf.float64))
        u = in_user_units(outputs, x, scaling, self.collocation.regions)
        return tf.cast(u, self.dtype)[:, None]

    def fields(self) -> tuple[Field, Field]:
        """U, with averaged weights, and V, as they are now."""
        values = [np.array(value, float) for value in self._solution_values()]
        scaling, count = self.collocation.scaling, len(self.u.trainable_variables)
        terms = [snapshot(self.u, scaling.stretch, values[:count])]
        if self._singular:
            terms.append(
                self._singular.with_parameters(np.array(self._mixture, float) @ values[count])
            )
        v = Field(scaling.unitless(), [self.problem.domain], [snapshot(self.v, scaling.stretch)])
        return Field(scaling, self.collocation.regions, terms), v

    def adopt_scaling(self, scaling: Scaling) -> None:
        """Stored weights mean something only in the scaling that they were trained in."""
        self._batches.close()
        self.collocation = self._batches.collocation = self.collocation.rescaled(scaling)
        self._choose_differentiators()
        self.train_function: Any = None

    def given_networks(self) -> list[tuple[str, keras.Model]]:
        """Those of `u` and `v` that the user passed."""
        is_wrapped = "u" in self._given and len(self.collocation.regions) > 1
        u = self.u.layers[1] if is_wrapped else self.u
        return [(name, net) for name, net in (("u", u), ("v", self.v)) if name in self._given]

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
