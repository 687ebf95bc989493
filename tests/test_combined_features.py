"""What time, parameters, systems, eigenvalues and fits need of one another."""

import warnings

import numpy as np
import pytest
import tensorflow as tf
from scipy import special
from scipy.integrate import solve_ivp

import infsup_tf as isn
from benchmarks.combined import problems as combined
from benchmarks.combined import references as combined_references
from infsup_tf.networks.time_slabs import TimeSlabs
from infsup_tf.solvers import default
from infsup_tf.solvers.marching.singular_terms import holds_singular_terms
from tests.combinations import Manufactured
from tests.problems import quiet_solve

PI, LINE, SQUARE, ZERO = np.pi, isn.Box([0], [1]), isn.Box([0, 0], [1, 1]), isn.Dirichlet(0)
X = np.linspace(0.05, 0.95, 7)[:, None]


def modes_of(problem, count=1, **options):
    return isn.eigen(problem, count, **({"seed": 0, "verbose": 0, "tol": 1e-5} | options))


def radius(x):
    return x[:, 0]


def test_a_weight_gives_the_modes_of_a_disc(tmp_path):
    disc = isn.Problem(LINE, isn.Elliptic(a=radius), [isn.Free("x0-"), isn.Dirichlet(0, "x0+")])
    modes, zeros = modes_of(disc, 3, weight=radius), special.jn_zeros(0, 3)
    for mode, zero in zip(modes, zeros, strict=True):
        assert mode.eigenvalue == pytest.approx(zero**2, rel=1e-7)
        truth = 2**0.5 * special.j0(zero * X[:, 0]) / abs(special.j1(zero))
        np.testing.assert_allclose(mode(X), truth, atol=1e-4)
        assert abs(mode.residual(X)).max() < 1e-2 * zero**2
    assert modes[0].flux(on="x0+") == pytest.approx(-(2**0.5) * zeros[0], rel=1e-4)
    modes[0].save(tmp_path / "mode.isn")
    with pytest.raises(ValueError, match="needs the `weight`"):
        isn.load(tmp_path / "mode.isn", disc).residual(X)


def test_a_checkpoint_knows_its_weight(tmp_path):
    string, path = isn.Problem(LINE, isn.Poisson(), ZERO), tmp_path / "run"
    assert modes_of(string, weight=4, checkpoint=path)[0].eigenvalue == pytest.approx(PI**2 / 4)
    with pytest.raises(ValueError, match="weight"):
        modes_of(string, weight=2, checkpoint=path)


@pytest.mark.parametrize(
    ("weight", "words"),
    [
        (lambda x: x[:, 0] - 0.5, "must not be negative"),
        (0, "zero everywhere"),
        (lambda x, k: k, "`weight`"),
        ("heavy", "must be numeric"),
    ],
)
def test_a_wrong_weight(weight, words):
    with pytest.raises(isn.ProblemError, match=words):
        modes_of(isn.Problem(LINE, isn.Poisson(), ZERO), weight=weight)


@pytest.mark.slow
def test_a_mode_is_followed_through_a_crossing():
    """The second and third eigenvalues of the square change places at k = 1."""
    k = isn.Parameter("k", 0.8, 1.4)
    drum = isn.Problem(SQUARE, isn.Elliptic(a=[[1, 0], [0, k]]), ZERO, parameters=[k])
    modes, values = modes_of(drum, 3, tol=1e-4), np.array([0.85, 1.0, 1.3])
    for mode, (m, n) in zip(modes, [(1, 1), (2, 1), (1, 2)], strict=True):
        truth = PI**2 * (m**2 + values * n**2)
        np.testing.assert_allclose(mode.eigenvalue_at(k=values), truth, rtol=1e-5)
        assert mode.eigenvalue == pytest.approx(mode.eigenvalue_at(k=1.1))
        shape = 2 * np.sin(m * PI * 0.2) * np.sin(n * PI * 0.3)
        np.testing.assert_allclose(abs(mode([0.2, 0.3], k=values)), shape, rtol=1e-3)
    assert abs(modes[0].residual([[0.2, 0.3]], k=0.9)) < 0.1 and modes[0].report()
    with pytest.raises(isn.ProblemError, match="k"):
        modes[0].eigenvalue_at()


def pair_of_strings(to_u, to_v, sign=1):
    def residuals(x, u, v):
        return [to_u * v.value - sign * u.laplacian, to_v * u.value - sign * v.laplacian]

    return isn.Problem(LINE, isn.System(residuals, ["u", "v"]), isn.Dirichlet(0, field=["u", "v"]))


def test_the_modes_of_a_system():
    modes = modes_of(pair_of_strings(3, 3), 3)
    truth = [PI**2 - 3, PI**2 + 3, 4 * PI**2 - 3]
    assert [mode.eigenvalue for mode in modes] == pytest.approx(truth)
    np.testing.assert_allclose(modes[1]["v"](X), np.sin(PI * X[:, 0]), atol=1e-5)
    assert abs(modes[1].residual(X)).max() < 1e-3 and modes[1].report()


@pytest.mark.slow
def test_the_lowest_mode_of_a_flow():
    """Stokes's in a square, which is 52.344691168 (Bjørstad and Tjøstheim, Computing 63, 1999)."""

    def stokes(x, u, v, p):
        pushes = [p.gradient[:, k] - w.laplacian for k, w in enumerate((u, v))]
        return [*pushes, -u.gradient[:, 0] - v.gradient[:, 1]]

    flow = isn.Problem(
        SQUARE, isn.System(stokes, ["u", "v", "p"]), isn.Dirichlet(0, field=["u", "v"])
    )
    (mode,) = modes_of(flow, weight={"p": 0}, tol=1e-2)
    assert mode.eigenvalue == pytest.approx(52.344691168, rel=1e-4)


@pytest.mark.parametrize(
    ("problem", "words"),
    [(pair_of_strings(1, 9), "self-adjoint"), (pair_of_strings(1, 1, -1), "without bound")],
)
def test_a_system_with_no_lowest_modes(problem, words):
    with pytest.raises(isn.ProblemError, match=words):
        modes_of(problem, 2)


@pytest.mark.slow
def test_an_integral_and_a_flux_of_one_field():
    def residuals(x, u, v):
        return [-u.laplacian - 2, v.laplacian - u.gradient[:, 0]]

    conditions = [isn.Dirichlet(0, field="u"), isn.Neumann(0, field="v")]
    system = isn.System(residuals, ["u", "v"])
    solution = quiet_solve(isn.Problem(LINE, system, [*conditions, isn.Integral(3, field="v")]))
    truth = X[:, 0] ** 2 / 2 - X[:, 0] ** 3 / 3 - 1 / 12 + 3
    np.testing.assert_allclose(solution["v"](X), truth, rtol=1e-6)
    assert solution["u"].flux() == pytest.approx(-2, rel=1e-5)
    with pytest.raises(isn.ProblemError, match="of one field"):
        solution.flux()
    with pytest.raises(isn.ProblemError, match="asks too much"):
        quiet_solve(isn.Problem(LINE, system, [*conditions, isn.Integral(3, field="u")]))
    with pytest.raises(isn.ProblemError, match="needs `field`"):
        isn.Problem(LINE, system, [*conditions, isn.Integral(3)])


@pytest.mark.parametrize(
    ("given", "words"),
    [
        (None, "needs the value of each Parameter"),
        ({"k": 3}, "outside the range"),
        (2, "dictionary"),
    ],
)
def test_measurements_name_their_parameters(given, words):
    k, q = isn.Parameter("k", 1, 2), isn.Unknown("q", 1)
    with pytest.raises(isn.ProblemError, match=words):
        readings = isn.Measurements(X, X[:, 0], 0.1, parameters=given)
        isn.Problem(LINE, isn.Elliptic(a=k, f=q), ZERO, parameters=[k, q], measurements=readings)


@pytest.mark.slow
def test_a_density_with_a_parameter():
    """Particles that drift at the speed k between two walls pile up as exp(kx)."""
    k = isn.Parameter("k", 1, 3)
    walls = isn.Robin(lambda x, k, normal: -k * normal[:, 0], 1, 0)
    problem = isn.Problem(LINE, isn.Elliptic(b=k), [walls, isn.Integral(2)], parameters=[k])
    truth = 2 * 2.5 * np.exp(2.5 * X[:, 0]) / np.expm1(2.5)
    np.testing.assert_allclose(quiet_solve(problem, tol=1e-5)(X, k=2.5), truth, rtol=1e-4)
    drained = isn.Problem(LINE, isn.Elliptic(b=k), [ZERO, isn.Integral(2)], parameters=[k])
    with pytest.warns(isn.ConvergenceWarning):
        assert quiet_solve(drained, tol=1e-2).error_estimate > 0.1


def predators(x, prey, hunters, birth):
    meals = prey.value * hunters.value
    return [prey.dt - birth * prey.value + meals, hunters.dt + hunters.value - meals]


def populations(times, birth=2.0):
    def rates(t, y):
        return [birth * y[0] - y[0] * y[1], y[0] * y[1] - y[1]]

    return solve_ivp(rates, (0, times[-1]), [3, 1], "DOP853", times, rtol=1e-12, atol=1e-12).y.T


def cycles(fn, duration, **keywords):
    system, start = isn.System(fn, ["prey", "hunters"]), {"prey": 3, "hunters": 1}
    return isn.Problem(LINE, system, isn.Free(), time=(0, duration), initial=start, **keywords)


@pytest.mark.slow
def test_networks_march_a_system(monkeypatch):
    monkeypatch.setattr(default, "suits_splines", lambda problem: False)
    solution = quiet_solve(cycles(lambda x, a, b: predators(x, a, b, 2.0), 14), tol=1e-2)
    times = np.linspace(0, 14, 200)
    truth = populations(times)
    error = np.linalg.norm(solution([0.5], t=times) - truth) / np.linalg.norm(truth)
    assert solution._u.split(TimeSlabs)[0] and error < min(1e-2, 5 * solution.error_estimate)


@pytest.mark.slow
def test_a_fit_starts_with_the_early_readings():
    """From this guess, a fit to all of them at once ends where the cycles slip by one."""
    times = np.linspace(0, 16, 33)[1:]
    readings = isn.Measurements(
        np.full((32, 1), 0.5), populations(times)[:, 0], 0.01, times, "prey"
    )
    fit = quiet_solve(
        cycles(predators, 16, parameters=[isn.Unknown("birth", 3.2)], measurements=readings)
    )
    assert fit.unknowns["birth"] == pytest.approx(2, abs=1e-3)


@pytest.mark.slow
def test_a_system_keeps_the_flux_at_a_singular_corner():
    """Against the same equation stated singly, which has the corner's singular terms."""
    domain = SQUARE - isn.Box([0.45, 0.5], [0.55, 1], name="slot")
    sides = [(isn.Dirichlet, 1, "slot.x1-"), (isn.Dirichlet, 0, "x1-"), (isn.Neumann, 0, None)]
    conditions = [kind(g, on) for kind, g, on in sides]
    single = quiet_solve(isn.Problem(domain, isn.Poisson(), conditions), tol=1e-4)
    system = isn.System(lambda x, p: [p.laplacian], ["p"])
    coupled = quiet_solve(isn.Problem(domain, system, conditions), tol=1e-3)
    x = domain.sample_interior(200, seed=0)
    np.testing.assert_allclose(coupled["p"](x), single(x), atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "features",
    [("time", "parameter", "point source"), ("waves", "space"), ("eigen", "parameter")],
    ids="+".join,
)
def test_a_checkpoint_ends_as_an_unbroken_run_does(features, tmp_path):
    case, path = Manufactured(features), tmp_path / "run"
    run = (lambda *a, **k: modes_of(*a, **k)[0]) if case.has("eigen") else quiet_solve
    (x, given), tol = case.drawn(20, 0), 1e-5 if case.has("point source") else 1e-7
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", isn.ConvergenceWarning)
        run(case.problem(), tol=tol, max_steps=2, checkpoint=path)
        resumed = run(case.problem(), tol=tol, max_steps=3, checkpoint=path)
        unbroken = run(case.problem(), tol=tol, max_steps=3)
    np.testing.assert_allclose(resumed(x, **given), unbroken(x, **given), rtol=1e-9)


@pytest.mark.slow
def test_the_report_names_the_worst_corner_of_a_system():
    def pair(x, u, v, k):
        return [-u.laplacian - v.value, -v.laplacian + k**2 * (v.value - 1)]

    conditions, k = isn.Dirichlet(0, field=["u", "v"]), isn.Parameter("k", 1, 30)
    problem = isn.Problem(LINE, isn.System(pair, ["u", "v"]), conditions, parameters=[k])
    x = np.linspace(0, 1, 2001)

    def error(solution, k):
        v = 1 - np.cosh(k * (x - 0.5)) / np.cosh(k / 2)
        truth = np.c_[x * (1 - x) / 2 - v / k**2, v]
        found = solution(x[:, None], k=k)
        return (np.linalg.norm(found - truth, axis=0) / np.linalg.norm(truth, axis=0)).max()

    for options in ({"tol": 1e-2}, {"width": 6, "max_steps": 40}):  # splines, and a network
        solution = quiet_solve(problem, **options)
        report, errors = solution.report(), {k: error(solution, k) for k in (1, 30)}
        assert report.worst_corner == {"k": max(errors, key=errors.get)}
        assert 1 / 3 < report.worst_error / max(errors.values()) < 3


@pytest.mark.slow
def test_the_terms_of_a_round_inclusion_vary_with_a_parameter(monkeypatch, tmp_path):
    monkeypatch.setattr(default, "suits_splines", lambda problem: False)
    solution = quiet_solve(combined.disc_with_core(), tol=1e-4)
    x, a = solution.domain.sample_interior(500, seed=0), np.linspace(0.1, 10, 500)
    truth = combined_references.disc_with_core(x, a)
    assert solution.status == "converged" and holds_singular_terms(solution._u.terms[1])
    assert np.linalg.norm(solution(x, a=a) - truth) < 1e-4 * np.linalg.norm(truth)
    solution.save(tmp_path / "u.isn")
    solution.export(tmp_path / "u")
    served = tf.saved_model.load(str(tmp_path / "u")).signatures["gradient"](x=x, a=a)
    np.testing.assert_allclose(served["gradient"], solution.gradient(x, a=a), atol=1e-8)
    np.testing.assert_array_equal(isn.load(tmp_path / "u.isn")(x, a=a), solution(x, a=a))
    again = quiet_solve(combined.disc_with_core(), tol=1e-4, guess=solution)
    assert again.status == "converged" and again.history["step"][-1] <= 16
