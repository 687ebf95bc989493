"""Domains with many vertices, holes and materials. Their times are in benchmarks/sizes.py."""

import numpy as np
import pytest

import infsup_tf as isn
from benchmarks.sizes import state
from infsup_tf.geometry.quadrature import interior_rule
from infsup_tf.problem.wedges import MOST_CORNERS, find_wedges
from infsup_tf.residuals.formulation import formulate
from tests.problems import SQUARE, error_of, quiet_solve


def circle(count):
    angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
    return np.c_[np.cos(angles), np.sin(angles)]


def test_a_fine_polygon_is_solved_as_the_disc_that_it_nearly_is():
    problem = isn.Problem(isn.Polygon(circle(10_000)), isn.Poisson(4), isn.Dirichlet(0))
    assert not find_wedges(problem) and problem.domain.volume == pytest.approx(np.pi, rel=1e-6)
    assert error_of(quiet_solve(problem, tol=1e-5), lambda x: 1 - (x**2).sum(axis=1)) < 1e-5


def test_a_notch_among_many_vertices_keeps_its_terms():
    problem = isn.Problem(
        isn.Polygon([*circle(400)[:301], (0, 0)]), isn.Poisson(1), isn.Dirichlet(0)
    )
    exponents = {tuple(wedge.point): wedge.exponents[0] for wedge in find_wedges(problem)}
    assert len(exponents) <= MOST_CORNERS and exponents[0, 0] == pytest.approx(2 / 3)


@pytest.mark.parametrize("seed", range(3))
def test_the_index_of_a_long_outline_bounds_the_true_distance(seed):
    rng = np.random.default_rng(seed)
    outline = isn.Polygon(circle(300) * rng.uniform(0.7, 1, (300, 1)))._outline
    x = rng.uniform(-1.2, 1.2, (2000, 2))
    ratios = outline.level(x, np) / outline._level_by_all(x, np)
    assert ratios.min() > 0.9 and np.quantile(ratios, 0.99) <= 1


def test_the_measures_of_many_holes_and_materials():
    assert state("holes", 200).domain.volume == pytest.approx(1 - 200 * np.pi / 60**2)
    np.testing.assert_allclose(state("board", 100).partition.volume_shares, 0.01)


def test_terms_that_skip_other_materials_give_the_same_values():
    rows = formulate(state("materials", 30))
    u = rows.zero_u.plus(*rows.singular_terms(0))
    u = u.with_parameters(np.random.default_rng(0).normal(size=len(u.parameters)))
    x = SQUARE.sample_interior(300, 0)
    owners = np.argmax([region.contains(x) for region in u.unknowns.regions], axis=0)
    in_full = u.terms[0].tensor(u.inputs.scaled(x)).numpy()[np.arange(300), owners]
    np.testing.assert_allclose(u.values(x), u.unknowns.offset + u.unknowns.scale * in_full)


def test_what_is_beyond_the_limits_is_refused():
    with pytest.raises(isn.ProblemError, match="at most 20,000 vertices"):
        isn.Polygon(circle(20_001))
    with pytest.raises(isn.ProblemError, match="at most 150 materials"):
        state("materials", 151)
    with pytest.raises(isn.ProblemError, match="at most 500 shapes"):
        state("holes", 500)


def test_a_long_outline_with_no_dirichlet_part():
    rod = isn.Problem(state("vertices", 10_000).domain, isn.Poisson(lambda x: x[:, 1]), isn.Flux(0))
    assert rod.has_free_constant and len(interior_rule(rod.domain, 0)[0]) <= 2**18
