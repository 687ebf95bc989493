"""The runs of the paper's §5. docs/paper.md gives the choices made where the paper is silent."""

from typing import NamedTuple

from benchmarks.cases import CASES


class Experiment(NamedTuple):
    case_name: str
    printed: float | None  # the paper's relative L² error
    depth: int
    width: int
    points: tuple = (1000, 500)
    iterations: int = 20_000
    rate: float = 1e-3
    halved_every: int | None = 5000

    @property
    def case(self):
        return CASES[self.case_name]

    def rate_at(self, step):
        return self.rate * 0.5 ** (step // self.halved_every if self.halved_every else 0)


PROBLEMS = {
    "poisson": Experiment("P1", 6e-3, 4, 100, rate=5e-4, halved_every=2000),
    "l_shape": Experiment("P3", 1e-2, 4, 40),
    "mixed": Experiment("P4", None, 4, 40, iterations=10_000),
    "semilinear": Experiment("P5", 1e-2, 2, 40, (10_000, 400), 10_000, 2e-4, None),
    "nonlinear": Experiment("P6", 1e-2, 2, 40, iterations=10_000),
}
TABLE_1 = {
    f"table1-{points[0]}": Experiment("P2", printed, 2, 40, points, 10_000)
    for points, printed in [
        # The first two rows are ours, to show where more points still help.
        ((40, 38), None),
        ((300, 104), None),
        ((2500, 300), 9.1638e-3),
        ((5000, 432), 4.3924e-3),
        ((7500, 516), 3.6575e-3),
        ((10_000, 600), 2.6667e-3),
    ]
}
# The length at which the authors' own code is known to end at 2.0e-2.
TABLE_1["table1-2500-longer"] = TABLE_1["table1-2500"]._replace(iterations=20_000)
TABLE_2 = {
    f"table2-{depth}x{width}": Experiment("P2", printed, depth, width, (10_000, 600), 10_000)
    for width, row in [
        (10, (5.7629e-2, 5.7293e-2, 2.3362e-2)),
        (20, (1.6861e-2, 8.4221e-3, 5.3472e-3)),
        (40, (5.9664e-3, 2.6667e-3, 2.3664e-3)),
    ]
    for depth, printed in enumerate(row, start=1)
}
EXPERIMENTS = PROBLEMS | TABLE_1 | TABLE_2
