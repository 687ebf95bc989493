"""References for obstacle problems, by finite differences. Nothing here uses infsup_tf."""

import numpy as np
from scipy import sparse
from scipy.interpolate import CubicSpline, RectBivariateSpline
from scipy.sparse.linalg import spsolve


def complementary(matrix, load, lower, upper=np.inf, start=None):
    """Solves Au - f = force with lower <= u <= upper, by the primal-dual active set method."""
    u, sides = spsolve(matrix, load) if start is None else start, None
    while True:
        trial = u - (matrix @ u - load) / matrix.diagonal()
        before, sides = sides, 1 * (trial < lower) - (trial > upper)
        if np.array_equal(before, sides):
            return u
        u, is_free = np.clip(trial, lower, upper) * (sides != 0), sides == 0
        u[is_free] = spsolve(matrix[is_free][:, is_free].tocsc(), (load - matrix @ u)[is_free])


def membrane(source, lower, cells=512):
    """Returns u as a function of points, where -Δu = source on the unit square, u = 0 on its sides
    and u >= lower(x). Each grid starts from the one with half its cells."""
    nodes, count = np.linspace(0, 1, cells + 1), cells - 1
    x = np.stack(np.meshgrid(nodes[1:-1], nodes[1:-1], indexing="ij"), axis=-1).reshape(-1, 2)
    second = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(count, count))
    matrix = sparse.kronsum(second, second, "csr") * cells**2
    start = membrane(source, lower, cells // 2)(x) if cells > 16 else None
    u = complementary(matrix, np.full(len(x), float(source)), lower(x), start=start)
    spline = RectBivariateSpline(nodes, nodes, np.pad(u.reshape(count, count), 1))
    return lambda points: spline.ev(*np.transpose(points))


def one_asset(payoff, middle, variance, drift, rate, years, times=None, step=2e-3):
    """Returns the value at t = 0 as a function of the log price, for an option that may be
    exercised at those times, or else at any. `drift` is that of the log price. The scheme is a
    trinomial tree whose grid reaches seven deviations from the `middle`."""
    reach = 7 * (variance * years) ** 0.5 + 1
    x = middle + step * np.arange(-round(reach / step), round(reach / step) + 1)
    u = gain = payoff(x)
    dates = np.union1d([0, years], [] if times is None else times)[::-1]
    for later, earlier in zip(dates, dates[1:], strict=False):
        count = int(np.ceil(3 * variance * (later - earlier) / step**2))
        dt = (later - earlier) / count
        spread, tilt = (variance * dt + (drift * dt) ** 2) / step**2 / 2, drift * dt / step / 2
        weights = np.exp(-rate * dt) * np.array([spread + tilt, 1 - 2 * spread, spread - tilt])
        for _ in range(count):
            u = np.r_[u[0], np.convolve(u, weights, "valid"), u[-1]]
            u = np.maximum(u, gain) if times is None else u
        u = np.maximum(u, gain) if times is not None and earlier in times else u
    return CubicSpline(x, u)


def best_of_two(years=3, step=5e-3):
    """Returns the value at t = 0 as a function of the prices (n, 2), for the call of O5. Each axis
    takes the steps of a trinomial tree in turn."""
    x = np.log(100) + step * np.arange(-round(2 / step), round(2 / step) + 1)
    u = gain = np.maximum(np.exp(np.maximum.outer(x, x)) - 100, 0)
    count = int(np.ceil(1.5 * 0.04 * years / step**2))
    dt = years / count
    spread, tilt = (0.04 * dt + (0.07 * dt) ** 2) / step**2 / 2, -0.07 * dt / step / 2
    for _ in range(count):
        for _ in range(2):
            inner = (spread + tilt) * u[2:] + (1 - 2 * spread) * u[1:-1] + (spread - tilt) * u[:-2]
            u = np.vstack([u[:1], inner, u[-1:]]).T
        u = np.maximum(np.exp(-0.05 * dt) * u, gain)
    spline = RectBivariateSpline(x, x, u)
    return lambda prices: spline.ev(*np.log(prices).T)
