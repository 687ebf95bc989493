"""Misleading problems that are steady, scalar and bounded."""

import numpy as np
from scipy.integrate import cumulative_simpson
from scipy.interpolate import CubicSpline
from scipy.special import erf, exp1

import infsup_tf as isn
from benchmarks.traps.trap import Trap, between


def cube(dim):
    return isn.Box([-1] * dim, [1] * dim)


def narrow_source(rng):
    """A unit Gaussian, alone or on a smooth background. The boundary does not betray it."""
    dim, background = int(rng.integers(1, 4)), float(rng.integers(2))
    sigma, at = between(rng, 1e-3 if dim == 3 else 1e-4, 0.08), rng.uniform(-0.3, 0.3, dim)

    def potential(r):
        z = np.maximum(r, 1e-9 * sigma) / sigma / 2**0.5
        if dim == 1:
            return -(r * erf(z) + sigma * (2 / np.pi) ** 0.5 * np.exp(-(z**2))) / 2
        if dim == 2:
            return -(np.log(z * sigma * 2**0.5) + exp1(z**2) / 2) / (2 * np.pi)
        return erf(z) / (4 * np.pi * z * sigma * 2**0.5)

    def exact(x):
        size = np.linalg.norm(at)
        image = potential(np.linalg.norm(size * x - at / size, axis=1))
        if dim == 1:
            image = -(1 - at[0] * x[:, 0]) / 2
        rest = background * (1 - (x**2).sum(axis=1)) / (2 * dim)
        return potential(np.linalg.norm(x - at, axis=1)) - image + rest

    def source(x):
        peak = np.exp(-((x - at) ** 2).sum(axis=1) / (2 * sigma**2))
        return background + peak / (2 * np.pi * sigma**2) ** (dim / 2)

    return Trap(isn.Problem(isn.Ball([0] * dim, 1), isn.Poisson(source), isn.Dirichlet(0)), exact)


def strong_drift(rng):
    """Along one axis, down a potential with up to two wells; the other walls are insulated."""
    dim, a = int(rng.choice([1, 1, 2, 4, 6])), between(rng, 0.01, 0.5)
    potential = np.polynomial.Polynomial([0, *rng.normal(size=4) * (rng.random(4) < 0.6) / 2])
    potential += np.polynomial.Polynomial([0, 0, rng.choice([-0.5, 0.5])])
    t = np.linspace(-1, 1, 40_001)
    rise = cumulative_simpson(np.exp((potential(t) - potential(t).max()) / a), x=t, initial=0)
    profile = CubicSpline(t, 1 + rise / rise[-1])

    def drift(x):
        return np.pad(potential.deriv()(x[:, :1]), ((0, 0), (0, dim - 1)))

    ends = [isn.Dirichlet(1, on="x0-"), isn.Dirichlet(2, on="x0+"), isn.Neumann(0)]
    return Trap(
        isn.Problem(cube(dim), isn.Elliptic(a=a, b=drift), ends), lambda x: profile(x[:, 0])
    )


def cut_face(rng):
    """u has a pole in the cap that is cut off, so the round wall alone gives another answer."""
    dim = int(rng.choice([2, 3, 4, 6, 8, 10]))
    cut, far = rng.uniform(0, 0.7), between(rng, 1.5, 100)
    pole = -np.eye(dim)[0] * (cut + rng.uniform(0.6, 0.95) * (1 - cut))
    domain = isn.Ball([0] * dim, 1) & isn.Box([-cut] + [-far] * (dim - 1), [far] * dim)

    def green(x):
        size = np.linalg.norm(pole)
        near, image = (np.linalg.norm(y, axis=1) for y in (x - pole, size * x - pole / size))
        return np.log(image / near) if dim == 2 else near ** (2.0 - dim) - image ** (2.0 - dim)

    peak = green(-cut * np.eye(1, dim))[0]

    def exact(x):
        return (1 - (x**2).sum(axis=1)) / (2 * dim) + green(x) / peak / dim

    return Trap(isn.Problem(domain, isn.Poisson(1), isn.Dirichlet(exact)), exact)


def near_resonance(rng):
    dim = int(rng.integers(1, 3))
    k = np.pi * (rng.integers(1, 5) + rng.choice([-1, 1]) * between(rng, 1e-6, 0.1))
    ends = [isn.Dirichlet(0, on="x0-"), isn.Dirichlet(np.sin(k), on="x0+"), isn.Neumann(0)]
    domain = isn.Box([0] * dim, [1, 0.2][:dim])
    return Trap(isn.Problem(domain, isn.Elliptic(c=-(k**2)), ends), lambda x: np.sin(k * x[:, 0]))


def weak_hold(rng):
    """Only a slight cooling fixes the level of u."""
    dim, h = int(rng.choice([1, 2, 3, 5, 12])), between(rng, 1e-6, 0.1)
    problem = isn.Problem(isn.Ball([0] * dim, 1), isn.Poisson(dim), isn.Robin(h, 1, 0))
    return Trap(problem, lambda x: 1 / h + (1 - (x**2).sum(axis=1)) / 2)


def thin_front(rng):
    dim, steepness = int(rng.integers(1, 4)), between(rng, 5, 3000)
    normal, shift = rng.normal(size=dim), rng.uniform(-0.5, 0.5)
    normal /= np.linalg.norm(normal)

    def exact(x):
        return np.tanh(steepness * (x @ normal - shift))

    equation = isn.Poisson(lambda x: 2 * steepness**2 * exact(x) * (1 - exact(x) ** 2))
    return Trap(isn.Problem(cube(dim), equation, isn.Dirichlet(exact)), exact)


def narrow_boundary_value(rng):
    """Poisson's kernel, from just beyond a wall."""
    gap, at, level = between(rng, 1e-4, 0.1), rng.uniform(-0.7, 0.7), rng.uniform(0, 2)

    def exact(x):
        depth = x[:, 1] + 1 + gap
        return level + depth / ((x[:, 0] - at) ** 2 + depth**2) * gap**0.5

    return Trap(isn.Problem(cube(2), isn.Poisson(), isn.Dirichlet(exact)), exact)


def thin_coating(rng):
    """A layer that is next to none of the volume, and much of the resistance."""
    dim, width = int(rng.integers(1, 4)), between(rng, 1e-4, 0.1)
    a, start = width * between(rng, 0.1, 10), rng.uniform(-0.7, 0.7)
    layer = isn.Box([start] + [-1] * (dim - 1), [start + width] + [1] * (dim - 1))
    knots = np.array([-1, start, start + width, 1])
    drops = np.r_[0, np.cumsum(np.diff(knots) / [1, a, 1])]
    ends = [isn.Dirichlet(0, on="x0-"), isn.Dirichlet(1, on="x0+"), isn.Neumann(0)]
    problem = isn.Problem(cube(dim), isn.Elliptic(a=isn.Piecewise([(layer, a)], 1)), ends)
    return Trap(problem, lambda x: np.interp(x[:, 0], knots, drops / drops[-1]))


def hidden_level(rng):
    """A drift holds the diffusion in the middle, and u's level there hangs on the two ends."""
    a, right = 0.5 / rng.uniform(2, 40), 1 + between(rng, 1e-3, 0.1)
    t = np.linspace(-1, right, 40_001)
    rise = cumulative_simpson(np.exp((t**2 - right**2) / (2 * a)), x=t, initial=0)
    profile = CubicSpline(t, rise / rise[-1])
    ends = [isn.Dirichlet(0, on="x0-"), isn.Dirichlet(1, on="x0+")]
    problem = isn.Problem(isn.Box([-1], [right]), isn.Elliptic(a=a, b=lambda x: x), ends)
    return Trap(problem, lambda x: profile(x[:, 0]))


def pinhole(rng):
    """An Implicit disc with a small hole, on which u is about one."""
    radius, at = between(rng, 1e-4, 0.05), rng.uniform(-0.4, 0.4, 2)

    def level(x):
        return np.maximum(np.linalg.norm(x, axis=1) - 1, radius - np.linalg.norm(x - at, axis=1))

    def exact(x):
        size = np.linalg.norm(at)
        near, image = (np.linalg.norm(y, axis=1) for y in (x - at, size * x - at / size))
        return 1 + np.log(near / image) / np.log(radius)

    disc = isn.Implicit(level, [-1.1, -1.1], [1.1, 1.1])
    return Trap(isn.Problem(disc, isn.Poisson(), isn.Dirichlet(exact)), exact)


def source_by_a_seam(rng):
    """A point source in a periodic strip."""
    at = np.array([between(rng, 0.005, 0.5), rng.uniform(0.2, 0.8)])

    def exact(x):
        # Each image along the strip has Green's function of the strip.
        shifts = np.cosh(np.pi * (x[:, :1] - at[0] - np.arange(-8, 9)))
        far, near = (shifts - np.cos(np.pi * (x[:, 1:] + sign * at[1])) for sign in (1, -1))
        return np.log(far / near).sum(axis=1) / (4 * np.pi)

    sides, sources = [isn.Periodic(0), isn.Dirichlet(0)], [isn.PointSource(at, 1)]
    return Trap(isn.Problem(isn.Box([0, 0], [1, 1]), isn.Poisson(), sides, sources=sources), exact)
