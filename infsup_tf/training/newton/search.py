"""The Newton method's state, and one epoch of it: a sample, some steps, and a verdict."""

from __future__ import annotations

import math
from collections.abc import Generator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from infsup_tf.arguments import Array
from infsup_tf.networks.field import Field, Scaling
from infsup_tf.networks.keras_models import (
    check_network,
    copy_network,
    dense_layers,
    one_per_region,
)
from infsup_tf.networks.keras_term import snapshot
from infsup_tf.networks.perceptron import quadratic
from infsup_tf.networks.term import Term
from infsup_tf.problem.problem import Problem
from infsup_tf.training.enrichment import DEGREES
from infsup_tf.training.focusing import focused_sample, split_points
from infsup_tf.training.formulation import formulate
from infsup_tf.training.lagrangian import lagrangian, root_mean_square
from infsup_tf.training.least_squares import Residuals
from infsup_tf.training.newton import architectures
from infsup_tf.training.newton.contender import Contender, has_stalled, whose_turn
from infsup_tf.training.newton.growth import MOST_TRIALS, grow
from infsup_tf.training.newton.memory import MemoryBudget
from infsup_tf.training.newton.multiplier import ascend, first_multiplier, multiplier_shift
from infsup_tf.training.newton.options import NewtonOptions
from infsup_tf.training.newton.step import FIRST_DAMPING, damped_step
from infsup_tf.training.units import UnitSource
from infsup_tf.training.workers import Workers

STEPS_PER_EPOCH = 8
_HELD_OUT_POINTS, _FEWEST_POINTS = 8192, 512


def _work(rows: int, parameters: int) -> float:
    """The Gram matrix's multiplications, with the Jacobian's cost in the same coin."""
    return float(rows * parameters * (min(rows, parameters) + 1500))


class Search:
    """Every decision depends on the seed and on held-out residuals, until it is told to finish."""

    def __init__(
        self, problem: Problem, options: NewtonOptions, seed: int, workers: Workers
    ) -> None:
        self.problem, self.options, self.seed, self.workers = problem, options, seed, workers
        self.dim, self.regions = problem.domain.dim, problem.partition.regions
        self.collocation = formulate(
            problem,
            None if options.normalize else Scaling.identity(self.dim),
            enriched=options.singular_terms,
            sampling=options.sampling,
        )
        self.scaling, self.enrichment = self.collocation.scaling, self.collocation.enrichment
        self._memory = self._memory_budget()
        self.epoch, self.step_work = 0, math.inf
        self.is_finishing = False  # set when no time is left for growing
        self.contenders = self._entrants(np.random.default_rng([seed, 0]))
        self._draw_held_out_points()
        field = self.contenders[0].field
        if not self.held_out(replace(field, terms=[])).any():  # u is the constant `offset`
            self.contenders[0].field = replace(
                field, terms=[quadratic(self.dim, len(self.regions))]
            )

    def _draw_held_out_points(self) -> None:
        sample = self.collocation.draw(*split_points(_HELD_OUT_POINTS, self.dim), [self.seed, 1])
        field, augmentation = self.contenders[0].field, self.options.augmentation
        self.held_out = Residuals(self.collocation, sample, augmentation, field, self.workers)

    def resume(self, epoch: int, contenders: list[Contender]) -> None:
        """Stored weights mean something only in the scaling that they were trained in."""
        self.epoch, self.contenders = epoch, contenders
        self.scaling = contenders[0].field.scaling
        self.collocation = self.collocation.rescaled(self.scaling)
        self._draw_held_out_points()

    @property
    def leader(self) -> Contender:
        return min(self.contenders, key=lambda contender: contender.loss)

    @property
    def work(self) -> float:
        return sum(contender.work for contender in self.contenders)

    @property
    def has_stalled(self) -> bool:
        return has_stalled(self.contenders)

    def _singular_terms(self, *levels: int) -> list[Term]:
        term = self.enrichment.term(*levels) if self.enrichment else None
        return [term] if term else []

    def _entrants(self, rng: np.random.Generator) -> list[Contender]:
        options, singular = self.options, self._singular_terms(0, 1)
        units = UnitSource(self.collocation, self.collocation.draw(512, 1, rng).interior, rng)
        if options.u is not None:
            entrants = [("own", [self._own_network()], False)]
            self._require_room(len(entrants[0][1][0].parameters))
        else:
            entrants = []
            for name, width, grows in architectures.line_up(
                options.activation, options.width, units
            ):
                self._require_room(
                    architectures.count_parameters(name, width, self.dim, len(self.regions))
                )
                entrants.append((name, architectures.first_terms(name, width, units), grows))
        contenders = []
        for name, terms, grows in entrants:
            field = Field(self.scaling, self.regions, terms + singular)
            v = first_multiplier(field, units) if options.multiplier else None
            contenders.append(
                Contender(name, grows, field, field, options.damping or FIRST_DAMPING, v)
            )
        return contenders

    def _own_network(self) -> Term:
        model = self.options.u
        check_network("u", model, self.dim)
        if not dense_layers(model):
            # A subclassed model cannot be copied, and keeps its own precision.
            with suppress(ValueError, TypeError, NotImplementedError):
                model = copy_network(model, self.dim, "float64")
        return snapshot(one_per_region(model, self.dim, len(self.regions)), self.scaling.stretch)

    def _memory_budget(self) -> MemoryBudget:
        channels = self.collocation.interior.channels({})
        metric = self.dim**2 * (channels.kind == "metric")
        row = channels.count * len(self.regions) + 16 * self.dim + metric
        singular = sum(len(t.parameters) for t in self._singular_terms(*range(len(DEGREES))))
        # Rows are held several times over while a sample is picked from its pool.
        return MemoryBudget(4 * row + channels.count * singular, self.workers.count)

    def _require_room(self, parameters: int) -> None:
        asked = (self.options.interior_points or 0) + (self.options.boundary_points or 0)
        self._memory.require(max(asked, _FEWEST_POINTS), parameters)

    def _counts(self, contender: Contender, parameters: int) -> tuple[int, int]:
        wanted = int(contender.points_per_parameter * parameters)
        room = self._memory.most_points(parameters + MOST_TRIALS)
        interior, boundary = split_points(max(min(wanted, room), _FEWEST_POINTS), self.dim)
        return self.options.interior_points or interior, self.options.boundary_points or boundary

    def _plan(self) -> tuple[Contender, int]:
        """Who trains next, and with how many more parameters."""
        if self.is_finishing:
            return self.leader, 0
        contender = whose_turn(self.contenders)
        return contender, contender.extra_parameters

    def work_ahead(self, starts_epoch: bool) -> float:
        """The work up to the next yield, and then of an error estimate."""

        def cost(contender: Contender, extra: int) -> float:
            parameters = len(contender.field.parameters) + extra
            return _work(sum(self._counts(contender, parameters)), parameters)

        ahead = self.step_work
        if starts_epoch:
            contender, extra = self._plan()
            ahead = (6 if extra else 2.5) * cost(contender, extra)
        return ahead + 1.5 * cost(self.leader, 400)

    def run_epoch(self) -> Generator[dict[str, float], None, None]:
        """Yields the logs of each step. If closed early, it still judges the steps it took."""
        contender, extra = self._plan()
        rng = np.random.default_rng([self.seed, 2, self.epoch])
        field, v, damping = contender.field, contender.v, contender.damping
        rises = bool(extra) and contender.level + 1 < len(DEGREES)
        if rises:
            field = replace(field, terms=[*field.terms, *self._singular_terms(contender.level + 1)])
        counts = self._counts(contender, len(field.parameters) + extra)
        sample = focused_sample(self.collocation, contender.field, counts, rng, self.workers)
        residuals = Residuals(
            self.collocation, sample, self.options.augmentation, field, self.workers
        )
        if extra and contender.grows:
            # Sines alone are best for a while, but only local units mend what they then leave.
            if (
                contender.architecture == "sine"
                and contender.level > 1
                and not self.options.activation
            ):
                contender.architecture = "mixed"
            field = grow(contender.architecture, field, extra, residuals, damping, rng)
        self.step_work, step = _work(len(residuals), len(field.parameters)), None
        trained: list[float] = []
        try:
            while len(trained) < STEPS_PER_EPOCH and (step is None or step.moved):
                step = damped_step(
                    residuals, field, damping, multiplier_shift(v, residuals) if v else 0
                )
                field, damping = step.field, step.damping
                trained.append(float(np.linalg.norm(step.residuals)))
                v = v and ascend(v, residuals, step.residuals)
                yield _logs(residuals, step.residuals, v)
        finally:
            if step is not None and trained:
                contender.v, contender.level = v, contender.level + rises
                work = (len(trained) + 1) * self.step_work
                contender.judge(step, trained, self._held_out_loss(field), work)
                self.epoch += 1

    def _held_out_loss(self, field: Field) -> float:
        loss = float(np.linalg.norm(self.held_out(field)))
        return loss if math.isfinite(loss) else math.inf


def _logs(residuals: Residuals, values: Array, v: Field | None) -> dict[str, float]:
    interior, boundary = (rows["weight"] for rows in residuals.sample)
    plain = values / residuals.roots
    inside, outside = plain[residuals.interior], plain[residuals.boundary]
    multiplier = v.values(residuals.sample.interior["x"]) if v else np.zeros_like(inside)
    return {
        "loss": float(
            lagrangian(outside, boundary, inside, interior, multiplier, residuals.augmentation)
        ),
        "boundary_residual": float(root_mean_square(outside, boundary)),
        "interior_residual": float(root_mean_square(inside, interior)),
        "v_norm": float(root_mean_square(multiplier, interior)),
    }
