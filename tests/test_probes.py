"""The stochastic trace against the exact one."""

import keras
import numpy as np
import pytest

import infsup_tf as isn

ROOT = np.array([[2.0, 0, 0], [1, 1, 0], [0.5, -1, 1]])
BOUNDARY = [isn.Robin(1, 2, lambda x: x[:, 1], on="x0-"), isn.Dirichlet(0)]
OPTIONS = {"width": 6, "depth": 2, "dtype": "float64", "boundary_points": 64, "seed": 0}


def first_step(a, **options):
    """The gradient by U's weights, read from one plain step."""
    equation = isn.Elliptic(a, b=[1, -2, 3], c=1, f=0.1)
    problem = isn.Problem(isn.Box([0, 0, 0], [1, 2, 1]), equation, BOUNDARY)
    model = isn.InfSupNet(problem, **(OPTIONS | options))
    model.u.set_weights([3 * weight for weight in model.u.get_weights()])  # a Hessian that matters
    model.compile(keras.optimizers.SGD(1.0), keras.optimizers.SGD(0.0), run_eagerly=True)
    before = np.concatenate([weight.ravel() for weight in model.u.get_weights()])
    model.fit(steps_per_epoch=1, verbose=0)
    return before - np.concatenate([weight.ravel() for weight in model.u.get_weights()])


@pytest.mark.parametrize("a", [1.0, ROOT @ ROOT.T], ids=["scalar", "matrix"])
@pytest.mark.parametrize("augmentation", [0, 30])
def test_the_gradient_is_unbiased(a, augmentation):
    """The noise is about 5% here, and squaring a single estimate would be wrong by 100%."""
    options = {"augmentation": augmentation, "interior_points": 2**16}
    exact, estimated = (first_step(a, probes=probes, **options) for probes in (0, 1))
    assert 0 < np.linalg.norm(estimated - exact) < 0.15 * np.linalg.norm(exact)


@pytest.mark.parametrize("points", [50, 9000])
def test_both_paths_take_the_same_step(points):
    options = {"probes": 2, "interior_points": points}
    taped, tuned = (first_step(1.0, derivatives=way, **options) for way in ("tapes", "forward"))
    np.testing.assert_allclose(tuned, taped, atol=1e-10)


@pytest.mark.parametrize(
    ("problem", "options", "cause"),
    [
        (isn.catalog.nonlinear, {}, "linear equation"),
        (isn.catalog.l_shape, {}, "singular_terms=False"),
        (isn.catalog.poisson, {"resample": False}, "resample=True"),
    ],
)
def test_where_probes_would_be_biased_they_are_refused(problem, options, cause):
    with pytest.raises(ValueError, match=cause):
        isn.InfSupNet(problem(), probes=1, **options)
