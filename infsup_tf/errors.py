"""The package's exceptions and warnings."""


class ProblemError(ValueError):
    """A problem that is stated wrongly. The message names the cause and the fix."""


class ConvergenceWarning(UserWarning):
    """`solve` ended without meeting `tol`."""
