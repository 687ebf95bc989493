"""Levenberg-Marquardt and the rule for stalling, on problems whose answers are known."""

import math

import numpy as np
import pytest

from infsup_tf.numerics.levenberg_marquardt import (
    DenseObjective,
    Evaluation,
    Objective,
    dense_model,
    levenberg_marquardt,
    levenberg_marquardt_step,
    line_model,
)
from infsup_tf.numerics.stalling import has_stalled


@pytest.mark.parametrize("shape", [(9, 4), (4, 9)])
def test_the_damped_step_minimises_the_penalised_linear_model(shape):
    rng = np.random.default_rng(0)
    jacobian, residual = rng.normal(size=shape), rng.normal(size=shape[0])
    proposal = dense_model(residual, jacobian, lambda norms: norms).propose(0.3)
    penalty = np.diag(np.sqrt(0.3) * np.linalg.norm(jacobian, axis=0))
    step = np.linalg.lstsq(np.vstack([jacobian, penalty]), np.r_[-residual, np.zeros(shape[1])])[0]
    np.testing.assert_allclose(proposal.step, step)
    after = residual + jacobian @ step
    assert proposal.predicted_decrease == pytest.approx(residual @ residual - after @ after)


def test_rosenbrocks_valley_is_followed_to_its_end():
    def residual(x):
        return np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])

    def linearised(x):
        return residual(x), np.array([[-20 * x[0], 10], [-1, 0]])

    valley = DenseObjective(residual, linearised, lambda norms: norms)
    iterates = list(levenberg_marquardt(valley, np.array([-1.2, 1]), 1e-2, 20))
    assert np.all(np.diff([iterate.evaluation.loss for iterate in iterates]) <= 0)
    np.testing.assert_allclose(iterates[-1].x, [1, 1], atol=1e-10)


class Arctangent(Objective):
    """Newton's method without damping diverges from beyond 1.39."""

    def evaluate(self, x):
        return Evaluation(float(np.arctan(x[0]) ** 2))

    def linearise(self, x):
        start = self.evaluate(x)
        return line_model(start, -np.arctan(x) * (1 + x**2), start.loss)


def test_newtons_step_is_shortened_until_it_lowers_the_loss():
    refused = levenberg_marquardt_step(Arctangent(), np.array([10.0]), 0, tries=1)
    assert not refused.moved and refused.x == 10 and refused.damping == 1
    *_, last = levenberg_marquardt(Arctangent(), np.array([10.0]), 0, 15)
    assert abs(last.x[0]) < 1e-12


def test_small_gains_add_up_to_progress_and_nan_is_none():
    assert has_stalled([1, 0.9, 0.85], 2) and not has_stalled([1, 0.9, 0.85, 0.79], 1)
    assert has_stalled([math.nan, math.inf], 2) and not has_stalled([1, 2], 2)
