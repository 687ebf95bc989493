"""The constants that decide how fast each method converges, and when it gives up."""

# Levenberg-Marquardt (numerics/levenberg_marquardt.py)

# The damping of a first step, and the bounds on that of any later one.
FIRST_DAMPING, LEAST_DAMPING, MOST_DAMPING = 1e-2, 1e-20, 1e6
# The factor on the damping after a step whose gain ratio is above each of these keys.
DAMPING_FACTORS = {0.85: 1 / 4, 0.5: 1 / 1.7, 0.2: 1.0}
# The factor after a step with a lower gain ratio than those, and after one that is refused.
DAMPING_AFTER_POOR_STEP, DAMPING_AFTER_REFUSAL = 2.0, 4.0
# The factor after rounding has left the damped matrix without a factorisation.
DAMPING_AFTER_BREAKDOWN = 10.0
# So many dampings are tried before a step is given up.
DAMPINGS_PER_STEP = 10
# A step is corrected for curvature so often at most, until its gain ratio is above the second.
CORRECTIONS_PER_STEP, LINEAR_GAIN_RATIO = 3, 0.9

# Stalling (numerics/stalling.py)

# An epoch makes progress if it brings the loss below this share of the loss at the last progress.
PROGRESS = 0.8

# Networks trained by Gauss-Newton steps (solvers/newton/)

# A network has stalled after so many epochs without progress; the second, if it cannot grow.
NETWORK_PATIENCE, FIXED_NETWORK_PATIENCE = 8, 2
# Rounding ends a network's training at the first loss, or at the second once it makes no progress.
NETWORK_ROUNDING, NETWORK_NEAR_ROUNDING = 1e-15, 1e-12

# Adaptive B-splines (splines/, solvers/spline_solver.py)

# The refinement has stalled after so many rounds without progress.
SPLINE_PATIENCE = 4
# Below this estimated error, rounding hides what a finer tree would gain.
SPLINE_ROUNDING = 1e-12
# A round whose estimate is over this many times the least so far has gone astray.
ASTRAY = 5
# The first two again, for the snapshots of a parametric problem, and for eigenpairs.
SNAPSHOT_PATIENCE, SNAPSHOT_ROUNDING = 5, 1e-11
EIGEN_PATIENCE, EIGEN_ROUNDING = 4, 3e-12

# Time steps (splines/radau.py, time_steps.py and time_adaptation.py)

# The relative error that a step of the first round may make, and the least that is ever asked.
FIRST_STEP_TOL, LEAST_STEP_TOL = 1e-3, 1e-12
# Between rounds, that tolerance changes by a factor within these bounds.
STEP_TOL_CHANGES = 1e-3, 3.0
# If halving the steps gains less than the first, u is rough in time, and finer cells will let in
# faster modes. The tolerance then falls by the second at least, lest cells and steps take turns.
ROUGH_GAIN, STEP_TOL_CHANGE_IF_ROUGH = 4, 0.4
# It aims at an error in time of this share of that in space, or else of this share of `tol`.
# The first grows where halving the steps gains less than their order promises, and so costs more.
SHARE_OF_SPACE_IN_TIME, SHARE_OF_TOL_IN_TIME = 0.03, 0.1
# Newton's method may leave this share of a step's tolerance. Below the second, rounding rules.
NEWTON_SHARE_OF_A_STEP, NEWTON_ROUNDING = 3e-4, 1e-10
# It linearises again after a correction of over this share of the last, or after so many of them.
SLOW_CONTRACTION, ITERATIONS_PER_LINEARISATION = 0.4, 12
# A step that needs more linearisations than this is shortened.
LINEARISATIONS_PER_STEP = 3

# Descent-ascent (descent_ascent/solver.py)

# Its loss is noisy, so it has so many epochs to fall to this share of the last mark.
DESCENT_PATIENCE, DESCENT_PROGRESS = 40, 0.95

# Boxes that stand for Space (solvers/truncation.py)

# Widening has stalled after so many boxes without progress.
BOX_PATIENCE = 3
