"""Smooth outlines, implicit shapes and meshes."""

import numpy as np
import pytest
import trimesh
from scipy.spatial import cKDTree

import infsup_tf as isn
from benchmarks.reports.cases import wave, wave_slope
from infsup_tf.geometry import mesh
from tests.problems import assert_survives, error_of, quiet_solve, some_slow

PI, D = np.pi, isn.Dirichlet
LENS = 2 * PI / 3 - 3**0.5 / 2, 4 * PI / 3


def squared(x):
    return (x**2).sum(axis=1)


def circle(turn=1):
    angles = turn * np.linspace(0, 2 * PI, 200, endpoint=False)
    return isn.Polygon(np.c_[np.cos(angles), np.sin(angles)], smooth=True)


def ball(dim, lower=-1.1, name=None):
    return isn.Implicit(
        lambda x: np.exp(squared(x)) - np.e, [lower] + [-1.1] * (dim - 1), [1.2] * dim, name
    )


def cube(side=2, at=0):
    box = trimesh.creation.box([side] * 3)
    return np.array(box.vertices) + at, np.array(box.faces)


def together(first, second):
    return np.vstack([first[0], second[0]]), np.vstack([first[1], second[1] + len(first[0])])


def torus(x):
    return (np.hypot(x[:, 0], x[:, 1]) - 1) ** 2 + x[:, 2] ** 2 - 0.09


SHAPES = {
    "spline": (circle, PI, 2 * PI, 1e-7),
    "clockwise spline less a box": (
        lambda: circle(-1) - isn.Box([0, 0], [2, 2]),
        0.75 * PI,
        1.5 * PI + 2,
        1e-7,
    ),
    "spline and disc": (lambda: circle() & isn.Ball([1, 0], 1), *LENS, 1e-7),
    "extruded spline": (lambda: circle() * isn.Box([0], [2]), 2 * PI, 6 * PI, 1e-7),
    "intervals": (lambda: isn.Implicit(lambda x: np.sin(x[:, 0]), [-1], [7]), 1 + PI, 4, 1e-12),
    "disc that touches its box": (
        lambda: isn.Implicit(lambda x: squared(x) - 1, [-1, -1], [1, 1]),
        PI,
        2 * PI,
        1e-8,
    ),
    "half a disc": (lambda: ball(2, 0), PI / 2, PI + 2, 1e-8),
    "corners": (
        lambda: isn.Implicit(
            lambda x: np.maximum(squared(x), squared(x - [1, 0])) - 1, [-1, -1], [2, 1]
        ),
        *LENS,
        1e-8,
    ),
    "cut ring": (
        lambda: (
            isn.Implicit(lambda x: (squared(x) - 1) * (squared(x) - 0.25), [-2, -2], [2, 3])
            - isn.Box([0, 0], [3, 3])
        ),
        0.5625 * PI,
        2.25 * PI + 1,
        1e-8,
    ),
    "spline or implicit": (
        lambda: circle() | isn.Implicit(lambda x: squared(x - [1, 0]) - 1, [-1, -2], [3, 2]),
        2 * PI - LENS[0],
        8 * PI / 3,
        1e-7,
    ),
    "cut torus": (
        lambda: isn.Implicit(torus, [-2] * 3, [2] * 3) - isn.Box([0, 0, -1], [3, 3, 1]),
        0.135 * PI**2,
        0.9 * PI**2 + 0.18 * PI,
        2e-3,
    ),
    "extruded half ball": (lambda: isn.Box([0], [2]) * ball(3, 0), 4 * PI / 3, 22 * PI / 3, 2e-3),
    "5-D": (lambda: ball(5), 8 * PI**2 / 15, 8 * PI**2 / 3, 3e-3),
    "20-D": (lambda: ball(20), PI**10 / 3628800, PI**10 / 181440, 3e-3),
    "mesh less a ball": (
        lambda: isn.Mesh(cube()) - isn.Ball([1, 1, 1], 1),
        8 - PI / 6,
        24 - PI / 4,
        2e-3,
    ),
    "two meshes": (lambda: isn.Mesh(cube()) | isn.Mesh(cube(at=1)), 15, 42, 3e-3),
    "cavity": (lambda: isn.Mesh(together(cube(), cube(1))), 7, 30, 1e-12),
    "two bodies": (lambda: isn.Mesh(together(cube(), cube(1, 3))), 9, 30, 1e-12),
    "a shared wall": (
        lambda: isn.Mesh(together(cube(), (cube()[0] * [-1, 1, 1] + [2, 0, 0], cube()[1]))),
        16,
        40,
        1e-12,
    ),
}


@pytest.mark.parametrize("name", some_slow(SHAPES, "20-D"))
def test_measures_and_normals(name):
    build, volume, area, tolerance = SHAPES[name]
    shape = build()
    assert (shape.volume, shape.area) == pytest.approx((volume, area), rel=tolerance)
    x, normals, weights = shape.sample_boundary(2000, seed=0)
    assert (
        shape.is_inside(x - 1e-7 * normals).all() and not shape.is_inside(x + 1e-7 * normals).any()
    )
    assert shape.contains(x).all()
    assert weights @ (x * normals).sum(axis=1) == pytest.approx(shape.dim * volume, rel=2e-2)
    inner = shape.sample_interior(100, seed=0)
    assert (-shape.level(inner) <= cKDTree(x).query(inner)[0] + 1e-5).all()


@pytest.mark.parametrize("count", range(3, 12))
def test_a_spline_through_few_points(count):
    angles = 2 * PI * np.arange(count) / count
    vertices = 1 + np.c_[np.cos(angles), 0.7 * np.sin(angles)]
    shape = isn.Polygon(vertices, smooth=True)
    assert (
        abs(shape.level(vertices)).max() < 1e-12
        and isn.Polygon(vertices).volume < shape.volume < 0.71 * PI
    )


def test_an_integral_over_a_spline():
    problem = isn.Problem(circle(), isn.Poisson(4), D(0))
    solution = quiet_solve(problem, tol=1e-7)
    assert (solution.integral(), solution.flux()) == pytest.approx((PI / 2, -4 * PI), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    ["spline and disc", "corners", "intervals", "cut torus", "5-D", "mesh less a ball"],
)
def test_a_solution_opens_without_the_code(name, tmp_path):
    shape = SHAPES[name][0]()
    exact, slope = (
        (wave, wave_slope) if shape.dim > 1 else (lambda x: x[:, 0], lambda x, normal: normal[:, 0])
    )
    conditions = [isn.Neumann(slope, on=lambda x: x[:, 0] > shape.bounds[1][0] - 0.4), D(exact)]
    solution = quiet_solve(
        isn.Problem(shape, isn.Poisson(0), conditions), tol=3e-3, checkpoint=tmp_path / "run"
    )
    assert error_of(solution, exact) < 1e-2
    assert_survives(solution, tmp_path)
    again = quiet_solve(solution.problem, tol=3e-3, checkpoint=tmp_path / "run")
    assert error_of(again, exact) < 1e-2
    if shape.dim < 4:
        assert isn.load(tmp_path / "u.isn").integral() == pytest.approx(
            solution.integral(), rel=1e-2
        )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["implicit 2-D", "implicit 3-D", "mesh"])
def test_files_tell_materials_apart(name, tmp_path):
    dim = 2 if "2" in name else 3
    inclusion = isn.Mesh(cube()) if name == "mesh" else ball(dim)
    a = isn.Piecewise([(inclusion, 5.0)], otherwise=1.0)
    problem = isn.Problem(isn.Ball([0] * dim, 2), isn.Elliptic(a=a, f=1), D(0))
    assert_survives(quiet_solve(problem, max_steps=1, activation="sine", width=4), tmp_path)


def test_another_shape_is_another_problem(tmp_path):
    def stated(radius):
        return isn.Problem(
            isn.Implicit(lambda x: squared(x) - radius**2, [-2, -2], [2, 2]), isn.Poisson(1), D(0)
        )

    quiet_solve(stated(1), tol=1e-2).save(tmp_path / "u.isn")
    with pytest.raises(isn.ProblemError, match="another problem"):
        isn.load(tmp_path / "u.isn", stated(1.01))


def ascii_stl(corners, name="facet of a vertex"):
    facets = (
        "facet normal 0 0 0\n outer loop\n"
        + "".join(f"  vertex {x:e} {y:e} {z:e}\n" for x, y, z in own)
        + " endloop\nendfacet\n"
        for own in corners
    )
    return f"solid {name}\n{''.join(facets)}endsolid {name}\n"


def spellings():
    vertices, faces = cube()
    surface, text = trimesh.Trimesh(vertices, faces), ascii_stl(vertices[faces])
    binary, obj = surface.export(file_type="stl"), surface.export(file_type="obj")
    ply = surface.export(file_type="ply", encoding="ascii").decode()
    turned = vertices[np.where(np.arange(12)[:, None] % 3, faces, faces[:, ::-1])]
    quads = "".join(f"v {x} {y} {z}\n" for x, y, z in np.indices((2, 2, 2)).reshape(3, -1).T * 2)
    for quad in ("1243", "5786", "1562", "3487", "1375", "2684"):
        quads += f"usemtl m{quad}\nf " + " ".join(f"{int(k) - 9}/1/1" for k in quad) + "\n"
    return {
        "binary.stl": binary,
        "says solid and is too long.STL": b"solid facet".ljust(80) + binary[80:] + b"\n",
        "upper case.Stl": text.upper().encode(),
        "windows.stl": text.replace("\n", "\r\n").encode("utf-8-sig"),
        "old mac.stl": text.replace("\n", "\r").replace(" ", "\t").encode(),
        "wide.stl": text.encode("utf-16"),
        "code page.stl": ascii_stl(vertices[faces], "Würfel").encode("cp1252"),
        "commas.stl": text.replace(".", ",").encode(),
        "flipped.stl": ascii_stl(turned).encode(),
        "two solids.stl": (ascii_stl(turned[:5]) + ascii_stl(turned[5:])).encode(),
        "twice.stl": (text + text).encode(),
        "unwelded.stl": ascii_stl(
            turned + 1e-6 * np.random.default_rng(0).random(turned.shape)
        ).encode(),
        "plain.obj": obj.encode(),
        "windows.OBJ": obj.upper().replace("\n", "\r\n").encode("utf-8-sig"),
        "quads.obj": quads.encode(),
        "binary.ply": surface.export(file_type="ply"),
        "windows.ply": ply.replace("\n", "\r\n").encode("utf-8-sig"),
    }


@pytest.mark.parametrize("name", spellings())
def test_a_file_as_people_save_it(name, tmp_path):
    (tmp_path / name).write_bytes(spellings()[name])
    shape = isn.Mesh(tmp_path / name)
    assert (shape.volume, shape.area) == pytest.approx((8, 24), rel=1e-5)
    assert sorted(piece.face_name for piece in shape.pieces) == sorted(
        f"x{k}{s}" for k in "012" for s in "-+"
    )


@pytest.mark.parametrize(
    "name, content",
    [
        ("a.stl", b""),
        ("a.stl", spellings()["binary.stl"][:-60]),
        ("a.stl", spellings()["commas.stl"][:-90]),
        ("a.obj", b"hello"),
        ("a.ply", b"ply\nformat"),
        ("a.step", b""),
    ],
    ids=lambda value: value if isinstance(value, str) else len(value),
)
def test_a_broken_file_is_named(name, content, tmp_path):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(isn.ProblemError, match=name):
        isn.Mesh(str(tmp_path / name))


@pytest.mark.parametrize(
    "build, words",
    [
        (lambda: isn.Mesh((cube()[0], cube()[1][1:])), r"not closed.* 3 edges .* from \(-1, "),
        (lambda: isn.Mesh(together(cube(), cube(at=0.7))), "crosses or touches itself near"),
        (lambda: isn.Mesh((cube()[0], cube()[1] + 1)), "numbered from 0 to 7"),
        (lambda: isn.Mesh((cube()[0] * np.nan, cube()[1])), "Vertex 0"),
        (lambda: isn.Mesh((cube()[0] * [1, 1, 0], cube()[1])), "flat|not closed"),
        (lambda: isn.Mesh(cube()[0]), "must be a path, or a pair"),
        (
            lambda: isn.Mesh((cube()[0], np.broadcast_to(0, (mesh.MOST_TRIANGLES + 1, 3)))),
            "at most 2,000,000",
        ),
        (lambda: isn.Implicit(lambda x: squared(x) + 1, [-1, -1], [1, 1]), "is empty"),
        (lambda: isn.Implicit(lambda x: squared(x) + 1, [-1] * 5, [1] * 5), "is empty"),
        (lambda: isn.Implicit(lambda x: squared(x) < 1, [-1, -1], [1, 1]), "real numbers"),
        (
            lambda: isn.Implicit(lambda x: np.sum(x**2) - 1 + 0 * x[:, 0], [-1, -1], [1, 1]),
            "one point",
        ),
        (lambda: isn.Implicit(lambda x: np.log(x[:, 0]), [-1], [2]), "NaN at"),
        (
            lambda: isn.Implicit(lambda x: np.sign(squared(x) - 1), [-2] * 3, [2] * 3),
            "jumps or is flat",
        ),
        (
            lambda: isn.Polygon(
                [(0, 0), (9, 0), (9, 0.1), (8, 0.1), (8, 3), (7.9, 0.2), (0, 0.1)], smooth=True
            ),
            "spline .* crosses itself",
        ),
        (
            lambda: isn.Problem(
                ball(4), isn.Poisson(isn.Piecewise([(isn.Ball([0] * 4, 0.5), 1)], 0)), D(0)
            ),
            "Piecewise is not supported",
        ),
    ],
)
def test_refusals(build, words):
    with pytest.raises(isn.ProblemError, match=words):
        build()
