"""The kinds of problem, each a function from the number of a draw to a case."""

from collections.abc import Callable
from functools import partial

from benchmarks.correlated import control, prices
from benchmarks.correlated.case import Case

KINDS: dict[str, Callable[[int], Case]] = {
    "G1-prices": partial(prices.basket, in_logs=False),
    "G1-logs": partial(prices.basket, in_logs=True),
    "G2": prices.reverting_calls,
    "G3": control.double_wells,
    "G4": control.ripples,
    "G5": control.linear_quadratic,
    "G6": control.bounded_control,
    "G7": prices.default_risk,
}
TUNING = [kind(draw) for kind in KINDS.values() for draw in (0, 1)]
TARGETS = [kind(draw) for kind in KINDS.values() for draw in range(101, 106)]
