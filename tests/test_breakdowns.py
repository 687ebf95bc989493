"""Singular matrices, values that are not finite and failing files: each ends in a plain way."""

import errno
import io
import math
import os
import struct
from pathlib import Path
from types import SimpleNamespace

import h5py
import keras
import numpy as np
import pytest
from scipy import sparse
from scipy.spatial import QhullError

import infsup_tf as isn
from infsup_tf.analysis.wells import where_defined
from infsup_tf.common import atomic
from infsup_tf.estimates import by_walks, error_equation
from infsup_tf.estimates.weak_directions import hidden_error
from infsup_tf.geometry import convex_bodies, halfspaces, mesh_files
from infsup_tf.geometry.cube_points import CubePoints
from infsup_tf.geometry.ply import read_ply
from infsup_tf.io import archive, guards
from infsup_tf.numerics import levenberg_marquardt as lm
from infsup_tf.numerics.normal_equations import NormalEquations
from infsup_tf.numerics.poles import peaks_of_poles
from infsup_tf.numerics.selection import most_useful_groups
from infsup_tf.numerics.sparse_systems import solved
from infsup_tf.residuals.least_squares import LeastSquares
from infsup_tf.solvers import fitting
from infsup_tf.solvers.eigen import by_splines
from infsup_tf.solvers.loop import Loop
from infsup_tf.splines import krylov, radau, time_adaptation, time_steps
from infsup_tf.splines.adaptation import Adaptation
from infsup_tf.splines.snapshots import Snapshots
from tests.coupled import LINE, ZERO, X, fin, noisy, string
from tests.families import K, quenched
from tests.problems import parabola, quiet_solve, stepped_source

Breakdown = np.linalg.LinAlgError
SOURCE = isn.PointSource([0.3], 1)


def break_down(*arguments, **options):
    raise Breakdown("The matrix is singular.")


def failing(monkeypatch, owner, name, calls, failure=break_down):
    """Makes a function fail in those of its calls, which count from zero. Returns their log."""
    original, log = getattr(owner, name), []

    def replaced(*arguments, **options):
        log.append(len(log) in calls)
        return (failure if log[-1] else original)(*arguments, **options)

    monkeypatch.setattr(owner, name, replaced)
    return log


@pytest.mark.parametrize(
    "matrix, by_iteration, message",
    [
        ([[1, np.nan], [0, 1]], False, "not finite"),
        ([[1, 1], [1, 1]], False, "singular"),
        ([[1, 1], [1, 1]], True, "did not settle"),
    ],
)
def test_a_sparse_system_without_a_solution(matrix, by_iteration, message):
    with pytest.raises(Breakdown, match=message):
        solved(sparse.csr_array(np.array(matrix, float)), np.array([1.0, 0]), by_iteration)


def test_normal_equations_that_no_shift_makes_positive():
    with pytest.raises(Breakdown, match="not positive definite"):
        NormalEquations(np.eye(3, 2), np.ones_like).factorised(-2.0)


def test_more_damping_follows_a_failed_factorisation():
    class Square(lm.Objective):
        def evaluate(self, x):
            return lm.Evaluation(x**2)

        def linearise(self, x):
            def propose(damping):
                if damping < 1e-3:
                    break_down()
                return lm.Proposal(-x / (1 + damping), x**2)

            return lm.LinearModel(self.evaluate(x), propose)

    step = lm.levenberg_marquardt_step(Square(), 1.0, 1e-4)
    assert step.moved and abs(step.x) < 0.5


def test_a_group_of_zero_columns_is_not_chosen():
    rng = np.random.default_rng(0)
    known, useful = rng.normal(size=(200, 2)), rng.normal(size=200)
    trials = np.c_[np.zeros(200), useful]
    assert most_useful_groups(known, trials, useful, np.arange(2), np.ones(2), 2) == [1]


def test_values_that_are_all_equal_have_no_poles(monkeypatch):
    def refuse(*arguments, **options):
        raise ValueError("array must not contain infs or NaNs")

    monkeypatch.setattr("infsup_tf.numerics.poles.AAA", refuse)
    peaks, sizes = peaks_of_poles(np.linspace(-1, 1, 40), np.ones(40))
    assert peaks.shape == (0, 3) and sizes.shape == (0,)


def test_nothing_is_claimed_to_hide_where_the_jacobian_cannot_tell():
    jacobian = np.random.default_rng(0).normal(size=(20, 3))
    solve, undefined = (
        NormalEquations(jacobian, np.ones_like).factorised(1e-9),
        np.full((2, 3), np.nan),
    )
    assert hidden_error(jacobian, solve, jacobian[:2], jacobian, 1, 0) == 0
    assert hidden_error(jacobian, solve, jacobian, undefined, 1, 0) == 0
    overflowing = SimpleNamespace(inverse_times=lambda gradients: np.nan * gradients)
    assert hidden_error(jacobian, overflowing, jacobian, jacobian, 1, 0) == 0


def test_eigenvalues_that_are_complex_or_do_not_settle(monkeypatch):
    turning, ones = sparse.csr_array([[1.0, -1], [1, 1]]), sparse.eye_array(2, format="csr")
    with pytest.raises(Breakdown, match="complex"):
        krylov.lowest_pairs(turning, ones, ones, 2 + krylov.GUARDS)
    monkeypatch.setattr(krylov, "_RESTARTS", 1)
    clustered, ones = sparse.diags_array(np.linspace(1, 2, 2000)), sparse.eye_array(2000)
    with pytest.raises(Breakdown, match="did not settle"):
        krylov.lowest_pairs(clustered.tocsr(), ones.tocsr(), ones.tocsr(), 1 + krylov.GUARDS)


def test_a_krylov_space_that_closes_at_once():
    ones = sparse.eye_array(200, format="csr")
    values, _ = krylov.lowest_pairs(3 * ones, ones, ones, 1 + krylov.GUARDS)
    np.testing.assert_allclose(values, 3)


def test_eigen_says_when_its_first_round_fails_and_keeps_it_when_a_later_does(monkeypatch):
    log = failing(monkeypatch, by_splines.Eigenpairs, "__call__", {0, 2})
    with pytest.raises(isn.ProblemError, match="No eigenpair was found"):
        isn.eigen(string(), verbose=0)
    (mode,) = isn.eigen(string(), tol=0, verbose=0)
    assert log == [True, False, True] and mode.status == "stalled"
    assert mode.eigenvalue == pytest.approx(np.pi**2, rel=1e-4)


def test_eigen_in_space_says_when_no_box_has_a_mode(monkeypatch):
    failing(monkeypatch, by_splines.Eigenpairs, "__call__", {0})
    well = isn.Problem(isn.Space([0], 1), isn.Elliptic(c=lambda x: x[:, 0] ** 2))
    with pytest.raises(isn.ProblemError, match="Space"):
        isn.eigen(well, verbose=0)


def test_eigen_with_a_parameter_says_when_every_snapshot_fails(monkeypatch):
    monkeypatch.setattr(Snapshots, "_snapshot", break_down)
    monkeypatch.setattr(krylov, "factored", break_down)
    with pytest.raises(isn.ProblemError, match="No eigenpair was found"):
        isn.eigen(isn.Problem(LINE, isn.Elliptic(a=K), ZERO, parameters=[K]), verbose=0)


@pytest.mark.parametrize(
    "name, failure",
    [("_factorise", break_down), ("_correction", lambda self, step, stages: np.nan * stages)],
)
def test_a_time_step_that_fails_is_shortened(name, failure, monkeypatch):
    log = failing(monkeypatch, radau.Radau, name, {0}, failure)
    solution = quiet_solve(quenched(), tol=1e-3)
    assert log[0] and solution.status == "converged"
    assert solution([0.5], t=0.1) == pytest.approx(quenched().exact(X[10:11], 0.1), rel=1e-3)


def test_too_many_time_steps_leave_no_estimate_against_splines(monkeypatch):
    u = quiet_solve(quenched(), tol=1e-2)._u
    monkeypatch.setattr(time_steps, "_MOST_STEPS", 2)
    assert time_adaptation.error_against_splines(quenched(), u, math.inf) == math.inf


def test_cells_are_not_refined_once_the_steps_fill_the_memory(monkeypatch):
    monkeypatch.setattr(time_adaptation, "MOST_NUMBERS", 1)
    problem = isn.Problem(LINE, isn.Poisson(), ZERO, time=(0, 1), initial=0, sources=[SOURCE])
    solution = quiet_solve(problem, tol=1e-12)
    assert solution.status == "stalled" and solution.history["step"] == [1]


def test_a_quantity_keeps_its_value_if_its_correction_fails(monkeypatch):
    splines, network = quiet_solve(stepped_source(), tol=1e-4), quiet_solve(parabola(), max_steps=1)
    monkeypatch.setattr(Adaptation, "again", break_down)
    monkeypatch.setattr(error_equation, "fit_correction", lambda *arguments: None)
    for solution in (splines, network):
        assert solution.integral(error=True)[0] == pytest.approx(solution.integral(), rel=1e-6)


def test_a_jacobian_that_is_not_finite_gives_no_estimate(monkeypatch):
    model = isn.InfSupNet(parabola(), width=4, depth=1, seed=0)
    linearise = LeastSquares.linearise

    def spoiled(*arguments, **options):
        residual, jacobian = linearise(*arguments, **options)
        return residual, np.nan * jacobian

    monkeypatch.setattr(LeastSquares, "linearise", spoiled)
    monkeypatch.setattr(by_walks, "rms", lambda values: math.nan)
    assert model.solution().error_estimate == math.inf


@pytest.mark.parametrize("first_spoiled", [1, 2])
def test_walks_that_are_not_finite_give_no_estimate(first_spoiled, monkeypatch):
    sample = by_walks.sample_errors

    def spoiled(*arguments):
        found = sample(*arguments)
        return found._replace(samples=np.nan * found.samples)

    failing(monkeypatch, by_walks, "sample_errors", range(first_spoiled, 99), spoiled)
    model = isn.InfSupNet(parabola(9), width=4, depth=1, seed=0)
    assert model.solution().error_estimate == math.inf


@pytest.mark.filterwarnings("ignore:The misfit")
def test_a_fit_whose_trials_all_fail_has_stalled(monkeypatch):
    failing(monkeypatch, fitting.Fitting, "_solve_at", range(1, 99))
    with pytest.warns(UserWarning, match="has not settled"):
        solution = quiet_solve(fin(), tol=1e-3)
    assert solution.status == "stalled" and solution.unknowns == pytest.approx(fin().known)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_fit_that_is_interrupted_in_its_first_solve_keeps_the_guesses(monkeypatch, tmp_path):
    field, c = isn.UnknownField("f", 1.0, spread=1.0, length=0.5), isn.Unknown("c", 3)
    readings = noisy(X[:, 0] * (1 - X[:, 0]) / 2, 0.01)
    stated = {"parameters": [field, c], "measurements": readings}
    problem = isn.Problem(LINE, isn.Elliptic(c=c, f=field), ZERO, **stated)

    def interrupt(*arguments):
        raise KeyboardInterrupt

    failing(monkeypatch, Loop, "_run_epoch", {1}, interrupt)
    solution = quiet_solve(problem, checkpoint=tmp_path / "run")
    assert solution.status == "stopped" and solution.unknowns["c"] == pytest.approx(3)
    assert solution.standard_errors["c"] == math.inf
    assert repr(solution.standard_errors["f"]) == "<a function of x>"
    resumed = quiet_solve(problem, checkpoint=tmp_path / "run", max_steps=1)
    assert resumed.history["step"] == [1]


def test_a_function_is_read_wherever_it_exists():
    def root(x):
        if (x < 0).any():
            raise isn.ProblemError("It has no value there.")
        return np.sqrt(x)

    found = where_defined(root, np.array([[4.0], [-1], [9]]))
    np.testing.assert_array_equal(found[:, 0], [2, np.nan, 3])


def test_a_polytope_is_measured_when_qhull_and_the_simplex_method_fail(monkeypatch):
    def refuse(*arguments, **options):
        raise QhullError("The planes all but coincide.")

    def give_up(*arguments, **options):
        return SimpleNamespace(success=False, message="numerical difficulties")

    rows, limits = np.vstack([-np.eye(4), np.ones(4)]), np.r_[np.zeros(4), 1]
    monkeypatch.setattr(convex_bodies, "HalfspaceIntersection", refuse)
    cut = isn.Polytope(np.vstack([rows, np.eye(4)[0]]), np.r_[limits, 0.5])
    assert cut.volume == pytest.approx(15 / 16 / 24, rel=0.03)
    failing(monkeypatch, halfspaces, "linprog", {0, 2, 3}, give_up)
    np.testing.assert_allclose(
        halfspaces.farthest(np.eye(4)[0], rows, limits), np.eye(4)[0], 0, 1e-7
    )
    with pytest.raises(isn.ProblemError, match="too thin.*numerical difficulties"):
        halfspaces.farthest(np.eye(4)[0], rows, limits)


def test_rejection_sampling_gives_up_on_a_sliver():
    with pytest.raises(isn.ProblemError, match="too thin"):
        CubePoints(1, 0, "random").take_accepted(4, lambda cube: cube[:0])


def test_a_failed_exchange_of_folders_puts_the_old_one_back(tmp_path, monkeypatch):
    def refuse(*arguments):
        raise OSError(errno.EIO, "The disk failed.")

    for name in ("new", "old"):
        (tmp_path / name).mkdir()
        (tmp_path / name / name).touch()
    monkeypatch.setattr(atomic.sys, "platform", "darwin")
    failing(monkeypatch, Path, "rename", {1}, refuse)
    with pytest.raises(OSError, match="disk"):
        atomic._exchange(tmp_path / "new", tmp_path / "old")
    assert (tmp_path / "old" / "old").exists()


def test_a_working_folder_that_was_deleted_is_in_no_ones_way(tmp_path, monkeypatch):
    (tmp_path / "gone").mkdir()
    monkeypatch.chdir(tmp_path / "gone")
    os.rmdir(tmp_path / "gone")
    assert not atomic._is_working_folder(tmp_path)


def test_what_cannot_be_stored_or_was_not_stored_by_us(tmp_path):
    with pytest.raises(TypeError, match="Cannot store"):
        archive.pack(io.BytesIO(), "solution", {"u": object()})
    with pytest.raises(KeyError), guards.explaining_damage("u.isn", KeyError):
        raise KeyError
    h5py.File(tmp_path / "other.h5", "w").close()
    model = isn.InfSupNet(parabola(), width=2, depth=1)
    with pytest.raises(ValueError, match="not saved by a model of infsup_tf"):
        model.load_weights(tmp_path / "other.h5")
    model.save(tmp_path / "u.keras")
    with pytest.raises((ValueError, TypeError), match="does not hold its problem"):
        keras.saving.load_model(tmp_path / "u.keras")


TETRAHEDRON = np.eye(4, 3), [[0, 1, 2], [0, 3, 1], [0, 2, 3], [1, 3, 2]]


def test_a_binary_stl_with_bytes_after_its_facets_and_one_that_is_too_large(tmp_path, monkeypatch):
    vertices, faces = TETRAHEDRON
    facets = [struct.pack("<12fH", 0, 0, 0, *vertices[face].ravel(), 0) for face in faces]
    (tmp_path / "part.stl").write_bytes(
        bytes(80) + struct.pack("<I", 4) + b"".join(facets) + bytes(99)
    )
    assert isn.Mesh(tmp_path / "part.stl").volume == pytest.approx(1 / 6)
    monkeypatch.setattr(mesh_files, "_MOST_BYTES", 100)
    with pytest.raises(isn.ProblemError, match="larger than"):
        isn.Mesh(tmp_path / "part.stl")


def test_a_binary_ply_with_an_empty_element_and_one_that_is_cut_short():
    vertices, faces = TETRAHEDRON
    header = [
        "ply\nformat binary_little_endian 1.0\nelement edge 0\nproperty int first",
        "element vertex 4\nproperty double x\nproperty double y\nproperty double z",
        "element face 4\nproperty list uchar int vertex_indices\nend_header\n",
    ]
    content = "\n".join(header).encode() + vertices.tobytes()
    found = read_ply(content + b"".join(struct.pack("<B3i", 3, *face) for face in faces))
    assert (found[0] == vertices).all() and np.array_equal(found[1], faces)
    with pytest.raises(ValueError, match="cut short"):
        read_ply(content + b"\x03\x00")
