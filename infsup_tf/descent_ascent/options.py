"""The choices of descent-ascent."""

from dataclasses import dataclass
from typing import Any

from infsup_tf.common.arguments import check_choice, check_count, check_positive
from infsup_tf.geometry.cube_points import SAMPLINGS

# What `bare=True` changes: no stabiliser, and the paper's Monte Carlo points.
BARE: dict[str, Any] = {
    "normalize": False,
    "augmentation": 0.0,
    "averaging": 0.0,
    "momentum": 0.0,
    "singular_terms": False,
    "sampling": "random",
}


@dataclass(frozen=True)
class DescentOptions:
    """docs/keras.md describes each."""

    width: int = 32
    depth: int = 3
    activation: str = "tanh"
    interior_points: int = 512
    boundary_points: int = 256
    ascent_steps: int = 1
    descent_steps: int = 1
    sampling: str = "sobol"
    resample: bool = True
    derivatives: str | None = None  # "tapes", or "auto" in high dimensions
    probes: int = 0
    normalize: bool = True
    augmentation: float = 1.0
    averaging: float = 0.998
    momentum: float = 0.9
    singular_terms: bool = True
    network: str = "perceptron"

    @property
    def estimates_twice(self) -> bool:
        """(Au - f, v) needs one estimate of the trace, and ‖Au - f‖² two independent ones."""
        return bool(self.probes and self.augmentation)

    def __post_init__(self) -> None:
        for name in (
            "width",
            "depth",
            "interior_points",
            "boundary_points",
            "ascent_steps",
            "descent_steps",
        ):
            check_count(name, getattr(self, name))
        check_choice("activation", self.activation, ("tanh", "sine"))
        check_choice("network", self.network, ("perceptron", "auto"))
        if self.network == "auto" and not self.normalize:
            raise ValueError(
                'network="auto" is laid out in scaled units, so it needs normalize=True.'
            )
        check_choice("sampling", self.sampling, SAMPLINGS)
        if self.derivatives is not None:
            check_choice("derivatives", self.derivatives, ("tapes", "forward", "auto"))
        if check_count("probes", self.probes, 0) and not self.resample:
            raise ValueError(
                "`probes` must be drawn afresh at each step, so it needs resample=True."
            )
        check_positive("augmentation", self.augmentation, or_zero=True)
        for name in ("averaging", "momentum"):
            if (value := check_positive(name, getattr(self, name), or_zero=True)) >= 1:
                raise ValueError(f"`{name}` must be below 1. Received: {value!r}")
