"""What a case is, and how a solution's error is measured against its reference."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

import infsup_tf as isn
from benchmarks.cases import REFERENCES

Array = NDArray[np.float64]
Reference = dict[str, Array]
Sampler = Callable[[np.random.Generator], Array]


def rms(values: Array) -> float:
    """Returns the root of the mean square."""
    return float(np.sqrt(np.mean(values**2)))


def relative_error(found: Array, true: Array) -> float:
    """Returns the error in the Euclidean norm over all entries, relative to the true values."""
    return rms(found - true) / rms(true)


@dataclass(frozen=True)
class Case:
    """A problem, and a reference that shares no code with the package.

    Attributes:
        state: builds the problem.
        points: draws the points (n, d) at which the error is measured.
        truth: maps those points to u, or to a dictionary that holds u as "u". A simulation adds
            each value's standard error as "noise", whose square is subtracted from the squared
            error. References are cached by name, so delete the file after changing a case.
        t: the time at which the error is measured, if the problem has time.
        norm: whether the error is relative to u, to u less its mean, or to 1.
        figures: gives further errors, from a solution and the reference.
    """

    name: str
    state: Callable[[], isn.Problem]
    points: Sampler
    truth: Callable[..., Array | Reference]
    target: float
    t: float | None = None
    norm: Literal["relative", "variation", "absolute"] = "relative"
    figures: Callable[[Any, Reference], dict[str, float]] | None = None

    def solve(self, problem: isn.Problem, **options: Any) -> Any:
        return isn.solve(problem, **options)

    def reference(self) -> Reference:
        """Returns the points as "x", with all that `truth` gives there."""
        path = REFERENCES / "correlated" / f"{self.name}.npz"
        if not path.exists():
            x = self.points(np.random.default_rng(2718))
            found = self.truth(x)
            path.parent.mkdir(parents=True, exist_ok=True)
            np.savez(path, x=x, **(found if isinstance(found, dict) else {"u": found}))
        with np.load(path) as stored:
            return dict(stored)

    def scale(self) -> float:
        """Returns the size that the error is relative to."""
        u = self.reference()["u"]
        return {"relative": rms(u), "variation": float(u.std()), "absolute": 1.0}[self.norm]

    def spread(self) -> float:
        """Returns the factor that turns the target into `tol`, which is relative to u."""
        return self.scale() / rms(self.reference()["u"])

    def values(self, solution: Any) -> Array:
        """Returns the solution at the reference's points."""
        return solution(self.reference()["x"], **({} if self.t is None else {"t": self.t}))

    def floor(self) -> float:
        """Returns the least error that a reference with noise can resolve, and otherwise zero.

        Its square is the standard deviation of the estimate of an exact solution's squared error.
        """
        noise = self.reference().get("noise", np.zeros(1))
        return float((2 * np.mean(noise**4) / len(noise)) ** 0.25) / self.scale()

    def error(self, solution: Any) -> float:
        """Returns the L² error less the reference's noise, but no less than the floor."""
        reference = self.reference()
        noise = reference.get("noise", np.zeros(1))
        square = np.mean((self.values(solution) - reference["u"]) ** 2) - np.mean(noise**2)
        return float(np.maximum(np.sqrt(np.maximum(square, 0)) / self.scale(), self.floor()))

    def details(self, solution: Any) -> dict[str, float]:
        """Returns further figures for a run's record."""
        reference = self.reference()
        found = self.figures(solution, reference) if self.figures else {}
        if len(reference["u"]) > 1:
            found["of_variation"] = self.error(solution) * self.scale() / reference["u"].std()
        if "noise" in reference:
            found["floor"] = self.floor()
        return {name: float(value) for name, value in found.items()}


class EigenvalueCase(Case):
    """A case whose `truth` is the lowest eigenvalue, as an array of one entry."""

    def solve(self, problem: isn.Problem, **options: Any) -> Any:
        return isn.eigen(problem, **options)[0]

    def values(self, solution: Any) -> Array:
        return np.array([solution.eigenvalue])

    def details(self, solution: Any) -> dict[str, float]:
        """Replaces the record's estimate, which is that of the eigenfunction, by that of λ."""
        return {"estimate": float(solution.eigenvalue_error / abs(solution.eigenvalue))}


class ExcitedStateCase(Case):
    """A case whose `truth` is the second eigenfunction, which is compared up to a factor."""

    def solve(self, problem: isn.Problem, **options: Any) -> Any:
        return isn.eigen(problem, count=2, **options)[1]

    def values(self, solution: Any) -> Array:
        found = super().values(solution)
        return found * (found @ self.reference()["u"]) / (found @ found)


def unseen_case(
    name: str,
    state: Callable[[], isn.Problem],
    points: Sampler,
    truth: Callable[..., Array],
    t: float | None = None,
) -> Case:
    """Returns a case whose error is to be a thousandth of u's variation about its mean."""
    return Case(name, state, points, truth, 1e-3, t, "variation")
