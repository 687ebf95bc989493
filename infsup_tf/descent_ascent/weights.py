"""The weights that InfSupNet has beside U's and V's, and their places in a file.

Keras knows them by position alone, so `in_stored_order` is part of the file format.
"""

from typing import Any

import numpy as np

from infsup_tf.common.errors import ProblemError
from infsup_tf.descent_ascent.first_networks import Origin
from infsup_tf.descent_ascent.singular_basis import SingularBasis
from infsup_tf.io.archive import as_array, from_array
from infsup_tf.io.fingerprint import fingerprint, matches
from infsup_tf.io.formats import read_scaling, write_scaling
from infsup_tf.networks.field import Field
from infsup_tf.problem.problem import Problem
from infsup_tf.residuals.collocation import Collocation


def setting_in(store: Any) -> dict[str, Any]:
    """Returns what a model has stored beside its weights."""
    return from_array(np.array(store["setting"]), "setting")


class OwnWeights:
    """`singular` times `mixture` weighs U's singular terms. `averages` and `velocities` shadow U's
    variables, among which is the `place` of any unknowns. `steps_done` and `sampler_seed` are the
    sampler's whole state, kept as weights so that every Keras checkpoint holds it."""

    def __init__(self, model: Any, basis: SingularBasis | None, seed: int) -> None:
        def add(name: str, shape: Any = (), dtype: str | None = None) -> Any:
            is_trained = name in ("singular_weights", "unknowns")
            return model.add_weight(shape, "zeros", dtype, trainable=is_trained, name=name)

        def shadows(name: str) -> list[Any]:
            return [add(f"{name}{k}", v.shape) for k, v in enumerate(self.of_u)]

        self.singular = [add("singular_weights", basis.mixture.shape[:1])] if basis else []
        self.mixture = [add("mixture", basis.mixture.shape)] if basis else []
        count = len(model.problem.unknowns)
        self.place = [add("unknowns", (count,))] if count else []
        self.of_u = model.u.trainable_variables + self.singular + self.place
        self.averages = shadows("average") if model.options.averaging else []
        self.steps_done = add("steps_done", (), "int64")
        self.sampler_seed = add("sampler_seed", (), "int64")
        self.velocities = shadows("velocity") if model.options.momentum else []
        self.sampler_seed.assign(seed)
        if basis:
            self.mixture[0].assign(basis.mixture)

    def in_stored_order(self) -> list[Any]:
        sampler = [self.steps_done, self.sampler_seed]
        return [
            *self.singular,
            *self.mixture,
            *self.place,
            *self.averages,
            *sampler,
            *self.velocities,
        ]

    def write(self, store: Any, collocation: Collocation, origin: Origin) -> None:
        for index, variable in enumerate(self.in_stored_order()):
            store[str(index)] = variable
        setting = {
            "problem": fingerprint(collocation.problem),
            "scaling": write_scaling(collocation.zero_u),
        }
        store["setting"] = as_array("setting", setting | origin.written())

    def read(self, store: Any, problem: Problem) -> Field:
        """Returns the scaling that they were trained in, as a field with no terms."""
        setting = setting_in(store)
        if not matches(problem, setting["problem"]):
            raise ProblemError(
                "These weights belong to another problem. To start from them all the same, load "
                "them into a model of that problem and pass its `u` and `v` to this one."
            )
        variables, count = self.in_stored_order(), len(store.keys()) - 1
        if count not in (len(variables), len(variables) - len(self.velocities)):
            raise ValueError(
                f"The file has {count} weights of its own, and this model {len(variables)}. "
                "Build the model with the options that the file was saved with."
            )
        for index, variable in enumerate(variables):  # without momentum, they continue from rest
            variable.assign(store[str(index)] if index < count else np.zeros(variable.shape))
        return read_scaling(setting["scaling"], problem.regions)
