"""Mesh-free elliptic PDEs in any dimension, with Inf-Sup neural networks."""

from infsup_tf.common import backend as _backend  # noqa: F401

# isort: split
from infsup_tf import catalog
from infsup_tf.callbacks import DualityGap
from infsup_tf.common.errors import ConvergenceWarning, ProblemError
from infsup_tf.descent_ascent.model import InfSupNet
from infsup_tf.geometry.implicit import Implicit
from infsup_tf.geometry.mesh import Mesh
from infsup_tf.geometry.polytopes import Polytope
from infsup_tf.geometry.shapes import Ball, Box, Polygon
from infsup_tf.geometry.space import Space
from infsup_tf.loading import load
from infsup_tf.problem.conditions import Dirichlet, Flux, Free, Integral, Neumann, Periodic, Robin
from infsup_tf.problem.data import Piecewise
from infsup_tf.problem.equations import Elliptic, Poisson
from infsup_tf.problem.grid import Grid
from infsup_tf.problem.measurements import Measurements
from infsup_tf.problem.nonlinear import NonlinearDiffusion, Residual
from infsup_tf.problem.obstacles import Obstacle
from infsup_tf.problem.parameters import Parameter, Unknown, UnknownField
from infsup_tf.problem.problem import Problem
from infsup_tf.problem.sources import PointSource
from infsup_tf.problem.stochastic import Diffusion, FokkerPlanck
from infsup_tf.problem.systems import BoundaryEquation, System
from infsup_tf.solution import Solution
from infsup_tf.solving import eigen, solve

__version__ = "0.1.0"
__all__ = [
    "Ball",
    "BoundaryEquation",
    "Box",
    "ConvergenceWarning",
    "Diffusion",
    "Dirichlet",
    "DualityGap",
    "Elliptic",
    "Flux",
    "FokkerPlanck",
    "Free",
    "Grid",
    "Implicit",
    "InfSupNet",
    "Integral",
    "Measurements",
    "Mesh",
    "Neumann",
    "NonlinearDiffusion",
    "Obstacle",
    "Parameter",
    "Periodic",
    "Piecewise",
    "PointSource",
    "Poisson",
    "Polygon",
    "Polytope",
    "Problem",
    "ProblemError",
    "Residual",
    "Robin",
    "Solution",
    "Space",
    "System",
    "Unknown",
    "UnknownField",
    "catalog",
    "eigen",
    "load",
    "solve",
]
