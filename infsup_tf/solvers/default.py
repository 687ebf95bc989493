"""Chooses the solver that method="newton" stands for."""

from infsup_tf.common.arguments import build_options
from infsup_tf.estimates.fallback import constant_like
from infsup_tf.problem.refusals import MULTIPLIER, NETWORK_OPTIONS, require_compatible
from infsup_tf.residuals.formulation import formulate
from infsup_tf.solvers.coupled_race import CoupledRace
from infsup_tf.solvers.guess import as_guess
from infsup_tf.solvers.local_solver import LocalSolver
from infsup_tf.solvers.marching.solver import Marching
from infsup_tf.solvers.modes_solver import ModesSolver
from infsup_tf.solvers.newton.options import NewtonOptions
from infsup_tf.solvers.newton.solver import NewtonSolver
from infsup_tf.solvers.race import Race
from infsup_tf.solvers.solver import Solver, Task
from infsup_tf.solvers.time_race import TimeRace
from infsup_tf.splines.coupled_adaptation import suits_squares
from infsup_tf.splines.evolving import suits_stepping
from infsup_tf.splines.layout import suits_local_units
from infsup_tf.splines.members import suits_members
from infsup_tf.splines.space_time import suits_space_time

_POINTS = 1024


class Default:
    """A race, unless the problem or the options rule out the local units or the dense networks."""

    default_tol, has_learning_rate = Solver.default_tol, False

    @staticmethod
    def for_task(task: Task) -> Solver:
        problem = task.problem
        options = build_options(NewtonOptions, task.options, 'method="newton"')
        is_open = options.is_free and options.singular_terms
        if options.multiplier:
            require_compatible(problem, MULTIPLIER)
        if problem.coupling:
            dense = NewtonSolver(task)
            return CoupledRace(task, dense) if is_open and suits_squares(problem) else dense
        if not problem.is_plain:
            if is_open and suits_members(problem):
                return ModesSolver(task)
            is_stepped = is_open and suits_stepping(problem)
            if is_stepped and (problem.sources or problem.is_rough):
                return LocalSolver(task, formulate(problem, enriched=False, replicas=task.replicas))
            has_units = is_stepped or (is_open and suits_space_time(problem))
            return TimeRace(task) if has_units else Marching(task)
        if not problem.is_rough:
            dense = NewtonSolver(task)
            return Race(task, dense) if is_open and suits_local_units(problem) else dense
        if not options.is_free:
            require_compatible(problem, NETWORK_OPTIONS)
        solver = LocalSolver(task, formulate(problem, enriched=False, replicas=task.replicas))
        if guess := as_guess(task.guess, problem):  # only a condition can be nonlinear here
            x = problem.domain.sample_boundary(_POINTS, seed=0).points
            solver.start = constant_like(solver.best().u, float(guess.values(x).mean()))
        return solver
