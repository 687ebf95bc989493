"""The Newton method's state, and one epoch of it: a sample, some steps, and a verdict."""

from __future__ import annotations

import math
from collections.abc import Generator, Iterator
from dataclasses import replace

import numpy as np

from infsup_tf.arguments import Array
from infsup_tf.io.formats import FIELD
from infsup_tf.networks.field import Field, Scaling
from infsup_tf.networks.perceptron import quadratic
from infsup_tf.problem.problem import Problem
from infsup_tf.training.collocation import Sample, join_samples
from infsup_tf.training.enrichment import DEGREES
from infsup_tf.training.focusing import focused_sample, split_points
from infsup_tf.training.formulation import formulate
from infsup_tf.training.lagrangian import lagrangian, root_mean_square
from infsup_tf.training.least_squares import Residuals
from infsup_tf.training.newton.architectures import INDEX, PRODUCTS, SUBSPACE
from infsup_tf.training.newton.contender import Contender, has_stalled, whose_turn
from infsup_tf.training.newton.entrants import KEPT_BOUNDARY_SHARE, entrants
from infsup_tf.training.newton.growth import grow
from infsup_tf.training.newton.index_growth import grow_index_units
from infsup_tf.training.newton.multiplier import ascend, multiplier_shift
from infsup_tf.training.newton.options import NewtonOptions
from infsup_tf.training.newton.parts import Parts
from infsup_tf.training.newton.product_growth import grow_products
from infsup_tf.training.newton.sizing import ENERGY_POINTS, Sizing
from infsup_tf.training.newton.spring import spring_steps
from infsup_tf.training.newton.step import Step, damped_step
from infsup_tf.training.normal_equations import MOST_DENSE_PARAMETERS
from infsup_tf.training.team import ALONE, Team
from infsup_tf.training.workers import Workers

STEPS_PER_EPOCH = 8
_HELD_OUT_POINTS = 8192
# Products gain more from growing than from further steps that leave this share of the loss.
_SLOW_STEP, _SLOW_ENERGY_STEP = 0.97, 0.9995

# The rows of a step, the step, its training loss, V after it, and whether it is the last.
Steps = Iterator[tuple[Residuals, Step, float, Field | None, bool]]


class Search:
    """Every decision depends on the seed and on held-out residuals, until it is told to finish."""

    def __init__(
        self,
        problem: Problem,
        options: NewtonOptions,
        near: Array | None,
        seed: int,
        workers: Workers,
        team: Team,
    ) -> None:
        self.options, self.seed, self.workers, self.team = options, seed, workers, team
        self.dim, regions = problem.domain.dim, len(problem.partition.regions)
        self.collocation = formulate(
            problem,
            None if options.normalize else Scaling.identity(self.dim),
            enriched=options.singular_terms,
            sampling=options.sampling,
            team=team,
            near=near,
            allows_energy=not options.multiplier,
        )
        self._sizing = Sizing(self.collocation, options)
        self.epoch, self.step_work = 0, math.inf
        self.is_finishing = False  # set when no time is left for growing
        rng = np.random.default_rng([seed, 0])
        self._parts = Parts(self.collocation)
        self.contenders = entrants(self.collocation, options, self._parts, self._sizing, rng)
        self._draw_held_out_points()
        first = self.contenders[0]
        is_constant = not self.held_out(replace(first.field, terms=[])).any()
        if is_constant and not (first.is_scouted or first.grows_products):
            # u is `offset`, and a random network must go.
            first.field = replace(first.field, terms=[quadratic(self.dim, regions)])

    def _residuals(self, sample: Sample, field: Field, team: Team = ALONE) -> Residuals:
        weight = self.options.augmentation
        return Residuals(self.collocation, sample, weight, field, self.workers, team=team)

    def _draw_held_out_points(self) -> None:
        wanted = ENERGY_POINTS if self.collocation.is_energy else _HELD_OUT_POINTS
        counts = split_points(self.collocation.affordable(wanted), self.dim)
        sample = self.collocation.draw(*counts, [self.seed, 1])
        self.held_out = self._residuals(sample, self.contenders[0].field)

    def resume(self, epoch: int, contenders: list[Contender]) -> None:
        """Stored weights mean something only in the scaling that they were trained in."""
        self.epoch, self.contenders = epoch, contenders
        self.collocation = self.collocation.rescaled(contenders[0].field.scaling)
        self._parts = Parts(self.collocation)
        self._draw_held_out_points()
        for contender in contenders:
            contender.remeasure(self.team.agree(np.linalg.norm(self.held_out(contender.best))))

    @property
    def leader(self) -> Contender:
        return min(self.contenders, key=lambda contender: contender.loss)

    @property
    def work(self) -> float:
        return sum(contender.work for contender in self.contenders)

    @property
    def has_stalled(self) -> bool:
        return has_stalled(self.contenders)

    def _plan(self) -> tuple[Contender, int]:
        """Who trains next, and with how many more parameters."""
        if self.is_finishing:
            return self.leader, 0
        contender = whose_turn(self.contenders)
        return contender, contender.extra_parameters

    def work_ahead(self, starts_epoch: bool) -> float:
        """The work up to the next yield, and then of an error estimate."""
        ahead, sizing = self.step_work, self._sizing
        if starts_epoch:
            contender, extra = self._plan()
            ahead = (6 if extra else 2.5) * sizing.step_work(contender, extra)
            ahead += sizing.growth_work(contender) if extra else 0
        return ahead + sizing.estimate_work(self.leader)

    def run_epoch(self) -> Generator[tuple[dict[str, float], bool], None, None]:
        """Yields the logs of each step, and whether it is the last. If closed early, it still
        judges the steps it took."""
        contender, extra = self._plan()
        if extra and contender.grows:
            # Sums on small batches converge slowly, so their loss does not show that they misfit.
            contender.start_growth(len(contender.field.parameters) <= MOST_DENSE_PARAMETERS)
        rng = np.random.default_rng([self.seed, 2, self.epoch])
        field, rises = contender.field, bool(extra) and contender.level + 1 < len(DEGREES)
        # Products have their own factors for holes.
        rises &= PRODUCTS not in (contender.architecture, *contender.waiting)
        if rises:
            singular = self.collocation.singular_terms(contender.level + 1)
            field = replace(field, terms=[*field.terms, *singular])
        counts = self._sizing.counts(contender, len(field.parameters) + extra)
        rows = None
        if extra and contender.grows:
            field, rows = self._grown(contender, field, extra, rng)
        if contender.is_scouted or (contender.waiting and not rows):
            counts = self._sizing.counts(contender, len(field.parameters))
        if len(field.parameters) > MOST_DENSE_PARAMETERS and not contender.v:
            steps = self._batch_steps(contender, field, counts, rng)
        else:
            steps = self._dense_steps(contender, field, rows or self._draw(field, counts, 0, rng))
        trained: list[float] = []
        try:
            for residuals, step, loss, v, is_last in steps:
                self.step_work = self._sizing.work(sum(counts), len(field.parameters), field)
                trained.append(loss)
                last, contender.v = step, v
                yield _logs(residuals, step.residuals, v), is_last
        finally:
            if trained:
                contender.level += rises
                self._judge(contender, last, trained)

    def _draw(
        self, field: Field, counts: tuple[int, int], batch: int, rng: np.random.Generator
    ) -> Residuals:
        """Each replica draws its own share of the points."""
        team = self.team
        keys = ([self.seed, 4, self.epoch, batch, replica] for replica in team.replicas)
        sources = [rng] if team.size == 1 else map(np.random.default_rng, keys)
        shares = [
            focused_sample(self.collocation, field, team.portion(counts), source, self.workers)
            for source in sources
        ]
        return self._residuals(join_samples(shares, 1 / team.size), field, team)

    def _grown(
        self,
        contender: Contender,
        field: Field,
        extra: int,
        rng: np.random.Generator,
    ) -> tuple[Field, Residuals | None]:
        """The larger network, which the chief chooses, and the rows if training can reuse them."""
        # Sines alone are best for a while, but only local units mend what they then leave.
        if contender.architecture == "sine" and contender.level > 1 and not self.options.activation:
            contender.architecture = "mixed"
        for _ in contender.waiting:  # a kind of part that offers nothing loses its turn at once
            larger, rows = self._with_more(contender, field, extra, rng)
            if len(larger.parameters) > len(field.parameters):
                return larger, rows
            contender.turn_to_next_part()
        return self._with_more(contender, field, extra, rng)

    def _with_more(
        self, contender: Contender, field: Field, extra: int, rng: np.random.Generator
    ) -> tuple[Field, Residuals | None]:
        rows, size = None, len(field.parameters) + extra
        if contender.grows_products and size > MOST_DENSE_PARAMETERS:
            return field, None
        if self.team.is_chief and contender.architecture == SUBSPACE:
            field = self._parts.with_sines(field, rng)
        elif self.team.is_chief and contender.architecture == INDEX:
            wanted = self._sizing.scouting_counts(contender)
            judged = self._sizing.counts(contender, len(field.parameters))
            scouting, judging = (
                self._residuals(self.collocation.draw(*sizes, rng), field)
                for sizes in (wanted, max(judged, (wanted[0] // 3, wanted[1] // 3), key=sum))
            )
            hosts = self._parts.hosts
            field = grow_index_units(field, hosts, scouting, judging, contender.damping, rng)
        elif self.team.is_chief:
            field = self._parts.with_products(field) if contender.grows_products else field
            counts = self._sizing.counts(contender, size)
            sample = focused_sample(self.collocation, contender.field, counts, rng, self.workers)
            rows = self._residuals(sample, field)
            if contender.grows_products:
                field = grow_products(
                    field, self._parts.layout, extra, rows, contender.damping, rng
                )
            else:
                field = grow(contender.architecture, field, extra, rows, contender.damping, rng)
        if self.team.is_spread:
            field = FIELD.read(self.team.share(FIELD.write(field)))
        return field, rows if self.team.size == 1 else None

    def _dense_steps(self, contender: Contender, field: Field, residuals: Residuals) -> Steps:
        v, damping, before = contender.v, contender.damping, math.inf
        slow = _SLOW_ENERGY_STEP if self.collocation.is_energy else _SLOW_STEP
        for index in range(STEPS_PER_EPOCH):
            shift = multiplier_shift(v, residuals) if v else 0
            step = damped_step(residuals, field, damping, shift)
            field, damping = step.field, step.damping
            v = v and ascend(v, residuals, step.residuals)
            loss = float(np.sqrt(self.team.sum(step.residuals @ step.residuals)))
            # Index units are often linear in their weights, and then done in two steps.
            is_done = not step.moved or (contender.is_scouted and loss > 0.998 * before)
            is_done |= contender.grows_products and loss > slow * before
            yield residuals, step, loss, v, is_done or index + 1 == STEPS_PER_EPOCH
            if is_done:
                return
            before = loss

    def _batch_steps(
        self, contender: Contender, field: Field, counts: tuple[int, int], rng: np.random.Generator
    ) -> Steps:
        count = max(STEPS_PER_EPOCH, 3 * len(field.parameters) // sum(counts))
        batches = (self._draw(field, counts, batch, rng) for batch in range(count))
        for index, taken in enumerate(spring_steps(batches, field, contender.damping)):
            yield *taken, None, index + 1 == count

    def _judge(self, contender: Contender, step: Step, trained: list[float]) -> None:
        values = self.held_out(step.field)
        with np.errstate(all="ignore"):
            loss, edge = self.team.agree(
                [np.linalg.norm(values), np.linalg.norm(values[self.held_out.boundary])]
            )
        if (contender.is_scouted or contender.grows_products) and 0 < loss < math.inf:
            least = 0.25 if edge > 1e-9 * loss or contender.is_scouted else KEPT_BOUNDARY_SHARE
            contender.boundary_share = float(np.clip((edge / loss) ** 2, least, 0.8))
        work = (len(trained) + 1) * self.step_work
        contender.judge(step, trained, float(loss) if math.isfinite(loss) else math.inf, work)
        if len(step.field.parameters) > MOST_DENSE_PARAMETERS:
            # Small batches take a while to use what was added, and what they leave would mislead.
            contender.wants_growth &= contender.epochs_since_growth >= 3
        self.epoch += 1


def _logs(residuals: Residuals, values: Array, v: Field | None) -> dict[str, float]:
    interior, boundary = (rows["weight"] for rows in residuals.sample)
    plain = values / residuals.roots
    inside, outside = plain[residuals.interior], plain[residuals.boundary]
    multiplier = v.values(residuals.sample.interior["x"]) if v else np.zeros_like(inside)
    loss = lagrangian(outside, boundary, inside, interior, multiplier, residuals.augmentation)
    return {
        "loss": float(residuals.team.sum(loss)),
        "boundary_residual": float(root_mean_square(outside, boundary)),
        "interior_residual": float(root_mean_square(inside, interior)),
        "v_norm": float(root_mean_square(multiplier, interior)),
    }
