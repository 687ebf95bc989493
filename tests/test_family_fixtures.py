"""Files with time, the whole space and parameters, as their first release wrote them."""

import json
import shutil
from pathlib import Path

import keras
import numpy as np
import pytest

import infsup_tf as isn
from tests.families import STORED, WITH_FIXED_NEURONS, decaying, spreading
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


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, expected",
    {
        "call_on_the_best": [0.91201246, 0.8310304],
        "tent_on_an_l": [0.03941298, 0.42616394],
        "ridge_source": [-0.004912, -0.006325],
        "largest_entry": [0.722615, 0.718525],
        "middle_entry": [0.03681, 0.019822],
        "carried": [0.503373, 0.489869],
        "half_disc": [0.230201, 0.218954],
    }.items(),
)
def test_a_keras_model_draws_its_fixed_neurons_again(name, expected):
    problem = WITH_FIXED_NEURONS[name]()
    model = keras.saving.load_model(FIXTURES / f"{name}-3.keras", {"problem": problem})
    is_older = name in ("call_on_the_best", "tent_on_an_l")
    x = np.array([[-0.1] * 3 if is_older else [-0.1, 0.2, 0.4], [-0.6, 0.3, 0.2]])[:, : problem.dim]
    np.testing.assert_allclose(model({"x": x, "t": 0.05})[:, 0], expected, 1e-4, 1e-6)


@pytest.mark.slow
def test_weights_bring_back_the_networks_that_they_were_trained_in(tmp_path):
    """A new model of this problem has a ridge network, and no fixed neurons."""
    options = {"width": 2, "depth": 1, "interior_points": 32, "boundary_points": 16}
    model = isn.InfSupNet(spreading(4), network="auto", **options)
    model.compile()
    model.load_weights(FIXTURES / "spreading-3.weights.h5")
    model.save(tmp_path / "u.keras")
    for own in (model, keras.saving.load_model(tmp_path / "u.keras", {"problem": spreading(4)})):
        found = own({"x": np.array([[0.1] * 4, [0.6] * 4]), "t": 0.3})
        np.testing.assert_allclose(found[:, 0], [0.2622041, 0.38796383], rtol=1e-4)
    model.fit(steps_per_epoch=1, verbose=0)
    assert model.steps_done.numpy() == 21


@pytest.mark.slow
def test_weights_in_a_keras_file_bring_back_their_fixed_neurons():
    path = FIXTURES / "decaying-3.keras"
    options = vars(keras.saving.load_model(path, {"problem": decaying()}).options)
    model = isn.InfSupNet(decaying(), **options)
    model.load_weights(path)
    found = model({"x": np.array([[0.1], [0.6]]), "t": 0.02, "k": 1.0})
    np.testing.assert_allclose(found[:, 0], EXPECTED["keras"], rtol=1e-4)


@pytest.mark.slow
def test_a_checkpoint_of_descent_ascent(tmp_path):
    path = shutil.copy(FIXTURES / "spreading-3.checkpoint", tmp_path)
    options = {"network": "auto", "width": 2, "interior_points": 32, "boundary_points": 16}
    for steps in (21, 22):
        found = quiet_solve(
            spreading(4), method="rmsprop", tol=0, max_steps=steps, checkpoint=path, **options
        )
    assert found.history["step"] == [20, 21, 22]
    assert found.history["residual"][-1] == pytest.approx(0.586, rel=0.1)
