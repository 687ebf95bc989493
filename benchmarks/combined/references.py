"""References for C1 to C9 by spectral methods, SciPy, scikit-fem and closed forms.

Nothing here uses the package. A function with a `resolution` is the reference at 1, and a coarser
solution below that, from which `benchmarks.combined.checks` gets the reference's own error.
"""

import numpy as np
import skfem
import triangle
from scipy import fft
from scipy.integrate import solve_ivp

from benchmarks import finite_elements as fem
from benchmarks.families.references import on_a_line

PI = np.pi
TIME_LEVELS = 400
POPULATION, FIRST_INFECTED = 7_900_010, 10
LORENZ_START = (-8, 7, 27)
WELL_CENTER, WELL_RADIUS = np.array([2.5, 3.5]), 0.5
PULSE_CENTER, PULSE_SHARPNESS = np.array([0.45, 0.55]), 60


class FourierSolution:
    """A periodic solution of u_t = Lu + N(u) by a Fourier method and Lawson's fourth-order steps.

    `linear(k)` is L's symbol at the wave numbers k, and `nonlinear(u, k)` gives N's coefficients
    from u's values. The solution is kept at the `TIME_LEVELS` + 1 evenly spaced `times`.
    """

    def __init__(self, linear, nonlinear, initial, interval, duration, modes, steps_per_level):
        self.lower, length = interval[0], interval[1] - interval[0]
        self.times = np.linspace(0, duration, TIME_LEVELS + 1)
        self.wave_numbers = 2 * PI * fft.fftfreq(modes, length / modes)
        step = duration / (TIME_LEVELS * steps_per_level)
        half = np.exp(step / 2 * linear(self.wave_numbers))

        def rate(coefficients):
            return nonlinear(fft.ifft(coefficients), self.wave_numbers)

        def advance(now):
            first = rate(now)
            second = rate(half * (now + step / 2 * first))
            third = rate(half * now + step / 2 * second)
            fourth = rate(half * (half * now + step * third))
            middle = half * (now + step / 6 * first) + step / 3 * (second + third)
            return half * middle + step / 6 * fourth

        coefficients = fft.fft(initial(np.linspace(*interval, modes, endpoint=False)))
        self.levels = [coefficients / modes]
        for _ in range(TIME_LEVELS):
            for _ in range(steps_per_level):
                coefficients = advance(coefficients)
            self.levels.append(coefficients / modes)

    def __call__(self, x, t, derivative=0):
        """Returns u, or a derivative in x, at points (n, 1) and at times (n,) among `times`."""
        values = np.full(len(x), np.nan, complex)
        factors = (1j * self.wave_numbers) ** derivative
        for time, coefficients in zip(self.times, self.levels, strict=True):
            rows = np.isclose(t, time)
            waves = np.exp(1j * (x[rows] - self.lower) * self.wave_numbers)
            values[rows] = waves @ (factors * coefficients)
        return values


def schrodinger(resolution=1.0):
    """Returns the real and imaginary parts of h as a function of (x, t).

    Made periodic, 2 sech x has a kink at the ends, which is why so many modes are needed.
    """
    h = FourierSolution(
        linear=lambda k: -0.5j * k**2,
        nonlinear=lambda h, k: 1j * fft.fft(abs(h) ** 2 * h),
        initial=lambda x: 2 / np.cosh(x),
        interval=(-5, 5),
        duration=PI / 2,
        modes=int(4096 * resolution),
        steps_per_level=int(60 * resolution),
    )

    def fields(x, t):
        values = h(x, t)
        return np.c_[values.real, values.imag]

    return fields


def korteweg_de_vries(resolution=1.0):
    """Returns u and its derivative in x as a function of (x, t)."""
    u = FourierSolution(
        linear=lambda k: 0.0025j * k**3,
        nonlinear=lambda u, k: -0.5j * k * fft.fft(u.real**2),
        initial=lambda x: np.cos(PI * x),
        interval=(-1, 1),
        duration=1,
        modes=int(512 * resolution),
        steps_per_level=int(80 * resolution),
    )
    return lambda x, t: np.c_[u(x, t).real, u(x, t, derivative=1).real]


def trajectory(rates, start, duration, tol):
    """Returns the solution of ordinary differential equations, from times (n,) to (n, fields)."""
    run = solve_ivp(rates, (0, duration), start, "DOP853", rtol=tol, atol=tol, dense_output=True)
    return lambda t: run.sol(t).T


def epidemic(beta=0.5, gamma=0.33, tol=1e-13):
    def rates(_, state):
        susceptible, infected = state
        infections = beta * susceptible * infected / POPULATION
        return [-infections, infections - gamma * infected]

    return trajectory(rates, [POPULATION - FIRST_INFECTED, FIRST_INFECTED], 150, tol)


def lorenz(sigma=10, rho=15, beta=8 / 3, tol=1e-13):
    def rates(_, state):
        u, v, w = state
        return [sigma * (v - u), u * (rho - w) - v, u * v - beta * w]

    return trajectory(rates, LORENZ_START, 3, tol)


def reservoir_mesh(resolution):
    """Returns a mesh of the reservoir's right half, graded towards the end of the slot's foot."""
    slot_angle = np.arcsin(0.01 / WELL_RADIUS)
    shares = np.linspace(1, 0, int(400 * resolution)) ** 1.5
    angles = slot_angle + (PI - slot_angle) * shares
    arc = WELL_CENTER + WELL_RADIUS * np.c_[np.sin(angles), -np.cos(angles)]
    corner = np.array([2.51, 3])
    outline = np.vstack([[(2.5, 0), (5, 0), (5, 5), (2.5, 5)], arc, [corner, (2.5, 3)]])
    numbers = np.arange(len(outline))
    layout = {"vertices": outline, "segments": np.c_[numbers, np.roll(numbers, -1)]}
    plan = triangle.triangulate(layout, f"pq28a{0.02 / resolution**2:f}")
    mesh = skfem.MeshTri(plan["vertices"].T.copy(), plan["triangles"].T.copy())
    for level in range(int(20 * resolution)):
        distances = np.linalg.norm(mesh.p[:, mesh.t].mean(axis=1).T - corner, axis=1)
        radius = max(3e-4 * 0.5**level, 2 * distances.min())
        mesh = mesh.refined(np.flatnonzero(distances < radius))
    return mesh


def reservoir_pressure(resolution=1.0):
    """Returns a scikit-fem basis on the reservoir's right half, and the pressure's coefficients."""

    def is_on_foot(x):
        return (abs(x[:, 1] - 3) < 1e-13) & (x[:, 0] < 2.52)

    laplace = fem.PlaneProblem(
        outline=(),
        mesh=lambda: reservoir_mesh(resolution),
        fixed=lambda x: is_on_foot(x) | (x[:, 1] < 1e-13),
        g=lambda x: 1.0 * (x[:, 1] > 1),
    )
    return fem.solve(laplace)


def disc_with_core(x, a):
    contrast = (1 - a) / (1 + a)
    squares = (x**2).sum(axis=1)
    return x[:, 0] * (1 + contrast / np.maximum(4 * squares, 1)) / (1 + contrast / 4)


def fisher_front(resolution=1.0):
    """Returns u as a function of (x, t), by fourth-order differences."""
    return on_a_line(
        rate=lambda x, t, u, _, second: 0.1 * second + 2 * u * (1 - u),
        start=lambda x: np.exp(-2 * x),
        lower=0,
        upper=20,
        span=(0, 6),
        count=int(4000 * resolution) + 1,
        ends=(1, None),
    )


def pulse(x, t, speed, resolution=1.0):
    """Returns the sine series of a Gaussian pulse that starts at rest in the unit square."""
    wave_numbers = PI * np.arange(1, int(60 * resolution) + 1)
    nodes, weights = np.polynomial.legendre.leggauss(400)
    nodes, weights = (nodes + 1) / 2, weights / 2
    factors = []
    for axis, center in enumerate(PULSE_CENTER):
        profile = np.exp(-PULSE_SHARPNESS * (nodes - center) ** 2)
        coefficients = 2 * np.sin(np.outer(wave_numbers, nodes)) @ (weights * profile)
        factors.append(coefficients * np.sin(np.outer(x[:, axis], wave_numbers)))
    values = np.zeros(len(x))
    for wave_number, along_x in zip(wave_numbers, factors[0].T, strict=True):
        phases = np.outer(speed * t, np.hypot(wave_number, wave_numbers))
        values += along_x * (factors[1] * np.cos(phases)).sum(axis=1)
    return values
