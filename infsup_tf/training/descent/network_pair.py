"""U and V as one Keras model: their variables, their derivatives and their values."""

from __future__ import annotations

import warnings
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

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
from infsup_tf.training.descent.batches import Batches
from infsup_tf.training.descent.differentiation import choose_differentiator
from infsup_tf.training.descent.material_scales import material_scales
from infsup_tf.training.descent.options import DescentOptions
from infsup_tf.training.descent.product_network import product_network
from infsup_tf.training.descent.singular_basis import singular_basis
from infsup_tf.training.formulation import formulate, near_points
from infsup_tf.training.product_layout import suits_products
from infsup_tf.training.seeds import fresh_seed
from infsup_tf.training.team import Team

_MOST_CORNERS = 256  # stored weights of earlier releases have terms at every corner


def _check_measures(domain: Domain, dtype: str) -> None:
    """Without `normalize`, the loss is multiplied by the volume and the area."""
    logs = domain.log_volume, domain.surface.log_area
    if max(map(abs, logs)) > np.log(np.finfo(dtype).max):
        raise ValueError(
            f"The domain's volume and area are about 1e{logs[0] / np.log(10):.0f} and "
            f"1e{logs[1] / np.log(10):.0f}, which {dtype} cannot hold. Pass normalize=True."
        )


class NetworkPair(keras.Model):
    def __init__(
        self,
        problem: Problem,
        u: keras.Model | None,
        v: keras.Model | None,
        options: DescentOptions,
        seed: int | None,
        dtype: str | None,
        name: str | None,
        near: ArrayLike | None = None,
    ) -> None:
        if not isinstance(problem, Problem):
            raise TypeError(f"`problem` must be a Problem. Received: {problem!r}")
        dim, regions = problem.domain.dim, len(problem.partition.regions)
        dtype = common_dtype({"u": u, "v": v}, dim, dtype)
        super().__init__(dtype=dtype, name=name, autocast=False)
        self.problem, self.options, self.team = problem, options, Team.current()
        rng = np.random.default_rng(fresh_seed() if seed is None else seed)
        is_auto = options.network == "auto"
        if near is not None and not options.normalize:
            warnings.warn("`near` adds no points to training without normalize=True.", stacklevel=3)
        if is_auto and u is not None:
            raise ValueError('network="auto" chooses U. Leave it out with `u`.')

        def perceptron(name: str, outputs: int) -> keras.Model:
            sizes = [dim, *[options.width] * options.depth, outputs]
            return build_perceptron(sizes, options.activation, dtype, rng, name, options.normalize)

        self.collocation = formulate(
            problem,
            None if options.normalize else Scaling.identity(dim),
            balanced=options.normalize,
            enriched=options.singular_terms,
            sampling=options.sampling,
            team=self.team,
            near=near_points(problem.domain, near),
            on_paths=is_auto or near is not None,
            with_edges=is_auto,  # stored weights of the perceptrons have no place for them
            most_corners=_MOST_CORNERS,
        )
        has_products = is_auto and suits_products(self.collocation)
        if has_products:
            self.u = product_network(self.collocation, options.width, dtype, rng)
        elif is_auto:
            self.u = build_perceptron([dim, 3 * options.width, regions], "sine", dtype, rng, "u")
        else:
            self.u = perceptron("u", regions) if u is None else one_per_region(u, dim, regions)
        self.v = perceptron("v", 1) if v is None else v
        self._scales = None
        if u is None and regions > 1 and options.normalize:
            self._scales, output = material_scales(self.collocation), self.u.layers[-1]
            output.kernel.assign(output.kernel * self._scales.astype(dtype))
        if not options.normalize:
            _check_measures(problem.domain, dtype)
        basis = None if has_products else singular_basis(self.collocation)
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
        is_low = self.problem.domain.dim < HIGH_DIMENSION and self.options.network != "auto"
        usual = "tapes" if is_low else "auto"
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

    def _paces(self) -> list[Any]:
        """For each of U's variables, the shares of the optimizer's step that it takes, or None."""
        if self._scales is None:
            return [None] * len(self.u_variables)
        paces = {id(self.u.layers[-1].kernel): self._scales.astype(self.dtype)}
        if self._singular:
            own = self._singular.placement @ self._scales**0.5  # their basis has the other half
            paces[id(self.singular_weights)] = own.astype(self.dtype)
        return [paces.get(id(variable)) for variable in self.u_variables]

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
