"""Uncommon shapes, and the fallbacks of the code that surveys shapes and data."""

import io
from dataclasses import replace

import keras
import numpy as np
import pytest
import tensorflow as tf

import infsup_tf as isn
from infsup_tf.analysis import edge_terms
from infsup_tf.analysis.directions import ridge_directions
from infsup_tf.analysis.pieces import entries_of
from infsup_tf.geometry import contours, implicit, level_sets, parity, small_details
from infsup_tf.geometry.cube_points import CubePoints
from infsup_tf.geometry.patches import Plane, Sphere
from infsup_tf.geometry.quadrature import iterated_rule
from infsup_tf.geometry.space import _Shadow
from infsup_tf.geometry.surface import Piece, Stratum
from infsup_tf.networks.formula import traced
from infsup_tf.networks.ground_state import Monomials, Series
from infsup_tf.networks.input_features import Sums
from infsup_tf.networks.jets import JetRequest
from infsup_tf.networks.tensors import columns_of
from infsup_tf.problem import wedges
from infsup_tf.residuals.formulation import formulate
from infsup_tf.solvers.product_layout import ProductLayout
from infsup_tf.splines.layout import _spacing
from infsup_tf.walks.diffusion import ScalarDynamics
from infsup_tf.walks.walls import Walls
from tests.problems import SQUARE, parabola, quiet_solve

ZERO, CUBE = isn.Dirichlet(0), isn.Box([-1] * 3, [1] * 3)


def simplex(dim):
    return isn.Polytope(np.vstack([-np.eye(dim), np.ones(dim)]), np.r_[np.zeros(dim), 1])


def test_a_notch_has_the_same_edges_at_the_opposite_corner():
    for sign in (1, -1):
        edges = edge_terms._edges(CUBE - isn.Box(*np.sort([[0] * 3, [sign] * 3], axis=0)), 3)
        np.testing.assert_allclose([edge.start for edge in edges], np.zeros((3, 3)), atol=1e-12)
        np.testing.assert_allclose(sum(edge.frame[0] for edge in edges), [sign] * 3)


def test_no_terms_for_the_edges_of_a_narrow_slot_or_for_very_many(monkeypatch):
    slotted = CUBE - isn.Box([-1, 0, 0], [1, 1e-3, 1])
    assert edge_terms._edge(slotted, 0, np.zeros(2), -1, 1) is None
    monkeypatch.setattr(edge_terms, "_MOST_EDGES", 2)
    assert not edge_terms._edges(CUBE - isn.Box([0] * 3, [0.5] * 3), 3)


def test_junctions_and_changes_of_condition_are_the_neediest_corners():
    a = isn.Piecewise([(isn.Box([0, 0], [0.5, 1]), 2.0)], otherwise=1.0)
    problem = isn.Problem(SQUARE, isn.Elliptic(a=a), [isn.Dirichlet(1, on="x0+"), ZERO])
    chosen = wedges._neediest(problem, wedges._corners_of(problem), 2)
    assert sorted(corner.point.round(9).tolist() for corner in chosen) == [[1, 0], [1, 1]]


def test_a_cusp_gets_no_wedge():
    problem = isn.Problem(isn.Ball([0, 0], 1), isn.Poisson(1), ZERO)
    spoke = wedges._corners_of(isn.Problem(SQUARE, isn.Poisson(1), ZERO))[0].spokes[0]
    spoke = spoke._replace(piece=0)
    spokes = [spoke, spoke._replace(angle=spoke.angle + 1e-8)]
    assert wedges._analyse(problem, np.zeros(2), spokes) == []


def test_data_with_too_many_directions_or_too_few_flat_pieces_has_no_ridges():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(700, 201))
    assert ridge_directions(lambda y: np.sin(y).sum(axis=1), y, rng).shape == (201, 0)
    assert (
        entries_of(lambda y: np.maximum(y[:, 0], (y[:, 1:] ** 2).sum(axis=1) - 3), y[:, :4]) is None
    )


def test_a_ring_with_corners_all_round_is_cut_into_its_chords():
    steps = [(1, 0)] * 4 + [(0, 1)] * 4 + [(-1, 0)] * 4 + [(0, -1)] * 4
    ring = np.cumsum(steps, axis=0, dtype=float)
    runs = contours._runs(ring)
    assert len(runs) == 16 and sum(np.linalg.norm(own[1] - own[0]) for own in runs) == 16


def test_a_zero_that_no_small_square_encloses_is_reported_as_lost():
    line = level_sets.Function(lambda x: x[:, 1], -np.ones(2), np.ones(2))
    loops, lost = small_details.small_loops(line, [])
    assert not loops and len(lost) and abs(lost[:, 1]).max() < 1e-6


@pytest.mark.parametrize(
    "fn",
    [
        lambda x: np.minimum((x**2).sum(axis=1) - 0.25, abs((x**2).sum(axis=1) - 0.8) - 0.2),
        lambda x: abs(x).sum(1) - 0.5,
    ],
    ids=["shell", "few rays"],
)
def test_rays_give_up_on_a_shape_that_they_cannot_measure(fn, monkeypatch):
    monkeypatch.setattr(level_sets, "_RAYS", 128)
    function = level_sets.Function(fn, -np.ones(4), np.ones(4))
    assert level_sets._by_rays(function) is None


def test_an_implicit_shape_that_fills_its_box():
    shape = isn.Implicit(lambda x: (x**2).sum(axis=1) - 9, [0] * 3, [1] * 3)
    assert shape.volume == pytest.approx(1)
    assert isn.Problem(shape, isn.Poisson(1), ZERO).dim == 3


def test_the_likeness_of_an_implicit_shape_in_a_file():
    box, bounds = isn.Box([0] * 3, [1] * 3), [[0] * 3, [1] * 3]
    table = np.indices((8, 8, 8))[0] / 7 - 0.5
    likeness, x = implicit._Likeness({"bounds": bounds, "table": table}, box), np.full((1, 3), 0.6)
    for found in (likeness._function(x), likeness._function(tf.constant(x), keras.ops)):
        np.testing.assert_allclose(found, 0.1, atol=1e-6)
    with pytest.raises(ValueError, match="no cube"):
        implicit._Likeness({"bounds": bounds, "table": table[:5]}, box)
    high = implicit._Likeness({"bounds": [[0] * 4, [1] * 4]}, isn.Box([0] * 4, [1] * 4))
    with pytest.raises(ValueError, match="load\\(path, problem\\)"):
        high._function(np.zeros((1, 4)))


def test_the_spread_of_a_shape_in_many_dimensions_is_that_of_its_points():
    ball = isn.Implicit(lambda x: (x**2).sum(axis=1) - 1, [-1.5] * 9, [1.5] * 9)
    np.testing.assert_allclose(ball.spread, (3 / 11) ** 0.5, rtol=0.1)
    cut = simplex(9) & isn.Box([0] * 9, [2] * 9)
    np.testing.assert_allclose(cut.spread, simplex(9).spread, rtol=0.2)


def test_polytopes_that_do_not_meet_in_many_dimensions():
    with pytest.raises(isn.ProblemError, match="empty"):
        _ = (simplex(4) & isn.Box([0.5] * 4, [1] * 4)).volume


def test_long_triangles_get_fewer_bins(monkeypatch):
    monkeypatch.setattr(parity, "_SPARE_ENTRIES", 100)
    mesh = isn.Mesh((np.eye(4, 3), [[0, 1, 2], [0, 3, 1], [0, 2, 3], [1, 3, 2]]))
    x = np.random.default_rng(0).random((400, 3))
    assert (mesh.contains(x) == (x.sum(axis=1) < 1)).all()


def test_no_product_rule_for_a_box_in_many_dimensions():
    assert iterated_rule(isn.Box([0] * 12, [1] * 12), 0) is None


def test_a_plane_and_its_shadow_in_space():
    plane = Plane(np.array([0.0, 1]), 2.0)
    np.testing.assert_allclose(plane.place(np.array([[0.3, 0.5]]))[0], [[0.3, 2]])
    assert _Shadow(plane, isn.Space([0, 0], 1)).reach(np.array([5, 0.5])) == 1.5


def test_a_piece_draws_from_its_strata_by_their_areas():
    spheres = [Sphere(np.zeros(2), radius) for radius in (1.0, 3.0)]
    strata = [Stratum(own, None, own.log_area) for own in spheres]
    x, _, _ = Piece(spheres[0], None, None, strata=strata).draw(2000, CubePoints(2, 0), False)
    assert np.mean(np.linalg.norm(x, axis=1) > 2) == pytest.approx(0.75, abs=0.04)


def test_the_distance_to_a_side_of_a_prism_over_a_simplex():
    walls = Walls(isn.Problem(simplex(4) * isn.Box([0], [1]), isn.Poisson(1), ZERO))
    x = np.array([[0.1, 0.2, 0.25, 0.3, 0.5]])
    distances = sorted(walls.distance(x, index)[0] for index in range(len(walls.pieces)))
    np.testing.assert_allclose(distances, [0.075, 0.1, 0.2, 0.25, 0.3, 0.5, 0.5])


def test_the_cells_of_a_thin_plate_are_long_unless_it_has_layers_at_its_ends():
    plate = isn.Box([0, 0, 0], [1, 1, 0.01])
    assert _spacing(plate, has_end_layers=False) > _spacing(plate, has_end_layers=True)


def test_a_formula_takes_constants_like_its_points_but_no_branch_or_method():
    z = np.linspace(1, 2, 6)[:, None]
    formula = traced(lambda x: x[:, 0] + np.ones_like(x)[0, 0], z, z[:, 0] + 1)
    np.testing.assert_allclose(formula(2 * z), 2 * z[:, 0] + 1)
    assert traced(lambda x: x[:, 0] if x else -x[:, 0], z, z[:, 0]) is None
    assert traced(lambda x: x.flatten(), z, z[:, 0]) is None


def test_wide_tensors_take_the_plain_operations():
    table = np.arange(400.0).reshape(2, 200)
    np.testing.assert_array_equal(
        columns_of(tf.constant(table), np.array([7, 3])), table[:, [7, 3]]
    )
    inner = JetRequest("gradient", 200, xp=keras.ops).inner(*[tf.constant(table.T)] * 2)
    np.testing.assert_array_equal(inner, (table**2).sum(axis=1))


def test_a_picture_goes_into_an_open_file():
    quiet_solve(parabola(), max_steps=1).plot(file := io.BytesIO())
    assert file.getvalue().startswith(b"\x89PNG")


def test_a_condition_may_lose_an_attribute_until_it_is_part_of_a_problem():
    condition = isn.Dirichlet(0)
    condition.label = "wall"
    del condition.label
    assert not hasattr(condition, "label")


def test_the_jets_of_polynomials_that_only_earlier_formats_hold():
    """Against differences, by x and by time."""
    sums = Sums(np.random.default_rng(0).normal(size=(4, 2, 1)))
    soft = Monomials(Sums(sums.powers[:, :1]), np.array([False]), True, np.array([[2]]))
    y, step = np.array([[0.3, 0.6]]), 1e-4
    for term, request, axis in [
        (sums, JetRequest("laplacian", 1, times=2), 1),
        (soft, JetRequest("laplacian", 1), 0),
    ]:
        own = y[:, : 1 + axis]
        moved = own + step * np.outer([-1, 0, 1], np.eye(1 + axis)[axis])
        second = np.diff(term.jets(moved, request)[0, :, 0], 2) / step**2
        assert term.jets(own, request)[-1, 0] == pytest.approx(second, rel=1e-5)
    series = Series(soft, np.ones(1))
    assert series.with_parameters(series.parameters) is series


def test_the_drift_of_a_sliver_adds_nothing_to_its_stiffness():
    dynamics = ScalarDynamics(isn.Problem(SQUARE, isn.Elliptic(b=lambda x: 9 * x, c=2), ZERO))
    dynamics._x = dynamics._x + 5  # so that no short step stays inside
    assert dynamics._stiffness == 2


def test_a_constant_factor_has_no_slope_as_a_tensor():
    rows = formulate(isn.Problem(isn.Box([0] * 4, [1] * 4), isn.Poisson(1), ZERO))
    first = ProductLayout(rows).first_network().factors[-1]
    idle = replace(
        first,
        widths=None,
        shared=first.shared * 0 + np.eye(1, first.shared.shape[1]),
        own=0 * first.own,
        is_shared_free=first.is_shared_free & False,
        is_own_free=first.is_own_free & False,
    )
    values, slopes = idle.tensor_curves(
        tf.zeros((1, 4), "float64"), tf.constant(idle.shared[:, None] + idle.own), 2
    )
    assert (values.numpy() == 1).all() and not slopes.numpy().any()
