"""The package's exceptions and warnings."""


class ProblemError(ValueError):
    """A problem that is stated wrongly. The message names the cause and the fix."""


class FunctionError(ProblemError):
    """One of the user's functions raised an exception, which is this one's cause."""


class ConvergenceWarning(UserWarning):
    """`solve` ended without meeting `tol`."""


class ValuesError(ProblemError, TypeError):
    """A time or a parameter that is missing, misspelt or no number, as a keyword may be."""
