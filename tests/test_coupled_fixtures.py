"""Files of systems, fits and eigenpairs, as their first release wrote them."""

import json
import shutil
from pathlib import Path

import keras
import numpy as np
import pytest

import infsup_tf as isn
from infsup_tf.networks.term import Term
from tests.coupled import PI, STORED, X, fin, kinked_beam, string
from tests.problems import quiet_solve

FIXTURES = Path(__file__).parent / "fixtures"
EXPECTED = json.loads((FIXTURES / "expected-3-coupled.json").read_text())


@pytest.mark.parametrize("name", STORED)
def test_a_solution(name):
    problem, expected = STORED[name](), EXPECTED[name]
    for given in (None, problem):
        solution = isn.load(FIXTURES / f"{name}-3.isn", given)
        found = solution(
            expected["x"], **{v.name: problem.usual[v.name] for v in problem.variables}
        )
        np.testing.assert_allclose(found, expected["u"], rtol=1e-8)
        assert [solution.unknowns, solution.eigenvalue] == expected["found"]


def copy_of(name, folder):
    return shutil.copy(FIXTURES / f"{name}-3.checkpoint", folder)


@pytest.mark.slow
def test_the_checkpoints(tmp_path):
    fit = quiet_solve(fin(), checkpoint=copy_of("fin", tmp_path))
    assert fit.unknowns == pytest.approx(EXPECTED["fin"]["found"][0], rel=1e-3)
    modes = isn.eigen(string(), 2, seed=0, verbose=0, checkpoint=copy_of("string", tmp_path))
    assert modes[1].eigenvalue == pytest.approx(4 * PI**2)
    system = quiet_solve(kinked_beam(), tol=1e-5, checkpoint=copy_of("beam", tmp_path))
    np.testing.assert_allclose(system(EXPECTED["beam"]["x"]), EXPECTED["beam"]["u"], rtol=1e-4)


def test_a_keras_model():
    model = keras.saving.load_model(FIXTURES / "fin-3.keras", {"problem": fin()})
    assert model.unknowns == pytest.approx(EXPECTED["keras"]["unknowns"], rel=1e-5)
    np.testing.assert_allclose(model(X)[:, 0], EXPECTED["keras"]["u"], atol=1e-5)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("is_retired", [False, True])
@pytest.mark.slow
def test_a_fit_in_time_goes_on_even_if_its_terms_are_retired(is_retired, tmp_path, monkeypatch):
    """By the time of the readings u is steady, with k = 1."""
    if is_retired:
        monkeypatch.setattr("infsup_tf.solvers.fitting.SpaceTimeSpline", Term)
    k, x = isn.Unknown("k", 0.8), np.linspace(0.1, 0.9, 9)[:, None]
    values = 0.01 * np.minimum(x, 1 - x)[:, 0] / 2 * (1 - np.exp(-20.0))
    problem = isn.Problem(
        isn.Box([0], [1]),
        isn.Elliptic(a=k),
        isn.Dirichlet(0),
        time=(0, 2),
        initial=0,
        sources=[isn.PointSource([0.5], 0.01)],
        parameters=[k],
        measurements=isn.Measurements(x, values, 1e-4, t=2),
    )
    path = shutil.copy(FIXTURES / "heated-3.checkpoint", tmp_path)
    found = quiet_solve(problem, tol=1e-2, checkpoint=path).unknowns["k"]
    assert found == pytest.approx(1, rel=1e-2)
