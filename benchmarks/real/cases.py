"""R1 to R13, and the generated problems, each with an independent reference."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import infsup_tf as isn
from benchmarks import finite_elements as fem
from benchmarks.cases import REFERENCES, Case, cube
from benchmarks.real import committor, series
from benchmarks.real.recipes import LARGEST_SIZE, Recipe, draw, exit_time, unit_ball

_POINTS, _WALKS = 64, 24_000
_FINE_POINTS, _FINE_WALKS = 1024, (32, 64, 128, 256)


@dataclass(frozen=True)
class RealCase(Case):
    """`truth` gives points, u there and its standard errors. With `has_deep`, the last point is
    one deep inside, and the others are uniform."""

    has_deep: bool = True
    summary: str = ""
    recipe: Recipe | None = None  # of a case that walks judge

    def table(self):
        path = REFERENCES / f"{self.name}.npz"
        if not path.exists():
            points, values, noise = self.truth()
            path.parent.mkdir(parents=True, exist_ok=True)
            np.savez(path, points=points, values=values, noise=noise + 0 * values)
        with np.load(path) as stored:
            return stored["points"], stored["values"], stored["noise"]

    def _uniform(self):
        return [column[: len(column) - self.has_deep] for column in self.table()]

    def reference(self):
        return self._uniform()[:2]

    def resolution(self):
        """The relative error that the reference's noise can hide: one deviation of its square."""
        _, values, noise = self._uniform()
        return float((2 * np.sum(noise**4)) ** 0.25 / np.linalg.norm(values))

    def plain_error(self, solution):
        """Less the reference's own noise, and never below its resolution."""
        points, values, noise = self._uniform()
        square = np.sum((solution(points) - values) ** 2 - noise**2) / np.sum(values**2)
        return max(max(float(square), 0) ** 0.5, self.resolution())

    def details(self, solution):
        points, values, noise = self.table()
        found = {"resolution": self.resolution() / self.spread(), "summary": self.summary}
        if self.has_deep:
            size = abs(values[-1])
            found["deep"] = float(abs(solution(points[-1])[0] - values[-1]) / size)
            found["deep_noise"] = float(noise[-1] / size)
        return found | (self._fine_error(solution) if self.recipe else {})

    def _fine_error(self, solution):
        """By walks that read U's residuals, until they resolve the error or grow too many."""
        from benchmarks.real import plain_walks

        x, rng = _points(self.recipe, _FINE_POINTS, None), np.random.default_rng(1)
        samples, size = np.zeros((len(x), 0)), np.linalg.norm(solution(x)) * self.spread()
        for count in _FINE_WALKS:
            samples = np.c_[samples, plain_walks.errors(self.recipe, solution, x, count, rng)]
            square, deviation = _between_walks(samples).sum(), _between_walks(samples**2).sum()
            deviation = (2 * deviation) ** 0.5 / samples.shape[1]
            if square > 4 * deviation:
                break
        return {"fine": max(square, deviation) ** 0.5 / size, "fine_floor": deviation**0.5 / size}


def _between_walks(samples):
    """For each point, the mean product of two different walks' samples."""
    count = samples.shape[1]
    return (samples.sum(axis=1) ** 2 - (samples**2).sum(axis=1)) / (count * (count - 1))


def _points(recipe, count, deep):
    x = recipe.domain().sample_interior(count, seed=2718, sampling="random")
    return x if deep is None else np.vstack([x, np.pad([deep], (0, x.shape[1] - 1))])


def _by_formula(name, recipe, target, formula: Callable | None = None, deep=0.0):
    def truth():
        x = _points(recipe, 20_000, deep)
        return x, formula(x) if formula else series.separable(recipe, x), 0.0

    return RealCase(name, recipe.problem, truth, target)


def _by_walks(name, recipe, target, deep=0.0, count=_POINTS, walks=_WALKS):
    def truth():
        from benchmarks.real import plain_walks  # only this needs Numba

        x = _points(recipe, count, deep)
        return x, *plain_walks.reference(recipe, x, walks)

    summary = f"d = {len(recipe.lower)}: {recipe.describe()}"
    about_mean = bool(recipe.edge_kind)
    return RealCase(
        name, recipe.problem, truth, target, about_mean, deep is not None, summary, recipe
    )


def _peak_between_two_held_faces(dim):
    peak, insulated = np.linspace(-0.4, 0.4, dim), np.arange(dim) > 0
    return exit_time(dim, base=0.0, height=1.0, sharpness=2.0, peak=peak, insulated=insulated)


def _octant():
    return isn.Problem(cube(-1, 3) - cube(0, 3), isn.Poisson(1), isn.Dirichlet(0))


def generated(seed):
    return _by_walks(f"real{seed}", draw(seed), 1e-2, deep=None)


DRIFTING = exit_time(8, pull=np.linspace(1, 4, 8))
HALF_BALL = exit_time(10, body="cut ball", **unit_ball(10) | {"lower": np.r_[0, [-9.0] * 9]})
ROUNDED_CUBE = exit_time(10, body="box & ball", centres=np.zeros((1, 10)), radius=1.9)
KINKED = exit_time(20, body="ball", base=0.0, edge_kind=LARGEST_SIZE, **unit_ball(20))
TARGETS = [
    _by_formula("R1", exit_time(5), 1e-5),
    _by_formula("R2", exit_time(10), 1e-4),
    _by_formula("R3", exit_time(20), 1e-3),
    _by_formula("R4", exit_time(100), 3e-3),
    _by_formula("R5", DRIFTING, 3e-4),
    _by_formula("R6", _peak_between_two_held_faces(6), 1e-5),
    _by_formula("R7", _peak_between_two_held_faces(20), 1e-3),
    _by_formula("R8", HALF_BALL, 1e-4, series.half_ball, deep=0.4),
    _by_walks("R9", ROUNDED_CUBE, 5e-3, count=48, walks=100_000),
    _by_walks("R10", KINKED, 2e-2, count=256, walks=4000),
    _by_walks("R11", DRIFTING._replace(chain=2.0), 5e-3, count=48, walks=60_000),
    RealCase("R12", committor.problem, lambda: (*committor.reference(), 0.0), 1e-2, False, False),
    RealCase("R13", _octant, lambda: (*fem.cube_less_octant(), 0.0), 3e-4, False, False),
]
REAL = {case.name: case for case in TARGETS}
TUNING = [generated(seed) for seed in range(20)]
UNSEEN = [generated(seed) for seed in range(120, 140)]
