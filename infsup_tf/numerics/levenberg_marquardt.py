"""The Levenberg-Marquardt method, for any objective that can be linearised.

To lower the loss ‖r(x)‖², replace r(x + s) by its linear model r + Js, and keep the step s short
enough for that model to hold by minimising ‖r + Js‖² + λ·sᵀDs. The gradient of this vanishes at

    (JᵀJ + λD) s = −Jᵀr.

With a damping λ of 0 that is the Gauss-Newton step, and with a large one it is a short step down
the gradient (Levenberg, Quart. Appl. Math. 2, 1944; Marquardt, SIAM J. Appl. Math. 11, 1963). The
gain ratio is the actual decrease of the loss over the decrease that the model predicts. A ratio
near 1 lowers λ for the next step, and a step that does not lower the loss is tried again with a
larger λ (Moré, Lecture Notes in Mathematics 630, 1978).

There are two choices of D here. `dense_model` takes a diagonal one, and factorises for each λ.
`line_model` takes D = JᵀJ, so that s is the Gauss-Newton step over 1 + λ, and one sparse
factorisation serves every λ.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from infsup_tf.common import convergence
from infsup_tf.common.arguments import Array
from infsup_tf.numerics.normal_equations import NormalEquations, times
from infsup_tf.numerics.replicas import ALONE, Replicas

X = TypeVar("X")


class Evaluation(NamedTuple):
    """The objective at one x.

    Attributes:
        loss: the squared norm of the residual. Infinity or NaN refuses the step that led here.
        residual: (m,) for a `dense_model`; otherwise whatever the objective wants to have back.
        uncertainty: of the loss. A step may raise the loss by the uncertainties of its two ends.
    """

    loss: float
    residual: Any = None
    uncertainty: float = 0.0


class Proposal(NamedTuple):
    """The step for one damping, and the decrease of the loss that the linear model predicts.

    `corrected`, if there is one, takes a step and the evaluation at its end, and returns a step
    that allows for the curvature seen there.
    """

    step: Any
    predicted_decrease: float
    corrected: Callable[[Any, Evaluation], Any] | None = None


class LinearModel(NamedTuple):
    """The objective linearised at one x.

    Attributes:
        start: the evaluation at x.
        propose: gives the step for a damping. It may raise numpy.linalg.LinAlgError.
        effective_damping: the least damping that is worth trying after a step is refused.
    """

    start: Evaluation
    propose: Callable[[float], Proposal]
    effective_damping: float = convergence.LEAST_DAMPING


class Objective(ABC, Generic[X]):
    """A loss to lower. x is an array, or anything else that `shift` can move."""

    @abstractmethod
    def evaluate(self, x: X) -> Evaluation:
        """Returns the loss at x."""

    @abstractmethod
    def linearise(self, x: X) -> LinearModel:
        """Returns the linear model at x, most often a `dense_model` or a `line_model`."""

    def shift(self, x: X, step: Any) -> X:
        """Returns x + step."""
        return x + step


class Iterate(NamedTuple, Generic[X]):
    """Where a step ended, and the damping for the next. If it has not `moved`, x is as before."""

    x: X
    evaluation: Evaluation
    damping: float
    moved: bool


def levenberg_marquardt_step(
    objective: Objective[X], x: X, damping: float, tries: int = convergence.DAMPINGS_PER_STEP
) -> Iterate[X]:
    """Linearises once, and raises the damping until a step lowers the loss or `tries` are used."""
    model = objective.linearise(x)
    for _ in range(tries):
        try:
            proposal = model.propose(damping)
        except np.linalg.LinAlgError:
            factor = convergence.DAMPING_AFTER_BREAKDOWN
        else:
            trial, reached = _best_trial(objective, x, model.start, proposal)
            decrease = model.start.loss - reached.loss
            if decrease + model.start.uncertainty + reached.uncertainty > 0:
                factor = _damping_factor(decrease, proposal.predicted_decrease)
                damping = max(factor * damping, convergence.LEAST_DAMPING)
                return Iterate(trial, reached, damping, moved=True)
            factor = convergence.DAMPING_AFTER_REFUSAL
        damping = min(max(factor * damping, model.effective_damping), convergence.MOST_DAMPING)
    return Iterate(x, model.start, damping, moved=False)


def levenberg_marquardt(
    objective: Objective[X], x: X, damping: float, steps: int
) -> Iterator[Iterate[X]]:
    """Yields up to `steps` iterates. It ends early with the first one that has not moved."""
    for _ in range(steps):
        iterate = levenberg_marquardt_step(objective, x, damping)
        yield iterate
        if not iterate.moved:
            return
        x, damping = iterate.x, iterate.damping


def _best_trial(
    objective: Objective[X], x: X, start: Evaluation, proposal: Proposal
) -> tuple[X, Evaluation]:
    """Takes the proposed step, and corrects it for as long as that lowers the loss further."""
    step, best = proposal.step, (x, Evaluation(math.inf))
    for _ in range(1 + convergence.CORRECTIONS_PER_STEP):
        trial = objective.shift(x, step)
        reached = objective.evaluate(trial)
        if not reached.loss < best[1].loss:
            break
        best = trial, reached
        enough = convergence.LINEAR_GAIN_RATIO * proposal.predicted_decrease
        if proposal.corrected is None or start.loss - reached.loss > enough:
            break
        step = proposal.corrected(step, reached)
    return best


def _damping_factor(decrease: float, predicted_decrease: float) -> float:
    gain_ratio = decrease / max(predicted_decrease, decrease) if decrease > 0 else 0.0
    for least_ratio, factor in convergence.DAMPING_FACTORS.items():
        if gain_ratio > least_ratio:
            return factor
    return convergence.DAMPING_AFTER_POOR_STEP


def sum_of_squares(residual: Array, replicas: Replicas = ALONE) -> Evaluation:
    """Returns the evaluation of a residual (m,), of which each process holds its own rows."""
    with np.errstate(all="ignore"):  # a trial step may overflow, and is then refused
        return Evaluation(float(replicas.sum(np.sum(residual**2))), residual)


def dense_model(
    residual: Array, jacobian: Array, scales: Callable[[Array], Array], replicas: Replicas = ALONE
) -> LinearModel:
    """Returns the model of a residual (m,) with a dense Jacobian (m, p).

    `scales` gives the diagonal of D (p,) from the squared norms of the Jacobian's columns. A step
    is corrected by solving again, with the same factors, for the part of the residual at its end
    that the model missed. That follows a curved valley, as does the geodesic acceleration of
    Transtrum and Sethna (arXiv:1201.5885, 2012), and needs no second derivatives.
    """
    equations = NormalEquations(jacobian, scales, replicas)
    start = Evaluation(float(replicas.sum(residual @ residual)), residual)

    def propose(damping: float) -> Proposal:
        solve = equations.factorised(damping)
        straight = solve(residual)
        predicted = sum_of_squares(residual + times(jacobian, straight), replicas)

        def corrected(step: Array, reached: Evaluation) -> Array:
            return straight + solve(reached.residual - residual - times(jacobian, step))

        return Proposal(straight, start.loss - predicted.loss, corrected)

    return LinearModel(start, propose)


def line_model(start: Evaluation, newton_step: Array, full_decrease: float) -> LinearModel:
    """Returns the model whose steps are `newton_step` (p,) over 1 + damping.

    `full_decrease` is what the linear model predicts for the whole step: −(Jᵀr)·step for least
    squares, and all of the loss for a square system. A share t of the step gains t(2 − t) of that.
    """

    def propose(damping: float) -> Proposal:
        share = 1 / (1 + damping)
        return Proposal(share * newton_step, share * (2 - share) * full_decrease)

    return LinearModel(start, propose, effective_damping=1.0)


@dataclass(frozen=True)
class DenseObjective(Objective[Array]):
    """Least squares in an array x (p,), from functions of it.

    Attributes:
        residual: gives r (m,).
        linearised: gives r (m,) and its Jacobian (m, p).
        scales, replicas: as for `dense_model`.
        effective_damping: as for `LinearModel`.
    """

    residual: Callable[[Array], Array]
    linearised: Callable[[Array], tuple[Array, Array]]
    scales: Callable[[Array], Array]
    replicas: Replicas = ALONE
    effective_damping: float = convergence.LEAST_DAMPING

    def evaluate(self, x: Array) -> Evaluation:
        return sum_of_squares(self.residual(x), self.replicas)

    def linearise(self, x: Array) -> LinearModel:
        model = dense_model(*self.linearised(x), self.scales, self.replicas)
        return model._replace(effective_damping=self.effective_damping)
