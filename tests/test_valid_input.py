"""Valid input is taken as it is meant, and a message says only what is known."""

import keras
import meshio
import numpy as np
import pytest
import trimesh
from threadpoolctl import ThreadpoolController

import infsup_tf as isn
from infsup_tf.estimates.estimator import Estimate
from infsup_tf.numerics.replicas import ALONE
from infsup_tf.numerics.threads import THREADS
from infsup_tf.results.history import Record
from infsup_tf.solvers.advice import warn_about
from infsup_tf.solvers.default import Default
from infsup_tf.solvers.judge import Judge
from infsup_tf.solvers.solver import Task
from tests.problems import SQUARE, quiet_solve

LINE, ZERO = isn.Box([0], [1]), isn.Dirichlet(0)


@pytest.mark.parametrize(
    ("domain", "center", "integral"),
    [(SQUARE, [0.5, 0.5], 0.0736713533), (isn.Ball([0] * 3, 1), [0, 0, 0], 1 / 6)],
)
def test_the_integral_around_a_point_source_at_the_centre(domain, center, integral):
    """By reciprocity it is the value there of the solution with f = 1."""
    problem = isn.Problem(domain, isn.Poisson(), ZERO, sources=[isn.PointSource(center, 1)])
    assert quiet_solve(problem, tol=1e-4).integral() == pytest.approx(integral, rel=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("along", [0.01, 0.9])
def test_a_point_source_by_a_periodic_seam(along):
    """The mean over x₀ is the Green function of an interval."""
    sources = [isn.PointSource([along, 0.5], 1)]
    problem = isn.Problem(SQUARE, isn.Poisson(), [isn.Periodic(0), ZERO], sources=sources)
    solution = quiet_solve(problem, tol=1e-5)
    assert solution.status == "converged"
    assert solution.integral() == pytest.approx(0.125, rel=1e-4)


def fit_with(source, **measured):
    given = {"points": [[0.3], [0.5]], "values": [0.21, 0.25], "sigma": 1e-3} | measured
    more = {"time": (0, 0.3), "initial": 0} if "t" in measured else {}
    unknowns, readings = [isn.Unknown("k", 1)], isn.Measurements(**given)
    domain = isn.Box([0.1], [0.7]) if measured else LINE
    return isn.Problem(
        domain, isn.Poisson(source), ZERO, parameters=unknowns, measurements=readings, **more
    )


def test_float32_may_round_a_measurement_past_the_end_of_its_range():
    problem = fit_with(lambda x, k: k, points=np.float32([[0.1], [0.7]]), t=np.float32(0.3))
    np.testing.assert_allclose(problem.readings.z, [[0.1, 0.3], [0.7, 0.3]], rtol=1e-7)
    for wrong in ({"t": 0.3000001}, {"t": np.float32(0.3001)}, {"points": [[0.1], [0.7000001]]}):
        with pytest.raises(isn.ProblemError, match="outside|must lie in"):
            fit_with(lambda x, k: k, **wrong)


def test_a_fit_passes_on_an_exception_from_the_users_function():
    def source(x, k):
        if k.max() > 1.5:
            raise RuntimeError("the table ends at 1.5")
        return k

    with pytest.raises(isn.ProblemError, match="the table ends") as caught:
        quiet_solve(fit_with(source))
    assert caught.value.solution.unknowns == {"k": 1}


def test_an_exception_from_a_system_carries_the_solution():
    broken = []

    def equations(x, u, v):
        if broken:
            raise RuntimeError("no licence")
        return [u.laplacian + v.value**2 + np.sin(9 * x[:, 0]), v.laplacian + 1]

    conditions = [isn.Dirichlet(0, field=name) for name in "uv"]
    problem = isn.Problem(LINE, isn.System(equations, ["u", "v"]), conditions)
    breaking = keras.callbacks.LambdaCallback(on_epoch_end=lambda *_: broken.append(True))
    with pytest.raises(RuntimeError, match="no licence") as caught:
        quiet_solve(problem, tol=0, callbacks=[breaking])
    assert caught.value.solution["v"]([0.5]) == pytest.approx(0.125, rel=0.05)


def test_more_modes_than_a_well_holds_are_refused():
    well = isn.Elliptic(c=lambda x: -2 / np.cosh(x[:, 0]) ** 2)
    with pytest.raises(isn.ProblemError, match="deep enough to hold 2"):
        isn.eigen(isn.Problem(isn.Space([0], 2), well), 2, verbose=0)


@pytest.mark.parametrize("ends", [[isn.Free()], [isn.Dirichlet(0, on="x0+"), isn.Free()]])
def test_an_inflow_needs_a_condition(ends):
    def carried(speed, ends):
        return isn.Problem(LINE, isn.Elliptic(a=0, b=[speed]), ends, time=(0, 1), initial=np.sin)

    with pytest.raises(isn.ProblemError, match="'x0-' has no condition.* inflow"):
        carried(1.0, ends)
    assert carried(-1.0, [isn.Dirichlet(0, on="x0+"), isn.Free()]).time_order == 1


def test_a_thin_box_is_written_for_paraview_whatever_the_suffixs_case(tmp_path):
    problem = isn.Problem(isn.Box([0, 0, 0], [1, 1, 0.1]), isn.Poisson(1), ZERO)
    solution = isn.InfSupNet(problem, width=4, depth=1, singular_terms=False, seed=0).solution()
    solution.write_vtk(tmp_path / "u.VTU", points=3000)
    mesh = meshio.read(tmp_path / "u.VTU", "vtu")
    corners = mesh.points[mesh.cells[0].data]
    assert np.linalg.det(corners[:, 1:] - corners[:, :1]).sum() / 6 == pytest.approx(0.1)


def test_tensorboard_can_count_the_steps_per_second(tmp_path):
    board = keras.callbacks.TensorBoard(tmp_path, write_steps_per_second=True)
    quiet_solve(isn.Problem(LINE, isn.Poisson(np.exp), ZERO), max_steps=2, callbacks=[board])
    assert any(b"steps_per_second" in own.read_bytes() for own in tmp_path.rglob("*tfevents*"))


def test_a_complex_residual_is_told_to_become_two_fields():
    with pytest.raises(isn.ProblemError, match="two real fields"):
        isn.Problem(LINE, isn.Residual(lambda x, u: u.laplacian + 1j * u.value), ZERO)


@pytest.mark.parametrize(("estimate", "is_in_doubt"), [(1e-5, False), (0.9, True)])
def test_only_a_solve_without_a_digit_doubts_that_there_is_a_solution(estimate, is_in_doubt):
    record = Record("newton", "stalled", {}, estimate)
    with pytest.warns(isn.ConvergenceWarning, match="cannot resolve") as caught:
        warn_about(record, "")
    assert ("no solution" in str(caught[0].message)) == is_in_doubt


@pytest.mark.slow
@pytest.mark.parametrize("is_propped", [False, True])
def test_a_clamped_beam(is_propped):
    def bending(x, w, m):
        return [w.laplacian - m.value, m.laplacian - 1]

    ends = [isn.Dirichlet(0, field="w"), isn.Neumann(0, field="w")]
    if is_propped:
        ends = [isn.Dirichlet(0, on=["x0-", "x0+"], field="w"), isn.Neumann(0, on="x0-", field="w")]
        ends.append(isn.Dirichlet(0, on="x0+", field="m"))
    problem = isn.Problem(isn.Box([0], [1]), isn.System(bending, ["w", "m"]), ends)
    assert quiet_solve(problem)([0.5])[0, 0] == pytest.approx(1 / (192 if is_propped else 384))


def prism(outline):
    """Returns vertices and polygons, with the ends whole and starting beside a hollow."""
    count = len(outline)
    vertices = [(*corner, height) for height in (0, 1) for corner in outline]
    sides = [(k, (k + 1) % count, (k + 1) % count + count, k + count) for k in range(count)]
    return np.array(vertices, float), [range(count)[::-1], range(count, 2 * count), *sides]


def polygon_file(kind, vertices, polygons):
    points = [" ".join(map(str, own)) for own in vertices]
    if kind == "obj":
        faces = [" ".join(str(k + 1) for k in own) for own in polygons]
        return "\n".join([f"v {own}" for own in points] + [f"f {own}" for own in faces]).encode()
    header = f"ply\nformat {kind} 1.0\nelement vertex {len(vertices)}\n"
    header += "".join(f"property float {axis}\n" for axis in "xyz")
    header += f"element face {len(polygons)}\nproperty list uchar int vertex_indices\nend_header\n"
    if kind == "ascii":
        faces = [" ".join(map(str, [len(own), *own])) for own in polygons]
        return (header + "\n".join(points + faces)).encode()
    order = "<" if "little" in kind else ">"
    faces = [bytes([len(own)]) + np.array(own, order + "i4").tobytes() for own in polygons]
    return b"".join([header.encode(), vertices.astype(order + "f4").tobytes(), *faces])


@pytest.mark.parametrize("kind", ["obj", "ascii", "binary_little_endian", "binary_big_endian"])
@pytest.mark.parametrize(
    "outline, volume",
    [
        ([(2, 0), (2, 1), (1, 1), (1, 2), (0, 2), (0, 0)], 3),
        ([(0, 0), (3, 0), (3, 2), (2, 2), (2, 1), (1, 1), (1, 2), (0, 2)], 5),
    ],
)
def test_faces_that_are_not_convex_and_differ_in_size(kind, outline, volume, tmp_path):
    path = tmp_path / ("part.obj" if kind == "obj" else "part.ply")
    path.write_bytes(polygon_file(kind, *prism(outline)))
    assert isn.Mesh(path).volume == pytest.approx(volume)


@pytest.mark.parametrize(
    "lower, upper, volume, area",
    [
        ([1, 0.25, 0.25], [2, 0.75, 0.75], 1.25, 8),
        ([1, 0.1, 0.1], [3, 0.9, 0.9], 2.28, 12.4),
        ([1, 0, 0], [2, 0.5, 0.5], 1.25, 8),
        ([1, 0.8, 0.8], [2, 1.8, 1.8], 2, 11.92),
    ],
)
def test_two_bodies_that_touch_on_part_of_a_face(lower, upper, volume, area):
    bodies = [trimesh.creation.box(bounds=own) for own in ([[0] * 3, [1] * 3], [lower, upper])]
    both = trimesh.util.concatenate(bodies)
    mesh = isn.Mesh((both.vertices, both.faces))
    assert (mesh.volume, np.exp(mesh.surface.log_area)) == pytest.approx((volume, area))


def test_a_blas_that_keeps_its_own_threads_gets_no_others(monkeypatch, two_threads):
    with THREADS.active():
        assert THREADS.count == 2
    none = ThreadpoolController().select(user_api="no such library")
    monkeypatch.setattr("infsup_tf.numerics.threads._blas", lambda: none)
    with THREADS.active():
        assert THREADS.count == 1


@pytest.mark.filterwarnings("error")
def test_no_warning_of_numpy_leaks_from_any_thread(two_threads):
    with THREADS.active():
        assert THREADS.map(lambda _: np.exp(np.full(10**5, 1e3))[0], range(8)) == [np.inf] * 8
    assert np.geterr()["over"] == "warn"


@pytest.mark.slow
def test_many_modes_and_too_many():
    drum = isn.Problem(isn.Box([0, 0], [1, 1]), isn.Poisson(), isn.Dirichlet(0))
    with pytest.raises(isn.ProblemError, match=r"5,000 modes needs .* at most [\d,]+ fit"):
        isn.eigen(drum, 5000, verbose=0)
    with pytest.warns(isn.ConvergenceWarning):
        modes = isn.eigen(drum, 48, verbose=0, max_steps=1)
    squares = np.sort((np.indices((20, 20)).reshape(2, -1).T + 1) ** 2 @ [1, 1])[:48]
    np.testing.assert_allclose([own.eigenvalue for own in modes], np.pi**2 * squares, rtol=1e-4)


@pytest.mark.slow
def test_a_run_that_blows_up_says_that_it_diverged():
    solution = quiet_solve(isn.catalog.l_shape(), tol=1e-2, width=8, max_steps=8)
    task = Task(solution.problem, {}, None, 0, ALONE)
    u = solution._u.with_parameters(1e9 * solution._u.parameters)
    judge = Judge(Default.for_task(task), 1e-6, None)
    assert judge.outcome("time_limit", u, Estimate(1.0, 1.0)).status == "diverged"
    assert judge.outcome("time_limit", solution._u, Estimate(1.0, 1.0)).status == "time_limit"
