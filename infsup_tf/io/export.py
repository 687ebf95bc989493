"""U as a SavedModel that needs only TensorFlow."""

import warnings
from typing import Any

import numpy as np
import tensorflow as tf

from infsup_tf.common.arguments import Array
from infsup_tf.common.atomic import PathLike, replacing_folder
from infsup_tf.io.read_back import require_same_values
from infsup_tf.networks.field import Field
from infsup_tf.networks.projected import Projected


def export_saved_model(u: Field, path: PathLike) -> None:
    """Time and each parameter are inputs (n,) of their own. An input with one row holds for all n.
    For a system all the signatures have an output for each field, by its name."""
    fields = dict(zip(u.names, u.components, strict=True))
    names = _input_names([variable.name for variable in u.inputs.variables])

    def joined(inputs: dict[str, Any]) -> Any:
        columns = [inputs["x"], *(inputs[name][:, None] for name in names)]
        zeros = sum(tf.zeros_like(own[:, :1]) for own in columns)
        return tf.concat([own + zeros for own in columns], axis=1)

    def values(**inputs: Any) -> dict[str, Any]:
        z = joined(inputs)
        return {name: own.tensor(z) for name, own in fields.items()}

    def gradients(**inputs: Any) -> dict[str, Any]:
        z = joined(inputs)
        with tf.GradientTape(persistent=True) as tape:
            tape.watch(z)
            results = {name: own.tensor(z) for name, own in fields.items()}
        return {
            name if u.unknowns.fields else "gradient": tf.convert_to_tensor(
                tape.gradient(result, z, unconnected_gradients="zero")
            )[:, : u.dim]
            for name, result in results.items()
        }

    def contact(**inputs: Any) -> dict[str, Any]:
        z, pairs = joined(inputs), fields.items()
        return {
            name if u.unknowns.fields else "contact": own.contact_sides(z) != 0
            for name, own in pairs
            if isinstance(own, Projected)
        }

    functions = {"serving_default": values, "gradient": gradients}
    functions |= {"contact": contact} if isinstance(u, Projected) else {}
    specs = {"x": tf.TensorSpec((None, u.dim), tf.float64, name="x")}
    specs |= {name: tf.TensorSpec((None,), tf.float64, name=name) for name in names}
    signatures = {
        name: tf.function(function, autograph=False).get_concrete_function(**specs)
        for name, function in functions.items()
    }

    def served(z: Array) -> Array:
        columns = zip(specs, [z[:, : u.dim], *z.T[u.dim :]], strict=True)
        found = signatures["serving_default"](**{name: tf.constant(own) for name, own in columns})
        return np.column_stack([found[name] for name in fields])

    require_same_values("export", served, u)
    with replacing_folder(path) as draft:
        tf.saved_model.save(tf.Module(), str(draft), signatures=signatures)


def _input_names(variables: list[str]) -> list[str]:
    """A SavedModel cannot tell two inputs apart by case, so the later one gets an underscore."""
    names = ["x"]
    for given in variables:
        name = given
        while name.lower() in map(str.lower, names) or (name != given and name in variables):
            name += "_"
        if name != given:
            warnings.warn(
                f"The export takes `{given}` as `{name}`, since TensorFlow ignores the case of an "
                "input's name.",
                stacklevel=4,
            )
        names.append(name)
    return names[1:]
