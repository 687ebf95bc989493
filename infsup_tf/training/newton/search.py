"""The Newton method's state, and one epoch of it: a sample, some steps, and a verdict."""

from __future__ import annotations

import math
from collections.abc import Generator
from dataclasses import replace
from typing import Any

import numpy as np

from infsup_tf.networks.field import Field, Scaling
from infsup_tf.networks.keras_models import check_network, copy_network, dense_layers, one_per_region
from infsup_tf.networks.keras_term import snapshot
from infsup_tf.networks.perceptron import quadratic
from infsup_tf.networks.term import Term
from infsup_tf.problem.problem import Problem
from infsup_tf.training.centring import centred
from infsup_tf.training.enrichment import DEGREES
from infsup_tf.training.focusing import focused_sample, split_points
from infsup_tf.training.lagrangian import lagrangian, root_mean_square
from infsup_tf.training.least_squares import Residuals
from infsup_tf.training.formulation import formulate
from infsup_tf.training.newton import architectures
from infsup_tf.training.newton.contender import Contender, whose_turn
from infsup_tf.training.newton.multiplier import ascend, first_multiplier, multiplier_shift
from infsup_tf.training.newton.options import MOST_PARAMETERS, NewtonOptions, most_points, step_bytes
from infsup_tf.training.newton.step import FIRST_DAMPING, Step, damped_step
from infsup_tf.training.units import UnitSource
from infsup_tf.training.newton.growth import grow
from infsup_tf.training.workers import Workers

STEPS_PER_EPOCH = 8
_GROWTH = 0.35
_SLOW = 0.65  # an epoch that leaves more than this share of the loss calls for a larger network
_PATIENCE = 8
_HELD_OUT_POINTS = 8192


def _work(rows: int, parameters: int) -> float:
    """The Gram matrix's multiplications, with the Jacobian's cost in the same coin."""
    return float(rows * parameters * (min(rows, parameters) + 1500))


class Search:
    """Every decision depends on the seed and on held-out residuals, and none on the clock."""

    def __init__(self, problem: Problem, options: NewtonOptions, seed: int, workers: Workers) -> None:
        self.problem, self.options, self.seed, self.workers = problem, options, seed, workers
        self.dim, self.regions = problem.domain.dim, problem.partition.regions
        self.collocation = formulate(
            problem, None if options.normalize else Scaling.identity(self.dim), enriched=options.singular_terms, sampling=options.sampling
        )
        self.scaling, self.enrichment = self.collocation.scaling, self.collocation.enrichment
        self._floats = self._floats_per_point()
        self.epoch, self._step_work = 0, math.inf
        self.contenders = self._entrants(np.random.default_rng([seed, 0]))
        sample = self.collocation.draw(*split_points(_HELD_OUT_POINTS, self.dim), [self.seed, 1])
        field = self.contenders[0].field
        self.held_out = Residuals(self.collocation, sample, self.options.augmentation, field, self.workers)
        if not self.held_out(replace(field, terms=[])).any():  # u is the constant `offset`
            self.contenders[0].field = replace(field, terms=[quadratic(self.dim, len(self.regions))])

    @property
    def leader(self) -> Contender:
        return min(self.contenders, key=lambda contender: contender.loss)

    @property
    def work(self) -> float:
        return sum(contender.work for contender in self.contenders)

    @property
    def has_stalled(self) -> bool:
        return self.leader.idle_epochs >= _PATIENCE or self.leader.loss < 1e-15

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
            for name, width, grows in architectures.line_up(options.activation, options.width, units):
                self._require_room(architectures.count_parameters(name, width, self.dim, len(self.regions)))
                entrants.append((name, architectures.first_terms(name, width, units), grows))
        contenders = []
        for name, terms, grows in entrants:
            field = Field(self.scaling, self.regions, terms + singular)
            v = first_multiplier(field, units) if options.multiplier else None
            contenders.append(Contender(name, grows, field, field, options.damping or FIRST_DAMPING, v))
        return contenders

    def _own_network(self) -> Term:
        model = self.options.u
        check_network("u", model, self.dim)
        if not dense_layers(model):
            try:
                model = copy_network(model, self.dim, "float64")
            except (ValueError, TypeError, NotImplementedError):
                pass  # a subclassed model keeps its own precision
        return snapshot(one_per_region(model, self.dim, len(self.regions)), self.scaling.stretch)

    def _floats_per_point(self) -> int:
        channels = self.collocation.interior.channels({})
        rows = channels.count * len(self.regions) + 16 * self.dim + (channels.kind == "metric") * self.dim**2
        singular = sum(len(term.parameters) for term in self._singular_terms(*range(len(DEGREES))))
        return 4 * rows + channels.count * singular

    def _require_room(self, parameters: int) -> None:
        options, floats = self.options, self._floats_per_point()
        room = most_points(parameters, floats, self.workers.count)
        asked = max((options.interior_points or 0) + (options.boundary_points or 0), 512)
        if asked > room:
            needed = step_bytes(asked, parameters, floats, self.workers.count)
            fits = next(p for p in (int(parameters * 0.95**k) for k in range(999)) if not p or most_points(p, floats, self.workers.count) >= asked)
            raise ValueError(
                f"A Newton step with {parameters:,} parameters and {asked:,} points needs "
                f"{needed / 1e9:.1f} GB of memory, which is over the limit. With this network at most "
                f"{room:,} points fit; with these points, {fits:,} parameters. "
                'Use less of either, or method="rmsprop".'
            )

    def _counts(self, contender: Contender, parameters: int) -> tuple[int, int]:
        room = most_points(parameters + 900, self._floats, self.workers.count)  # 900: trial units
        wanted = max(512, int(contender.points_per_parameter * parameters))
        interior, boundary = split_points(max(min(wanted, room), 256), self.dim)
        return self.options.interior_points or interior, self.options.boundary_points or boundary

    def relative_cost(self, contender: Contender) -> float:
        """The work of one of its steps, over that of the last step taken; at least one."""
        parameters = len(contender.field.parameters)
        return max(1.0, _work(sum(self._counts(contender, parameters)), parameters) / self._step_work)

    def run_epoch(self) -> Generator[dict[str, float], None, None]:
        """Yields the logs of each step. If closed early, it still judges the steps it took."""
        contender = whose_turn(self.contenders)
        rng = np.random.default_rng([self.seed, 2, self.epoch])
        field, v, damping = contender.field, contender.v, contender.damping
        if not self.problem.equation.is_linear:  # there the free constant matters to the equation
            field = centred(self.problem, field)
        share = 2 * _GROWTH if contender.loss > 0.02 else _GROWTH  # far too small to resolve u
        extra = int(share * len(field.parameters)) if contender.wants_growth else 0
        rises = bool(extra) and contender.level + 1 < len(DEGREES)
        if rises:
            field = replace(field, terms=[*field.terms, *self._singular_terms(contender.level + 1)])
        counts = self._counts(contender, len(field.parameters) + extra)
        sample = focused_sample(self.collocation, contender.field, counts, rng, self.workers)
        residuals = Residuals(self.collocation, sample, self.options.augmentation, field, self.workers)
        if extra and contender.grows:
            field = grow(contender.architecture, field, extra, residuals, damping, rng)
        self._step_work, steps, step = _work(len(residuals), len(field.parameters)), 0, None
        try:
            while steps < STEPS_PER_EPOCH and (step is None or step.moved):
                step = damped_step(residuals, field, damping, multiplier_shift(v, residuals) if v else 0)
                field, damping, steps = step.field, step.damping, steps + 1
                v = v and ascend(v, residuals, step.residuals)
                yield self.logs(residuals, step.residuals, v)
        finally:
            if step is not None:
                contender.v, contender.level = v, contender.level + rises
                self._judge(contender, step, (steps + 1) * self._step_work)
                self.epoch += 1

    def _judge(self, contender: Contender, step: Step, work: float) -> None:
        loss = float(np.nan_to_num(np.linalg.norm(self.held_out(step.field)), nan=math.inf, posinf=math.inf))
        before, trained = contender.loss, float(np.linalg.norm(step.residuals))
        contender.record.append((contender.work + work, min(loss, before)))
        if loss < before:
            contender.best, contender.best_level = step.field, contender.level
        contender.field, contender.damping = step.field, min(step.damping, 1.0)
        if not loss < 10 * before:  # lost, or NaN: go back, and step more carefully
            contender.field, contender.level = contender.best, contender.best_level
            contender.damping = min(100 * step.damping, 1.0)

        contender.epochs_since_growth = 1 if contender.wants_growth else contender.epochs_since_growth + 1
        contender.overfit = loss / trained if 0 < trained < math.inf else 1.0
        contender.met_nan |= not math.isfinite(loss + trained)
        overfits = loss > 1.6 * trained
        if overfits and loss > before / 3:
            contender.points_per_parameter = min(1.4 * contender.points_per_parameter, 16)
        elif loss < 1.25 * trained:
            contender.points_per_parameter = max(contender.points_per_parameter / 1.1, 3)
        is_slow = loss > _SLOW * before and contender.epochs_since_growth >= 2 or loss > max(0.03, 0.3 * before)
        has_room = len(contender.field.parameters) * (1 + _GROWTH) <= MOST_PARAMETERS
        contender.wants_growth = is_slow and has_room and (not overfits or contender.epochs_since_growth >= 4)

        contender.idle_epochs += 1
        if loss < 0.8 * contender.mark:
            contender.idle_epochs, contender.mark = 0, loss

    def logs(self, residuals: Residuals, values: Any, v: Field | None) -> dict[str, float]:
        interior, boundary = (rows["weight"] for rows in residuals.sample)
        plain = values / residuals.roots
        inside, outside = plain[residuals.interior], plain[residuals.boundary]
        multiplier = v.values(residuals.sample.interior["x"]) if v else np.zeros_like(inside)
        return {
            "loss": float(lagrangian(outside, boundary, inside, interior, multiplier, residuals.augmentation)),
            "boundary_residual": float(root_mean_square(outside, boundary)),
            "interior_residual": float(root_mean_square(inside, interior)),
            "v_norm": float(root_mean_square(multiplier, interior)),
        }
