"""The regression on walks, which joins least squares where that is slow."""

import numpy as np
import pytest
from scipy.stats import norm

import infsup_tf as isn
from infsup_tf.estimates.simulated_values import simulate
from infsup_tf.io import archive
from infsup_tf.residuals.formulation import formulate
from infsup_tf.solvers import regression_portfolio
from infsup_tf.walks.walker import Reservoir
from tests.problems import quiet_solve

FRAME = np.kron([[0.6, -0.8], [0.8, 0.6]], [[0.8, 0.6], [-0.6, 0.8]])


def orthant():
    """The chance that Brownian motion ends on the right side of three turned planes."""
    return isn.Problem(
        isn.Space(np.zeros(4), 0.7),
        isn.Diffusion(covariance=1),
        time=(0, 1),
        terminal=lambda x: 1.0 * (x @ FRAME[:, :3] > -0.5).all(axis=1),
    )


def chance(x):
    return norm.cdf(x @ FRAME[:, :3] + 0.5).prod(axis=1)


def majority():
    """Likewise for at least two of them, which no one product holds."""
    start = {"time": (0, 1), "terminal": lambda x: 1.0 * ((x @ FRAME[:, :3] > -0.5).sum(1) > 1)}
    return isn.Problem(isn.Space(np.zeros(4), 0.7), isn.Diffusion(covariance=1), **start)


def chance_of_a_majority(x):
    each = norm.cdf(x @ FRAME[:, :3] + 0.5)
    return (each * np.roll(each, 1, axis=1)).sum(axis=1) - 2 * each.prod(axis=1)


@pytest.fixture
def early_regression(monkeypatch):
    monkeypatch.setattr(regression_portfolio, "_OPENING_WORK", 0)


def test_a_reservoir_with_strata_sums_without_bias():
    rng, count, weights = np.random.default_rng(0), 20_000, np.array([1, 3, 0.5, 2, 4, 1.5])
    reservoir, walks = Reservoir(np.zeros((count, 1)), 5, 0, strata=2), np.arange(count)
    for event, weight in enumerate(weights):
        chosen, slots = reservoir.offer(walks, np.full(count, weight), rng, event // 3)
        reservoir.places[chosen, slots] = event
    sums = (reservoir.weights * reservoir.places[..., 0]).sum(axis=1)
    assert abs(sums.mean() - weights @ np.arange(6)) < 4 * sums.std() / count**0.5


def test_simulated_values_are_unbiased_however_poor_u_is_and_know_their_noise():
    problem, rng = orthant(), np.random.default_rng(0)
    u, x = quiet_solve(problem, width=3, max_steps=3)._u, 0.7 * rng.normal(size=(2000, 4))
    values = simulate(formulate(problem).dynamics(u), u, np.c_[x, np.zeros(2000)], 16, 1, rng)[0]
    misfits = values.means - chance(x) / u.unknowns.scale
    assert abs(misfits.mean()) < 4 * misfits.std() / len(x) ** 0.5
    assert np.mean(misfits**2) == pytest.approx(values.noise, rel=0.2)
    error = np.sqrt(np.mean((u.values(values.z) - chance(x)) ** 2)) / u.unknowns.scale
    assert values.error_of(u) == pytest.approx(error, rel=0.2)


@pytest.mark.slow
def test_data_that_jumps_gets_a_digit_and_a_checkpoint_goes_on(early_regression, tmp_path):
    path, x = tmp_path / "run", 0.7 * np.random.default_rng(0).normal(size=(2000, 4))
    whole = quiet_solve(majority(), tol=0, max_steps=45)
    quiet_solve(majority(), tol=0, max_steps=int(whole.history["step"][-4]), checkpoint=path)
    assert archive.read(path, "checkpoint")["method"]["regression"]
    resumed = quiet_solve(majority(), tol=0, max_steps=45, checkpoint=path)
    assert resumed.history["residual"] == pytest.approx(whole.history["residual"], rel=1e-6)
    truth = chance_of_a_majority(x)
    assert np.linalg.norm(whole(x, t=0) - truth) < 0.1 * np.linalg.norm(truth)
