"""The choices of the Newton method that a user may take over."""

from dataclasses import dataclass
from typing import Any

from infsup_tf.common.arguments import check_choice, check_count, check_positive
from infsup_tf.geometry.cube_points import SAMPLINGS
from infsup_tf.residuals.least_squares import AUGMENTATION
from infsup_tf.solvers.newton.architectures import ARCHITECTURES


@dataclass(frozen=True)
class NewtonOptions:
    """None leaves a choice to the solver."""

    u: Any = None
    activation: str | None = None
    width: int | None = None
    interior_points: int | None = None
    boundary_points: int | None = None
    damping: float | None = None
    augmentation: float = AUGMENTATION
    multiplier: bool = False
    normalize: bool = True
    singular_terms: bool = True
    sampling: str = "sobol"

    @property
    def is_free(self) -> bool:
        """Whether the solver may choose any U, and its points."""
        taken = self.activation, self.width, self.interior_points, self.boundary_points
        return self.u is None and not (self.multiplier or any(taken))

    def __post_init__(self) -> None:
        for name in ("width", "interior_points", "boundary_points"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name))
        if self.activation is not None:
            check_choice("activation", self.activation, ARCHITECTURES)
        if self.damping is not None:
            check_positive("damping", self.damping)
        check_positive("augmentation", self.augmentation)
        check_choice("sampling", self.sampling, SAMPLINGS)
        if self.u is not None and (self.activation or self.width):
            raise ValueError(
                "`activation` and `width` describe the default U. Leave them out with `u`."
            )
