import math

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.spatial.distance import cdist
from scipy.stats import kstest

from infsup_tf import Ball, Box, Polygon, ProblemError
from infsup_tf.geometry.clustering import ClusteredRegion, Focus, reentrant_edges
from infsup_tf.geometry.cube_points import CubePoints
from infsup_tf.geometry.partition import Partition
from infsup_tf.geometry.quadrature import interior_rule
from infsup_tf.io.formats import domain_from_config

PI = math.pi
LENS = 2 * PI / 3 - math.sqrt(3) / 2
L_VERTICES = [(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)]
FICHERA = Box([-1] * 3, [1] * 3) - Box([0] * 3, [1] * 3)

# name: (domain, volume, area, relative tolerance)
KNOWN = {
    "interval": (Box([1], [4]), 3, 2, 1e-12),
    "two intervals": (Box([0], [4]) - Ball([2], 1), 2, 4, 1e-12),
    "5-D box": (Box([0] * 5, [1, 2, 1, 1, 3]), 6, 46, 1e-12),
    "4-D ball": (Ball([1] * 4, 2), 8 * PI**2, 16 * PI**2, 1e-12),
    "polygon": (Polygon(L_VERTICES), 3, 8, 1e-12),
    "clockwise polygon": (Polygon(L_VERTICES[::-1]), 3, 8, 1e-12),
    "cut along faces": (Box([-1, -1], [1, 1]) - Box([0, 0], [1, 1]), 3, 8, 1e-12),
    "boxes that touch": (Box([0, 0], [0.1 + 0.2, 1]) | Box([0.3, 0], [1, 0.5]), 0.65, 4, 1e-12),
    "a box twice": (Box([0, 0], [1, 2]) | Box([0, 0], [1, 2]), 2, 6, 1e-12),
    "lens": (Ball([0, 0], 1) & Ball([1, 0], 1), LENS, 4 * PI / 3, 1e-12),
    "two discs": (Ball([0, 0], 1) | Ball([1, 0], 1), 2 * PI - LENS, 8 * PI / 3, 1e-12),
    "tangent hole": (Box([0, 0], [4, 4]) - Ball([2, 1], 1), 16 - PI, 16 + 2 * PI, 1e-12),
    "far and small": (
        Box([1e3, 1e3], [1e3 + 1e-3] * 2) - Ball([1e3] * 2, 5e-4),
        1e-6 * (1 - PI / 16),
        1e-3 * (3 + PI / 4),
        1e-6,
    ),
    "octant removed": (FICHERA, 7, 24, 1e-12),
    "stacked cubes": (Box([0] * 3, [2] * 3) | Box([0, 0, 2], [1, 1, 3]), 9, 28, 1e-12),
    "half ball": (Ball([0] * 3, 1) & Box([0, -2, -2], [2] * 3), 2 * PI / 3, 3 * PI, 1e-4),
    "cylinder": (Ball([0, 0], 1) * Box([0], [4]), 4 * PI, 10 * PI, 1e-12),
    "two intervals' product": (Ball([0], 1) * Box([0], [3]), 6, 10, 1e-12),
    "two discs' product": (Ball([0, 0], 1) * Ball([1, 1], 2), 4 * PI**2, 12 * PI**2, 1e-12),
    "L-beam": (Box([0], [2]) * Polygon(L_VERTICES), 6, 22, 1e-12),
    "pipe": ((Ball([0, 0], 2) - Ball([0, 0], 1)) * Box([0], [1]), 3 * PI, 12 * PI, 1e-12),
    "drilled beam": (
        Polygon(L_VERTICES) * Box([0], [1]) - Ball([0.5, 0.5], 0.25) * Box([-1], [2]),
        3 - PI / 16,
        14 + PI / 2 - PI / 8,
        1e-3,
    ),
    "drilled 6-D slab": (
        (Box([-1, -1], [1, 1]) - Ball([0.3, 0], 0.1)) * Box([0] * 4, [1] * 4),
        4 - PI / 100,
        8 + PI / 5 + 8 * (4 - PI / 100),
        1e-12,
    ),
    "ball in a far larger box": (
        Ball([0] * 3, 1) & Box([-0.5, -100, -100], [100] * 3),
        9 * PI / 8,
        3.75 * PI,
        1e-3,
    ),
    "box at a far larger ball": (
        Box([-1] * 3, [1] * 3) & Ball([-1e4, 0, 0], 1e4),
        4,
        16,
        1e-3,
    ),
    "cavity": (Box([-1] * 3, [1] * 3) - Ball([0] * 3, 0.5), 8 - PI / 6, 24 + PI, 1e-12),
}


@pytest.mark.parametrize("name", KNOWN)
def test_measures(name):
    domain, volume, area, tolerance = KNOWN[name]
    assert domain.volume == pytest.approx(volume, rel=tolerance)
    assert domain.area == pytest.approx(area, rel=tolerance)
    assert domain.sample_boundary(333, seed=0).weights.sum() == pytest.approx(domain.area)


def assert_divergence_theorem(domain, tolerance):
    def field(x):
        return np.exp((x - domain.middle) / domain.half_widths / 2)

    points, normals, weights = domain.sample_boundary(2**14, seed=1)
    outflow = weights @ (field(points) * normals).sum(axis=1)
    divergence = (field(domain.sample_interior(2**14, seed=1)) / domain.half_widths / 2).sum(axis=1)
    assert outflow == pytest.approx(domain.volume * divergence.mean(), rel=tolerance)
    np.testing.assert_allclose(np.linalg.norm(normals, axis=1), 1)
    assert domain.contains(points).all()
    step = 1e-6 * domain.half_widths.max() * normals
    assert (
        domain.contains(points + step).mean() < 2e-3
        and domain.contains(points - step).mean() > 0.998
    )


@pytest.mark.parametrize("name", KNOWN)
def test_divergence_theorem(name):
    assert_divergence_theorem(KNOWN[name][0], 5e-3)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.filterwarnings("ignore:.*removes nothing")
def test_divergence_theorem_on_random_combinations(seed):
    rng, dim = np.random.default_rng(seed), 2 + seed % 2

    def shape():  # on a coarse grid, so that faces coincide often
        corner = rng.integers(0, 4, dim) / 2
        return (
            Ball(corner, 0.5)
            if rng.uniform() < 0.4
            else Box(corner, corner + rng.integers(1, 3, dim) / 2)
        )

    domain = ((Box([0] * dim, [1.5] * dim) | shape()) - shape() - shape() | shape()) & Ball(
        [1] * dim, 1.3
    )
    assert_divergence_theorem(domain, 1e-2)


@pytest.mark.parametrize(("dim", "cut"), [(8, -0.5), (10, -0.5), (10, 0.0), (10, 0.6), (60, -0.1)])
def test_a_cut_face_keeps_its_area_in_high_dimensions(dim, cut):
    def ball_volume(d):
        return PI ** (d / 2) / math.gamma(d / 2 + 1)

    def over_heights(power):
        return ball_volume(dim - 1) * quad(lambda t: (1 - t * t) ** (power / 2), cut, 1)[0]

    domain = Ball([0] * dim, 1) & Box([cut] + [-2] * (dim - 1), [2] * dim)
    points, _, weights = domain.sample_boundary(20_000, seed=0)
    is_flat = points[:, 0] == cut
    flat = ball_volume(dim - 1) * (1 - cut**2) ** ((dim - 1) / 2)
    assert weights[is_flat].sum() == pytest.approx(flat, rel=1e-9)
    assert weights[~is_flat].sum() == pytest.approx((dim - 1) * over_heights(dim - 3), rel=1e-7)
    assert domain.volume == pytest.approx(over_heights(dim - 1), rel=1e-3)
    radii = np.linalg.norm(points[is_flat, 1:], axis=1) / math.sqrt(1 - cut**2)
    assert kstest(radii ** (dim - 1), "uniform").pvalue > 0.001


def test_a_small_inclusion_on_a_face_keeps_its_share_of_that_face():
    partition = Partition(Box([-1] * 10, [1] * 10), [[Ball([1] + [0] * 9, 0.3)]])
    own = [p for p in partition.surface.pieces if p.inner == 0 and p.face_name == "x0+"]
    assert math.exp(own[0].log_area) == pytest.approx(PI**4.5 / math.gamma(5.5) * 0.3**9)


def test_a_product_numbers_its_faces_and_keeps_its_factors_names():
    rod = Ball([0, 0], 1, name="wall") * Box([0], [4], name="ends")
    names = [(piece.shape_name, piece.face_name) for piece in rod.surface.pieces]
    assert names == [("wall", None), ("ends", "x2-"), ("ends", "x2+")]
    assert repr(domain_from_config(rod.get_config())) == repr(rod)
    with pytest.raises(ProblemError, match="`\\*` needs a shape on both sides. Received: 2"):
        rod * 2
    with pytest.raises(ProblemError, match="at most 2000 dimensions"):
        Ball([0] * 1500, 1) * Ball([0] * 1500, 1)


@pytest.mark.parametrize("name", ["lens", "L-beam", "two discs' product", "cavity"])
def test_no_point_of_a_patch_is_closer_than_its_nearest(name):
    domain = KNOWN[name][0]
    x = 2 * domain.sample_interior(20, seed=0) - domain.middle
    for piece in domain.surface.pieces:
        others = piece.patch.place(CubePoints(domain.dim, 0).take(20_000))[0]
        gaps = cdist(x, others).min(axis=1) - np.linalg.norm(x - piece.patch.nearest(x)[0], axis=1)
        assert gaps.min() > -1e-12 and gaps.max() < 0.2


def test_overlap_of_a_union_is_not_sampled_twice():
    x = (Box([0], [2]) | Box([1], [3])).sample_interior(4000, seed=0, sampling="random")
    assert kstest(x[:, 0] / 3, "uniform").pvalue > 0.01


def test_small_hole_gets_many_points_with_small_weights():
    points, _, weights = (Box([-1, -1], [1, 1]) - Ball([0, 0], 1e-4)).sample_boundary(500, seed=0)
    on_hole = np.linalg.norm(points, axis=1) < 1e-3
    assert on_hole.sum() >= 25
    assert weights[on_hole].sum() == pytest.approx(2 * PI * 1e-4)


def test_sobol_points_integrate_better_than_random_ones():
    def error(sampling):
        samples = (
            Box([0] * 3, [1] * 3).sample_interior(1024, s, sampling=sampling) for s in range(8)
        )
        return np.median([abs(x.prod(axis=1).mean() - 1 / 8) for x in samples])

    assert error("sobol") < error("random") / 10


def test_seeds():
    domain = KNOWN["lens"][0]
    np.testing.assert_array_equal(domain.sample_interior(9, 1), domain.sample_interior(9, 1))
    assert not np.array_equal(domain.sample_interior(9, 1), domain.sample_interior(9, 2))


def test_faces_that_were_cut_away_are_outside():
    domain = KNOWN["cut along faces"][0]
    assert domain.contains([[1, 0.5], [1, 1], [0, 0], [1, 0], [0, 0.5]]).tolist() == [0, 0, 1, 1, 1]


def test_high_dimensions_stay_finite():
    for domain in (Ball([0] * 1000, 1), Box([0] * 1000, [10] * 1000)):
        points, normals, _ = domain.sample_boundary(16, seed=0)
        assert (
            math.isfinite(domain.log_volume)
            and domain.contains(domain.sample_interior(16, 0)).all()
        )
        assert domain.contains(points).all() and not domain.contains(points + 1e-3 * normals).any()


def test_quadrature_on_a_curved_domain():
    x, weights = interior_rule(Box([-1, -1], [1, 1]) - Ball([0, 0], 0.5), 0)
    assert weights @ (x**2).sum(axis=1) == pytest.approx(
        (8 / 3 - PI / 32) / (4 - PI / 4), rel=1e-11
    )


def test_partition_finds_an_interface_on_a_hidden_face():
    right = Box([1, 0], [3, 1])
    partition = Partition(Box([0, 0], [1, 1]) | right, [[right]])
    np.testing.assert_allclose(partition.volume_shares, [2 / 3, 1 / 3])
    assert [p.patch.length for p in partition.surface.pieces if p.outer == 0 or p.outer == 1] == [1]


def test_clustered_points_keep_integrals_unbiased():
    edges = reentrant_edges(FICHERA)
    assert len(edges) == 3
    foci = [*edges, Focus(np.zeros(3), np.zeros(3), 1e-3, 0.5)]
    x, weights = ClusteredRegion(FICHERA, foci).draw(2**15, CubePoints(4, 0), 1)
    near = np.linalg.norm(x[0], axis=1) < 0.3
    assert near.mean() > 0.08
    assert weights[0] @ near == pytest.approx(4 / 3 * PI * 0.027 / 8, rel=0.03)
