"""The paper's algorithm as a Keras model."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any, NoReturn

import keras
import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from infsup_tf.errors import ProblemError
from infsup_tf.io.archive import as_array, from_array
from infsup_tf.io.fingerprint import fingerprint, matches
from infsup_tf.io.formats import SCALING
from infsup_tf.networks.prediction import predicted
from infsup_tf.problem.problem import Problem
from infsup_tf.results import Solution
from infsup_tf.solution.result import Record, as_history
from infsup_tf.training import centring
from infsup_tf.training.descent.fitting import FittedModel
from infsup_tf.training.descent.options import BARE, DescentOptions
from infsup_tf.training.options import build_options


@keras.saving.register_keras_serializable("infsup_tf")
class InfSupNet(FittedModel):
    """Finds the saddle point of ½‖Bu - g‖² + (Au - f, v) by RMSprop ascent in V and descent in U.

    Call `compile()`, then `fit(epochs=..., steps_per_epoch=...)`, then `solution()`.
    Made in the scope of a tf.distribute strategy, it trains on all its replicas.

    Args:
        problem: the `Problem`.
        u, v: any Keras models from (n, d) to (n, 1). By default, tanh perceptrons.
        bare: the paper's Algorithm 1, with no stabiliser and with Monte Carlo points.
        seed: fixes the default networks' first weights and the points.
        dtype: "float32" or "float64". By default that of `u` and `v`, or Keras's `floatx`.
        near: points (m, d) of the domain, from which more of the diffusion's paths start.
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
        **options: Any,
    ) -> None:
        chosen = build_options(DescentOptions, (BARE if bare else {}) | options, "InfSupNet")
        super().__init__(problem, u, v, chosen, seed, dtype, name, near)

    def __call__(self, x: Any, **options: Any) -> Any:
        # Keras would round the points to the model's dtype before they are centred.
        return super().__call__(
            tf.cast(x if tf.is_tensor(x) else tf.constant(x, tf.float64), tf.float64), **options
        )

    def predict(self, x: Any, *arguments: Any, **options: Any) -> Any:
        """u (n, 1) at points (n, d). The arguments are those of Keras."""
        return predicted(self, self.fields()[0], x, *arguments, **options)

    def evaluate(self, *arguments: Any, **options: Any) -> NoReturn:
        raise TypeError(
            "An InfSupNet has no data to be evaluated on. Use model.solution(): its "
            "`error_estimate` and `report()` say how good it is."
        )

    test_on_batch = evaluate

    def train_on_batch(self, *arguments: Any, **options: Any) -> NoReturn:
        raise TypeError("An InfSupNet draws its own points. Use fit(steps_per_epoch=1).")

    def solution(self) -> Solution:
        """The current U and V. Further training does not change it."""
        u, v = self.fields()
        status = "diverged" if self.diverged else "stopped" if self.was_stopped else "step_limit"
        record = Record("rmsprop", status, as_history(self.epoch_logs))
        record.balanced, record.overfit = self.options.normalize, self.overfit(u)
        record.notes += [centring.NOTE] * self.problem.is_floating
        u = centring.centred(self.problem, u)
        solution = Solution(
            self.problem.domain, u, v, record, self.problem, fingerprint(self.problem)
        )
        solution.writes_files = self.team.is_chief
        return solution

    def save(self, *args: Any, **options: Any) -> None:
        if self.team.is_chief:
            super().save(*args, **options)

    def save_weights(self, *args: Any, **options: Any) -> None:
        if self.team.is_chief:
            super().save_weights(*args, **options)

    def save_own_variables(self, store: Any) -> None:
        super().save_own_variables(store)
        setting = {
            "problem": fingerprint(self.problem),
            "scaling": SCALING.write(self.collocation.scaling),
        }
        store["setting"] = as_array("setting", setting)

    def load_own_variables(self, store: Any) -> None:
        own = {name: store[name] for name in store.keys()}  # noqa: SIM118  (a store cannot be iterated)
        setting = from_array(np.array(own.pop("setting")), "setting")
        if not matches(self.problem, setting["problem"]):
            raise ProblemError(
                "These weights belong to another problem. To start from them all the same, load "
                "them into a model of that problem and pass its `u` and `v` to this one."
            )
        # Weights stored without momentum continue from rest.
        first = len(self._trainable_variables + self._non_trainable_variables) - len(
            self.velocities
        )
        for index, velocity in enumerate(self.velocities, start=first):
            own.setdefault(str(index), np.zeros(velocity.shape, velocity.dtype))
        super().load_own_variables(own)
        self.adopt_scaling(SCALING.read(setting["scaling"]))

    def load_weights(self, filepath: Any, *args: Any, **options: Any) -> None:
        # Keras loads what it can before it reports an error, which would leave a mixture.
        before, scaling = self.variable_values(), self.collocation.scaling
        try:
            super().load_weights(filepath, *args, **options)
        except ValueError:
            self.assign_variable_values(before)
            self.adopt_scaling(scaling)
            raise

    def get_config(self) -> dict[str, Any]:
        networks = {
            name: keras.saving.serialize_keras_object(net) for name, net in self.given_networks()
        }
        return {"name": self.name, "dtype": self.dtype, **networks, **asdict(self.options)}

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
        return cls(problem, **(stored_without | config | networks))
