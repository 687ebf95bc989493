"""Y1 to Y4, L1 to L3, I1 and I2, in the form that `benchmarks.accuracy` measures."""

from dataclasses import dataclass

import numpy as np

import infsup_tf as isn
from benchmarks.cases import Case
from benchmarks.coupled import fits, spectra, systems
from benchmarks.coupled.cavity import distances, flow


class SystemCase(Case):
    """The error is that of the worst field."""

    def compute_reference(self):
        x = np.random.default_rng(2718).uniform(size=(20_000, 2))
        return x, flow()(x)

    def plain_error(self, solution):
        x, values = self.reference()
        return float(distances(solution(x), values).max())


class PlateCase(SystemCase):
    def details(self, solution):
        slopes = solution.gradient([[0, systems.HOLE]])
        stress = systems.stresses(slopes[:, 0], slopes[:, 1])[0][0]
        return {"deep": float(abs(stress / (3 * systems.LOAD) - 1))}


@dataclass(frozen=True)
class EigenCase(Case):
    """`state` gives a `Spectrum`. The error and its estimate are the worst eigenvalue's."""

    def solve(self, spectrum, **options):
        solutions = isn.eigen(spectrum.problem, len(spectrum.values), **options)
        solutions[0].all = solutions
        return solutions[0]

    def plain_error(self, solution):
        return self.state().error(solution.all)

    def details(self, solution):
        return {"estimate": max(own.eigenvalue_error / own.eigenvalue for own in solution.all)}


@dataclass(frozen=True)
class FitCase(Case):
    """`state` gives a `Fit`. The error is in standard errors, and "deep" is that of those."""

    def solve(self, fit, **options):
        return isn.solve(fit.problem, **options)

    def plain_error(self, solution):
        return self.state().miss(solution)

    def details(self, solution):
        errors = list(solution.standard_errors.values())
        return {"deep": float(max(abs(errors / self.state().reference()[1] - 1)))}


TARGETS = [
    SystemCase("Y1", systems.kovasznay, systems.kovasznay_flow, 1e-6),
    SystemCase("Y2", systems.cavity, None, 1e-4),
    PlateCase("Y3", systems.plate, systems.kirsch_displacements, 1e-5),
    SystemCase("Y4", systems.reaction, systems.two_species, 1e-5),
    EigenCase("L1", spectra.l_shape, None, 1e-7),
    EigenCase("L2", spectra.chain, None, 1e-6),
    EigenCase("L3", spectra.henon_heiles, None, 1e-8),
    FitCase("I1", fits.inclusion, None, 0.1),
    FitCase("I2", fits.viscosity, None, 0.1),
]
COUPLED = {case.name: case for case in TARGETS}
