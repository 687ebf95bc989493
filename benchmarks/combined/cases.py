"""C1 to C9, in the form that `benchmarks.accuracy` measures."""

from dataclasses import replace

import numpy as np

from benchmarks import finite_elements as fem
from benchmarks.cases import Case
from benchmarks.combined import problems, references
from benchmarks.coupled.cases import EigenCase, FitCase
from benchmarks.coupled.cavity import distances, flow
from benchmarks.families.cases import FamilyCase, drawn, formula
from benchmarks.families.unseen import UNSEEN


class EvolvingSystemCase(FamilyCase):
    """`truth` gives a column for each field, and the error is that of the worst field."""

    def details(self, solution):
        x, given, values = self.reference()
        errors = distances(solution(x, **given), values)
        by_field = dict(zip(solution.fields, errors.tolist(), strict=True))
        return {"overall": float(errors.max()), "fields": by_field}


class FitToNoiseCase(FitCase):
    """The target is in standard errors, so it is no `tol`: the noise decides that."""

    def solve(self, fit, tol=None, **options):
        return super().solve(fit, **options)


class CavityCase(Case):
    """The velocities are judged, since the pressure is not square integrable.

    "deep" is the pressure's error at over 0.05 from the lid's ends, with its mean there taken out.
    """

    def compute_reference(self):
        x = np.random.default_rng(2718).uniform(size=(20_000, 2))
        return x, flow(lid=uniform_lid)(x)

    def plain_error(self, solution):
        x, values = self.reference()
        return float(distances(solution(x), values)[:2].max())

    def details(self, solution):
        x, values = self.reference()
        is_far = np.hypot(0.5 - abs(x[:, 0] - 0.5), 1 - x[:, 1]) > 0.05
        found, true = solution["p"](x[is_far]), values[is_far, 2]
        return {
            "estimate": max(solution[name].error_estimate for name in ("u", "v")),
            "deep": float(np.std(found - true) / np.std(true)),
        }


class BesselCase(EigenCase):
    def solve(self, spectrum, **options):
        return super().solve(spectrum, weight=problems.radius, **options)


def uniform_lid(x):
    """The lid's ends are at rest, so that nothing flows through the side walls."""
    return 1.0 * (abs(x - 0.5) < 0.5 - 1e-13)


def at_time_levels(reference, duration):
    """Returns the `truth` of a Fourier solution, with each time moved to the nearest level."""

    def truth(problem, rng):
        x, given = drawn(problem, 10_000, rng)
        step = duration / references.TIME_LEVELS
        t = np.minimum(np.round(given["t"] / step) * step, duration)
        return x, {"t": t}, reference()(x, t)

    return truth


def reservoir_truth(problem, rng):
    x, pressure = fem.sample(*references.reservoir_pressure())
    x[::2, 0] = 5 - x[::2, 0]
    # The mesh's chords cut slightly into the well.
    is_inside = np.linalg.norm(x - references.WELL_CENTER, axis=1) > references.WELL_RADIUS
    x, pressure = x[is_inside], pressure[is_inside]
    return x, {"t": rng.uniform(0, 30, len(x))}, np.c_[pressure, np.full(len(x), 0.2)]


INVASION = next(case for case in UNSEEN if case.name == "invasion")
TARGETS = [
    EvolvingSystemCase(
        "C1", problems.schrodinger, at_time_levels(references.schrodinger, np.pi / 2), 1e-5
    ),
    EvolvingSystemCase(
        "C2", problems.korteweg_de_vries, at_time_levels(references.korteweg_de_vries, 1), 1e-5
    ),
    EvolvingSystemCase(
        "C3", problems.epidemic, formula(lambda x, t: references.epidemic()(t)), 1e-6
    ),
    FitToNoiseCase("C3-fit", problems.epidemic_fit, None, 0.1),
    EvolvingSystemCase("C4", problems.lorenz, formula(lambda x, t: references.lorenz()(t)), 1e-6),
    FitToNoiseCase("C4-fit", problems.lorenz_fit, None, 0.1),
    CavityCase("C5", problems.cavity, None, 1e-3),
    EvolvingSystemCase("C6", problems.reservoir, reservoir_truth, 1e-3),
    FamilyCase("C7", problems.disc_with_core, formula(references.disc_with_core), 1e-5),
    replace(
        INVASION,
        name="C8-front",
        truth=formula(lambda x, t: references.fisher_front()(x, t), 5000),
    ),
    FamilyCase("C8-pulse", problems.pulse, formula(references.pulse), 1e-3),
    BesselCase("C9", problems.bessel, None, 1e-8),
]
COMBINED = {case.name: case for case in TARGETS}
