"""The paper's algorithm as a Keras model."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import asdict
from functools import partial
from typing import Any, NoReturn

import keras
import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from infsup_tf.common.arguments import Array, build_options, check_count
from infsup_tf.descent_ascent.algorithm import Algorithm1, Residuals
from infsup_tf.descent_ascent.batches import Batches
from infsup_tf.descent_ascent.contact import WithContact
from infsup_tf.descent_ascent.differentiation import choose_differentiator
from infsup_tf.descent_ascent.first_networks import FORMAT, Origin, default_network, rows_for
from infsup_tf.descent_ascent.fitting import run_epochs
from infsup_tf.descent_ascent.format_3.fixed_neurons import fixed_neurons
from infsup_tf.descent_ascent.keras_ridges import RidgeModel
from infsup_tf.descent_ascent.material_scales import material_scales
from infsup_tf.descent_ascent.operators import Operators
from infsup_tf.descent_ascent.optimizers import halve_when_due, join_optimizers
from infsup_tf.descent_ascent.options import BARE, DescentOptions
from infsup_tf.descent_ascent.running import step_runner
from infsup_tf.descent_ascent.singular_basis import singular_basis
from infsup_tf.descent_ascent.stabilised import Stabilised, summed_over
from infsup_tf.descent_ascent.term_model import as_text
from infsup_tf.descent_ascent.trial_function import TrialFunction
from infsup_tf.descent_ascent.unknowns import TrainedUnknowns
from infsup_tf.descent_ascent.weights import OwnWeights, setting_in
from infsup_tf.geometry.domain import HIGH_DIMENSION
from infsup_tf.io.fingerprint import fingerprint
from infsup_tf.io.formats import read_scaling, write_scaling
from infsup_tf.networks.field import Field
from infsup_tf.networks.keras_models import common_dtype, one_per_region
from infsup_tf.networks.keras_term import snapshot
from infsup_tf.networks.projected import Projected
from infsup_tf.networks.scales import Unknowns
from infsup_tf.numerics.replicas import Replicas
from infsup_tf.numerics.seeds import fresh_seed
from infsup_tf.numerics.threads import THREADS
from infsup_tf.problem.problem import Problem
from infsup_tf.residuals.centring import centred, notes_on
from infsup_tf.residuals.collocation import Collocation
from infsup_tf.residuals.lagrangian import root_mean_square
from infsup_tf.residuals.rows import Sample
from infsup_tf.results.contact import projected, with_the_sign_of_a_force
from infsup_tf.results.field_model import as_one_tensor, as_tensors, predicted
from infsup_tf.results.history import Record, as_history
from infsup_tf.solution import Solution
from infsup_tf.solvers.guess import as_guess, fitted
from infsup_tf.solvers.reporting import LOG_NAMES, callback_list, recorder
from infsup_tf.system_solution import solution_of

_FITTING_STEPS = 24  # to a guess: about four digits, which is more than the descent keeps


@keras.saving.register_keras_serializable("infsup_tf")
class InfSupNet(keras.Model):
    """Finds the saddle point of ½‖Bu - g‖² + (Au - f, v) by RMSprop ascent in V and descent in U.

    Call `compile()`, then `fit(epochs=..., steps_per_epoch=...)`, then `solution()`.
    Made in the scope of a tf.distribute strategy, it trains on all its replicas.

    Args:
        problem: the `Problem`.
        u: any Keras model from (n, d) to (n, 1). By default, a tanh perceptron. Time and each
            parameter add a column, scaled to [-1, 1]. For a `System` it gives (n, fields).
        v: likewise.
        bare: the paper's Algorithm 1, with no stabiliser and with Monte Carlo points.
        seed: fixes the default networks' first weights and the points.
        dtype: "float32" or "float64". By default that of `u` and `v`, or Keras's `floatx`.
        near: points (m, d) of the domain, from which more of the diffusion's paths start.
        guess: a number, a function of points (n, d) or a `Solution`, to which U is fitted first.
        **options: `network`, which "auto" makes that of `solve`; `width`, `depth` and
            `activation` of the default networks; `interior_points`, `boundary_points`, `sampling`
            and `resample`; `ascent_steps` and `descent_steps`;
            `derivatives` and `probes`; and the stabilisers `normalize`, `augmentation`,
            `averaging`, `momentum` and `singular_terms`. docs/keras.md describes each.
    """

    def __init__(
        self,
        problem: Problem,
        u: keras.Model | None = None,
        v: keras.Model | None = None,
        *,
        bare: bool = False,
        seed: int | None = None,
        dtype: str | None = None,
        name: str | None = None,
        near: ArrayLike | None = None,
        guess: Any = None,
        **options: Any,
    ) -> None:
        if not isinstance(problem, Problem):
            raise TypeError(f"`problem` must be a Problem. Received: {problem!r}")
        origin: Origin | None = options.pop("_origin", None)
        chosen = build_options(DescentOptions, (BARE if bare else {}) | options, "InfSupNet")
        if chosen.network == "auto" and u is not None:
            raise ValueError('network="auto" chooses U. Leave it out with `u`.')
        dim, outputs = problem.dim + len(problem.variables), len(problem.materials)
        dtype = common_dtype({"u": u, "v": v}, dim, dtype, len(problem.fields) or 1)
        super().__init__(dtype=dtype, name=name, autocast=False)
        self.problem, self.options, self.replicas = problem, chosen, Replicas.current()
        rows = first_rows = rows_for(problem, chosen, near, dtype)
        if (start := as_guess(guess, problem)) and chosen.normalize:
            rows = start.sized(rows, self.replicas)
        rng = np.random.default_rng(fresh_seed() if seed is None else seed)
        self.u = (
            default_network("u", rows, chosen, dtype, rng, origin)
            if u is None
            else one_per_region(u, dim, outputs)
        )
        self.v = default_network("v", rows, chosen, dtype, rng) if v is None else v
        self._given, self._scales = "u" * (u is not None) + "v" * (v is not None), None
        if u is None and outputs > 1 and chosen.normalize:
            self._scales, kernel = material_scales(rows), self.u.layers[-1].kernel
            kernel.assign(kernel * self._scales.astype(dtype))
        basis = None if hasattr(self.u, "as_term") else singular_basis(rows)
        is_older = bool(origin and origin.format < FORMAT)
        if is_older and rows.is_marched:
            basis = fixed_neurons(rows, first_rows)
        layout = as_text(self.u.layout()) if isinstance(self.u, RidgeModel) else None
        self.origin = origin if origin and is_older else Origin(FORMAT, layout)
        given = {"seed": seed, "dtype": dtype, "name": self.name, "near": near, "guess": guess}
        self._build_again = partial(InfSupNet, problem, u, v, **given, **asdict(chosen))
        self._singular = basis and basis.term
        self._own = OwnWeights(self, basis, int(rng.integers(2**31)))
        self._unknowns = TrainedUnknowns(problem, *self._own.place) if problem.unknowns else None
        self.steps_done, self.sampler_seed = self._own.steps_done, self._own.sampler_seed
        self.diverged = self.was_stopped = False
        object.__setattr__(self, "epoch_logs", [])  # Keras would track and save a plain list
        self._train_on(rows)
        if start:
            with THREADS.active():
                self._trial.assign(
                    fitted(self._trial.field(), start.values, rows, _FITTING_STEPS, rng)
                )
        self.built = True

    def _train_on(self, rows: Collocation) -> None:
        # Tapes make one pass for each axis, which costs d² a point.
        is_low = rows.dim < HIGH_DIMENSION and self.options.network != "auto"
        how = self.options.derivatives or ("tapes" if is_low else "auto")
        stretch = rows.inputs.stretch
        of_u = choose_differentiator("u", self.u, stretch, how)
        self._of_v = choose_differentiator("v", self.v, stretch, how if how == "tapes" else "auto")
        self._trial = TrialFunction(
            self.u, self._singular, self._own, self._scales, rows.zero_u, of_u
        )
        self.batches = Batches(
            rows, self._singular, self.options, self.dtype, self.replicas, self._unknowns
        )
        self.collocation = rows
        self._is_free = rows.problem.is_density or bool(len(rows.null_space))
        self._limits = projected(self.problem, rows.zero_u) if self.problem.obstacles else None
        self.train_function: Any = None
        self._algorithm: Algorithm1 | None = None
        self._is_the_papers = how == "tapes" and _needs_no_stabiliser(rows, self.options)

    def adopt_scaling(self, zero_u: Field) -> None:
        """Stored weights mean something only in the scaling that they were trained in."""
        self.batches.close()
        self._train_on(self.collocation.rescaled(zero_u))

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
        if jit_compile and self.replicas.size == 1 and self.replicas.has_scope:
            warnings.warn("`jit_compile` is ignored in the scope of a strategy.", stacklevel=2)
            jit_compile = False
        if jit_compile and isinstance(self.u, RidgeModel) and self.options.derivatives != "tapes":
            warnings.warn('`jit_compile` is ignored without derivatives="tapes".', stacklevel=2)
            jit_compile = False
        if jit_compile and self.replicas.size > 1:
            raise ValueError("`jit_compile` cannot be used with several replicas. Leave it out.")
        self._is_default = u_optimizer is None, v_optimizer is None
        self._algorithm = None
        with self.replicas.strategy.scope() if self.replicas.has_scope else nullcontext():
            both = join_optimizers(u_optimizer, v_optimizer, self.v.trainable_variables)
            super().compile(
                both,
                steps_per_execution=check_count("steps_per_execution", steps_per_execution),
                jit_compile=jit_compile,
                run_eagerly=run_eagerly,
                auto_scale_loss=False,
            )
            # An unbuilt optimizer silently drops the state that is loaded into it.
            both.build(self._own.of_u + self.v.trainable_variables)

    def _chosen_algorithm(self) -> Algorithm1:
        options, optimizers = self.options, (self.u_optimizer, self.v_optimizer)
        if self._is_the_papers:
            steps = options.ascent_steps, options.descent_steps
            return Algorithm1(self.u, self.v, Operators(self.collocation), optimizers, steps)
        return (WithContact if self.problem.obstacles else Stabilised)(
            self._trial,
            self._of_v,
            self.collocation,
            optimizers,
            options,
            are_default=all(self._is_default),
            unknowns=self._unknowns,
            replicas=self.replicas,
        )

    def train_step(self, batch: Sample) -> dict[str, Any]:
        """One iteration of the paper's Algorithm 1: k ascent steps and then ℓ descent steps on one
        batch. The optimizers sum the gradients of all the replicas."""
        self._algorithm = algorithm = self._algorithm or self._chosen_algorithm()
        # Replicas cannot sum their gradients inside a nested tf.function.
        is_traced = not (self.run_eagerly or self.replicas.has_scope)
        loss, residuals, v = algorithm.step(batch) if is_traced else algorithm.iteration(batch)
        self._trial.finish_step(self.options.averaging)
        halve_when_due(self.optimizer, self._is_default)
        return _logs(loss, residuals, v, self.replicas)

    def run_steps(self, count: int) -> Array:
        """Takes `count` steps, and returns the sum of their logs."""
        total = np.zeros(len(LOG_NAMES))
        seed, step = int(self.sampler_seed.numpy()), int(self.steps_done.numpy())
        stop = step + count
        while step < stop:
            blocks, place = self.batches.locate(seed, step)
            taken = min(stop - step, self.batches.block_size - place)
            self.train_function = self.train_function or step_runner(self, self.replicas, blocks)
            total += self.train_function(blocks, tf.constant(place), tf.constant(taken)).numpy()
            step += taken
        return total

    def fit(
        self,
        *data: Any,
        epochs: int = 1,
        steps_per_epoch: int = 1000,
        callbacks: Sequence[keras.callbacks.Callback] | None = None,
        verbose: int | str = "auto",
        initial_epoch: int = 0,
        **others: Any,
    ) -> keras.callbacks.History:
        """Trains on points that the model draws itself. The arguments are those of Keras."""
        if data or others:
            raise TypeError(
                f"`fit` takes no {f'`{next(iter(others))}`' if others else 'data'}: the model "
                "draws its own points, as many as `interior_points` and `boundary_points` say. "
                "Write fit(epochs=10, steps_per_epoch=1000)."
            )
        epochs = check_count("epochs", epochs, 0)
        steps = check_count("steps_per_epoch", steps_per_epoch)
        if not self.compiled:
            raise ValueError("Call `compile()` before `fit()`.")
        keep = recorder(
            lambda logs: self.epoch_logs.append({"step": int(self.steps_done.numpy()), **logs})
        )
        listeners = keras.callbacks.CallbackList(
            [*self.replicas.callbacks(callback_list(callbacks)), keep],
            add_history=True,
            add_progbar=verbose != 0 and self.replicas.is_chief,
            model=self,
            verbose=verbose,
            epochs=epochs,
            steps=steps,
        )
        try:
            run_epochs(self, listeners, initial_epoch, epochs, steps)
        finally:
            self.batches.close()
        return self.history

    def call(self, x: Any) -> Any:
        """u (n, 1) or the fields (n, fields), in the user's units, at the points of `as_keras`."""
        points = tf.cast(as_one_tensor(x, self.collocation.zero_u), tf.float64)
        values = self._centred().tensor(points) if self._is_free else self._trial.tensor(points)
        if isinstance(self._limits, Projected):
            values = self._limits.clipped(values, points)
        values = tf.cast(values, self.dtype)
        return values if self.problem.fields else values[:, None]

    def _known_problem(self) -> Problem:
        return self.problem.knowing(self.unknowns) if self._unknowns else self.problem

    def _centred(self) -> Field:
        """Returns U with its Integrals, and with whatever else the conditions leave free fixed."""
        with tf.init_scope():
            u = self.fields()[0]
            return centred(self._known_problem(), u) if self._is_free else u

    def __call__(self, x: Any, **options: Any) -> Any:
        # Keras would round the points to the model's dtype before they are centred.
        x = as_one_tensor(as_tensors(x), self.collocation.zero_u) if isinstance(x, dict) else x
        x = tf.cast(x, tf.float64) if tf.is_tensor(x) else tf.constant(x, tf.float64)
        return super().__call__(x, **options)

    def predict(self, x: Any, *arguments: Any, **options: Any) -> Any:
        """u (n, 1) at points (n, d). The arguments are those of Keras."""
        u = Projected.of(self._centred(), getattr(self._limits, "limits", ()))
        return predicted(self, u, x, *arguments, **options)

    def evaluate(self, *arguments: Any, **options: Any) -> NoReturn:
        raise TypeError(
            "An InfSupNet has no data to be evaluated on. Use model.solution(): its "
            "`error_estimate` and `report()` say how good it is."
        )

    test_on_batch = evaluate

    def train_on_batch(self, *arguments: Any, **options: Any) -> NoReturn:
        raise TypeError("An InfSupNet draws its own points. Use fit(steps_per_epoch=1).")

    def fields(self) -> tuple[Field, Field]:
        """U, with averaged weights, and V, as they are now."""
        v = snapshot(self.v, self.collocation.inputs.stretch)
        outputs = Unknowns.of([self.problem.domain], self.problem.fields)
        multiplier = Field(self.collocation.inputs, outputs, [v])
        return self._trial.field(), with_the_sign_of_a_force(self.problem, multiplier)

    @property
    def unknowns(self) -> dict[str, float]:
        """The present value of each `Unknown`."""
        return self._unknowns.values(self._trial.place()) if self._unknowns else {}

    def solution(self) -> Solution:
        """The current U and V. Further training does not change it."""
        u, v = self.fields()
        status = "diverged" if self.diverged else "stopped" if self.was_stopped else "step_limit"
        record = Record("rmsprop", status, as_history(self.epoch_logs))
        record.balanced = self.options.normalize
        record.overfit = self.batches.overfit(u, int(self.sampler_seed.numpy()))
        known = self._known_problem()
        record.notes += notes_on(known, u)
        u = centred(known, u)
        if self._unknowns:
            with THREADS.active():
                record = self._unknowns.report(record, self._trial.place(), u)
        u = projected(known, u)
        solution = solution_of(known.domain, u, v, record, self.problem, fingerprint(self.problem))
        solution.writes_files = self.replicas.is_chief
        return solution

    def is_finite(self) -> bool:
        return all(np.isfinite(value).all() for value in self.get_weights())

    def _state_variables(self) -> list[Any]:
        """In the order in which a checkpoint of `solve` has them."""
        of_optimizers = self.optimizer.variables if self.compiled else []
        return self._own.in_stored_order() + self.u.variables + self.v.variables + of_optimizers

    def variable_values(self) -> list[Array]:
        """Copies of all the weights and of both optimizers' state."""
        return [np.array(variable) for variable in self._state_variables()]

    def assign_variable_values(self, values: Sequence[Array]) -> None:
        for variable, value in zip(self._state_variables(), values, strict=True):
            variable.assign(value)

    def follow_chief(self) -> None:
        """Takes over the chief's state, which may come from a backup that only it has."""
        if self.replicas.is_spread:
            own = self.variable_values(), write_scaling(self.collocation.zero_u)
            values, scaling = self.replicas.share(own)
            self.assign_variable_values(values)
            self.adopt_scaling(read_scaling(scaling, self.problem.regions))

    def save(self, *args: Any, **options: Any) -> None:
        if self.replicas.is_chief:
            super().save(*args, **options)

    def save_weights(self, *args: Any, **options: Any) -> None:
        if self.replicas.is_chief:
            super().save_weights(*args, **options)

    def save_own_variables(self, store: Any) -> None:
        self._own.write(store, self.collocation, self.origin)

    def load_own_variables(self, store: Any) -> None:
        self._origin_of_file = Origin.read(setting_in(store))
        self.adopt_scaling(self._own.read(store, self.problem))

    def load_weights(self, filepath: Any, *args: Any, **options: Any) -> None:
        self._origin_of_file = self.origin
        try:
            self._load_whole(filepath, *args, **options)
        except ValueError:
            if self._origin_of_file == self.origin:
                raise
            # The file has another ridge network, or the networks of an earlier release.
            with self.replicas.strategy.scope() if self.replicas.has_scope else nullcontext():
                other = self._build_again(_origin=self._origin_of_file)
            if self.compiled:
                other.compile_from_config(self.get_compile_config())
            other._load_whole(filepath, *args, **options)
            self.batches.close()
            self.__dict__.update(vars(other))
        else:
            self.origin = self._origin_of_file

    def _load_whole(self, filepath: Any, *args: Any, **options: Any) -> None:
        # Keras loads what it can before it reports an error, which would leave a mixture.
        before, scaling = self.variable_values(), self.collocation.zero_u
        try:
            super().load_weights(filepath, *args, **options)
        except ValueError:
            self.assign_variable_values(before)
            self.adopt_scaling(scaling)
            raise

    def get_config(self) -> dict[str, Any]:
        is_wrapped = "u" in self._given and len(self.problem.materials) > 1
        own = {"u": self.u.layers[1] if is_wrapped else self.u, "v": self.v}
        networks = {name: keras.saving.serialize_keras_object(own[name]) for name in self._given}
        options = asdict(self.options) | self.origin.written()
        return {"name": self.name, "dtype": self.dtype, **networks, **options}

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: Any = None) -> InfSupNet:
        problem = keras.saving.get_registered_object("problem", custom_objects)
        if not isinstance(problem, Problem):
            raise ValueError(
                "A saved InfSupNet does not hold its problem. Load it with "
                'keras.saving.load_model(path, custom_objects={"problem": problem}).'
            )
        networks = {
            k: keras.saving.deserialize_keras_object(config[k]) for k in "uv" if k in config
        }
        stored_without: dict[str, Any] = {"momentum": 0.0}
        origin = Origin.read(config)
        options = {key: own for key, own in config.items() if key not in origin.written()}
        return cls(problem, **(stored_without | options | networks), _origin=origin)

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


def _needs_no_stabiliser(rows: Collocation, options: DescentOptions) -> bool:
    """True if the problem is of the paper's kind, and the options ask for its steps alone."""
    problem = rows.problem
    is_extended = problem.variables or problem.fields or problem.unknowns or rows.is_weak
    is_stabilised = options.normalize or options.augmentation or options.singular_terms
    return not (is_extended or problem.obstacles or rows.mean or is_stabilised or options.probes)


def _logs(loss: Any, residuals: Residuals, v: Any, replicas: Replicas) -> dict[str, Any]:
    norms = [
        root_mean_square(residuals.boundary, residuals.boundary_weights, keras.ops),
        root_mean_square(residuals.interior, residuals.interior_weights, keras.ops),
        root_mean_square(v, residuals.interior_weights, keras.ops),
    ]
    totals = summed_over(replicas, tf.stack([loss, *(norm**2 / replicas.size for norm in norms)]))
    return dict(zip(LOG_NAMES, [totals[0], *tf.unstack(tf.sqrt(totals[1:]))], strict=True))
