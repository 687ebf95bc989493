"""Time, the whole space and parameters: what is refused, and in which words."""

import numpy as np
import pytest

import infsup_tf as isn
from tests.families import ROD, SQUARE, ZERO, K, mode

HEAT, SPACE, START = isn.Poisson(), isn.Space([0, 0], 1), {"time": (0, 1), "initial": 0}


def rod(equation=HEAT, boundary=ZERO, **options):
    return lambda: isn.Problem(ROD, equation, boundary, **options)


def residual(fn, **options):
    return rod(isn.Residual(fn), **options)


WRONG = {
    "`time` needs initial data": rod(time=(0, 1)),
    "`time` needs initial data. Give": rod(time=(0, 1), initial_rate=0),
    "`initial` needs a span of time": rod(initial=1),
    "`time` must be two finite numbers": rod(time=(1, 0), initial=1),
    "`time` must be two finite": rod(time=1, initial=1),
    "`terminal` is not supported together": rod(terminal=0, **START),
    "backward heat equation, which": rod(isn.Elliptic(a=-1), **START),
    "backward heat equation.*`initial`": residual(lambda x, u: u.dt + u.laplacian, **START),
    "backward heat equation.*`terminal`": residual(
        lambda x, u: u.dt - u.hessian[:, 0, 0], time=(0, 1), terminal=mode
    ),
    "backward heat": rod(isn.Elliptic(a=lambda x, t: 0.7 - t), **START),
    "Laplace's equation in time": residual(
        lambda x, u: u.dtt + u.laplacian, initial_rate=0, **START
    ),
    "never reads u.dt": residual(lambda x, u: -u.laplacian, **START),
    "u.dt, .*which needs `time`": residual(lambda x, u: u.dt - u.laplacian),
    "u.dtt, which needs": residual(lambda x, u: u.dtt - u.laplacian, **START),
    "`initial` is NaN": rod(time=(0, 1), initial=lambda x: np.log(x[:, 0] - 0.5)),
    "`initial` was written for one point": rod(time=(0, 1), initial=lambda x: np.sum(x)),
    "`f` was written for one point": rod(isn.Poisson(lambda x, t: t[0] + x[:, 0]), **START),
    "`g` of .* written for one point": rod(boundary=isn.Dirichlet(lambda x, t: np.max(t)), **START),
    "may name `t` too if the Problem has `time`": rod(isn.Poisson(lambda x, t: t)),
    "argument `t`.*Add time": rod(isn.Elliptic(K, f=lambda x, t: t), parameters=[K]),
    "argument `kk`.*Did you mean `k`": rod(isn.Poisson(lambda x, kk: kk), parameters=[K]),
    "`a` has Parameter.*not listed": rod(isn.Elliptic(a=K)),
    "`g` of .* has Parameter.*not listed": rod(boundary=isn.Dirichlet(K)),
    "`initial` has Parameter.*not listed": rod(time=(0, 1), initial=K),
    "Two parameters are named `k`": rod(isn.Elliptic(a=K), parameters=[K, K]),
    "must be a list of Parameter": rod(parameters=["k"]),
    "negative or zero at the point .*, k = ": rod(
        isn.Elliptic(a=lambda x, k: k - 0.6), parameters=[K]
    ),
    "`name` of this Parameter must be": lambda: isn.Parameter("t", 0, 1),
    "plain ASCII name": lambda: isn.Parameter("a b", 0, 1),
    "range of `k`": lambda: isn.Parameter("k", 1, 1),
    "`lower` must be positive": lambda: isn.Parameter("k", 0, 1, log=True),
    "no value to compute with": lambda: 2 * K,
    "Shapes cannot depend on it": lambda: isn.Ball([0, 0], K),
    "Shapes cannot depend": lambda: isn.Box([0], [K]),
    "`spread` must be": lambda: isn.Space([0, 0], -1),
    "each of the 2 axes": lambda: isn.Space([0, 0], [1, 1, 1]),
    "Space is not supported in a union": lambda: SPACE | SQUARE,
    "or a product": lambda: ROD * SPACE,
    "Space has no boundary": lambda: isn.Problem(SPACE, HEAT, ZERO, **START),
    "Nothing fixes u in Space": lambda: isn.Problem(SPACE, isn.Poisson(1)),
    "in Space is not supported with `initial_rate`": lambda: isn.InfSupNet(
        isn.Problem(SPACE, HEAT, initial_rate=0, **START)
    ),
    "`spread` of 0": lambda: isn.Problem(isn.Space([0], 0), isn.Elliptic(c=1)),
    "One network .* not supported with PointSource": lambda: isn.InfSupNet(
        rod(sources=[isn.PointSource([0.5], 1)], **START)()
    ),
    "Integral is not supported with `time`": rod(boundary=[ZERO, isn.Integral(1)], **START),
    "Integral asks too much": rod(isn.Poisson(1), [ZERO, isn.Integral(1)]),
    "No density settles": lambda: isn.solve(
        isn.Problem(SPACE, isn.Elliptic(b=lambda x: x, c=2), isn.Integral(1))
    ),
    "must be positive. Received: -1": lambda: isn.Problem(SPACE, HEAT, isn.Integral(-1)),
    "one Integral at most": rod(boundary=[ZERO, isn.Integral(1), isn.Integral(2)]),
    "must be a condition": rod(boundary=None),
}


@pytest.mark.parametrize("message", WRONG)
def test_refused(message):
    with pytest.raises(isn.ProblemError, match=message):
        WRONG[message]()


def test_a_parameter_that_nothing_reads():
    with pytest.warns(UserWarning, match="Nothing reads the parameter `k`"):
        rod(isn.Poisson(lambda x, k=1: k * x[:, 0]), parameters=[K])()


def test_an_argument_with_a_default_keeps_it():
    problem = rod(isn.Poisson(lambda x, t=2.0: t + 0 * x[:, 0]), **START)()
    x, given = np.array([[0.5]]), {"t": np.array([0.3])}
    assert problem.materials[0].coefficients(x, ROD, given).source == 2
