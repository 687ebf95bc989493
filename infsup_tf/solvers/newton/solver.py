"""The Newton method. An epoch is a candidate's growth, a sample, some steps and a review."""

import math
import time
import warnings
from collections.abc import Generator, Iterator
from typing import Any

import numpy as np

from infsup_tf.analysis.neurons import MOST_DIMENSIONS_OF_DENSE_LAYERS
from infsup_tf.common.arguments import Array, build_options
from infsup_tf.io.codecs import COUNT, FLAG, NUMBER, Codec, many
from infsup_tf.networks.field import Field
from infsup_tf.networks.perceptron import quadratic
from infsup_tf.numerics.normal_equations import MOST_DENSE_PARAMETERS
from infsup_tf.numerics.norms import rms
from infsup_tf.residuals.block import INTERIOR
from infsup_tf.residuals.focusing import focused_rows
from infsup_tf.residuals.formulation import formulate, users_scale
from infsup_tf.residuals.lagrangian import lagrangian, root_mean_square
from infsup_tf.residuals.least_squares import LeastSquares
from infsup_tf.residuals.rows import paired
from infsup_tf.solvers.gauss_newton import Step, damped_step
from infsup_tf.solvers.guess import Guess, as_guess, fitted
from infsup_tf.solvers.newton.architectures import PRODUCTS, RIDGES, first_terms
from infsup_tf.solvers.newton.candidate import Candidate
from infsup_tf.solvers.newton.first_candidates import (
    KEPT_BOUNDARY_SHARE,
    continuing,
    first_candidates,
)
from infsup_tf.solvers.newton.growth.growth import Growth
from infsup_tf.solvers.newton.growth.kinds import TermKinds
from infsup_tf.solvers.newton.multiplier import ascend, multiplier_shift
from infsup_tf.solvers.newton.options import NewtonOptions
from infsup_tf.solvers.newton.pseudo_time import flow
from infsup_tf.solvers.newton.schedule import has_stalled, is_stuck, leader_of, whose_turn
from infsup_tf.solvers.newton.sizing import ENERGY_POINTS, Sizing
from infsup_tf.solvers.newton.spring import spring_steps
from infsup_tf.solvers.newton.stored import STORED_CANDIDATE
from infsup_tf.solvers.reporting import LOG_NAMES
from infsup_tf.solvers.solver import Batch, Best, Solver, Task

STEPS_PER_EPOCH = 8  # on one sample; more would fit its noise
_HELD_OUT_POINTS = 8192
_FLOWING_PARAMETERS = 500  # of the network that follows a pseudo-time
BUDGET = 5e12  # of `Sizing.work`: a few minutes on two cores
# An epoch ends when a step leaves this share of the loss. Ridges and products gain more from
# growing; the energy's least value is not zero.
_SLOW_STEPS = {RIDGES: 0.99, PRODUCTS: 0.97}
_SLOW_STEP_OF_ENERGY = 0.9995
_BOUNDARY_SHARES = 0.25, 0.8  # of the points, at least and at most, where it follows the residual
# The rows of a step, the step, its training loss, V after it, and whether it is the last.
Steps = Iterator[tuple[LeastSquares, Step, float, Field | None, bool]]


class NewtonSolver(Solver):
    """Every decision depends on the seed and on held-out residuals, until it is told to finish."""

    def __init__(self, task: Task) -> None:
        options = self._options = build_options(NewtonOptions, task.options, 'method="newton"')
        collocation = formulate(
            task.problem,
            None if options.normalize else users_scale(task.problem),
            enriched=options.singular_terms,
            sampling=options.sampling,
            replicas=task.replicas,
            near=task.near,
            allows_energy=not options.multiplier,
        )
        if (guess := as_guess(task.guess, task.problem)) and options.normalize:
            collocation = guess.sized(collocation, task.replicas)
        is_continued = bool(guess and options.is_free and guess.continues_in(collocation))
        if guess and guess.u and is_continued:
            guess = guess._replace(u=(own := guess.u.on(task.problem.regions)))
            collocation = collocation.rescaled(own)
        super().__init__(task, collocation)
        self._sizing = Sizing(collocation, options)
        self._may_flow = options.is_free and not (collocation.is_linear or guess)
        self._earlier_work = 0.0
        self._epoch, self._step_work, self._is_finishing = 0, math.inf, False
        self._pace = self._paced_work = 0.0  # seconds per unit of work, and the step timed
        self._lone_seconds = 0.0  # of the last step, if it was its epoch's only one
        rng = np.random.default_rng([task.seed, 0])
        self._line_up(rng)
        first, zero_u = self.candidates[0], collocation.zero_u
        if guess:
            self._start_from(guess, is_continued, rng)
        elif first.is_dense and not self._held_out(zero_u).any():
            # u is the offset, and a random network must go.
            first.field = zero_u.plus(
                quadratic(len(zero_u.inputs.stretch), zero_u.unknowns.outputs)
            )

    def _line_up(self, rng: np.random.Generator) -> None:
        rows, options, kinds = self.collocation, self._options, TermKinds(self.collocation)
        self._growth = Growth(rows, options, kinds, self._sizing, self.task.replicas)
        self.candidates = first_candidates(rows, options, kinds, self._sizing, rng)
        self._draw_held_out_points()

    def _start_from(self, guess: Guess, is_continued: bool, rng: np.random.Generator) -> None:
        """Every candidate is fitted to the guess, and a solution's own network joins them."""
        for candidate in self.candidates:
            u = fitted(
                candidate.field,
                guess.values,
                self.collocation,
                STEPS_PER_EPOCH,
                rng,
                self.task.replicas,
            )
            candidate.field = candidate.best = u
        if guess.u and is_continued:
            own = continuing(guess.u, self.collocation, self._held_out.norm(guess.u))
            self.candidates.insert(0, own)

    def _draw_held_out_points(self) -> None:
        count = ENERGY_POINTS if self.collocation.is_energy else _HELD_OUT_POINTS
        u = self.candidates[0].field
        self._held_out = self.held_out_rows(count, [1], u, self._options.augmentation)

    def best(self) -> Best:
        leader, verdict = leader_of(self.candidates), None
        if has_stalled(self.candidates) and not self._is_stuck:
            verdict = "stalled" if math.isfinite(leader.loss) else "diverged"
        note = "Some steps produced NaN; training went on from the last good weights."
        notes = [note] * any(candidate.met_nan for candidate in self.candidates)
        v = leader.v or leader.best.unscaled([])
        return Best(leader.best, v, leader.loss, verdict, self.work > BUDGET, notes)

    @property
    def work(self) -> float:
        return self._earlier_work + sum(candidate.work for candidate in self.candidates)

    @property
    def next_work(self) -> float:
        """About that of the next epoch."""
        return STEPS_PER_EPOCH * self._sizing.step_work(*self._plan())

    @property
    def _is_stuck(self) -> bool:
        return self._may_flow and not self._is_finishing and is_stuck(self.candidates)

    def _flow(self, most_steps: float) -> Generator[Batch, None, None]:
        """Follows the pseudo-time, once. If it ends at a better U, all start afresh from there."""
        rng, replicas = np.random.default_rng([self.task.seed, 6]), self.task.replicas
        u, first, self._may_flow = leader_of(self.candidates).best, self.steps, False
        if u.dim <= MOST_DIMENSIONS_OF_DENSE_LAYERS:
            neurons = self.collocation.neurons(rng, self._held_out.sample[INTERIOR])
            width = _FLOWING_PARAMETERS // (2 * u.dim + 2)
            u = u.with_terms(first_terms("mixed", width, neurons))
        for objective, step, is_last in flow(self.collocation, u, rng, replicas):
            self.steps += 1
            self._earlier_work += 3 * self._sizing.work(len(step.residual), len(u.parameters))
            if is_last:
                self._restart_if_better(step.field, rng)
            yield (
                step_logs(objective, step.residual, None),
                is_last or self.steps - first >= most_steps,
            )

    def _restart_if_better(self, u: Field, rng: np.random.Generator) -> None:
        def relative(field: Field) -> float:
            values = field.unscaled(field.terms).values(self._held_out.sample[INTERIOR].x)
            return self._held_out.norm(field) / max(rms(values), 1)

        if not self.task.replicas.agree(relative(u) < relative(self.best().u)):
            return
        guess, self._earlier_work = Guess(u.values), self.work
        self.collocation = guess.sized(self.collocation, self.task.replicas)
        self._line_up(rng)
        self._start_from(guess, False, rng)
        for candidate in self.candidates:
            loss = self._held_out.norm(candidate.best)
            candidate.record = [(0.0, loss if math.isfinite(loss) else math.inf)]

    def overfit(self) -> float:
        return leader_of(self.candidates).overfit

    def _plan(self) -> tuple[Candidate, int]:
        """Who trains next, and with how many more parameters."""
        if self._is_finishing:
            return leader_of([own for own in self.candidates if not own.is_retired]), 0
        candidate = whose_turn([own for own in self.candidates if not own.is_retired])
        return candidate, candidate.extra_parameters

    def run_epoch(self, most_steps: float) -> Generator[Batch, None, None]:
        """If closed early, it still reviews the steps that it took."""
        warn_if_steered(self)
        yield from self._flow(most_steps) if self._is_stuck else self._train(most_steps)

    def _train(self, most_steps: float) -> Generator[Batch, None, None]:
        """Takes an epoch's steps with the candidate whose turn it is."""
        candidate, extra = self._plan()
        rng = np.random.default_rng([self.task.seed, 2, self._epoch])
        grows, rises = bool(extra) and candidate.grows, bool(extra) and candidate.may_rise
        if grows:
            candidate.start_growth()
        singular = self.collocation.singular_terms(candidate.level + 1) if rises else []
        u, rows = candidate.field.plus(*singular), None
        counts = self._sizing.counts(candidate, len(u.parameters) + extra)
        if grows:
            u, rows = self._growth(candidate, u, extra, rng)
        if candidate.waiting and not rows:
            counts = self._sizing.counts(candidate, len(u.parameters))
        if len(u.parameters) > MOST_DENSE_PARAMETERS and not candidate.v:
            steps = self._batch_steps(candidate, u, counts, rng)
        else:
            rows = rows or self._draw(u, counts, 0, rng)
            steps = self._dense_steps(candidate, u, rows)
        trained: list[float] = []
        clock = time.perf_counter()
        try:
            for objective, step, loss, v, is_last in steps:
                self._step_work = self._sizing.work(sum(counts), len(u.parameters), u)
                last, candidate.v, self.steps = step, v, self.steps + 1
                self._lone_seconds = (time.perf_counter() - clock) * (is_last and not trained)
                trained.append(loss)
                yield step_logs(objective, step.residual, v), is_last or len(trained) >= most_steps
        finally:
            if trained:
                candidate.level += rises
                self._review(candidate, last, trained)

    def _draw(
        self,
        u: Field,
        counts: tuple[int, int],
        batch: int,
        rng: np.random.Generator,
    ) -> LeastSquares:
        """Each replica draws its own share of the points."""
        replicas, weight = self.task.replicas, self._options.augmentation
        keys = ([self.task.seed, 4, self._epoch, batch, replica] for replica in replicas.local)
        sources = [rng] if replicas.size == 1 else map(np.random.default_rng, keys)
        return focused_rows(self.collocation, u, counts, sources, replicas, weight)

    def _dense_steps(self, candidate: Candidate, u: Field, objective: LeastSquares) -> Steps:
        v, damping, before = candidate.v, candidate.damping, math.inf
        slow = _SLOW_STEPS.get(candidate.architecture, math.inf)
        if self.collocation.is_energy and candidate.grows_products:
            slow = _SLOW_STEP_OF_ENERGY
        for index in range(STEPS_PER_EPOCH):
            step = damped_step(objective, u, damping, multiplier_shift(v, objective) if v else 0)
            u, damping, v = step.field, step.damping, v and ascend(v, objective, step.residual)
            loss = float(np.sqrt(objective.replicas.sum(step.residual @ step.residual)))
            is_done, before = not step.moved or loss > slow * before, loss
            yield objective, step, loss, v, is_done or index + 1 == STEPS_PER_EPOCH

    def _batch_steps(
        self, candidate: Candidate, u: Field, counts: tuple[int, int], rng: np.random.Generator
    ) -> Steps:
        count = max(STEPS_PER_EPOCH, 3 * len(u.parameters) // sum(counts))
        batches = (self._draw(u, counts, batch, rng) for batch in range(count))
        for index, taken in enumerate(spring_steps(batches, u, candidate.damping)):
            yield *taken, None, index + 1 == count

    def _review(self, candidate: Candidate, step: Step, trained: list[float]) -> None:
        values, (least, most) = self._held_out(step.field), _BOUNDARY_SHARES
        with np.errstate(all="ignore"):
            norms = [np.linalg.norm(part) for part in (values, values[self._held_out.conditions])]
        loss, edge = map(float, self.task.replicas.agree(norms))
        if not candidate.is_dense and 0 < loss < math.inf:
            least = least if edge > 1e-9 * loss or candidate.grows_ridges else KEPT_BOUNDARY_SHARE
            candidate.boundary_share = float(np.clip((edge / loss) ** 2, least, most))
        work = (len(trained) + 1) * self._step_work
        candidate.review(step, trained, loss if math.isfinite(loss) else math.inf, work)
        self._epoch += 1

    def seconds_ahead(self, step_seconds: float, starts_epoch: bool) -> float:
        work = self._step_work
        step_seconds = self._lone_seconds or step_seconds  # the loop times no epoch's first step
        if starts_epoch:
            work = self._sizing.opening_work(*self._plan())
        elif work >= self._paced_work / 2:  # a small network's step is mostly overhead
            self._pace, self._paced_work = step_seconds / work, max(work, self._paced_work)
        return self._pace * work + self.estimate_seconds()

    def estimate_seconds(self) -> float:
        return self._pace * self._sizing.estimate_work(leader_of(self.candidates))

    def finish_up(self) -> None:
        self._is_finishing = True

    def stored(self) -> dict[str, Codec]:
        return {
            "steps": COUNT,
            "epoch": COUNT.of("_epoch"),
            "contenders": many(STORED_CANDIDATE).of("candidates"),
            "may_flow": FLAG.of("_may_flow").added(),
            "earlier_work": NUMBER.of("_earlier_work").added(),
        }

    def set_state(self, state: dict[str, Any]) -> None:
        self._may_flow = False  # as in the files that do not say
        super().set_state(state)
        for own in self.candidates:
            if own.architecture == "fourier":  # of format 3; its best U stands until one beats it
                own.architecture, own.grows, own.wants_growth = "own", False, False
            own.field, own.best = (u.on(self.task.problem.regions) for u in (own.field, own.best))
        # Stored weights mean something only in the scaling that they were trained in.
        self.collocation = rows = self.collocation.rescaled(self.candidates[0].field)
        self._growth = self._growth._replace(collocation=rows, kinds=TermKinds(rows))
        self._draw_held_out_points()
        stored = self.candidates
        separable = [own for own in stored if not own.is_dense]
        if separable and all(own.is_retired for own in separable):
            self._line_up(np.random.default_rng([self.task.seed, 0]))
            self.candidates = [*stored, *(own for own in self.candidates if not own.is_dense)]
        for candidate in stored:
            candidate.remeasure(self._held_out.norm(candidate.best))


def warn_if_steered(solver: Solver) -> None:
    if solver.model.fields()[0] is not solver.best().u:
        warnings.warn("`set_weights` does not steer the Newton method.", stacklevel=1)


def step_logs(objective: LeastSquares, values: Array, v: Field | None) -> dict[str, float]:
    # A system's rows have no weight where their condition is not set.
    plain = values / np.where(objective.roots > 0, objective.roots, 1)
    parts = objective.conditions, objective.interior
    edge, inside = ((plain[part], objective.weights[part]) for part in parts)
    multiplier = paired(v, objective.sample[INTERIOR]) if v else np.zeros_like(inside[0])
    loss = objective.replicas.sum(lagrangian(*edge, *inside, multiplier, objective.augmentation))
    pairs = edge, inside, (multiplier, inside[1])
    norms = (root_mean_square(*pair) if len(pair[0]) else 0 for pair in pairs)
    return dict(zip(LOG_NAMES, map(float, [loss, *norms]), strict=True))
