"""Files with time, the whole space and parameters, as their first release wrote them."""

import json
import shutil
from pathlib import Path

import keras
import numpy as np
import pytest

import infsup_tf as isn
from tests.families import STORED, decaying
from tests.problems import quiet_solve

FIXTURES = Path(__file__).parent / "fixtures"
EXPECTED = json.loads((FIXTURES / "expected-3-families.json").read_text())


@pytest.mark.parametrize("name", STORED)
def test_a_solution(name):
    problem, expected = STORED[name](), EXPECTED[name]
    for given in (None, problem):
        solution = isn.load(FIXTURES / f"{name}-3.isn", given)
        np.testing.assert_allclose(
            solution(expected["x"], **problem.usual), expected["u"], rtol=1e-8
        )


@pytest.mark.parametrize("name", ["decaying", "screened"])
def test_a_checkpoint(name, tmp_path):
    path, steps = shutil.copy(FIXTURES / f"{name}-3.checkpoint", tmp_path), EXPECTED[name]["steps"]
    history = quiet_solve(STORED[name](), tol=0, max_steps=steps + 1, checkpoint=path).history
    assert history["step"][-2:] == [steps, steps + 1]
    assert history["residual"][-1] <= history["residual"][-2]


def test_a_keras_model():
    model = keras.saving.load_model(FIXTURES / "decaying-3.keras", {"problem": decaying()})
    found = model({"x": np.array([[0.1], [0.6]]), "t": 0.02, "k": 1.0})
    np.testing.assert_allclose(found[:, 0], EXPECTED["keras"], rtol=1e-4)


def test_a_keras_model_of_a_wave():
    """Its fixed neurons are not in the file, so the same points must be drawn for them again."""
    start = {"time": (0, 1), "initial": lambda x: x[:, 0] * (1 - x[:, 0]), "initial_rate": 0}
    problem = isn.Problem(isn.Box([0], [1]), isn.Poisson(), isn.Dirichlet(0), **start)
    model = keras.saving.load_model(FIXTURES / "plucked-3.keras", {"problem": problem})
    found = model({"x": np.array([[0.1], [0.6]]), "t": 0.3})
    np.testing.assert_allclose(found[:, 0], [0.0651176, 0.0837188], rtol=1e-4)
