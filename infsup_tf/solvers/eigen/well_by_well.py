"""Eigenpairs beyond 3-D, where `c` has wells that lie too far apart for one ground state."""

from __future__ import annotations

import numpy as np

from infsup_tf.analysis.magnitudes import inputs_for
from infsup_tf.analysis.wells import one_in_each
from infsup_tf.common.arguments import Array
from infsup_tf.geometry.space import Space
from infsup_tf.networks.field import Field
from infsup_tf.solvers.eigen.by_networks import ByNetworks
from infsup_tf.solvers.eigen.wells import Well, Wells
from infsup_tf.solvers.solver import Task
from infsup_tf.splines.eigenpairs import Pair, Round

_APART = 8.0  # a tunnelling exponent beyond which wells are solved for one by one
_MOST_APART = 4
_ANHARMONIC = 0.2  # of a quantum: by so much the oscillators may rank two wells wrongly
_EMPTY = 0.02  # of the modes' largest value in any well


class WellByWell:
    """Solves each group of wells alone, and counts the tunnelling between groups as an error. A
    round's `gaps` are the indices of the groups' ground states among its pairs."""

    astray = ByNetworks.astray

    def __init__(self, task: Task, zero_u: Field, count: int) -> None:
        self._count, self._wells = count, Wells(task.problem)
        self._low = _low_wells(self._wells.found, count)
        self._heads = self._low[:0]
        if self._low:
            points = np.array([well.point for well in self._wells.found])
            firsts = one_in_each(points, self._wells.exponents, _APART)
            if len(firsts) > 1 or len(points) == 1:
                self._heads = [own for own in self._low if (own.point == firsts).all(1).any()]
        self._heads = self._heads[:_MOST_APART]
        self._methods = [_around(own, task, zero_u, count) for own in self._heads]
        self._methods = self._methods or [ByNetworks(task, zero_u, count)]

    def __call__(self, last: Round | None, number: int) -> Round:
        lasts: list[Round | None] = [None if self._heads else last] * len(self._methods)
        if last and self._heads and len(last.gaps) == len(self._heads):
            lasts = [last._replace(pairs=[last.pairs[int(index)]]) for index in last.gaps]
        rounds = [method(own, number) for method, own in zip(self._methods, lasts, strict=True)]
        listed = [
            self._with_tunnelling(pair, group, rounds)
            for group, own in enumerate(rounds)
            for pair in own.pairs
        ]
        order = np.argsort([pair.value for pair in listed], kind="stable")
        firsts = np.cumsum([0] + [len(own.pairs) for own in rounds[:-1]])
        grounds = np.argsort(order)[firsts[: len(self._heads)]]
        pairs = self._with_empty_wells([listed[index] for index in order])
        return Round(pairs, grounds * 1.0, None, int(all(own.is_last for own in rounds)))

    def _with_tunnelling(self, pair: Pair, group: int, rounds: list[Round]) -> Pair:
        """Adds what perturbation theory gives for a mode's coupling to those of other groups."""
        value_error, error = pair.value_error, pair.error
        for index in (own for own in range(len(self._heads)) if own != group):
            head, other = self._heads[group], self._heads[index]
            exponent = self._wells.exponents(head.point, other.point[None])[0]
            # A mode that lies higher in its well tunnels more readily.
            level = (pair.value - rounds[group].pairs[0].value) / head.quanta.min()
            coupling = head.quanta.max() * (4 * exponent) ** (0.5 + level) * np.exp(-exponent)
            gap = min(abs(own.value - pair.value) - own.value_error for own in rounds[index].pairs)
            mixing = coupling / max(gap, coupling, 1e-300)
            value_error, error = value_error + mixing * coupling, float(np.hypot(error, mixing))
        return pair._replace(value_error=value_error, error=error)

    def _with_empty_wells(self, pairs: list[Pair]) -> list[Pair]:
        """A well that should hold one of the lowest modes, and holds none, has been missed."""
        if not self._low:
            return pairs
        x, wanted = np.array([well.point for well in self._low]), pairs[: self._count]
        heights: Array = np.array([abs(pair.u.values(x)) for pair in wanted]).max(axis=0)
        excess = np.array([well.energy - self._low[0].energy for well in self._low])
        is_missed = (heights <= _EMPTY * heights.max()) & ~np.isin(
            [well.energy for well in self._low], [well.energy for well in self._heads]
        )
        if not (is_missed & (excess <= wanted[-1].value - wanted[0].value + 1e-6)).any():
            return pairs
        quantum = float(self._low[0].quanta.min())
        return [pair._replace(value_error=pair.value_error + quantum, error=1.0) for pair in pairs]


def _low_wells(wells: list[Well], count: int) -> list[Well]:
    """Returns those that may hold one of the `count` lowest modes."""
    if not wells:
        return []
    best = wells[0]
    highest = best.energy + (count - 1) * best.quanta.min() + _ANHARMONIC * best.quanta.max()
    return [well for well in wells if well.energy <= highest]


def _around(well: Well, task: Task, zero_u: Field, count: int) -> ByNetworks:
    """Returns the method for the same equation, in a Space that is centred on the well."""
    space = Space(well.point, well.widths)
    own = task._replace(problem=task.problem.within(space, []))
    return ByNetworks(own, Field(inputs_for(space), zero_u.unknowns), count)
