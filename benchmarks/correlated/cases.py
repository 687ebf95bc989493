"""The kinds of problem, each a function from the number of a draw to a case.

The solvers are developed on draws 0 and 1, and judged on draws 101 to 105. G3, G6, G10-cube,
G11-wells and G12-wells separate in a random orthogonal frame. With `turned=False` they state the
same problem along the axes.
"""

from collections.abc import Callable
from functools import partial

from benchmarks.correlated import committor, control, equilibria, heston, prices, walls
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
    "G8": heston.heston,
    "G9": walls.knock_out,
    "G10-cube": walls.cube_exit,
    "G10-simplex": walls.simplex_exit,
    "G10-dense": walls.dense_exit,
    "G11-wells": equilibria.well_density,
    "G11-ring": equilibria.ring_density,
    "G12-wells": equilibria.quartic_wells,
    "G12-chain": equilibria.quartic_chain,
    "G13": committor.chain_committor,
}
TUNING = [kind(draw) for kind in KINDS.values() for draw in (0, 1)]
TARGETS = [kind(draw) for kind in KINDS.values() for draw in range(101, 106)]
