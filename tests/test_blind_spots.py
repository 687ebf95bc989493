"""Problems on which training alone ends with a small residual and a wrong answer."""

import warnings

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import ndtr

import infsup_tf as isn
from benchmarks.correlated.equilibria import levels
from benchmarks.correlated.heston import heston
from infsup_tf.estimates.balance import imbalance
from infsup_tf.problem.features import find_features
from tests.problems import SQUARE, quiet_solve

LINE, ZERO = isn.Box([0], [1]), isn.Dirichlet(0)
UNIT_RANGE = [isn.Parameter("k", 0, 1)]


def solved_with_warnings(problem, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solution = quiet_solve(problem, **options)
    return solution, " ".join(str(own.message) for own in caught)


def level_between_two_ends(a):
    ends = [isn.Dirichlet(0, on="x0-"), isn.Dirichlet(1, on="x0+")]
    return isn.Problem(isn.Box([-1], [1.01]), isn.Elliptic(a=a, b=lambda x: x), ends)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2])
def test_a_level_that_rounding_hides_is_not_claimed(seed):
    problem = level_between_two_ends(0.015)
    solution, said = solved_with_warnings(problem, tol=1e-5, seed=seed, max_steps=48)
    assert solution.status != "converged" and "magnifies any error" in said
    assert solution.error_estimate > abs(solution([0])[0] - 0.3408) / 3


def test_a_level_behind_a_lower_barrier_is_found():
    left, right = (quad(lambda s: np.exp(s**2 / 0.08), 0, end)[0] for end in (1, 1.01))
    solution = quiet_solve(level_between_two_ends(0.04), tol=1e-4)
    assert solution.status == "converged"
    assert solution([0])[0] == pytest.approx(left / (left + right), abs=1e-4)


def test_a_peak_along_a_parameter():
    source = isn.Poisson(lambda x, k: 1 + 50 * np.exp(-(((k - 0.37) / 0.004) ** 2)))
    problem = isn.Problem(LINE, source, ZERO, parameters=UNIT_RANGE)
    solution = quiet_solve(problem, tol=1e-3, seed=4)
    assert solution.status == "converged"
    assert solution([0.5], k=0.37)[0] == pytest.approx(6.375, rel=1e-3)


def test_a_pulse_in_time():
    width = 3e-4

    def heating(x, t):
        return np.exp(-(((t - 0.37) / width) ** 2)) / (np.sqrt(np.pi) * width) + 0 * x[:, 0]

    problem = isn.Problem(LINE, isn.Poisson(heating), isn.Neumann(0), time=(0, 1), initial=1)
    solution = quiet_solve(problem, tol=1e-4)
    assert solution.status == "converged"
    np.testing.assert_allclose(solution([0.5], t=[0.3, 0.9]), [1, 2], rtol=1e-4)


def test_a_function_with_any_keywords_gets_the_parameters():
    source = isn.Poisson(lambda x, **given: 1 + given["k"])
    solution = quiet_solve(isn.Problem(LINE, source, ZERO, parameters=UNIT_RANGE))
    assert solution([0.5], k=1)[0] == pytest.approx(0.25)


def test_a_feature_that_is_there_for_some_parameters_only_is_found():
    def source(x, k):
        return np.exp(-((x - 0.4) ** 2).sum(axis=1) / 1e-5) * (k > 0.8)

    problem = isn.Problem(SQUARE, isn.Poisson(source), ZERO, parameters=UNIT_RANGE)
    in_space = [own for own in find_features(problem) if own.variable is None]
    np.testing.assert_allclose(in_space[0].point, 0.4, atol=1e-3)


@pytest.mark.slow
def test_a_resonance_in_a_sweep():
    def rod(x, u, v, k):
        real = -u.laplacian - k * u.value - 0.02 * v.value - 1
        return [real, -v.laplacian - k * v.value + 0.02 * u.value]

    ends, sweep = isn.Dirichlet(0, field=["u", "v"]), [isn.Parameter("k", 1, 30)]
    problem = isn.Problem(LINE, isn.System(rod, ["u", "v"]), ends, parameters=sweep)
    solution, root = quiet_solve(problem, tol=0.05), np.sqrt(np.pi**2 - 0.02j)
    peak = (1 / np.cos(root / 2) - 1) / root**2
    assert solution.status == "converged"
    assert solution([0.5], k=np.pi**2)[0, 1] == pytest.approx(peak.imag, rel=0.05)


@pytest.mark.parametrize("dim", [1, pytest.param(4, marks=pytest.mark.slow)])
def test_a_second_well_holds_the_ground_state(dim):
    def c(x):
        return (x[:, 0] ** 2 - 9) ** 2 + 0.1 * x[:, 0] + (x[:, 1:] ** 2).sum(axis=1)

    problem = isn.Problem(isn.Space(3 * np.eye(dim)[0], 1), isn.Elliptic(c=c))
    modes = isn.eigen(problem, 2, tol=1e-3, seed=0, verbose=0)
    grid = np.linspace(-7, 7, 401)
    wanted = 2 * levels(grid, c(grid[:, None]) / 2, 2)[0]
    np.testing.assert_allclose(wanted, [5.6474, 6.2389], atol=1e-4)
    np.testing.assert_allclose([own.eigenvalue for own in modes], wanted + dim - 1, rtol=1e-5)
    assert abs(modes[0](-3 * np.eye(dim)[0])) > 0.1 and modes[0].status == "converged"


@pytest.mark.slow
def test_a_density_fills_a_second_well():
    equation = isn.Elliptic(a=0.025, b=lambda x: x - x**3, c=lambda x: 1 - 3 * x[:, 0] ** 2)
    solution = quiet_solve(isn.Problem(isn.Space([1], 0.3), equation, isn.Integral(1)), tol=1e-3)
    assert solution.status == "converged"
    np.testing.assert_allclose(solution([[-1], [1]]), 1.7466, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("ratio", [100, 1000])
def test_the_eigenvalue_of_a_thin_domain(ratio):
    problem = isn.Problem(isn.Box([0, 0], [ratio, 1]), isn.Poisson(), ZERO)
    (mode,) = isn.eigen(problem, tol=1e-4, verbose=0)
    error = abs(mode.eigenvalue - np.pi**2 * (1 + ratio**-2))
    assert error < 1e-5 and error < 3 * mode.eigenvalue_error


def far_call(dim):
    def payoff(x):
        return np.maximum(np.exp(x[:, 0]) - 2.2, 0)

    equation = isn.Elliptic(a=0.02, b=0.02 * np.eye(dim)[0])
    return isn.Problem(isn.Space(np.zeros(dim), 0), equation, time=(0, 1), terminal=payoff)


FAR_CALL = ndtr(-np.log(2.2) / 0.2 + 0.1) - 2.2 * ndtr(-np.log(2.2) / 0.2 - 0.1)


@pytest.mark.slow
def test_a_rare_payoff_is_priced():
    solution = quiet_solve(far_call(1), tol=1e-3)
    assert solution.status == "converged"
    assert solution([0], t=0)[0] == pytest.approx(FAR_CALL, rel=1e-3)
    checked = solution.verify([0], t=0, seed=0, walks=500)
    assert abs(checked.value[0] - FAR_CALL) < 3 * checked.standard_error[0] + 1e-3 * FAR_CALL


@pytest.mark.slow
def test_a_rare_bet_beside_a_constant_is_priced():
    span = {"time": (0, 1), "terminal": lambda x: 1e-3 + 100 * (x[:, 0] > 4)}
    solution = quiet_solve(isn.Problem(isn.Space([0], 0), isn.Elliptic(a=0.5), **span), tol=1e-2)
    assert solution.status == "converged"
    assert solution([0], t=0)[0] == pytest.approx(1e-3 + 100 * ndtr(-4), rel=1e-2)


@pytest.mark.slow
def test_a_rare_payoff_beyond_3d_is_priced():
    solution = quiet_solve(far_call(4), tol=1e-2)
    assert solution.status == "converged"
    assert solution(np.zeros(4), t=0)[0] == pytest.approx(FAR_CALL, rel=1e-2)


def test_a_u_that_lacks_a_rare_payoff_is_told_so():
    model = isn.InfSupNet(far_call(5), seed=0)
    model.u.set_weights([0 * own for own in model.u.get_weights()])
    solution = model.solution()
    assert solution.error_estimate > 0.5 and "too rare" in str(solution)
    checked = solution.verify(np.zeros(5), t=0, seed=0, walks=200)
    assert abs(checked.value[0] - FAR_CALL) < 3 * checked.standard_error[0] < 10 * FAR_CALL


@pytest.mark.slow
def test_a_wave_that_starts_far_away_arrives():
    span = {"time": (0, 12), "initial": lambda x: 1 + np.exp(-((x[:, 0] - 10) ** 2))}
    problem = isn.Problem(isn.Space([0], 0.5), isn.Poisson(), initial_rate=0, **span)
    assert quiet_solve(problem, tol=1e-3)([0], t=10)[0] == pytest.approx(1.5, rel=1e-3)


def faint_mode(dim):
    def start(x):
        along = np.sin(2 * np.pi * x[:, 0]) + 1e-7 * np.sin(np.pi * x[:, 0])
        return along * np.sin(np.pi * x[:, 1:]).prod(axis=1)

    equation, cube = isn.Elliptic(c=-(3 + dim) * np.pi**2), isn.Box([0] * dim, [1] * dim)
    return isn.Problem(cube, equation, ZERO, time=(0, 0.6), initial=start)


def test_a_faint_unstable_mode_grows():
    solution = quiet_solve(faint_mode(1), tol=1e-3, seed=1)
    assert solution.status == "converged"
    assert solution([0.5], t=0.6)[0] == pytest.approx(1e-7 * np.exp(1.8 * np.pi**2), rel=1e-3)


@pytest.mark.slow
def test_a_network_says_how_much_errors_grow():
    solution, said = solved_with_warnings(faint_mode(1), tol=1e-3, width=16, max_steps=48)
    assert solution.status != "converged" and "magnifies any error" in said


def test_a_linear_system_needs_a_condition_at_each_inflow():
    def sound(x, p, v):
        return [p.dt + v.gradient[:, 0], v.dt + p.gradient[:, 0]]

    def stated(ends):
        span = {"time": (0, 1), "initial": {"p": 1, "v": 0}}
        return isn.Problem(LINE, isn.System(sound, ["p", "v"]), ends, **span)

    with pytest.raises(isn.ProblemError, match=r"\(1\) is an inflow that needs 1"):
        quiet_solve(stated([isn.Dirichlet(0, on="x0-", field="v"), isn.Free()]))
    with pytest.warns(UserWarning, match="constant"):
        assert quiet_solve(stated(isn.Dirichlet(0, field="v")), tol=1e-2).status == "converged"


@pytest.mark.slow
def test_a_nonlinear_inflow_without_a_condition_does_not_converge():
    burgers = isn.Residual(lambda x, u: u.dt + u.value * u.gradient[:, 0])
    problem = isn.Problem(LINE, burgers, isn.Free(), time=(0, 1), initial=lambda x: 1 + x[:, 0])
    solution, said = solved_with_warnings(problem, tol=1e-2, max_steps=2)
    assert solution.status != "converged" and "(0) is an inflow" in said


def disc_with_a_pinhole(dim, radius):
    at = 0.3 * np.eye(dim)[0]

    def level(x):
        return np.maximum(np.linalg.norm(x, axis=1) - 1, radius - np.linalg.norm(x - at, axis=1))

    return isn.Implicit(level, [-1.1] * dim, [1.1] * dim), at


@pytest.mark.parametrize("dim, radius", [(1, 1e-5), (2, 1e-3), (2, 1e-4)])
def test_a_pinhole_in_an_implicit_shape_is_found(dim, radius):
    shape, at = disc_with_a_pinhole(dim, radius)
    assert list(shape.contains(at + radius * np.outer([0.99, 1.01], np.eye(dim)[0]))) == [0, 1]
    assert shape.volume == pytest.approx([2, np.pi][dim - 1] * (1 - radius**dim), rel=1e-9)


@pytest.mark.slow
def test_a_pinhole_holds_u():
    shape, at = disc_with_a_pinhole(2, 1e-3)
    hot = isn.Dirichlet(lambda x: 1.0 * (np.linalg.norm(x, axis=1) < 0.5))
    solution = quiet_solve(isn.Problem(shape, isn.Poisson(), hot), tol=1e-3)
    # Green's function of the disc, over its value on the pinhole.
    assert solution([0, 0])[0] == pytest.approx(np.log(0.3) / np.log(1e-3 / 0.91), rel=2e-3)


@pytest.mark.slow
def test_a_pinhole_that_cannot_be_traced_is_named():
    problem = isn.Problem(disc_with_a_pinhole(3, 1e-4)[0], isn.Poisson(1), ZERO)
    solution, said = solved_with_warnings(problem, tol=1e-2, max_steps=24)
    assert solution.status != "converged" and "detail at (0.3" in said.replace("0.2999", "0.3")


def test_the_balance_finds_a_lost_source_and_a_lost_flux():
    def stated(inflow=1, sources=()):
        sides = [isn.Flux(inflow, on="x0-"), ZERO]
        return isn.Problem(SQUARE, isn.Poisson(1), sides, sources=sources)

    u, rng = quiet_solve(stated(), tol=1e-2)._u, np.random.default_rng(0)
    assert imbalance(stated(), u, rng) == 0
    assert imbalance(stated(sources=[isn.PointSource([0.3, 0.6], 3)]), u, rng) > 0.1
    assert imbalance(stated(inflow=4), u, rng) > 0.1


@pytest.mark.slow
def test_a_point_far_from_the_centre_draws_a_warning(tmp_path):
    span = {"time": (0, 0.1), "initial": lambda x: np.sin(x[:, 0])}
    problem = isn.Problem(isn.Space([0], 1), isn.Poisson(), **span)
    solution = quiet_solve(problem, tol=1e-2, near=[[-6]])
    solution.save(tmp_path / "u.isn")
    for own in (solution, isn.load(tmp_path / "u.isn")):
        with pytest.warns(UserWarning, match=r"\(4\), lie too far"):
            own([4], t=0.1)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        solution([[-6], [3]], t=0.1)
        solution(problem.domain.sample_interior(20_000, seed=0), t=0.1)


@pytest.mark.slow
def test_few_walks_with_heavy_tails_get_a_wide_enough_bar():
    case = heston(0)
    with pytest.warns(isn.ConvergenceWarning):
        solution = quiet_solve(case.state(), max_steps=100)
    for seed in range(12):
        checked = solution.verify([100, 0.0175], t=0, walks=500, seed=seed)
        assert abs(checked.value[0] - 5.7851554) < 3 * checked.standard_error[0] < 0.2
