"""Sources that are concentrated in a point."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from infsup_tf.common.arguments import as_list
from infsup_tf.common.errors import ProblemError
from infsup_tf.common.frozen import Freezable, frozen
from infsup_tf.geometry.partition import Partition
from infsup_tf.geometry.shapes import coordinates, vector
from infsup_tf.problem.parameters import Placeholder, substituted


class PointSource(Freezable):
    """Adds `strength`·δ(x - `at`) to f. `at` lies strictly inside the domain."""

    def __init__(self, at: ArrayLike, strength: float | Placeholder) -> None:
        self.at = vector("at", at)
        self.strength: Any = strength
        if not isinstance(strength, Placeholder):
            self.strength = float(coordinates("strength", strength, 0, "a finite number"))

    def with_values(self, values: Mapping[str, float]) -> "PointSource":
        return PointSource(self.at, float(substituted(self.strength, values)))

    def __repr__(self) -> str:
        return f"PointSource({self.at.tolist()}, {self.strength!r})"


def checked_sources(given: object, partition: Partition) -> list[PointSource]:
    sources: Any = as_list(given)
    if not all(isinstance(source, PointSource) for source in sources):
        raise ProblemError(
            f"`sources` must be a list of PointSource(at, strength). Received: {given!r}"
        )
    domain = partition.domain
    for source in sources:
        if len(source.at) != domain.dim:
            raise ProblemError(f"{source} needs {domain.dim} coordinates, as the domain has.")
        steps = 100 * domain.margin * np.vstack([np.eye(domain.dim), -np.eye(domain.dim)])
        if not any(region.is_inside(source.at + steps).all() for region in partition.regions):
            raise ProblemError(
                f"{source} lies outside the domain, on its boundary or on an interface. Move it "
                "inside one material; heat that enters through the boundary is a Flux."
            )
    return frozen(sources)
