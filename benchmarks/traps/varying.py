"""Misleading problems with time or parameters, and fits."""

import numpy as np
from scipy.special import erf, log_ndtr

import infsup_tf as isn
from benchmarks.traps.trap import Trap, between


def unit_box(dim):
    return isn.Box([0] * dim, [1] * dim)


def bell(s, middle, width):
    """The normal density."""
    return np.exp(-(((s - middle) / width) ** 2) / 2) / (np.sqrt(2 * np.pi) * width)


def arch(x):
    return np.sin(np.pi * x).prod(axis=1)


def after_a_pulse(rate, t, middle, width):
    """Solves y′ + rate·y = bell(t), from zero long before."""
    late = t - middle
    return np.exp((rate * width) ** 2 / 2 - rate * late + log_ndtr(late / width - rate * width))


def rod_under_a_bell(x, middle, width):
    """Solves -u″ = bell(x) on (0, 1), with zero at both ends."""

    def twice_integrated(s):
        z = (s - middle) / width / 2**0.5
        return (s - middle) * erf(z) / 2 + width**2 * bell(s, middle, width)

    return (1 - x) * twice_integrated(0) + x * twice_integrated(1) - twice_integrated(x)


def pulse_in_time(rng):
    dim, middle = int(rng.choice([1, 1, 2, 2, 4])), rng.uniform(0.2, 0.9)
    width, mass, rate = between(rng, 1e-4, 0.03), between(rng, 0.01, 1), dim * np.pi**2

    def exact(x, t):
        steady = (1 - np.exp(-rate * t)) / rate
        return arch(x) * (steady + mass * after_a_pulse(rate, t, middle, width))

    heating = isn.Poisson(lambda x, t: arch(x) * (1 + mass * bell(t, middle, width)))
    problem = isn.Problem(unit_box(dim), heating, isn.Dirichlet(0), time=(0, 1), initial=0)
    return Trap(problem, exact)


def flash(rng):
    """A source that is narrow in space and in time at once, by a sine series."""
    (at, middle), a = rng.uniform(0.25, 0.75, 2), 0.1
    width, duration = between(rng, 0.003, 0.04), between(rng, 1e-3, 0.03)

    def exact(x, t):
        total = arch(x) * np.exp(-a * np.pi**2 * t)
        for k in np.pi * np.arange(1, int(1.5 / width)):
            share = 2 * np.sin(k * at) * np.exp(-((k * width) ** 2) / 2)
            total += share * np.sin(k * x[:, 0]) * after_a_pulse(a * k**2, t, middle, duration)
        return total

    heating = isn.Elliptic(a, f=lambda x, t: bell(x[:, 0], at, width) * bell(t, middle, duration))
    problem = isn.Problem(unit_box(1), heating, isn.Dirichlet(0), time=(0, 1), initial=arch)
    return Trap(problem, exact)


def faint_mode(rng):
    """The data is nearly all of a mode that keeps its size, and the lowest one grows."""
    dim, growth = int(rng.choice([1, 1, 2, 4])), rng.uniform(4, 24)
    faint, duration = np.exp(-growth) * between(rng, 0.03, 30), growth / (3 * np.pi**2)

    def exact(x, t=0):
        first, second = (np.sin(k * np.pi * x[:, 0]) for k in (1, 2))
        return (second + faint * np.exp(3 * np.pi**2 * t) * first) * arch(x[:, 1:])

    equation = isn.Elliptic(c=-(3 + dim) * np.pi**2)
    span = {"time": (0, duration), "initial": lambda x: exact(x)}
    return Trap(isn.Problem(unit_box(dim), equation, isn.Dirichlet(0), **span), exact)


def seed_of_an_epidemic(rng):
    """A system in which a tiny start grows logistically, until it has taken over."""
    start, rate = between(rng, 1e-9, 1e-2), between(rng, 0.1, 10)
    duration = -np.log(start) / rate * rng.uniform(0.8, 2)

    def equations(x, well, ill):
        cases = rate * well.value * ill.value
        return [well.dt + cases, ill.dt - cases]

    def exact(x, t):
        ill = 1 / (1 + (1 / start - 1) * np.exp(-rate * t))
        return np.c_[1 - ill, ill]

    span = {"time": (0, duration), "initial": {"well": 1 - start, "ill": start}}
    system = isn.System(equations, ["well", "ill"])
    return Trap(isn.Problem(unit_box(1), system, isn.Free(), **span), exact)


def source_of_a_small_field(rng):
    """A system whose second field is far the smaller, and has a narrow source."""
    at, width, size = rng.uniform(0.2, 0.8), between(rng, 1e-4, 0.03), between(rng, 1e-8, 0.1)

    def equations(x, u, v):
        source = size * (1 + bell(x[:, 0], at, width))
        return [-u.laplacian - 1, -v.laplacian + size * u.laplacian + size - source]

    def exact(x):
        smooth = x[:, 0] * (1 - x[:, 0]) / 2
        return np.c_[smooth, size * (smooth + rod_under_a_bell(x[:, 0], at, width))]

    ends = isn.Dirichlet(0, field=["u", "v"])
    return Trap(isn.Problem(unit_box(1), isn.System(equations, ["u", "v"]), ends), exact)


def peak_along_a_parameter(rng):
    dim, middle = int(rng.choice([1, 1, 2, 2, 4])), rng.uniform(0.1, 0.9)
    width, height = between(rng, 5e-4, 0.05), between(rng, 0.5, 100)

    def exact(x, k, m=1):
        return arch(x) * (m + height * np.exp(-(((k - middle) / width) ** 2)))

    parameters = [isn.Parameter("k", 0, 1)]
    equation = isn.Poisson(lambda x, k: dim * np.pi**2 * exact(x, k))
    if rng.random() < 0.3:
        parameters.append(isn.Parameter("m", 1, 2))
        equation = isn.Poisson(lambda x, k, m: dim * np.pi**2 * exact(x, k, m))
    problem = isn.Problem(unit_box(dim), equation, isn.Dirichlet(0), parameters=parameters)
    return Trap(problem, exact)


def resonance_in_a_sweep(rng):
    """A damped rod, as the real and the imaginary part of -w″ - (k - i·damping)w = 1."""
    damping = between(rng, 0.01, 2)

    def equations(x, u, v, k):
        real = -u.laplacian - k * u.value - damping * v.value - 1
        return [real, -v.laplacian - k * v.value + damping * u.value]

    def exact(x, k):
        root = np.sqrt(k - 1j * damping)
        w = (np.cos(root * (x[:, 0] - 0.5)) / np.cos(root / 2) - 1) / root**2
        return np.c_[w.real, w.imag]

    sweep = [isn.Parameter("k", rng.uniform(1, 8), rng.uniform(12, 80))]
    system, ends = isn.System(equations, ["u", "v"]), isn.Dirichlet(0, field=["u", "v"])
    return Trap(isn.Problem(unit_box(1), system, ends, parameters=sweep), exact)


def fit_beside_a_narrow_source(rng):
    """If the narrow source is missed, the unknown broad one nearly makes up for it."""
    at, width, broad = rng.uniform(0.2, 0.8), between(rng, 1e-4, 0.03), between(rng, 0.3, 10)

    def exact(x):
        return broad * x[:, 0] * (1 - x[:, 0]) / 2 + rod_under_a_bell(x[:, 0], at, width)

    x = rng.uniform(0.05, 0.95, (12, 1))
    problem = isn.Problem(
        unit_box(1),
        isn.Poisson(lambda x, q: q + bell(x[:, 0], at, width)),
        isn.Dirichlet(0),
        parameters=[isn.Unknown("q", 1)],
        measurements=isn.Measurements(x, exact(x), sigma=1e-3),
    )
    return Trap(problem, exact)
